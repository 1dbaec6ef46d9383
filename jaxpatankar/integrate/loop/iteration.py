"""One round of the time loop: plan a step, try it, and judge it.

A solve with no triggers, demands or outputs between steps has none of their code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._backend import in_any_member
from ...linear.safe import at_least, at_most
from ...linear.vectors import Vector, everywhere
from ...schemes.base import Trial, try_step
from ...schemes.interpolant import Needs
from .step import Attempt
from ..results.codes import Code
from ..control.pi import TimeStep, first_step_after_jump
from .state import IVP, LoopState, Outcome, Plan, Record, first_code
from .save import Cursor, Piece, beside_change
from ..events.depletion import grown_lag, is_dry, lowest_of, time_to_dry
from .stops import Stops, rounding
from .tables import choose, read_row
from ..events.locate import NONE, Crossing

# The estimate for an output may be twice the tolerance. Its error does not add up.
_MOST_SQUARE_OF_OUTPUT = 4
# An accurate step is not so far below zero, unless a flow took from an empty species.
_MOST_SQUARE_OF_OVERDRAFT = 1e6


class _Tried(NamedTuple):
    """A step that has been taken, without derivatives."""

    ivp: IVP
    old: LoopState
    plan: Plan
    full: TimeStep
    """The step that the controller alone would have taken."""
    at: Attempt
    end: Array
    trial: Trial

    def squared_norm(self, error: Vector | None) -> Array:
        """The square of an error over the tolerance."""
        old = self.old
        return self.ivp.controller.squared_norm(old.control, error, old.y, self.trial.y)


def take_round(
    ivp: IVP, stop: Stops, state: LoopState
) -> tuple[LoopState, Record, tuple[Piece, Array] | None]:
    """Try one step towards `stop`, in each member that is not there yet.

    Returns:
        The new state, a record, and any piece with the time before which it is output.
    """
    interval = ivp.interval(stop, state)
    frozen, (bounds, old) = ivp.frozen(), lax.stop_gradient((interval, state))
    active, cursor = ~old.arrived & old.going, old.cursor
    plan, full, distances = _plan(frozen, bounds, old)
    output = cursor and read_row(ivp.times, cursor.row)
    attempt = Attempt.of(ivp.model, interval, plan, output)
    at = lax.stop_gradient(attempt)
    end, needs = at.end(plan.step), None
    if ivp.has_triggers:
        needs = Needs(error=cursor is not None, slope=True)
    elif cursor is not None:
        needs = Needs(error=True, only_if=in_any_member(active & (cursor.time <= end)))
    trial = try_step(ivp.scheme, attempt.model, attempt.t, state.y, attempt.dt, needs)

    seen = jax.tree.map(lax.stop_gradient, trial)
    tried = _Tried(frozen, old, plan, full, at, end, seen)
    valid = seen.is_valid(at.model)
    judged = seen
    if plan.detour is not None and seen.error is not None:
        error = _of_output(plan.detour & frozen.by_state, seen.error, old.y, seen.y)
        judged = seen._replace(error=error)
    control, accept, stuck = frozen.controller.adapt(
        old.control, bounds, plan.step, old.y, judged, valid
    )
    accepted, failed = active & accept & valid, active & ~(accept & valid)
    accepted = accepted if plan.detour is None else accepted & ~plan.detour
    slack, retried, found, until = rounding(end), False, None, None
    if distances is not None:
        found = _inspect(tried, distances, accepted)
        retried, slack = found.passed | found.unresolved, slack + 2 * found.tolerance
        accepted &= ~retried & ~found.chatters
    if cursor is not None:
        verdict = accepted, failed, active & valid
        accepted, failed, until, cursor = _with_outputs(tried, cursor, slack, *verdict)

    outcome = Outcome(accepted, None, None)
    if found is not None:
        fired = jnp.where(accepted, found.crossing.fired, NONE)
        restarts = (fired != NONE) | (accepted & (plan.step.dt < full.dt))
        outcome = Outcome(accepted, fired, restarts)
    start, y = attempt.result(ivp, plan, trial, outcome)
    counts = (accepted | failed | retried) & (plan.step.dt > 0)
    code = first_code(
        (~active, old.code),
        (counts & (old.steps + old.rejected >= ivp.max_steps), Code.MAX_STEPS),
        (~(stuck & (accepted | failed)), Code.OK),
        (valid, Code.STEP_TOO_SMALL),
        (seen.negative, Code.NEGATIVE_RATE),
        (seen.negative_denominator, Code.NEGATIVE_DENOMINATOR),
        (seen.unsolved, Code.UNSOLVED_STAGE),
        (~everywhere(jnp.isfinite(x) for x in seen.y), Code.NOT_FINITE),
        (True, Code.NEGATIVE_STATE),
    )
    if seen.overdraft is not None:
        overdrawn = accepted & (
            tried.squared_norm(seen.overdraft) > _MOST_SQUARE_OF_OVERDRAFT
        )
        code = first_code((overdrawn, Code.OVERDRAWN), (True, code))
    new = state._replace(
        y=choose(accepted, y, state.y),
        control=choose(accepted | failed, control, old.control),
        arrived=old.arrived | (accepted & plan.step.last),
        code=code,
        steps=old.steps + (counts & accepted).astype(jnp.int32),
        rejected=old.rejected
        + (counts & ((failed & ~accept) | retried)).astype(jnp.int32),
        held=plan.held,
        cursor=cursor,
    )
    if found is not None:
        new, outcome = _after_triggers(tried, found, outcome, new._replace(start=start))
    if old.dry is not None and plan.held is not None:
        dry = is_dry(at.model, end, seen.y, at.dt, plan.held.lag)
        new = new._replace(dry=old.dry | (accepted & dry))
    lowest = lowest_of(at.model.packing, lax.stop_gradient(new.y))
    if old.lowest is not None and lowest is not None:
        new = new._replace(lowest=at_most(old.lowest, lowest))
    record = Record(
        old.stop,
        state.start if ivp.has_triggers else None,
        state.y,
        needs and trial.y,
        seen.error,
        plan,
        outcome,
        cursor and (cursor.row, cursor.row),
        ~in_any_member(~new.arrived & new.going),
        new.going,
        has_reached(lax.stop_gradient(new), bounds, ivp.precision),
    )
    piece = attempt.piece(plan, trial)
    return new, record, None if piece is None or until is None else (piece, until)


def has_reached(state: LoopState, stop: Stops, precision: np.dtype) -> Array:
    """Whether a member that takes no more steps towards a stop has got there."""
    ok = state.code == 0
    if state.ended is None:
        return ok
    latest = state.start + 2 * rounding(state.start, precision)
    return ok & (~state.ended | (stop.end <= latest))


def _plan(
    ivp: IVP, interval: Stops, old: LoopState
) -> tuple[Plan, TimeStep, Array | None]:
    """The controller's step, unless a trigger or a detour needs a shorter one.

    Returns:
        The plan, the controller's own step, and the distances of any triggers.
    """
    step = full = ivp.controller.propose(old.control, interval)
    t, held, distances, detour = interval.start + full.offset, old.held, None, None
    if held is not None and ivp.model.demands:
        held = held._replace(lag=grown_lag(held.lag, t - ivp.first + full.dt))
    if old.watch is not None:
        triggers = ivp.triggers(ivp.model.during(interval.window, held))
        distances = triggers.distances(t, old.y)
        due = triggers.pending(old.watch, distances).any()
        most = jnp.where(due, 0, old.watch.limit)
        if held is not None and ivp.model.demands and ivp.scheme.uses_jacobian:
            most = at_most(most, time_to_dry(triggers.model, t, old.y, held.lag))
        step = choose(most < full.dt, full._replace(dt=most, last=False), full)
    if (cursor := old.cursor) is not None:
        detour = cursor.time < cursor.detours_until
        shorter = full._replace(dt=at_least(cursor.time - t, 0), last=False)
        step = choose(detour, shorter, step)
    return Plan(step, held, detour), full, distances


def _of_output(by_state: Array, error: Vector, y: Vector, new: Vector) -> Vector:
    """An output's error, as it counts."""
    return lax.cond(
        in_any_member(by_state),
        lambda: choose(by_state, beside_change(error, y, new), error),
        lambda: error,
    )


