"""LU factors of I - M for a large, sparse M. As in `lu`, no rows are exchanged."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ..native import Routine
from .columns import Columns, usable
from .entries import read
from .fill import Fill
from .matrices import Product
from .vectors import Vector, flat, like


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Factor(Routine):
    fill: Fill
    unroll: int

    @property
    def length(self) -> int:
        return len(self.fill.rows)

    def run(self, wide: bool, *operands: Array) -> Array:
        (z,) = operands
        columns = Columns(self.fill, wide, z, self.unroll, factors=True)
        return columns.factor(z, lambda j, w: 1 - read(w, j))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Substitute(Routine):
    fill: Fill
    unroll: int
    transposes: bool

    @property
    def length(self) -> int:
        return len(self.fill.order)

    def run(self, wide: bool, *operands: Array) -> Array:
        z, x = operands
        columns = Columns(self.fill, wide, z, self.unroll, factors=False)
        for lower in (False, True) if self.transposes else (True, False):
            x = columns.substitute(z, x, lower, self.transposes)
        return x


class SparseLU:
    """Factors matrices M with one pattern.

    Args:
        pattern: The entries of M that may be other than zero.
        fill: That of its factors.
        assembly: Gives the entries of M, row by row, from the terms of `factor`.
        unroll: The `most` of `unrolled_iterations`.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        fill: Fill,
        assembly: sparse.csr_array,
        unroll: int,
    ) -> None:
        size = pattern.shape[0]
        rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
        places = fill.places(rows, pattern.indices)
        self._placed = Product(
            Product.taking(places, len(fill.rows)).matrix.T @ assembly, unroll
        )
        self._pivots = Product.taking(fill.pivot, len(fill.rows))
        self._factor = _Factor(fill, unroll)
        self._substitutions = tuple(_Substitute(fill, unroll, x) for x in (False, True))

    def factor(self, terms: Array) -> "SparseFactors":
        """Those of I - M. Axes after the first hold independent matrices."""
        entries = self._factor(self._placed(terms))
        pivots = self._pivots(entries)
        inverses, singular = 1 / usable(pivots), jnp.any(pivots == 0)
        return SparseFactors(self._substitutions, entries, inverses, singular)


class SparseFactors(eqx.Module):
    """The factors, in one array."""

    substitutions: tuple[_Substitute, ...] = eqx.field(static=True)
    entries: Array
    inverses: Array
    singular: Array

    def solve(self, rhs: Vector, transposed: bool) -> Vector:
        """Solve with I - M or its transpose, whose unknowns are the leaves in turn."""
        cells, substitute = self.inverses.shape[1:], self.substitutions[transposed]
        x = flat(rhs, cells)
        if transposed:
            x = substitute(self.entries, self.inverses * x)
        else:
            x = self.inverses * substitute(self.entries, x)
        return like(x, rhs)
