"""Tracing a function once, where it is called in several traces."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jaxtyping import PyTree

from .._pytrees import Skeleton, split

T = TypeVar("T")


_keeps = contextvars.ContextVar("keeps_residuals", default=False)


@contextlib.contextmanager
def keeping_residuals() -> Iterator[None]:
    """Say that what is traced now is linearised for many uses, and not pulled back."""
    token = _keeps.set(True)
    try:
        yield
    finally:
        _keeps.reset(token)


def keeps_residuals() -> bool:
    """Whether we are within `keeping_residuals`."""
    return _keeps.get()


class Traces:
    """Keeps the jaxprs of calls for later calls like them, as long as it lives."""

    def __init__(self) -> None:
        self._jitted: dict[tuple[Callable[..., object], Skeleton], Callable] = {}

    def call(self, fn: Callable[..., T], *operands: PyTree) -> T:
        """`fn(*operands)` under `jit`, with all but their arrays as constants."""
        arrays, skeleton = split(operands)
        jitted = self._jitted.get((fn, skeleton))
        if jitted is None:
            jitted = jax.jit(lambda arrays: fn(*skeleton.fill(arrays)))
            self._jitted[fn, skeleton] = jitted
        # jax 0.10 would trace again in a derivative rule, where no mesh turns into an
        # empty one.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return jitted(arrays)
