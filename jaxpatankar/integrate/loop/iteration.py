"""The body of the time loop: propose a step, take it, judge it, and keep what stands.

A solve with no triggers, demands or outputs between steps has none of their code.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.lu import Solver
from ...linear.safe import at_least, at_most
from ...linear.vectors import Vector
from ...schemes.base import Trial, try_step
from ...schemes.interpolant import Needs
from ...schemes.rosenbrock import RosenbrockPatankar
from ..events.depletion import grown_lag, is_dry, lowest_of
from ..events.stepping import after_triggers, up_to_trigger
from .estimate import Estimate
from .save import write_outputs
from .state import IVP, LoopState, traced_once
from .step import Outcome, Proposal, Step
from .stops import Stops
from .tables import choose, read_row, write_row
from .verdict import Verdict, judge


class Reviewer(Protocol):
    """A pytree that goes along with the loop, and may change each verdict."""

    def review(
        self, ivp: IVP, old: LoopState, step: Step, trial: Trial, verdict: Verdict
    ) -> tuple[Self, Verdict]:
        """Itself after the step, and the verdict that counts."""
        ...


class Record(NamedTuple):
    """What the reverse sweep must know of one iteration."""

    stop: Array
    start: Array | None
    y: Vector
    """The state before the step."""
    end: Vector | None
    """That after it, unless the next iteration always starts from there."""
    proposal: Proposal
    outcome: Outcome
    rows: tuple[Array, Array] | None
    """The range of the outputs that it gave."""
    all_arrived: Array
    going: Array
    reached: Array
    """Whether the stop counts as reached, if all have arrived."""


class Progress(NamedTuple):
    """The loop's state, with what it writes down. Either table may be left out."""

    state: LoopState
    reviewer: Reviewer | None
    iterations: Array
    """Those that count: one that leaves no trace in any member needs no record."""
    outputs: Vector | None
    tape: Record | None
    estimate: Estimate | None = None


def iterate(ivp: IVP, stop: Stops, progress: Progress) -> tuple[Progress, Record]:
    """Try one step towards `stop`, in each member that is not there yet."""
    state, reviewer, iterations, outputs, tape, estimate = progress
    interval = ivp.interval(stop, state)
    # No choice has a derivative, so whatever makes one sees values alone.
    frozen, old = ivp.frozen(), lax.stop_gradient(state)

    proposal = _propose(frozen, lax.stop_gradient(interval), old)
    next_output = old.cursor and read_row(ivp.times, old.cursor.row)
    step = Step.of(proposal, ivp.model, interval, state.y, next_output)
    interpolates = jnp.asarray(_needs_interpolant(ivp, old, step))
    if estimate is None:
        trial, carried = take(ivp, step, interpolates), None
    else:
        trial, solve = _take_with_solver(ivp, step, interpolates)
        carried = estimate.carried(ivp, step, trial, solve)
    seen = lax.stop_gradient((step, trial))
    verdict = judge(frozen, old, *seen)
    if reviewer is not None:
        reviewer, verdict = reviewer.review(frozen, old, *seen, verdict)
    state, record = _keep(ivp, state, step, trial, verdict)

    has_outputs = jnp.asarray(False)
    if verdict.saving is not None and old.cursor is not None:
        piece = step.piece(trial)
        cursor, outputs = write_outputs(ivp, old.cursor, piece, verdict.saving, outputs)
        state = state._replace(cursor=cursor)
        record = record._replace(rows=(old.cursor.row, cursor.row))
        has_outputs = cursor.row > old.cursor.row
    if estimate is not None and carried is not None:
        estimate = estimate.after(
            ivp, old, step, trial, carried, record.outcome, has_outputs
        )
    counts = record.outcome.accepted | has_outputs
    tape = tape and write_row(tape, iterations, record)
    iterations += (in_any_member(counts) | record.all_arrived).astype(jnp.int32)
    return Progress(state, reviewer, iterations, outputs, tape, estimate), record


