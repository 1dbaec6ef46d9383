"""Constant sparse matrices, applied along the first axis of an array."""

import functools
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse

from ..native import Routine
from .entries import Registers, unrolled_iterations

Compressed: TypeAlias = sparse.csr_array | sparse.csc_array

# Sums are interleaved in groups of so many rows, which stay in the first-level cache.
_ROWS_IN_CACHE = 256
_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def from_entries(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0
) -> sparse.csr_array:
    """The matrix with these entries. Those at the same place add up."""
    places = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    values = np.broadcast_to(np.asarray(values, float), places[0].shape)
    return sparse.csr_array((values, places), shape=shape)


class Product(Routine):
    """The product with a matrix, in code that does not grow with it.

    `unroll` is the `most` of `unrolled_iterations`.
    """

    def __init__(self, matrix: Compressed, unroll: int = 0) -> None:
        self.matrix, self._unroll = sparse.csr_array(matrix), unroll

    @classmethod
    def taking(cls, indices: ArrayLike, size: int, unroll: int = 0) -> "Product":
        """`x[indices]`, for an `x` of this size."""
        count = np.size(indices)
        return cls(from_entries((count, size), np.arange(count), indices), unroll)

    @property
    def length(self) -> int:
        return self.matrix.shape[0]

    @functools.cached_property
    def transpose(self) -> "Product":
        """The product with the transposed matrix."""
        return Product(self.matrix.T, self._unroll)

    def run(self, wide: bool, *operands: Array) -> Array:
        (x,), matrix = operands, self.matrix
        counts = np.diff(matrix.indptr)
        if matrix.nnz and (counts == 1).all():
            return _terms(matrix.data, matrix.indices, x)
        first = (
            0 if wide or x.ndim > 1 else unrolled_iterations(counts + 1, self._unroll)
        )
        parts = [_unrolled(matrix[:first], x)] if first else []
        return jnp.concatenate([*parts, _looped(matrix[first:], x)])

    def tangent(
        self, operands: Sequence[Array], tangents: Sequence[Array | None]
    ) -> Array:
        assert tangents[0] is not None
        return self(tangents[0])

    def transposed(self, cotangent: Array, operands: Sequence[Array | None]) -> Array:
        return self.transpose(cotangent)


def _terms(values: np.ndarray, columns: np.ndarray, x: Array) -> Array:
    terms = jnp.asarray(x).at[columns.astype(np.int32)].get(**_IN_BOUNDS)
    if (values == 1).all():
        return terms
    return terms * values.astype(x.dtype).reshape(-1, *[1] * (x.ndim - 1))


def _looped(matrix: sparse.csr_array, x: Array) -> Array:
    zeros = jnp.zeros((matrix.shape[0], *x.shape[1:]), x.dtype)
    if not matrix.nnz:
        return zeros
    counts = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    # The terms of one sum are spread out, so that none waits for the one before.
    turn = (np.arange(len(rows)) - matrix.indptr[rows] + 0.5) / counts[rows]
    order = np.lexsort((turn, rows // _ROWS_IN_CACHE))
    terms = _terms(matrix.data[order], matrix.indices[order], x)
    return zeros.at[rows[order]].add(terms, **_IN_BOUNDS)


def _unrolled(matrix: sparse.csr_array, x: Array) -> Array:
    entries, sums = Registers(x), []
    values, columns = matrix.data.tolist(), matrix.indices.tolist()
    for start, stop in itertools.pairwise(matrix.indptr):
        terms = [scaled(values[k], entries[columns[k]]) for k in range(start, stop)]
        sums.append(sum(terms[1:], terms[0]) if terms else jnp.zeros((), x.dtype))
    return jnp.stack(sums)


def scaled(factor: float, x: Array) -> Array:
    """`factor * x`, with no operation for a factor of one."""
    return x if factor == 1 else factor * x