def _with_outputs(
    tried: _Tried,
    cursor: Cursor,
    slack: Array,
    accepted: Array,
    failed: Array,
    valid: Array,
) -> tuple[Array, Array, Array, Cursor]:
    """Judge a detour, or put off a step whose outputs need some.

    An output within `slack` of the end is left to the next step, so that it includes
    any dose or event there. A detour that fails counts as a failure of the whole step.

    Returns:
        `accepted` and `failed` anew, the time before which there are outputs, and the
        cursor.
    """
    detour, trial, never = tried.plan.detour, tried.trial, -jnp.inf
    assert detour is not None
    bound = jnp.where(tried.at.dt > 0, tried.end - slack, never)
    has_outputs = accepted & (cursor.time < bound)

    def judged() -> tuple[Array, Array]:
        assert trial.interpolant is not None and trial.error is not None
        error = choose(detour, trial.error, trial.interpolant.error)
        error = _of_output(tried.ivp.by_state, error, tried.old.y, trial.y)
        good = tried.squared_norm(error) <= _MOST_SQUARE_OF_OUTPUT
        return detour & valid & good, has_outputs & ~(trial.interpolant.valid & good)

    no = jnp.asarray(False)
    made, put_off = lax.cond(
        in_any_member(has_outputs | detour), judged, lambda: (no, no)
    )
    accepted, failed = accepted & ~put_off, failed & ~made
    just_after = cursor.time + rounding(cursor.time) / 2 + jnp.finfo(bound.dtype).tiny
    until = jnp.where(
        made,
        at_most(just_after, cursor.detours_until),
        jnp.where(accepted, bound, never),
    )
    last = jnp.where(put_off, bound, jnp.where(failed, never, cursor.detours_until))
    return accepted, failed, until, cursor._replace(detours_until=last)


