"""Calls that are compiled once for each structure, and never again for new values."""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ._backend import is_eager
from ._pytrees import Skeleton, split
from .native import interruptibly, unstack

T = TypeVar("T")

# Compiled calls to keep. One whose model has been freed is dropped sooner.
_MOST_KEPT = 64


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
    floats: tuple[type | None, ...]
    """For each datum, its type if it is a single float on the host."""
    native: bool

    @property
    def is_dead(self) -> bool:
        leaves = (*self.setup.leaves, *self.values.leaves)
        return any(isinstance(x, _Weak) and x() is None for x in leaves)


_Jitted = Callable[[list[Array], np.ndarray], PyTree]
_kept = collections.OrderedDict[_Key, _Jitted]()
_lock = threading.Lock()


def _jitted(key: _Key) -> _Jitted:
    def call(arrays: list[Array], floats: Array) -> PyTree:
        whole, single = iter(arrays), iter(unstack(floats, 0, key.native))
        # Converting to Python's type keeps a Python number weakly typed.
        data = (
            next(whole)
            if kind is None
            else lax.convert_element_type(
                next(single), float if kind is float else floats.dtype
            )
            for kind in key.floats
        )
        return key.fn(
            *_restored(key.setup).fill(data), _restored(key.values).fill(data)
        )

    call.__name__ = key.fn.__name__
    with _lock:
        for old in [old for old in _kept if old.is_dead]:
            del _kept[old]
        if len(_kept) >= _MOST_KEPT:
            _kept.popitem(last=False)
        return _kept.setdefault(key, jax.jit(call))


def call_compiled(
    fn: Callable[..., T], setup: Sequence[PyTree], values: PyTree, refusal: str | None
) -> T:
    """`fn(*setup, values)` under `jit`. A direct call waits, and Ctrl-C stops it.

    Python numbers are traced in `values`, and are compile-time constants in `setup`.
    Arrays are traced in both. `refusal` is a reason to use no machine code.
    """
    (data, skeleton), (more, rest) = split(setup), split(values, numbers=True)
    data += more
    # Each argument of a jitted call costs microseconds, so single floats go as one.
    kinds = tuple([type(x) if isinstance(x, float) else None for x in data])
    arrays = [x for x, kind in zip(data, kinds) if kind is None]
    floats = np.array([x for x, kind in zip(data, kinds) if kind], float)
    key = _Key(fn, _weakened(skeleton), _weakened(rest), kinds, not refusal)
    try:
        with _lock:
            _kept.move_to_end(key)
            jitted = _kept[key]
    except KeyError:
        jitted = _jitted(key)
    except TypeError as error:
        raise TypeError(
            "The system and `args` must be made of arrays, numbers, containers of "
            f"them and hashable objects ({error}). Use a dict, a named tuple or an "
            "Equinox module."
        ) from None
    call = functools.partial(jitted, arrays, floats)
    return interruptibly(call) if is_eager() else call()


def traced_once(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, with the jaxpr of its first call kept for later calls like that one."""

    @functools.cache
    def jitted(skeleton: Skeleton) -> Callable[[list[Array]], T]:
        return jax.jit(lambda arrays: fn(*skeleton.fill(arrays)))

    def call(*operands: PyTree) -> T:
        arrays, skeleton = split(operands)
        return jitted(skeleton)(arrays)

    return call
