"""Elimination over a `Fill`, a column at a time, in loops that do not grow with it.

A matrix with the pivots D on its diagonal and -Z off it is (I - L)(I - U) D, where each
column of L and U is divided by its pivot. Only the rule for a pivot differs between the
LU of a Jacobian and the subtraction-free elimination.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .entries import (
    NOWHERE,
    Index,
    Registers,
    add,
    in_memory,
    look_up,
    read,
    unrolled_iterations,
    write,
)
from .fill import Fill
from .safe import shares

T = TypeVar("T")
Span = tuple[Index, Index]

# A step factors once for every few substitutions, so that loop may be longer.
_FACTORING_ALLOWANCE = 3


def usable(pivot: Array) -> Array:
    """A pivot that can be divided by."""
    return jnp.where(pivot == 0, 1, pivot)


class Columns:
    """Loops over the columns of some factors, and over the entries in each.

    Args:
        fill: The pattern.
        wide: Whether to take entries a row of them at a time.
        like: An array of entries.
        unroll: The `most` of `unrolled_iterations`.
        factors: Whether the loops include that of `factor`, which is the dearest.
    """

    def __init__(
        self, fill: Fill, wide: bool, like: Array, unroll: int, factors: bool
    ) -> None:
        self.fill, self.zero = fill, jnp.zeros(like.shape[1:], like.dtype)
        self._width = -(-len(fill.rows) // len(fill.order)) if wide else None
        costs = fill.stop - fill.start
        if wide or like.ndim > 1:
            unroll = 0
        if factors and unroll:
            below = (fill.stop - fill.pivot - 1)[fill.rows]
            costs += [below[a:b].sum() for a, b in zip(fill.start, fill.pivot)]
            unroll *= _FACTORING_ALLOWANCE
        self._unrolled = unrolled_iterations(costs[fill.order], unroll)

    def each(
        self, visit: Callable[[Index, T], T], carry: T, reverse: bool = False
    ) -> T:
        """Visit the unknowns in the order of the pivots."""
        first, rest = np.split(self.fill.order, [self._unrolled])

        def unrolled(carry: T) -> T:
            held = jax.tree.map(Registers, carry)
            for j in first[:: -1 if reverse else 1].tolist():
                held = visit(j, held)
            return jax.tree.map(Registers.stored, held)

        def looped(carry: T) -> T:
            if not len(rest):
                return carry
            long = jax.tree.map(in_memory, carry)

            def step(carry: T, j: Array) -> tuple[T, None]:
                return visit(j, carry), None

            long, _ = lax.scan(step, long, jnp.asarray(rest), reverse=reverse)
            return jax.tree.map(lambda x, like: x[: len(like)], long, carry)

        return unrolled(looped(carry)) if reverse else looped(unrolled(carry))

    def diagonal(self, j: Index) -> Index:
        """The entry that is the pivot of a column."""
        return look_up(self.fill.pivot, j)

    def upper(self, j: Index) -> Span:
        """The entries above it."""
        return look_up(self.fill.start, j), self.diagonal(j)

    def lower(self, j: Index) -> Span:
        """Those below it."""
        return self.diagonal(j) + 1, look_up(self.fill.stop, j)

    def whole(self, j: Index) -> Span:
        """All of them."""
        return look_up(self.fill.start, j), look_up(self.fill.stop, j)

    def in_turn(
        self,
        span: Span,
        visit: Callable[[Index, Index, T], T],
        carry: T,
        reverse: bool = False,
    ) -> T:
        """Call `visit(entry, row, carry)` for one entry after the other."""
        start, stop = span

        def step(k: Index, carry: T) -> T:
            entry = start + stop - 1 - k if reverse else k
            return visit(entry, look_up(self.fill.rows, entry), carry)

        if isinstance(start, int):
            return functools.reduce(lambda x, k: step(k, x), range(start, stop), carry)
        return lax.fori_loop(start, stop, step, carry)

    def over(self, span: Span, visit: Callable[[Index, Index, T], T], carry: T) -> T:
        """`in_turn`, for entries that do not need each other."""
        (start, stop), width = span, self._width
        if width is None:
            return self.in_turn(span, visit, carry)

        def step(k: Index, carry: T) -> T:
            entries = start + k * width + np.arange(width, dtype=np.int32)
            entries = jnp.where(entries < stop, entries, NOWHERE)
            return visit(entries, look_up(self.fill.rows, entries), carry)

        return lax.fori_loop(
            np.int32(0), (stop - start + width - 1) // width, step, carry
        )

    def joined(self, terms: Array) -> Array:
        """The sum of what one call of a `visit` has computed."""
        return terms.sum(0) if self._width else terms

    def total(
        self, span: Span, term: Callable[[Index, Index], Array], start: Array
    ) -> Array:
        """`start`, plus `term(entry, row)` for each entry."""
        return self.over(span, lambda e, i, sum_: sum_ + self.joined(term(e, i)), start)

    def spread(self, z: Array, span: Span, scale: Array, x: Array) -> Array:
        """`x` plus some entries of `z`, each times `scale` and in its own row."""
        return self.over(span, lambda e, i, x: add(x, i, scale * read(z, e)), x)

    def factor(self, z: Array, pivot_of: Callable[[Index, Array], Array]) -> Array:
        """Turn Z into L, D and U. `pivot_of(j, column)` sees a column once reduced."""

        def column(j: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            z, w = carry
            w = self.over(self.whole(j), lambda e, i, w: write(w, i, read(z, e)), w)

            w = self.in_turn(
                self.upper(j),
                lambda _, k, w: self.spread(z, self.lower(k), read(w, k), w),
                w,
            )
            pivot = pivot_of(j, w)
            divisor = usable(pivot)
            z = self.over(
                self.whole(j),
                lambda e, i, z: write(z, e, shares(read(w, i), divisor)),
                z,
            )
            return write(z, self.diagonal(j), pivot), w

        return self.each(column, (z, self.zeros()))[0]

    def zeros(self) -> Array:
        """A column of zeros, with a row for each unknown."""
        return lax.broadcast(self.zero, (len(self.fill.order),))

    def substitute(self, z: Array, x: Array, lower: bool, transposed: bool) -> Array:
        """Solve with I - L or I - U, or with its transpose."""

        def column(j: Index, x: Array) -> Array:
            span = self.lower(j) if lower else self.upper(j)
            if not transposed:
                return self.spread(z, span, read(x, j), x)
            total = self.total(span, lambda e, i: read(z, e) * read(x, i), read(x, j))
            return write(x, j, total)

        return self.each(column, x, reverse=lower == transposed)
