"""Pytrees of arrays as tables, with a row along the first axis of every leaf."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def choose(flag: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), yes, no)


def only_if(flag: Array, tree: Tree) -> Tree:
    """`tree` or zeros. Selecting, and not scaling by zero, keeps a NaN out of sums."""
    return jax.tree.map(lambda x: jnp.where(flag, x, 0), tree)


def empty_table(rows: int, like: Tree) -> Tree:
    """A table whose rows must be written before they are read."""
    # `lax.empty` knows nothing of a mesh with explicit axes.
    make = jnp.zeros if jax.sharding.get_abstract_mesh().explicit_axes else lax.empty
    return jax.tree.map(lambda x: make((rows, *x.shape), x.dtype), like)


def read_row(table: Tree, index: Array | int) -> Tree:
    """Take row `index` of every leaf."""

    def read(column: Array) -> Array:
        return lax.dynamic_index_in_dim(
            column, index, 0, keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(read, table)


def write_row(table: Tree, index: Array | int, row: Tree) -> Tree:
    """Set row `index` of every leaf."""

    def write(column: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            column, new, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, table, row)