class _Found(NamedTuple):
    """What the triggers say of a step. The flags are for steps that are accurate."""

    crossing: Crossing
    tolerance: Array
    passed: Array
    unresolved: Array
    chatters: Array


def _inspect(tried: _Tried, distances: Array, accurate: Array) -> _Found:
    ivp, old, plan, full, at, end, trial = tried
    assert old.watch is not None and trial.interpolant is not None
    triggers = ivp.triggers(at.model)
    tolerance = triggers.tolerance(old.watch, at.t, full.dt)
    samples = distances, at.t, at.dt, end, trial.interpolant.points
    crossing = triggers.inspect(old.watch, *samples, tolerance)
    unresolved = accurate & crossing.unresolved & ivp.controller.adapts
    passed = accurate & crossing.passed & ~unresolved
    chatters = no = jnp.asarray(False)
    if plan.held is not None and at.model.switches:
        other = at.model.during(
            at.interval.window, plan.held._replace(modes=crossing.modes)
        )

        def matters() -> Array:
            pairs = zip(
                at.model.derivative(end, trial.y), other.derivative(end, trial.y)
            )
            return tried.squared_norm(tuple(at.dt * (a - b) for a, b in pairs)) > 1

        stands = accurate & ~passed & ~unresolved
        chatters = lax.cond(stands & crossing.unlocated, matters, lambda: no)
    return _Found(crossing, tolerance, passed, unresolved, chatters)


def _after_triggers(
    tried: _Tried, found: _Found, outcome: Outcome, new: LoopState
) -> tuple[LoopState, Outcome]:
    """Bring the triggers, the modes and the controller up to date."""
    (ivp, old, plan, _, at, _, _), crossing = tried, found.crossing
    accepted, fired, _ = outcome
    assert fired is not None
    triggers, fires = ivp.triggers(at.model), fired != NONE
    negative = fires & ~at.model.admits(lax.stop_gradient(new.y))
    code = first_code(
        (negative, Code.NEGATIVE_EVENT),
        (accepted & ~crossing.finite, Code.NOT_FINITE),
        (fires & triggers.is_endless(crossing.accepting), Code.ENDLESS_EVENT),
        (found.chatters, Code.CHATTER),
        (True, new.code),
    )
    watch = choose(found.passed, crossing.retrying, old.watch)
    held = plan.held
    if held is not None and held.modes is not None and crossing.modes is not None:
        modes = jnp.where(accepted & crossing.changed, crossing.modes, held.modes)
        held = held._replace(modes=modes)
    new = new._replace(
        y=choose(negative, tried.trial.y, new.y),
        control=_control_after_triggers(tried, found, outcome, new.control),
        arrived=new.arrived & ~fires,
        code=code,
        ended=None if old.ended is None else old.ended | triggers.ends_solve(fired),
        held=held,
        watch=choose(accepted, crossing.accepting, watch),
    )
    return new, outcome._replace(fired=jnp.where(negative, NONE, fired))


def _control_after_triggers(
    tried: _Tried, found: _Found, outcome: Outcome, control: PyTree[Array]
) -> PyTree[Array]:
    ivp, old, plan, full, at, end, _ = tried
    (accepted, fired, restarts), dt = outcome, plan.step.dt
    assert old.watch is not None and fired is not None and restarts is not None
    afresh = ivp.triggers(at.model).longest_step(old.watch, fired, end)
    afresh = at_most(afresh, first_step_after_jump(ivp.span))
    # Steps at most double, so that they cannot skip a whole swing of a distance.
    doubles = accepted & found.crossing.curved & (dt == full.dt) & (dt > 0)
    longest = jnp.where(fired != NONE, afresh, jnp.where(doubles, 2 * dt, jnp.inf))
    control = choose(restarts, ivp.controller.restart(control), control)
    return ivp.controller.limited(control, jnp.where(found.unresolved, dt / 2, longest))
