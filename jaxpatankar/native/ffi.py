"""Calling machine code from XLA, through its foreign function interface.

All kernels share one target. A call names its kernel by a digest of the code and the
CPU, so an executable from JAX's persistent cache cannot get another. When XLA loads an
executable, the kernel is bound to it, and stays in memory until XLA destroys it.
"""

import ctypes
import dataclasses
import functools
import os
import pickle
import re
import struct
import sys
import threading
import warnings
import weakref
from collections.abc import Sequence
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np
from jax import Array

from .blocks import Unsupported
from .compiler import Source
from .machine import Library
from .modules import Compilable, compilable
from .special import C_FUNCTIONS

RUNTIME = Path(__file__).with_name("runtime.ll")
_TARGET = "jaxpatankar_kernel"
# The versions of xla/ffi/api/c_api.h whose layout this file and runtime.ll follow.
KNOWN_VERSIONS = ((0, 3), (0, 4), (0, 5), (0, 6))
# A thread takes its members in about this many turns, so that all end together.
_TURNS = 64
# The attribute of a call, which runtime.ll reads as `%Call`.
_CALL = struct.Struct("5q32s")
_HOW_TO_STORE = (
    "To store a compiled solve, give it `throw=False`, and either use `jax.export` or "
    "give it `backend='jax'` too. JAX's persistent cache works with any solve."
)
_UNKNOWN_KERNEL = (
    "This executable calls machine code of jaxpatankar's that another process made. "
    f"Compile it again here. {_HOW_TO_STORE}"
).encode()


class _TypeInfo(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("extension", c_void_p), ("deleter", c_void_p))


class _Entry(ctypes.Structure):
    """A kernel in the runtime's list. `uses` counts the calls that are bound to it."""

    _fields_ = (
        ("next", c_void_p),
        ("uses", c_int64),
        ("code", c_void_p),
        ("digest", ctypes.c_ubyte * 32),
    )


class _Loaded:
    """A module in memory, with the tables that it reads."""

    def __init__(self, found: Compilable) -> None:
        digest, _, _, constants = found.module
        self._library, self._constants = Library(found.code()), constants
        address = self._library.address
        for name, array in constants.items():
            c_void_p.from_address(address(name)).value = array.ctypes.data
        self.entry = _Entry(None, 0, address("kernel"), tuple(digest))


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """A claim on a module. Whoever lowers a call keeps it until XLA has bound it."""

    digest: bytes
    lanes: int
    scratch_bytes: int

    def __call__(
        self,
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
        count: int,
    ) -> list[Array]:
        """Run `count` members, on all cores."""
        lanes, room = self.lanes, self.scratch_bytes
        threads = min(os.cpu_count() or 1, -(-count // lanes))
        share = lanes * max(count // (lanes * threads * _TURNS), 1)
        scratch = jax.ShapeDtypeStruct((threads * room + 64,), np.uint8)
        call = jax.ffi.ffi_call(_TARGET, [*results, scratch])
        attribute = _CALL.pack(count, lanes, share, room, threads, self.digest)
        return list(call(*operands, kernel=attribute))[:-1]

    def __reduce__(self) -> NoReturn:
        raise pickle.PicklingError(
            "This executable calls machine code of jaxpatankar's, which lives in this "
            f"process only. {_HOW_TO_STORE}"
        )


class Runtime:
    """The handlers, and the kernels that they may be asked for. It is never freed."""

    def __init__(self, version: tuple[int, int]) -> None:
        source = Source(RUNTIME.read_text("utf-8"), 0, 0, {})
        self.library = Library(compilable(source).code())
        self.kernels: dict[bytes, _Loaded] = {}
        self._claims = weakref.WeakValueDictionary[bytes, Kernel]()
        self._lock = threading.RLock()
        address = self.library.address
        self._enlist = ctypes.CFUNCTYPE(None, POINTER(_Entry))(address("enlist"))
        self._delist = ctypes.CFUNCTYPE(c_int64, POINTER(_Entry))(address("delist"))
        self._type = _TypeInfo(ctypes.sizeof(_TypeInfo), None, address("release"))
        self._message = _UNKNOWN_KERNEL
        # XLA may destroy an executable after Python has cleared its modules.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        c_int.from_address(address("version")).value = version[1]
        c_char_p.from_address(address("unknown_kernel")).value = self._message

        def capsule(pointer: int) -> object:
            return jax.ffi.pycapsule(ctypes.cast(pointer, c_void_p))

        state = {
            "type_id": address("state_type"),
            "type_info": ctypes.addressof(self._type),
        }
        handlers = dict.fromkeys(("instantiate", "execute"), capsule(address("handle")))
        jax.ffi.register_ffi_type(_TARGET, {k: capsule(v) for k, v in state.items()})  # pyright: ignore[reportArgumentType]
        jax.ffi.register_ffi_target(_TARGET, handlers)

    def load(self, found: Compilable) -> Kernel:
        """Bring a module into memory, unless it is there already."""
        digest, members, scratch_bytes, _ = found.module
        claim = Kernel(digest, members, scratch_bytes)
        with self._lock:
            claim = self._claims.setdefault(digest, claim)
        loaded = self.kernels.get(digest) or _Loaded(found)
        self._enlist(self.kernels.setdefault(digest, loaded).entry)
        self.forget_released()
        return claim

    def forget_released(self) -> None:
        """Free the kernels that no executable uses any more."""
        with self._lock:
            for digest, loaded in self.kernels.copy().items():
                if digest not in self._claims and not self._delist(loaded.entry):
                    del self.kernels[digest]


def header() -> str:
    """The text of the `c_api.h` that jaxlib was built with, or nothing."""
    try:
        return Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return ""


_starting = threading.Lock()


def runtime() -> Runtime:
    """The runtime, which the first call starts.

    Raises:
        Unsupported: It cannot run on this platform or with this jaxlib.
    """
    with _starting:
        started = _start()
    if isinstance(started, str):
        raise Unsupported(started)
    return started


def warn_if_unavailable() -> None:
    """Say once that no solve in this process will get machine code, if that is so."""
    try:
        runtime()
    except Unsupported as error:
        _warn_once(str(error))


@functools.cache
def _warn_once(reason: str) -> None:
    warnings.warn(
        "Solves run as plain JAX, which is several times slower. jaxpatankar's "
        f"compiler cannot be used: {reason}. Pass `backend='jax'` to silence this.",
        RuntimeWarning,
        stacklevel=1,
    )


@functools.cache
def _start() -> Runtime | str:
    if os.name != "posix" or sys.maxsize < 2**32 or sys.byteorder != "little":
        return "it needs a 64-bit, little-endian Linux, macOS or the like"
    # LLVM would abort the process over a function that it cannot find.
    process = ctypes.CDLL(None)
    for name in (f + suffix for f in C_FUNCTIONS for suffix in ("", "f")):
        if not hasattr(process, name):
            return f"this platform's C library has no `{name}`"
    found = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header())
    version = tuple(map(int, found))
    if version not in KNOWN_VERSIONS:
        name = ".".join(found) or "unknown"
        return (
            "it does not know this jaxlib's foreign function interface, version "
            f"{name}, and needs a newer jaxpatankar or an older jaxlib"
        )
    try:
        jax.devices("cpu")  # Until the back end starts, JAX only queues a registration.
        return Runtime(version)  # pyright: ignore[reportArgumentType]
    except (OSError, RuntimeError) as error:
        return f"it could not start: {error}"
