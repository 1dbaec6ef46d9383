"""Splitting a pytree into its arrays, which are traced, and all the rest."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeGuard

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree, PyTreeDef

from ._backend import Tracer

_NUMPY = (np.ndarray, np.generic)
# To rule these out as arrays by `isinstance` would take ten times as long.
_NO_ARRAYS = {str, bool, int, float, type(np.dtype(float)), type(np.dtype("f"))}


def is_array(leaf: object) -> bool:
    """Whether a leaf is a numeric array, of JAX's or NumPy's."""
    if isinstance(leaf, _NUMPY):
        return leaf.dtype.kind in "biufc"
    return type(leaf) not in _NO_ARRAYS and isinstance(leaf, Array)


def is_concrete(leaf: object) -> TypeGuard[Array]:
    """Whether a leaf is an array of JAX's whose values are there, and not traced."""
    return isinstance(leaf, Array) and not isinstance(leaf, Tracer)


def is_known(leaf: object) -> bool:
    """Likewise, or an array of NumPy's."""
    return isinstance(leaf, _NUMPY) or is_concrete(leaf)


def is_value(leaf: object) -> bool:
    """Whether a leaf is data: an array, or a Python number other than a bool."""
    return type(leaf) in (int, float) or is_array(leaf)


def is_inexact_value(leaf: object) -> bool:
    """Likewise, but not for Python's integers."""
    return type(leaf) is float or is_array(leaf)


class Skeleton(NamedTuple):
    """A pytree without its data. It can be hashed if its other leaves can."""

    tree: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[object, ...]
    """With `None` in place of the data."""

    def fill(self, data: Iterable[object]) -> PyTree:
        """Undo `split`."""
        supply = iter(data)
        return self.tree.unflatten(
            [next(supply) if x is None else x for x in self.leaves]
        )


def split(
    tree: PyTree, is_data: Callable[[object], bool] = is_array
) -> tuple[list[Array], Skeleton]:
    """The data of a pytree, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    flags = [type(x) is np.float64 or is_data(x) for x in leaves]
    others = tuple([None if flag else x for x, flag in zip(leaves, flags)])
    return [x for x, flag in zip(leaves, flags) if flag], Skeleton(structure, others)


def static_parts(tree: PyTreeDef) -> Iterator[tuple[type, object]]:  # pyright: ignore[reportInvalidTypeForm]
    """The classes and static fields in a structure, apart from plain containers'."""
    node = tree.node_data()
    if node is not None and node[0] not in (tuple, list, dict, type(None)):
        yield node
    for child in tree.children():
        yield from static_parts(child)
