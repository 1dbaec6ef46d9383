"""Letting Ctrl-C stop machine code, during which Python handles no signal."""

import _signal  # pyright: ignore[reportMissingImports]
import ctypes
import functools
import signal
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from .blocks import Unsupported
from .ffi import runtime

T = TypeVar("T")

_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(
    ("PyOS_getsig", ctypes.pythonapi)
)
_SIGINT = int(signal.SIGINT)
# A kernel sees the signal within a step. This bounds the wait for one of XLA's loops.
_SECONDS_TO_STOP = 0.5


class _Switch(NamedTuple):
    handler: int
    """Sets `stop`, which every loop watches, and then calls Python's handler."""
    python_handler: ctypes.c_void_p
    stop: ctypes.c_int32


@functools.cache
def _switch() -> _Switch | None:
    try:
        address = runtime().library.address
    except Unsupported:
        return None
    return _Switch(
        address("on_interrupt"),
        ctypes.c_void_p.from_address(address("python_handler")),
        ctypes.c_int32.from_address(address("stop")),
    )


@functools.cache
def _is_pythons(handler: int | None) -> bool:
    """Whether a handler lies in Python's own code.

    `signal.getsignal` does not know what C code has set since: a handler that takes
    other arguments, or a mere number that stands for ignoring the signal.
    """
    find = ctypes.CDLL(None).dladdr

    def library(code: ctypes.c_void_p) -> int | None:
        info = (ctypes.c_void_p * 4)()
        return info[1] if find(code, info) else None

    python = library(ctypes.cast(ctypes.pythonapi.PyOS_getsig, ctypes.c_void_p))
    return python is not None and library(ctypes.c_void_p(handler)) == python


def interruptibly(call: Callable[[], tuple[list[Array], T]]) -> tuple[list[Array], T]:
    """Make a jitted call and wait for its arrays. Ctrl-C meanwhile stops every kernel.

    A program that handles the signal itself, or has it ignored, is left to do so.
    """
    switch = _switch()
    previous = _get_handler(_SIGINT)
    if (
        switch is None
        or not _is_pythons(previous)
        or threading.current_thread() is not threading.main_thread()
        # The public function first tries to make an enum of it, which takes far longer.
        or _signal.getsignal(_SIGINT) is not signal.default_int_handler
    ):
        return call()
    switch.python_handler.value, first = previous, None
    try:
        _set_handler(_SIGINT, switch.handler)
        result = call()
        first = result[0][0]
        first.block_until_ready()  # All come together.
        return result
    finally:
        try:
            _set_handler(_SIGINT, previous)
            if switch.stop.value and first is not None:
                _let_stop(first)
        finally:
            switch.stop.value = 0


def _let_stop(result: Array) -> None:
    """Give kernels time to see the signal. XLA's own loops run on regardless."""
    deadline = time.monotonic() + _SECONDS_TO_STOP
    is_ready = result.is_ready  # pyright: ignore[reportAttributeAccessIssue]
    while not is_ready() and time.monotonic() < deadline:
        time.sleep(0.001)
