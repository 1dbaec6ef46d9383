"""LU factors of I - M for a large, sparse M. As in `lu`, no rows are exchanged."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from scipy import sparse

from ..native import Routine
from .columns import Columns, usable
from .entries import UNROLL_IF_IN_EVERY_STAGE, read
from .fill import Fill
from .matrices import Product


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
        unroll: The `most` of `unrolled_iterations`, for factoring.
        unroll_solve: The same for solving.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        fill: Fill,
        assembly: sparse.csr_array,
        unroll: int,
        unroll_solve: int = UNROLL_IF_IN_EVERY_STAGE,
    ) -> None:
        size = pattern.shape[0]
        rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
        places = fill.places(rows, pattern.indices)
        self._entries = Product(assembly, unroll)
        self._placed = Product(
            Product.taking(places, len(fill.rows)).matrix.T @ assembly, unroll
        )
        self._pivots = Product.taking(fill.pivot, len(fill.rows))
        self._by_column = Product.taking(pattern.indices, size)
        self._row_sums = Product.taking(rows, size).transpose
        self._factor = _Factor(fill, unroll)
        self._solve, self._solve_transposed = (
            _Substitute(fill, unroll_solve, transposes) for transposes in (False, True)
        )

    def factor(self, terms: Array) -> tuple[Callable[[Array], Array], Array]:
        """A solver for I - M, and the pivots, of which a zero voids its results."""
        entries = self._entries(terms)  # Only derivatives need these.
        factors = self._factor(self._placed(lax.stop_gradient(terms)))
        pivots = self._pivots(factors)
        inverses = 1 / usable(pivots)

        @jax.jit
        def solve(entries: Array, factors: Array, inverses: Array, rhs: Array) -> Array:
            return lax.custom_linear_solve(
                lambda x: x - self._row_sums(entries * self._by_column(x)),
                rhs,
                lambda _, b: inverses * self._solve(factors, b),
                lambda _, b: self._solve_transposed(factors, inverses * b),
            )

        return functools.partial(solve, entries, factors, inverses), pivots
