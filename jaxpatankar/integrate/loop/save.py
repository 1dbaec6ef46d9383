"""Outputs between steps. Each member goes through the output times at its own pace.

An output comes from the step's interpolant if that can be trusted. If not, the step is
put off, and each output within it gets a shorter step of its own, from the same state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.safe import at_least, at_most
from ...linear.vectors import Vector
from ...schemes.base import Trial
from .state import IVP, Cursor, LoopState
from .step import Piece, Step
from .stops import rounding
from .tables import choose, read_row, write_row

# The estimate for an output may be twice the tolerance. Its error does not add up.
_MOST_SQUARE = 4
# For `_beside_change`: a species is level if a step changes it by less than this share,
# and its error then counts for up to so many times more.
_LEVEL, _MOST_GAIN = 0.1, 1000
_NEVER = -np.inf

_Writing = tuple[Array, Array, Vector | None]


class Saving(NamedTuple):
    """What a step does for the outputs."""

    put_off: Array
    """Whether it must wait until the outputs within it have had steps of their own."""
    served: Array
    """Whether it was such a step, and a good one."""
    until: Array
    """The outputs before this time come from it."""
    own_steps_until: Array
    """As in `Cursor`."""

    @property
    def gives_outputs(self) -> Array:
        """Whether any could come from the step."""
        return self.until > _NEVER

    def undone(self) -> "Saving":
        """For a step that does not count after all."""
        never = jnp.full_like(self.until, _NEVER)
        return self._replace(until=never, own_steps_until=never)


def first_cursor(times: Array) -> Cursor:
    """The cursor at the start."""
    first = lax.stop_gradient(times[0])
    return Cursor(jnp.int32(0), first, jnp.full_like(first, _NEVER))


def judge_outputs(
    ivp: IVP,
    old: LoopState,
    step: Step,
    trial: Trial,
    *,
    valid: Array,
    failed: Array,
    stands: Array,
    slack: Array,
) -> Saving:
    """Judge a step that is for an output, or the interpolant of one that `stands`.

    An output within `slack` of the end is left to the next step, so that it includes
    any dose or event there. If an output's own step has `failed`, the whole one has.
    """
    cursor, for_output = old.cursor, step.proposal.for_output
    assert cursor is not None and for_output is not None
    bound = jnp.where(step.dt > 0, step.end - slack, _NEVER)
    has_outputs = stands & (cursor.time < bound)

    def judged() -> tuple[Array, Array]:
        assert trial.interpolant is not None and trial.error is not None
        error = choose(for_output, trial.error, trial.interpolant.error)
        error = error_of_output(ivp.by_state, error, step.y, trial.y)
        square = ivp.controller.squared_norm(old.control, error, step.y, trial.y)
        good = square <= _MOST_SQUARE
        trusted = trial.interpolant.valid & good
        return has_outputs & ~trusted, for_output & old.active & valid & good

    no, needed = jnp.asarray(False), in_any_member(has_outputs | for_output)
    put_off, served = lax.cond(needed, judged, lambda: (no, no))
    just_after = cursor.time + rounding(cursor.time) / 2 + jnp.finfo(bound.dtype).tiny
    until = jnp.where(
        served,
        at_most(just_after, cursor.own_steps_until),
        jnp.where(stands & ~put_off, bound, _NEVER),
    )
    own_steps_until = jnp.where(
        put_off, bound, jnp.where(failed & ~served, _NEVER, cursor.own_steps_until)
    )
    return Saving(put_off, served, until, own_steps_until)


def error_of_output(by_state: Array, error: Vector, y: Vector, new: Vector) -> Vector:
    """An output's error, which counts for more in a derivative `by_state`."""
    return lax.cond(
        in_any_member(by_state),
        lambda: choose(by_state, _beside_change(error, y, new), error),
        lambda: error,
    )


def _beside_change(error: Vector, y: Vector, new: Vector) -> Vector:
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
    ivp: IVP, cursor: Cursor, piece: Piece | None, saving: Saving, table: Vector | None
) -> tuple[Cursor, Vector | None]:
    """Move past the outputs that a step gives, which are never all; fill any table."""
    packing, times, until = ivp.model.packing, ivp.times, saving.until
    assert times is not None and piece is not None

    def one(carry: _Writing) -> _Writing:
        row, time, table = carry
        # A member that has no more fills its next row, which it writes again later.
        table = table and write_row(table, row, packing.to_output(piece.at(time)))
        row += (time < until).astype(jnp.int32)
        return row, read_row(times, row), table

    start = cursor.row, read_row(times, cursor.row), table
    row, time, table = lax.while_loop(lambda x: in_any_member(x[1] < until), one, start)
    return Cursor(row, lax.stop_gradient(time), saving.own_steps_until), table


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
