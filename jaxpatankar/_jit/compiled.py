"""Calls that are compiled once for each structure, and never again for new values."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree, PyTreeDef

from .._backend import is_eager
from .._collector import collector_paused
from .._pytrees import Skeleton, is_inexact_value, is_value, split, static_parts
from ..native import interruptibly
from .captured import Captured, is_users
from .float64 import NeedsFloat32, widened
from .operands import Layout, packed
from .sealed import sealed

T = TypeVar("T")

# Compiled calls to keep. One whose model has been freed is dropped sooner.
_MOST_KEPT = 64
_IMMUTABLE = (type(None), str, int, float, np.dtype)


class _Weak(weakref.ref):
    """A leaf that equals only itself, such as a function.

    No call can have it once the user has let go, so the cache must not keep it alive.
    """

    __slots__ = ()


def _weakened(skeleton: Skeleton) -> Skeleton:
    def weak(leaf: object) -> object:
        kind = type(leaf)
        return (
            _Weak(leaf)
            if kind.__weakrefoffset__ and kind.__eq__ is object.__eq__
            else leaf
        )

    return Skeleton(
        skeleton.tree, tuple([x if x is None else weak(x) for x in skeleton.leaves])
    )


def _restored(skeleton: Skeleton) -> Skeleton:
    leaves = (x() if isinstance(x, _Weak) else x for x in skeleton.leaves)
    return Skeleton(skeleton.tree, tuple(leaves))


class _Key(NamedTuple):
    fn: Callable[..., object]
    setup: Skeleton
    values: Skeleton
    layout: Layout
    native: bool
    widens: bool
    traces_integers: bool

    @property
    def is_dead(self) -> bool:
        leaves = (*self.setup.leaves, *self.values.leaves)
        return any(isinstance(x, _Weak) and x() is None for x in leaves)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Structure:
    """That of a result. A call gives it beside the leaves, to wait for the first."""

    tree: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]


class _NeedsIntegers(BaseException):
    """A trace needs the values of Python's integers. It passes `except Exception`."""


_traces_integers = contextvars.ContextVar("traces_integers", default=False)


def ask_for_integers() -> None:
    """Start the call again with Python's integers as constants, if they are not yet."""
    if _traces_integers.get():
        raise _NeedsIntegers


class _Compiled:
    """One jitted function, and the values that were captured in it."""

    def __init__(self, key: _Key, leaves: Sequence[object]) -> None:
        self._key, self.needs_integers, self.needs_float32 = key, False, False
        nodes = (x for part in key[1:3] for x in static_parts(part.tree))
        self._static = [x for node in nodes if is_users(*node) for x in node]
        self.captured = Captured([*leaves, *self._static])

        def call(*operands: Array) -> tuple[list[Array], _Structure]:
            try:
                leaves, tree = jax.tree.flatten(self._trace(operands))
                return leaves, _Structure(tree)
            finally:
                alive = [_restored(x).leaves for x in (key.setup, key.values)]
                self.captured.ignore_changes([*_objects(*alive), *self._static])

        call.__name__ = key.fn.__name__
        self.jitted = jax.jit(call)

    def is_current(self, leaves: Sequence[object]) -> bool:
        return self.captured.is_current([*leaves, *self._static])

    @collector_paused()
    def _trace(self, operands: Sequence[Array]) -> PyTree:
        key = self._key

        def data(*operands: Array) -> list[Array]:
            return list(key.layout.unpacked(operands, key.native))

        def run(data: Iterable[Array]) -> PyTree:
            supply = iter(data)
            setup = _restored(key.setup).fill(supply)
            return key.fn(*setup, _restored(key.values).fill(supply))

        token = _traces_integers.set(key.traces_integers)
        try:
            if key.widens:
                return widened(run, data, operands)
            return sealed(lambda *operands: run(data(*operands)), operands)
        except _NeedsIntegers:
            self.needs_integers = True
            raise
        finally:
            _traces_integers.reset(token)


def _objects(*leaves: Sequence[object]) -> list[object]:
    """The leaves that may lead to other values."""
    return [x for x in itertools.chain(*leaves) if not isinstance(x, _IMMUTABLE)]


_kept = collections.OrderedDict[_Key, _Compiled]()
_lock = threading.Lock()


def _compiled(key: _Key, leaves: Sequence[object]) -> _Compiled:
    try:
        with _lock:
            if (found := _kept.get(key)) is not None:
                _kept.move_to_end(key)
    except TypeError as error:
        raise TypeError(
            "The system and `args` must be made of arrays, numbers, containers of "
            f"them and hashable objects ({error}). Use a dict, a named tuple or an "
            "Equinox module."
        ) from None
    if found is not None and found.is_current(leaves):
        return found
    found = _Compiled(key, leaves)
    if found.captured.has_tracers and jax.config.jax_check_tracer_leaks:  # pyright: ignore[reportAttributeAccessIssue]
        return found
    with _lock:
        for old in [old for old in _kept if old.is_dead]:
            del _kept[old]
        _kept[key] = found
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return found


def _allowing_nans() -> contextlib.AbstractContextManager[object]:
    """Results mark a failure by NaN, for which `debug_nans` would blame the library."""
    on = jax.config.jax_debug_nans  # pyright: ignore[reportAttributeAccessIssue]
    return jax.debug_nans(False) if on else contextlib.nullcontext()


def call_compiled(
    fn: Callable[..., T],
    setup: Sequence[PyTree],
    values: PyTree,
    why_plain: str | None,
    widens: bool = False,
) -> T:
    """`fn(*setup, values)` under `jit`. A direct call waits, and Ctrl-C stops it.

    Python numbers are traced in `values`, and are compile-time constants in `setup`.
    Arrays are traced in both. `why_plain` is a reason to use no machine code. If the
    call `widens`, `fn` gets every float as a float64 unless it fails so, and must
    return none.
    """
    data, skeleton = split(setup)
    for traces_integers in (True, False):
        more, rest = split(values, is_value if traces_integers else is_inexact_value)
        operands, layout = packed(data + more, widens)
        parts, objects = (skeleton, rest), _objects(skeleton.leaves, rest.leaves)
        if objects:
            parts = _weakened(skeleton), _weakened(rest)
        key = _Key(fn, *parts, layout, not why_plain, widens, traces_integers)
        compiled = _compiled(key, objects)
        if compiled.needs_float32:
            return call_compiled(fn, setup, values, why_plain)
        if not compiled.needs_integers:
            call = functools.partial(compiled.jitted, *operands)
            try:
                with _allowing_nans():
                    leaves, structure = interruptibly(call) if is_eager() else call()
                return structure.tree.unflatten(leaves)
            except _NeedsIntegers:
                continue
            except NeedsFloat32 as error:
                failure = NeedsFloat32(*error.args)
            result = call_compiled(fn, setup, values, why_plain)
            compiled.needs_float32 = True
            failure.warn()
            return result
    raise AssertionError("constant integers were asked for again")