@traced_once
def _propose(ivp: IVP, interval: Stops, old: LoopState) -> Proposal:
    """The controller's step, unless a trigger or an output needs a shorter one."""
    full, discrete = ivp.controller.propose(old.control, interval), old.discrete
    t = interval.start + full.offset
    if discrete is not None and ivp.model.demands:
        lag = grown_lag(discrete.lag, t - ivp.first + full.dt)
        discrete = discrete._replace(lag=lag)
    proposal = Proposal(full, discrete, None)
    if ivp.has_triggers:
        proposal = up_to_trigger(ivp, interval, old, proposal)
    if (cursor := old.cursor) is not None:
        for_output = cursor.time < cursor.own_steps_until
        shorter = full._replace(dt=at_least(cursor.time - t, 0), last=False)
        times = choose(for_output, shorter, proposal.times)
        proposal = proposal._replace(times=times, for_output=for_output)
    return proposal


def _needs_interpolant(ivp: IVP, old: LoopState, step: Step) -> Array | bool:
    if ivp.has_triggers or old.cursor is None:
        return ivp.has_triggers
    return in_any_member(old.active & (old.cursor.time <= lax.stop_gradient(step.end)))


@traced_once
def take(ivp: IVP, step: Step, interpolates: Array) -> Trial:
    """The scheme's step, with an interpolant if a trigger or an output may need one."""
    inputs = step.model, step.t, step.y, step.dt, _needs(ivp, interpolates)
    return _bare(try_step(ivp.scheme, *inputs, in_turn=ivp.model.packing.native))


def _take_with_solver(
    ivp: IVP, step: Step, interpolates: Array
) -> tuple[Trial, Solver]:
    """The same for a loop that estimates its error, which is never differentiated."""
    assert isinstance(ivp.scheme, RosenbrockPatankar)
    inputs = step.model, step.t, step.y, step.dt, _needs(ivp, interpolates)
    trial, solve = ivp.scheme.attempt_with_solver(*inputs)
    return _bare(trial), solve


def _needs(ivp: IVP, interpolates: Array) -> Needs | None:
    if ivp.times is None and not ivp.has_triggers:
        return None
    return Needs(ivp.times is not None, ivp.has_triggers, only_if=interpolates)


def _bare(trial: Trial) -> Trial:
    return trial._replace(embedded=None, stages=(), weights=())


@traced_once
def _keep(
    ivp: IVP, state: LoopState, step: Step, trial: Trial, verdict: Verdict
) -> tuple[LoopState, Record]:
    """The state that the verdict leaves, and a record of how it came about."""
    outcome, proposal, seen = verdict.outcome, step.proposal, lax.stop_gradient(step)
    accepted, values = outcome.accepted, lax.stop_gradient(trial.y)
    start, y = step.result(ivp, trial, outcome, values)
    new = state._replace(
        y=choose(accepted, y, state.y),
        control=verdict.control,
        arrived=state.arrived | verdict.arrives,
        code=verdict.code,
        steps=state.steps + (accepted & (proposal.times.dt > 0)).astype(jnp.int32),
        rejected=state.rejected + verdict.rejected.astype(jnp.int32),
        discrete=proposal.discrete,
    )
    if verdict.triggers is not None:
        taken = seen, lax.stop_gradient(trial), verdict.triggers, outcome
        new, outcome = after_triggers(ivp.frozen(), new._replace(start=start), *taken)
    if new.dry is not None and new.discrete is not None:
        dry = is_dry(seen.model, seen.end, values, seen.dt, new.discrete.lag)
        new = new._replace(dry=new.dry | (accepted & dry))
    if new.lowest is not None:
        lowest = lowest_of(ivp.model.packing, lax.stop_gradient(new.y))
        new = new._replace(lowest=at_most(new.lowest, lowest))
    return new, Record(
        state.stop,
        state.start if ivp.has_triggers else None,
        state.y,
        trial.interpolant and trial.y,
        Proposal(proposal.times, proposal.discrete, proposal.for_output),
        outcome,
        None,
        ~in_any_member(new.active),
        new.going,
        lax.stop_gradient(new).has_reached(seen.interval, ivp.precision),
    )
