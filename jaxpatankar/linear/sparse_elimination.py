"""The subtraction-free elimination of `unrolled.eliminate`, for a large pattern.

The outside is one more species, the last. Its row holds what ends in each species, by
staying or through a sink, and its column what each starts with. Every pivot is then the
sum of the entries below it.

Derivatives follow the elimination step by step. The implicit function theorem would be
shorter, but it subtracts flows, and loses as many digits as the step is stiff.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..native import Smooth
from .columns import Columns, usable
from .entries import Index, add, read, write
from .fill import Fill, Limits
from .matrices import Product, from_entries
from .safe import share, shares

_Pair = tuple[Array, Array]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Eliminate(Smooth):
    """From the entries to what passes through each species, and then the pivots."""

    fill: Fill
    unroll: int

    @property
    def length(self) -> int:
        return 2 * len(self.fill.order)

    def _solved(self, columns: Columns, z: Array) -> _Pair:
        def pivot(j: Index, w: Array) -> Array:
            return columns.total(
                columns.lower(j), lambda _, i: read(w, i), columns.zero
            )

        z = columns.factor(z, pivot)
        seed = write(columns.zeros(), len(self.fill.order) - 1, columns.zero + 1)
        return z, columns.substitute(z, seed, lower=False, transposed=False)

    def run(self, wide: bool, *operands: Array) -> Array:
        (z,) = operands
        z, through = self._solved(
            Columns(self.fill, wide, z, self.unroll, factors=True), z
        )
        return jnp.concatenate([through, z[self.fill.pivot]])

    def pull_back(self, wide: bool, point: Array, cotangent: Array) -> Array:
        columns = Columns(self.fill, wide, point, self.unroll, factors=True)
        z, through = self._solved(columns, point)
        through_bar, pivots_bar = jnp.split(cotangent, 2)
        through_bar = columns.substitute(z, through_bar, False, True)

        def column(j: Index, bars: _Pair) -> _Pair:
            """Undo an iteration of `Columns.factor`, whose reduced column is w."""
            z_bar, w_bar = bars
            upper, lower, whole = columns.upper(j), columns.lower(j), columns.whole(j)
            pivot, own = usable(read(z, columns.diagonal(j))), read(through, j)
            z_bar = columns.over(
                upper,
                lambda e, i, bar: write(bar, e, read(through_bar, i) * own),
                z_bar,
            )
            mean = columns.total(
                whole, lambda e, _: read(z_bar, e) * read(z, e), columns.zero
            )

            def above(e: Index, i: Index, bar: Array) -> Array:
                return write(bar, i, shares(read(z_bar, e), pivot))

            def below(e: Index, i: Index, bar: Array) -> Array:
                scaled = shares(read(z_bar, e) - mean, pivot)
                return write(bar, i, scaled + read(pivots_bar, j))

            def unreduce(entry: Index, k: Index, bars: _Pair) -> _Pair:
                (z_bar, w_bar), amount = bars, read(z, entry) * pivot

                def visit(e: Index, i: Index, sums: _Pair) -> _Pair:
                    bar = read(w_bar, i)
                    total = sums[1] + columns.joined(bar * read(z, e))
                    return add(sums[0], e, amount * bar), total

                z_bar, total = columns.over(
                    columns.lower(k), visit, (z_bar, columns.zero)
                )
                return z_bar, add(w_bar, k, total)

            w_bar = columns.over(upper, above, write(w_bar, j, columns.zero))
            w_bar = columns.over(lower, below, w_bar)
            z_bar, w_bar = columns.in_turn(
                upper, unreduce, (z_bar, w_bar), reverse=True
            )
            z_bar = columns.over(
                whole, lambda e, i, bar: write(bar, e, read(w_bar, i)), z_bar
            )
            return z_bar, w_bar

        start = jnp.zeros_like(z), columns.zeros()
        return columns.each(column, start, reverse=True)[0]


class SparseElimination:
    """Solves stages whose flows go from `src[k]` to `dst[k]`, among `size` species.

    Raises:
        TooLarge: The factors would pass the limits.
    """

    def __init__(
        self, src: np.ndarray, dst: np.ndarray, size: int, limits: Limits, unroll: int
    ) -> None:
        species, outside = np.arange(size), np.full(size, size)
        rows, columns = np.r_[dst, outside, species], np.r_[src, species, outside]
        pattern = from_entries((size + 1, size + 1), rows, columns)
        fill = Fill.of(pattern, limits, last=1)
        places = fill.places(rows, columns)
        self._placed = Product.taking(places, len(fill.rows), unroll).transpose
        self._eliminate = _Eliminate(fill, unroll)

    def __call__(
        self, amounts: Array, flows: Array, sinks: Array, denominator: Array
    ) -> Array:
        entries = self._placed(jnp.concatenate([flows, denominator + sinks, amounts]))
        through, pivots = (x[:-1] for x in jnp.split(self._eliminate(entries), 2))
        return through * share(denominator, pivots)
