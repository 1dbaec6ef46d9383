"""Calls that are compiled once for each structure, and never again for new values."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ._backend import CPU_COMPILER_OPTIONS, is_eager

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_executables: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def is_value(leaf: Any) -> bool:
    """Whether a leaf is data: a numeric array, or a Python number other than a bool."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float)


def _rebuild(layout: Any, arrays: list[Any], *more: Any) -> Any:
    fn, tree, others = layout
    supply = iter(arrays)
    leaves = [next(supply) if other is None else other for other in others]
    setup, values = jax.tree.unflatten(tree, leaves)
    return fn(*setup, *values, *more)


_anywhere = jax.jit(_rebuild, static_argnums=0)
_outermost_on_cpu = jax.jit(
    _rebuild, static_argnums=0, compiler_options=CPU_COMPILER_OPTIONS
)


def on_cpu(arrays: list[Any]) -> bool:
    """Whether an eager call on these arrays runs on the CPU."""
    return jax.default_backend() == "cpu" and all(
        device.platform == "cpu"
        for x in arrays
        if isinstance(x, jax.Array)
        for device in x.devices()
    )


class Staged(NamedTuple):
    """A call under `jit` that lacks only any trailing arguments."""

    jitted: Any
    layout: Any
    arrays: list[Any]

    def __call__(self, *more: Any) -> Any:
        return self.jitted(self.layout, self.arrays, *more)

    def compiled(self, *like: Any) -> Callable[..., Any]:
        """Compile now, for trailing arguments like these, so any thread can call it."""
        traced = self.jitted.trace(self.layout, self.arrays, *like)
        if traced.jaxpr not in _executables:
            _executables[traced.jaxpr] = traced.lower().compile()
        return functools.partial(_executables[traced.jaxpr], self.arrays)


def staged(
    fn: Callable[..., Any], setup: tuple[Any, ...], values: tuple[Any, ...]
) -> Staged:
    """Prepare `fn(*setup, *values)` under `jit`.

    Python numbers are traced in `values`, and are compile-time constants in `setup`.
    Arrays are traced in both.
    """
    leaves, tree = jax.tree.flatten((setup, values))
    count = tree.children()[0].num_leaves
    traced = [
        is_value(x) and (k >= count or isinstance(x, _ARRAYS))
        for k, x in enumerate(leaves)
    ]
    arrays = [x for x, is_traced in zip(leaves, traced) if is_traced]
    others = tuple(None if is_traced else x for x, is_traced in zip(leaves, traced))
    try:
        hash(others)
    except TypeError as error:
        raise TypeError(
            "The system and `args` must be made of arrays, numbers, containers of "
            f"them and hashable objects ({error}). Use a dict, a named tuple or an "
            "Equinox module."
        ) from None
    jitted = _outermost_on_cpu if is_eager() and on_cpu(arrays) else _anywhere
    return Staged(jitted, (fn, tree, others), arrays)
