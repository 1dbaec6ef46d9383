"""Calls that are compiled once for each structure, and never again for new values."""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array
from jaxtyping import PyTree

from ._backend import is_eager
from ._pytrees import Skeleton, split
from .native import interruptibly

T = TypeVar("T")

# Compiled calls to keep. One whose model has been freed is dropped sooner.
_MOST_KEPT = 64

_Key = tuple[Callable[..., object], Skeleton, Skeleton]
_kept = collections.OrderedDict[_Key, Callable[[list[Array]], PyTree]]()
_lock = threading.Lock()


class _Weak(weakref.ref):
    """A leaf that equals only itself, such as a function. No call can have it once
    the user has let go of it, so the cache must not keep it alive."""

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


def _is_dead(key: _Key) -> bool:
    leaves = (*key[1].leaves, *key[2].leaves)
    return any(isinstance(x, _Weak) and x() is None for x in leaves)


def _jitted(key: _Key) -> Callable[[list[Array]], PyTree]:
    fn, setup, values = key

    def call(arrays: list[Array]) -> PyTree:
        supply = iter(arrays)
        return fn(*_restored(setup).fill(supply), _restored(values).fill(supply))

    call.__name__ = fn.__name__
    with _lock:
        for old in list(filter(_is_dead, _kept)):
            del _kept[old]
        if len(_kept) >= _MOST_KEPT:
            _kept.popitem(last=False)
        return _kept.setdefault(key, jax.jit(call))


def call_compiled(fn: Callable[..., T], setup: Sequence[PyTree], values: PyTree) -> T:
    """`fn(*setup, values)` under `jit`. A direct call waits, and Ctrl-C stops it.

    Python numbers are traced in `values`, and are compile-time constants in `setup`.
    Arrays are traced in both.
    """
    (arrays, skeleton), (numbers, rest) = split(setup), split(values, numbers=True)
    key = fn, _weakened(skeleton), _weakened(rest)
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
    call = functools.partial(jitted, arrays + numbers)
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
