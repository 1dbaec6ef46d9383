"""Reading and writing single entries of an array, in the three ways that a loop needs.

An index is a Python integer where a loop is written out, a traced integer where it is
not, and a row of them in the form for XLA.
"""

from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..native import MOST_IN_REGISTERS

Index: TypeAlias = int | Array

NOWHERE = 2**31 - 1
"""In a row of indices, one that reads as zero or as itself, and is not written to."""
UNROLL_IF_IN_EVERY_STAGE = 1200
"""The `most` of `unrolled_iterations` for a loop that a step runs six to nine times.

It is compiled once, as a function, so that up to a third more time to compile saves a
third of a step.
"""


class Registers:
    """An array, with the entries that written-out code has touched kept beside it."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self._read: dict[int, Array] = {}
        self._unroll: dict[int, Array] = {}

    def __getitem__(self, index: int) -> Array:
        if index not in self._read:
            self._read[index] = read(self._array, index)
        return self._read[index]

    def __setitem__(self, index: int, value: Array) -> None:
        self._read[index] = self._unroll[index] = value

    def stored(self) -> Array:
        """The array as it is now."""
        array = self._array
        for index, value in self._unroll.items():
            array = write(array, index, value)
        return array


Store = TypeVar("Store", Array, Registers)


def look_up(table: np.ndarray, index: Index) -> Index:
    """An entry of a constant table of indices."""
    if isinstance(index, int):
        return int(table[index])
    if index.ndim:
        return jnp.take(table, index, mode="fill", fill_value=NOWHERE)
    return read(table, index)


def read(x: Array | np.ndarray | Registers, index: Index) -> Array:
    """`x[index]`."""
    if isinstance(x, Registers):
        return x[int(index)]
    if np.ndim(index):
        return jnp.take(x, index, 0, mode="fill", fill_value=0)
    return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)


def write(x: Store, index: Index, value: Array) -> Store:
    """`x` with `value` at `index`. The old `x` must not be used again."""
    if isinstance(x, Registers):
        x[int(index)] = value
        return x
    if np.ndim(index):
        return x.at[index].set(value, mode="drop")
    return lax.dynamic_update_index_in_dim(
        x, value, index, 0, allow_negative_indices=False
    )


def add(x: Store, index: Index, value: Array) -> Store:
    """`x` with `value` added at `index`, which holds no number twice."""
    return write(x, index, read(x, index) + value)


def in_memory(x: Array) -> Array:
    """`x`, made long enough that the compiler changes it in place."""
    missing = MOST_IN_REGISTERS + 1 - len(x)
    return jnp.pad(x, [(0, missing)] + [(0, 0)] * (x.ndim - 1)) if missing > 0 else x


def unrolled_iterations(costs: np.ndarray, most: int) -> int:
    """How many iterations of a loop to write out, given the operations in each.

    Written-out code is over twice as fast, but slow to compile. A loop of up to `most`
    operations is written out whole, and one of twice as many not at all. The share
    falls steadily in between, so that no model is much slower than a slightly smaller.
    """
    total = int(costs.sum())
    if total >= 2 * most:
        return 0
    budget = total * (2 * most - total) // most
    return int(np.searchsorted(np.cumsum(costs), budget, "right"))
