"""Outputs between steps. Each member goes through the output times at its own pace.

An output comes from the step's interpolant if that can be trusted. If not, the step is
put off, and each output within it takes a detour: a shorter step from the same state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.safe import at_least, at_most, with_value
from ...linear.vectors import Vector
from ...model.packing import Packing
from ...schemes.interpolant import Points, value_at
from .stops import rounding
from .tables import only_if, read_row, write_row

# For `beside_change`: a species is level if a step changes it by less than this share,
# and its error then counts for up to so many times more.
_LEVEL, _MOST_GAIN = 0.1, 1000


class Cursor(NamedTuple):
    """How far a member has got with its outputs."""

    row: Array
    time: Array
    """That of the row."""
    detours_until: Array


class Piece(NamedTuple):
    """The solution during a step."""

    t: Array
    dt: Array
    points: Points

    def at(self, time: Array) -> Vector:
        """The state at a time, which rounding may have put just outside the step."""
        theta = (time - self.t) * (1 / jnp.where(self.dt > 0, self.dt, 1))
        return value_at(self.points, with_value(theta, at_most(at_least(theta, 0), 1)))


_Writing = tuple[Array, Array, Vector | None]
_Summing = tuple[Array, Piece, Array | None]


def first_cursor(times: Array) -> Cursor:
    """The cursor at the start."""
    first = lax.stop_gradient(times[0])
    return Cursor(jnp.int32(0), first, jnp.full_like(first, -jnp.inf))


def beside_change(error: Vector, y: Vector, new: Vector) -> Vector:
    """An interpolant's error, made larger in a species that the step hardly changes.

    A change of a trace that grows can shift the whole solution in time. The derivative
    is then a large multiple of dy/dt, which a small error spoils in a level species.
    """

    def one(error: Array, a: Array, b: Array) -> Array:
        level = _LEVEL * at_least(abs(a), abs(b))
        gain = at_most(jnp.square(level / (b - a)), _MOST_GAIN)
        return jnp.where(gain > 1, gain * error, error)

    return tuple(map(one, error, y, new))


def write_outputs(
    packing: Packing,
    times: Array,
    cursor: Cursor,
    piece: Piece,
    until: Array,
    table: Vector | None,
) -> tuple[Cursor, Vector | None]:
    """Move past the outputs before `until`, which is never all, and fill any table."""

    def one(carry: _Writing) -> _Writing:
        row, time, table = carry
        # A member that has no more fills its next row, which it writes again later.
        table = table and write_row(table, row, packing.to_output(piece.at(time)))
        row += (time < until).astype(jnp.int32)
        return row, read_row(times, row), table

    start = cursor.row, read_row(times, cursor.row), table
    row, time, table = lax.while_loop(lambda x: in_any_member(x[1] < until), one, start)
    return cursor._replace(row=row, time=lax.stop_gradient(time)), table


def write_last_outputs(
    table: Vector, rows: tuple[Array, Array], last: Vector
) -> Vector:
    """Fill a range of rows with the last state, and any after it with NaN."""
    count = len(table[0])

    def one(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        row, table = carry
        found = tuple(
            jnp.where(at_most(row, count - 1) < rows[1], x, jnp.nan) for x in last
        )
        return row + 1, write_row(table, at_most(row, count - 1), found)

    start = rows[0], table
    return lax.while_loop(lambda x: in_any_member(x[0] < count), one, start)[1]


def rows_up_to(times: Array, end: Array, precision: np.dtype) -> Array:
    """How many outputs there are up to the end of a solve."""
    return (times <= end + 2 * rounding(end, precision)).sum(dtype=jnp.int32)


def read_seed(packing: Packing, seeds: Vector, row: Array | int) -> Vector:
    """The cotangent of one output, from tables of which an unused one is `None`."""
    own = zip(read_row(seeds, row), packing.for_output.abstract())
    return packing.from_output(
        tuple(jnp.zeros_like(x) if bar is None else bar for bar, x in own)
    )


def pull_back_outputs(
    packing: Packing,
    times: Array,
    rows: tuple[Array, Array],
    piece: Piece,
    seeds: Vector,
    times_bar: Array | None,
) -> tuple[Piece, Array | None]:
    """The cotangent of a piece, from those of a range of outputs."""

    def one(carry: _Summing) -> _Summing:
        row, sums, times_bar = carry
        more = row < rows[1]
        pull_back = jax.vjp(Piece.at, piece, read_row(times, row))[1]
        terms, by_time = only_if(more, pull_back(read_seed(packing, seeds, row)))
        if times_bar is not None:
            times_bar = write_row(times_bar, row, read_row(times_bar, row) + by_time)
        return (
            row + more.astype(jnp.int32),
            jax.tree.map(jnp.add, sums, terms),
            times_bar,
        )

    start = rows[0], jax.tree.map(jnp.zeros_like, piece), times_bar
    return lax.while_loop(lambda x: in_any_member(x[0] < rows[1]), one, start)[1:]


def pull_back_last_outputs(
    packing: Packing, rows: tuple[Array, Array], seeds: Vector, y_bar: Vector
) -> Vector:
    """Add the cotangents of the outputs that are the last state."""

    def one(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        row, total = carry
        seed = only_if(row < rows[1], read_seed(packing, seeds, row))
        return row + 1, jax.tree.map(jnp.add, total, seed)

    return lax.while_loop(
        lambda x: in_any_member(x[0] < rows[1]), one, (rows[0], y_bar)
    )[1]
