"""The time loop, which every scheme and controller shares, and the reverse sweep too.

Under `vmap`, members take their own steps but wait for each other at each stop. The
loop's conditions are then the same in all of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.vectors import Vector, everywhere
from ...model.traced import DiscreteState
from ..control.accuracy import Accuracy
from ..control.base import first_step_after_jump
from ..events.depletion import grown_lag, lowest_of, went_below_zero
from ..results.codes import StatusCode, first_code
from ..results.culprit import details_of_failure
from .estimate import Estimate
from .iteration import Progress, Reviewer, iterate
from .passes import Passes
from .save import first_cursor, rows_up_to, write_last_outputs
from .state import IVP, LoopState
from .stops import Stops
from .tables import choose, empty_table, read_row, write_row


class Result(NamedTuple):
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
    details: Array
    """For a `Status`."""
    dry: Array | None
    below_zero: Array | None
    """For each species that is followed there, whether it went."""
    iterations: Array
    """As in `Progress`, for all members together."""
    rows_at_end: tuple[Array, Array] | None
    """The range of the outputs between steps that are `y_end`."""
    global_error: Array | None
    strictness: Array | None
    """That of the pass that counts, if there can be several."""
    next_step: Array | None


def integrate(
    ivp: IVP, state: LoopState | None = None, reviewer: Reviewer | None = None
) -> Result:
    """Step from the first state through every stop.

    With no `reviewer`, that includes an estimate of the error, and any further passes.
    """
    state = state or initial_state(ivp)
    started, packing = state.code == 0, ivp.model.packing
    first = packing.to_output(_or_nan(started, state.y))
    if ivp.times is None:
        table = write_row(empty_table(len(ivp.stops.end) + 1, first), 0, first)
    else:
        table = empty_table(len(ivp.times), first)
    estimate = None if reviewer else Estimate.start(ivp)
    start = Progress(state, reviewer, jnp.int32(0), table, None, estimate)
    if estimate is None or ivp.adaptive.tolerances.strictness is None:
        last, strictness = time_loop(ivp, start), None
    else:
        last, strictness = _in_passes(ivp, start)
    end, _, iterations, _, _, estimate = last
    error = estimate and estimate.global_error(ivp.for_pass(strictness), end)
    ys, y_end, rows, below_zero = _completed(ivp, last, started)
    return Result(
        ys,
        end.start,
        y_end[0] if packing.stacked else jnp.stack(y_end),
        end.code,
        end.steps,
        end.rejected,
        ivp.controller.accuracy(end.control),
        details_of_failure(ivp.frozen(), lax.stop_gradient(end)),
        end.dry,
        below_zero,
        iterations,
        rows,
        None if error is None else jnp.where(end.code == 0, error, jnp.nan),
        strictness,
        lax.stop_gradient(ivp.controller.next_step(end.control)),
    )


def _completed(
    ivp: IVP, last: Progress, started: Array
) -> tuple[Vector, Vector, tuple[Array, Array] | None, Array | None]:
    """The outputs, the last state, `rows_at_end` and `below_zero`, as in `Result`."""
    end, ys, packing = last.state, last.outputs, ivp.model.packing
    assert ys is not None
    y_end, rows, below_zero = _or_nan(started, end.y), None, None
    if ivp.times is not None and end.cursor is not None:
        rows = end.cursor.row, rows_up_to(ivp.times, end.start, ivp.precision)
        ys = write_last_outputs(ys, rows, packing.to_output(y_end))
    if end.lowest is not None:
        below_zero = went_below_zero(packing, end.lowest, lax.stop_gradient(ys))
    return ys, y_end, rows, below_zero


def _in_passes(ivp: IVP, start: Progress) -> tuple[Progress, Array]:
    """Run the loop until no member asks for another pass. Also gives the strictness.

    A member that needs no more repeats its last pass, and gets the same result.
    """

    def one(carry: tuple[Progress, Passes, Array]) -> tuple[Progress, Passes, Array]:
        last, passes, _ = carry
        own = ivp.for_pass(passes.strictness)
        last = time_loop(own, start._replace(outputs=last.outputs))
        assert last.estimate is not None
        error, below_zero = last.estimate.global_error(own, last.state), None
        if ivp.model.packing.followed and ivp.model.facts.regrowth:
            ys, *_, below_zero = _completed(ivp, last, start.state.code == 0)
            last = last._replace(outputs=ys)
        new = passes.after(ivp, last.state, error, below_zero)
        return last, new, in_any_member(new.strictness != passes.strictness)

    first = start, Passes.start(ivp), jnp.asarray(True)
    last, passes, _ = lax.while_loop(lambda carry: carry[2], one, first)
    end = last.state._replace(rejected=last.state.rejected + passes.discarded)
    return last._replace(state=end), passes.strictness


def time_loop(ivp: IVP, start: Progress, most: Array | None = None) -> Progress:
    """Step until the last stop, or for at `most` so many iterations."""

    def may_go_on(progress: Progress) -> Array | bool:
        return most is None or progress.iterations < most

    def to_next_stop(progress: Progress) -> Progress:
        stop = read_row(ivp.stops, progress.state.stop)

        def body(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            progress, record = iterate(ivp, stop, carry[0])
            return progress, record.all_arrived

        progress, all_arrived = lax.while_loop(
            lambda carry: ~carry[1] & may_go_on(carry[0]),
            body,
            (progress, jnp.asarray(False)),
        )
        state, outputs = progress.state, progress.outputs
        reached = state.has_reached(stop, ivp.precision)
        state = choose(all_arrived, _leave(ivp, stop, state), state)
        if outputs is not None and ivp.times is None:
            row = ivp.model.packing.to_output(_or_nan(reached, state.y))
            outputs = write_row(outputs, state.stop, row)
        return progress._replace(state=state, outputs=outputs)

    stops = len(ivp.stops.end)
    return lax.while_loop(
        lambda x: (x.state.stop < stops) & may_go_on(x), to_next_stop, start
    )


def initial_state(ivp: IVP) -> LoopState:
    """The loop's first state."""
    frozen, none, no = ivp.frozen(), jnp.int32(0), jnp.asarray(False)
    model, y0, stops, t0 = frozen.model, frozen.y0, frozen.stops, ivp.first
    settings_valid, settings_code = frozen.controller.check(stops)
    code = first_code(
        (~everywhere(model.may_start(y0)), StatusCode.BAD_Y0),
        ((ivp.code != 0) | settings_valid, ivp.code),
        (True, settings_code),
    )
    discrete, window = None, read_row(stops.window, 0)
    if model.every_switch or model.demands:
        discrete = DiscreteState(
            grown_lag(0 * ivp.span, first_step_after_jump(ivp.span)), None
        )
    if discrete is not None and (count := sum(len(x) for x in model.every_switch)):
        free = discrete._replace(modes=jnp.full(count, jnp.nan, t0.dtype))
        discrete = discrete._replace(
            modes=model.during(window, free).right_modes(t0, y0)
        )
    ends = ivp.events and any(then is None for then in ivp.events.then)
    return LoopState(
        none,
        ivp.stops.start[0],
        ivp.y0,
        frozen.controller.start(model.during(None, discrete), y0, stops),
        no,
        code,
        none,
        none,
        no if ends else None,
        discrete,
        frozen.triggers(model).start() if ivp.has_triggers else None,
        model.demands and jnp.zeros(len(model.demands.components), bool),
        lowest_of(model.packing, y0) if model.packing.followed else None,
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
