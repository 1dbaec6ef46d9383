"""Reverse-mode derivatives of the time loop, in memory that does not grow with it.

The forward solve stores nothing. The reverse sweep runs the loop again, a segment at
a time, keeping a few checkpoints and the steps of one segment. Equinox has a general
checkpointed loop, but its checkpoints would be kept for all members at once.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import most_in_any_member
from ...linear.vectors import Vector
from ...model.model import Model
from ...schemes.base import Scheme
from ...schemes.interpolant import Needs
from ..events.event import Events
from ..loop.iteration import Progress, Record, Reviewer, iterate
from ..loop.loop import time_loop
from ..loop.state import IVP, LoopState
from ..loop.step import Piece, Step
from ..loop.stops import Stops
from ..loop.tables import choose, empty_table, only_if, read_row, write_row
from .checkpoints import Checkpoints
from .review import DerivativeReviewer, start_derivative
from .seeds import pull_back_last_outputs, pull_back_outputs, read_seed

# A segment has up to this many steps, and fewer if they would hold more numbers.
_SEGMENT_STEPS, _SEGMENT_NUMBERS = 1024, 2**21
# Plain JAX has a tape for every member, where a kernel has one for each thread.
_SEGMENT_STEPS_IF_PLAIN = 200

_Fields = tuple[Scheme, Model, Events | None]
_Point = tuple[Array | None, Vector]
_Checkpoint = tuple[LoopState, Reviewer | None]


class _Cotangents(NamedTuple):
    """Each is `None` wherever no derivative is wanted, apart from the first two."""

    start: Array
    y: Vector
    fields: _Fields
    stops: Stops
    times: Array | None


class _Sweep(NamedTuple):
    segment: Array
    """The segment that starts at `here`."""
    target: Array
    """The last segment that has not been pulled back through."""
    here: _Checkpoint
    checkpoints: Checkpoints[_Checkpoint]
    tape: Record
    sums: _Cotangents
    ok: Array


def _fields(ivp: IVP) -> _Fields:
    return ivp.scheme, ivp.model, ivp.events


def _pull_back_stop(
    ivp: IVP, seeds: Vector, record: Record, sums: _Cotangents
) -> tuple[_Cotangents, Stops]:
    """Undo leaving a stop, if all did so after this step. Also gives its cotangent."""
    row, leaves = read_row(sums.stops, record.stop), record.all_arrived & record.going
    reached = record.all_arrived & record.reached
    y_bar = _with_output(ivp, sums.y, seeds, record.stop + 1, reached)
    if row.dose is not None:
        pairs = zip(row.dose, y_bar)
        dose = (None if x is None else jnp.where(leaves, bar, x) for x, bar in pairs)
        row = row._replace(dose=tuple(dose))
    if row.end is not None:
        row = row._replace(end=row.end + jnp.where(leaves, sums.start, 0))
    return sums._replace(start=jnp.where(leaves, 0, sums.start), y=y_bar), row


def _pull_back(
    ivp: IVP, wanted: IVP, seeds: Vector, record: Record, end: Vector, sums: _Cotangents
) -> _Cotangents:
    """Carry the cotangents back through one iteration, which left the state `end`."""
    stop, outcome = read_row(ivp.stops, record.stop), record.outcome
    sums, row = _pull_back_stop(ivp, seeds, record, sums)
    if record.end is not None:
        end = record.end
    elif stop.dose is not None:
        dosed = record.all_arrived & record.going
        end = choose(dosed, jax.tree.map(jnp.subtract, end, stop.dose), end)
    rows, times = record.rows, sums.times
    time = rows and read_row(ivp.times, rows[0])
    varied, fixed = eqx.partition(
        (_fields(ivp), stop, time), (_fields(wanted), wanted.stops, wanted.times)
    )

    def again(
        point: _Point, varied: tuple[_Fields, Stops, Array | None]
    ) -> tuple[_Point, Piece | None]:
        (start, y), values = point, lax.stop_gradient(end)
        (scheme, model, events), stop, time = eqx.combine(varied, fixed)
        own = dataclasses.replace(ivp, scheme=scheme, model=model, events=events)
        interval = stop if start is None else stop._replace(start=start)
        step = Step.of(record.proposal, model, interval, y, time)
        needs = None if record.end is None else Needs(slope=ivp.has_triggers)
        trial = scheme.attempt(step.model, step.t, y, step.dt, needs, values)
        new, y = step.result(own, trial, outcome, values)
        return (None if start is None else new, y), step.piece(trial)

    (_, piece), pull_back = jax.vjp(again, (record.start, record.y), varied)
    bar: _Point = None if record.start is None else sums.start, sums.y
    counts, seed = outcome.accepted, (bar, None)
    if piece is not None and ivp.times is not None and rows is not None:
        piece, times = pull_back_outputs(
            ivp.model.packing, ivp.times, rows, piece, seeds, times
        )
        counts, seed = counts | (rows[1] > rows[0]), (only_if(counts, bar), piece)
    before, terms = pull_back(seed)
    if piece is not None:  # An output's own step adds to what passes it by.
        before = jax.tree.map(jnp.add, before, only_if(~outcome.accepted, bar))
    start, y = choose(counts, before, bar)
    *terms, by_time = only_if(counts, terms)
    fields, row = jax.tree.map(jnp.add, [sums.fields, row], terms)
    if times is not None and rows is not None:
        times = write_row(times, rows[0], read_row(times, rows[0]) + by_time)
    stops = write_row(sums.stops, record.stop, row)
    return _Cotangents(sums.start if start is None else start, y, fields, stops, times)


def _with_output(
    ivp: IVP, y_bar: Vector, seeds: Vector, row: Array | int, flag: Array
) -> Vector:
    """Add the cotangent of the output at a stop, where `flag` holds."""
    if ivp.times is not None:
        return y_bar
    seed = only_if(flag, read_seed(ivp.model.packing, seeds, row))
    return jax.tree.map(jnp.add, y_bar, seed)


def _at_end(
    ivp: IVP, seeds: Vector, y_end: Array | None, rows: tuple[Array, Array] | None
) -> Vector:
    """The cotangent of the last state, which the last outputs may repeat."""
    packing, y_bar = ivp.model.packing, tuple(map(jnp.zeros_like, ivp.y0))
    if y_end is not None:
        y_bar = (y_end,) if packing.stacked else jnp.unstack(y_end)
    return (
        y_bar if rows is None else pull_back_last_outputs(packing, rows, seeds, y_bar)
    )


def _empty_tape(
    ivp: IVP, state: LoopState, reviewer: DerivativeReviewer, length: int
) -> Record:
    """Its shapes are found without the reviewer, which would be traced once more."""
    stop, start = read_row(ivp.stops, 0), Progress(state, None, state.stop, None, None)
    record = jax.eval_shape(lambda: iterate(ivp, stop, start)[1])
    outcome = record.outcome._replace(exact_zeros=reviewer.exact_zeros)
    return empty_table(length, record._replace(outcome=outcome))


def sweep(
    ivp: IVP,
    wanted: IVP,
    code: Array,
    strictness: Array | None,
    seeds: Vector,
    t_end: Array | None,
    y_end: Array | None,
    iterations: Array,
    rows_at_end: tuple[Array, Array] | None,
) -> tuple[IVP, Array]:
    """Replay the segments, pulling back through each in turn from the last.

    `code`, `strictness` and `iterations` are those of the forward solve. The last only
    cuts the segments: the result is right even if the replay takes other steps.

    Returns:
        The cotangents that are wanted, and whether the replay succeeded.
    """
    ivp, state, reviewer = start_derivative(ivp, wanted, code, strictness)
    iterations = most_in_any_member(iterations)
    size = sum(x.size for x in ivp.y0)
    most = _SEGMENT_STEPS if ivp.model.packing.native else _SEGMENT_STEPS_IF_PLAIN
    length = max(16, min(most, _SEGMENT_NUMBERS // size))
    # The last segment is replayed only once, so a short one goes first.
    first = jnp.where(iterations > length, (iterations - 1) % length + 1, length)

    def visit(sweep: _Sweep) -> _Sweep:
        segment, target, here, checkpoints, tape, sums, ok = sweep
        checkpoints = checkpoints.keep(segment, here)
        limit = jnp.where(segment == 0, first, length)
        start = Progress(*here, jnp.int32(0), None, tape)
        state, reviewer, count, _, tape, _ = time_loop(ivp, start, limit)
        assert tape is not None
        turns = (segment == target) | (state.stop == len(ivp.stops.end))

        def back(
            carry: tuple[Array, Vector, _Cotangents],
        ) -> tuple[Array, Vector, _Cotangents]:
            k, end, sums = carry
            record = read_row(tape, k - 1)
            return k - 1, record.y, _pull_back(ivp, wanted, seeds, record, end, sums)

        last = (jnp.where(turns, count, 0), state.y, sums)
        *_, sums = lax.while_loop(lambda carry: carry[0] > 0, back, last)
        kept, checkpoint = checkpoints.last_up_to(segment - 1)
        onwards = (segment + 1, target, (state, reviewer))
        backwards = (kept, segment - 1, checkpoint)
        ok &= state.code == 0
        place = choose(turns, backwards, onwards)
        return _Sweep(*place, checkpoints, tape, sums, ok)

    varied = eqx.filter(ivp, wanted)
    zeros = jax.tree.map(jnp.zeros_like, (_fields(varied), varied.stops, varied.times))
    last = jnp.zeros_like(state.start) if t_end is None else t_end
    start = _Sweep(
        jnp.int32(0),
        jnp.int32(2**31 - 1),
        (state, reviewer),
        Checkpoints.empty((state, reviewer)),
        _empty_tape(ivp, state, reviewer, length),
        _Cotangents(last, _at_end(ivp, seeds, y_end, rows_at_end), *zeros),
        jnp.asarray(True),
    )
    *_, sums, ok = lax.while_loop(lambda sweep: sweep.target >= 0, visit, start)
    stops, started = sums.stops, state.code == 0
    y = _with_output(ivp, sums.y, seeds, 0, started)
    if stops.start is not None:
        stops = stops._replace(start=stops.start.at[0].add(sums.start))
    found = eqx.tree_at(
        lambda x: (x.y0, *_fields(x), x.stops, x.times),
        jax.tree.map(lambda _: None, ivp),
        (eqx.filter(only_if(started, y), wanted.y0), *sums.fields, stops, sums.times),
        is_leaf=lambda x: x is None,
    )
    return found, ok
