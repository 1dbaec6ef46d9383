"""What triggers do in the loop: shorten a step, object to it, or fire after it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ...linear.safe import at_most
from ...schemes.base import Trial
from ..control.base import first_step_after_jump
from ..loop.state import IVP, LoopState
from ..loop.step import Outcome, Proposal, Step
from ..loop.stops import Stops
from ..loop.tables import choose
from ..results.codes import StatusCode, first_code
from .depletion import time_to_dry
from .locate import NONE, Crossing


class Inspection(NamedTuple):
    """What the triggers say of a step. The flags are false unless it is accurate."""

    crossing: Crossing
    tolerance: Array
    passed: Array
    """Whether it went past a trigger."""
    unresolved: Array
    """Whether it may have, between samples."""
    chatters: Array
    """Whether a switch that matters fires too often to be located."""

    @property
    def retries(self) -> Array:
        """Whether a shorter step must be tried."""
        return self.passed | self.unresolved

    def outcome(self, accepted: Array, proposal: Proposal) -> Outcome:
        """That of the step, if it is `accepted` or not."""
        assert proposal.full_dt is not None
        fired = jnp.where(accepted, self.crossing.fired, NONE)
        shortened = proposal.times.dt < proposal.full_dt
        return Outcome(accepted, fired, (fired != NONE) | (accepted & shortened))


def up_to_trigger(
    ivp: IVP, interval: Stops, old: LoopState, proposal: Proposal
) -> Proposal:
    """A proposal, made shorter if a trigger is due or aimed at."""
    assert old.watch is not None
    full, discrete = proposal.times, proposal.discrete
    triggers = ivp.triggers(ivp.model.during(interval.window, discrete))
    t = interval.start + full.offset
    distances = triggers.distances(t, old.y)
    most = jnp.where(triggers.pending(old.watch, distances).any(), 0, old.watch.limit)
    if discrete is not None and ivp.model.demands and ivp.scheme.uses_jacobian:
        most = at_most(most, time_to_dry(triggers.model, t, old.y, discrete.lag))
    times = choose(most < full.dt, full._replace(dt=most, last=False), full)
    return proposal._replace(times=times, full_dt=full.dt, distances=distances)


def inspect_triggers(
    ivp: IVP, old: LoopState, step: Step, trial: Trial, accurate: Array
) -> Inspection:
    """Look for triggers within a step."""
    _, discrete, _, full_dt, distances = step.proposal
    assert old.watch is not None and trial.interpolant is not None
    assert full_dt is not None and distances is not None
    triggers, end = ivp.triggers(step.model), step.end
    tolerance = triggers.tolerance(old.watch, step.t, full_dt)
    samples = distances, step.t, step.dt, end, trial.interpolant.points
    crossing = triggers.inspect(old.watch, *samples, tolerance)
    unresolved = accurate & crossing.unresolved & ivp.controller.adapts
    passed = accurate & crossing.passed & ~unresolved
    chatters = no = jnp.asarray(False)
    if discrete is not None and step.model.switches:
        right = discrete._replace(modes=crossing.modes)

        def matters() -> Array:
            models = step.model, step.model.during(step.interval.window, right)
            slopes = (model.derivative(end, trial.y) for model in models)
            gap = tuple(step.dt * (a - b) for a, b in zip(*slopes))
            return ivp.controller.squared_norm(old.control, gap, step.y, trial.y) > 1

        stands = accurate & ~passed & ~unresolved
        chatters = lax.cond(stands & crossing.unlocated, matters, lambda: no)
    return Inspection(crossing, tolerance, passed, unresolved, chatters)


def after_triggers(
    ivp: IVP,
    new: LoopState,
    step: Step,
    trial: Trial,
    found: Inspection,
    outcome: Outcome,
) -> tuple[LoopState, Outcome]:
    """Bring the triggers, the modes and the controller of a `new` state up to date.

    An event that leaves an invalid state is undone, and fails the solve.
    """
    crossing, accepted, fired = found.crossing, outcome.accepted, outcome.fired
    assert fired is not None
    triggers, fires = ivp.triggers(step.model), fired != NONE
    invalid = fires & ~step.model.admits(lax.stop_gradient(new.y))
    code = first_code(
        (invalid, StatusCode.NEGATIVE_EVENT),
        (accepted & ~crossing.finite, StatusCode.NOT_FINITE),
        (fires & triggers.is_endless(crossing.accepting), StatusCode.ENDLESS_EVENT),
        (found.chatters, StatusCode.CHATTER),
        (True, new.code),
    )
    watch = choose(found.passed, crossing.retrying, new.watch)
    discrete = new.discrete
    if discrete and discrete.modes is not None and crossing.modes is not None:
        modes = jnp.where(accepted & crossing.changed, crossing.modes, discrete.modes)
        discrete = discrete._replace(modes=modes)
    new = new._replace(
        y=choose(invalid, trial.y, new.y),
        control=_control(ivp, new, step, found, outcome),
        code=code,
        ended=None if new.ended is None else new.ended | triggers.ends_solve(fired),
        discrete=discrete,
        watch=choose(accepted, crossing.accepting, watch),
    )
    return new, outcome._replace(fired=jnp.where(invalid, NONE, fired))


def _control(
    ivp: IVP, state: LoopState, step: Step, found: Inspection, outcome: Outcome
) -> PyTree[Array]:
    fired, restarts, dt = outcome.fired, outcome.restarts, step.proposal.times.dt
    assert state.watch is not None and fired is not None and restarts is not None
    afresh = ivp.triggers(step.model).longest_step(state.watch, fired, step.end)
    afresh = at_most(afresh, first_step_after_jump(ivp.span))
    # Steps at most double, so that they cannot skip a whole swing of a distance.
    is_full = (dt == step.proposal.full_dt) & (dt > 0)
    doubles = outcome.accepted & found.crossing.curved & is_full
    longest = jnp.where(fired != NONE, afresh, jnp.where(doubles, 2 * dt, jnp.inf))
    control = choose(restarts, ivp.controller.restart(state.control), state.control)
    return ivp.controller.limited(control, jnp.where(found.unresolved, dt / 2, longest))
