"""The time loop, which every scheme and controller shares, and the reverse sweep too.

Under `vmap`, members take their own steps but wait for each other at each stop. The
loop's conditions are then the same in all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...linear.vectors import Vector
from ...model.traced import DiscreteState
from ..control.accuracy import Accuracy
from ..results.codes import Code
from ..control.pi import first_step_after_jump
from ..results.culprit import find_culprit
from .state import IVP, LoopState, Record, first_code
from ..results.messages import MOST_SHOWN
from .save import Piece, first_cursor, rows_up_to, write_last_outputs, write_outputs
from .iteration import has_reached
from ..events.depletion import grown_lag, lowest_of, went_below_zero
from .stops import Stops
from .tables import choose, empty_table, read_row, write_row

Result = tuple[LoopState, Record, tuple[Piece, Array] | None]
Round = Callable[[IVP, Stops, LoopState], Result]
"""`take_round`, traced once for the forward solve and the reverse sweep."""


class Run(NamedTuple):
    """The result of the loop."""

    ys: Vector
    """The state at each output, or else at the start and each stop; NaN if missed."""
    t_end: Array
    y_end: Array
    """With the species along its first axis."""
    code: Array
    steps: Array
    rejected: Array
    accuracy: Accuracy | None
    facts: Array
    """For a `Status`."""
    dry: Array | None
    below_zero: Array | None
    """For each species that is followed there, whether it went."""
    rounds: Array
    """How often the loop's body ran, for all members together."""
    rows_at_end: tuple[Array, Array] | None
    """The range of the outputs between steps that are `y_end`."""


def initial_state(ivp: IVP) -> LoopState:
    """The loop's first state."""
    frozen, none, no = ivp.frozen(), jnp.int32(0), jnp.asarray(False)
    model, y0, stops, t0 = frozen.model, frozen.y0, frozen.stops, ivp.first
    settings_valid, settings_code = frozen.controller.check(stops)
    code = first_code(
        (~model.admits(y0), Code.BAD_Y0),
        ((ivp.code != 0) | settings_valid, ivp.code),
        (True, settings_code),
    )
    held, window = None, read_row(stops.window, 0)
    if model.every_switch or model.demands:
        held = DiscreteState(
            grown_lag(0 * ivp.span, first_step_after_jump(ivp.span)), None
        )
    if held is not None and (count := sum(len(x) for x in model.every_switch)):
        free = held._replace(modes=jnp.full(count, jnp.nan, t0.dtype))
        held = held._replace(modes=model.during(window, free).right_modes(t0, y0))
    ends = ivp.events and any(then is None for then in ivp.events.then)
    return LoopState(
        none,
        ivp.stops.start[0],
        ivp.y0,
        frozen.controller.start(model.during(None, held), y0, stops),
        no,
        code,
        none,
        none,
        no if ends else None,
        held,
        frozen.triggers(model).start() if ivp.has_triggers else None,
        model.demands and jnp.zeros(len(model.demands.components), bool),
        lowest_of(model.packing, y0),
        None if ivp.times is None else first_cursor(ivp.times),
    )


def _leave(ivp: IVP, stop: Stops, state: LoopState) -> LoopState:
    """Add the dose at a stop that every member has reached, and head for the next."""
    controller, frozen = lax.stop_gradient((ivp.controller, stop))
    y, control = state.y, controller.restart(state.control)
    if stop.dose is not None:
        y = choose(state.going, jax.tree.map(jnp.add, y, stop.dose), y)
    if stop.jumps is not None:
        longest = jnp.where(stop.jumps, first_step_after_jump(ivp.span), jnp.inf)
        control = controller.limited(control, longest)
    if ivp.has_triggers:
        frozen = frozen._replace(start=lax.stop_gradient(state.start))
    halted = state.start + controller.propose(state.control, frozen).offset
    return state._replace(
        stop=state.stop + 1,
        start=jnp.where(state.going, stop.end, halted),
        y=y,
        control=control,
        arrived=jnp.asarray(False),
    )


def _or_nan(flag: Array, y: Vector) -> Vector:
    return tuple(jnp.where(flag, x, jnp.nan) for x in y)


class Progress(NamedTuple):
    """The loop's state, with what it writes down. Either table may be left out."""

    state: LoopState
    rounds: Array
    outputs: Vector | None
    tape: Record | None


def time_loop(
    ivp: IVP, take_round: Round, start: Progress, most_rounds: Array | None = None
) -> Progress:
    """Step until the last stop, or for `most_rounds` if that comes first."""

    def may_go_on(progress: Progress) -> Array | bool:
        return most_rounds is None or progress.rounds < most_rounds

    def interval(progress: Progress) -> Progress:
        stop = read_row(ivp.stops, progress.state.stop)

        def step(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            state, rounds, outputs, tape = carry[0]
            state, record, piece = take_round(ivp, stop, state)
            if piece is not None and ivp.times is not None and state.cursor is not None:
                cursor, outputs = write_outputs(
                    packing, ivp.times, state.cursor, *piece, outputs
                )
                record = record._replace(rows=(state.cursor.row, cursor.row))
                state = state._replace(cursor=cursor)
            tape = tape and write_row(tape, rounds, record)
            return Progress(state, rounds + 1, outputs, tape), record.all_arrived

        (state, rounds, outputs, tape), all_arrived = lax.while_loop(
            lambda carry: ~carry[1] & may_go_on(carry[0]),
            step,
            (progress, jnp.asarray(False)),
        )
        reached = has_reached(state, stop, ivp.precision)
        state = choose(all_arrived, _leave(ivp, stop, state), state)
        if outputs is not None and ivp.times is None:
            outputs = write_row(
                outputs, state.stop, packing.to_output(_or_nan(reached, state.y))
            )
        return Progress(state, rounds, outputs, tape)

    packing, stops = ivp.model.packing, len(ivp.stops.end)
    return lax.while_loop(
        lambda p: (p.state.stop < stops) & may_go_on(p), interval, start
    )


def integrate(ivp: IVP, take_round: Round, state: LoopState) -> Run:
    """Step from the first state through every stop."""
    started, to_output = state.code == 0, ivp.model.packing.to_output
    first = to_output(_or_nan(started, state.y))
    if ivp.times is None:
        table = write_row(empty_table(len(ivp.stops.end) + 1, first), 0, first)
    else:
        table = empty_table(len(ivp.times), first)
    start = Progress(state, jnp.int32(0), table, None)
    end, rounds, ys, _ = time_loop(ivp, take_round, start)
    assert ys is not None
    y_end, rows = _or_nan(started, end.y), None
    if ivp.times is not None and end.cursor is not None:
        rows = end.cursor.row, rows_up_to(ivp.times, end.start, ivp.precision)
        ys = write_last_outputs(ys, rows, to_output(y_end))
    whole = y_end[0] if ivp.model.packing.stacked else jnp.stack(y_end)
    counts = end.code, end.steps, end.rejected
    accuracy = ivp.controller.accuracy(end.control)
    facts = _facts(ivp.frozen(), lax.stop_gradient(end))
    below = None
    if end.lowest is not None:
        below = went_below_zero(ivp.model.packing, end.lowest, lax.stop_gradient(ys))
    flags = end.dry, below
    return Run(ys, end.start, whole, *counts, accuracy, facts, *flags, rounds, rows)


def _facts(ivp: IVP, end: LoopState) -> Array:
    places = [x.astype(end.start.dtype) for x in find_culprit(ivp, end)]
    shown = end.y if sum(x.size for x in end.y) <= MOST_SHOWN else ()
    return jnp.concatenate([x.ravel() for x in (end.start, *places, *shown)])
