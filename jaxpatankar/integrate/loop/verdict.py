"""Judging a step. Nothing here is differentiated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ...linear.vectors import everywhere
from ...schemes.base import Trial
from ..events.locate import NONE
from ..events.stepping import Inspection, inspect_triggers
from ..results.codes import StatusCode, first_code
from .save import Saving, error_of_output, judge_outputs
from .state import IVP, LoopState, traced_once
from .step import Outcome, Step
from .stops import rounding
from .tables import choose

# An accurate step is not so far below zero, unless a flow took from an empty species.
_MOST_SQUARE_OF_OVERDRAFT = 1e6


class Verdict(NamedTuple):
    """All that is decided about a step. What a solve has no use for is `None`."""

    outcome: Outcome
    rejected: Array
    """Whether it counts as rejected. One that only waits for its outputs does not."""
    arrives: Array
    """Whether the member is then at the stop."""
    control: PyTree[Array]
    code: Array
    triggers: Inspection | None
    saving: Saving | None

    def overruled(self, flag: Array, old: LoopState) -> "Verdict":
        """Where `flag` holds, a verdict that leaves everything as it was."""
        accepted, fired, restarts, exact_zeros = self.outcome
        if fired is not None and restarts is not None:
            fired, restarts = jnp.where(flag, NONE, fired), restarts & ~flag
        return self._replace(
            outcome=Outcome(accepted & ~flag, fired, restarts, exact_zeros),
            arrives=self.arrives & ~flag,
            control=choose(flag, old.control, self.control),
            code=jnp.where(flag, old.code, self.code),
            saving=self.saving and choose(flag, self.saving.undone(), self.saving),
        )


@traced_once
def judge(ivp: IVP, old: LoopState, step: Step, trial: Trial) -> Verdict:
    """A step is accepted unless the controller, a trigger or an output objects."""
    times, for_output = step.proposal.times, step.proposal.for_output
    valid, no = trial.is_valid(step.model), jnp.asarray(False)
    control, within_tolerance, stuck = ivp.controller.adapt(
        old.control, step.interval, times, step.y, _as_judged(ivp, step, trial), valid
    )
    good = valid & within_tolerance
    accurate = old.active & good & ~(no if for_output is None else for_output)

    triggers, retries, chatters, slack = None, no, no, rounding(step.end)
    if ivp.has_triggers:
        triggers = inspect_triggers(ivp, old, step, trial, accurate)
        retries, chatters = triggers.retries, triggers.chatters
        slack += 2 * triggers.tolerance
    stands = accurate & ~retries & ~chatters

    saving, put_off, served = None, no, no
    if old.cursor is not None:
        so_far = {"valid": valid, "failed": old.active & ~good, "stands": stands}
        saving = judge_outputs(ivp, old, step, trial, slack=slack, **so_far)
        put_off, served = saving.put_off, saving.served

    accepted, failed = stands & ~put_off, old.active & ~good & ~served
    outcome, arrives = Outcome(accepted), accepted & times.last
    if triggers is not None:
        outcome = triggers.outcome(accepted, step.proposal)
        arrives &= outcome.fired == NONE
    counts = (accepted | failed | retries) & (times.dt > 0)
    code = first_code(
        (~old.active, old.code),
        (_is_overdrawn(ivp, old, trial, accepted), StatusCode.OVERDRAWN),
        (counts & (old.steps + old.rejected >= ivp.max_steps), StatusCode.MAX_STEPS),
        (stuck & (accepted | failed), _why_stuck(trial, valid)),
        (True, StatusCode.OK),
    )
    rejected = counts & ((failed & ~within_tolerance) | retries)
    control = choose(accepted | failed, control, old.control)
    return Verdict(outcome, rejected, arrives, control, code, triggers, saving)


def _as_judged(ivp: IVP, step: Step, trial: Trial) -> Trial:
    """The error of a step for an output counts as that of an interpolant would."""
    for_output = step.proposal.for_output
    if for_output is None or trial.error is None:
        return trial
    error = error_of_output(for_output & ivp.by_state, trial.error, step.y, trial.y)
    return trial._replace(error=error)


def _is_overdrawn(
    ivp: IVP, old: LoopState, trial: Trial, accepted: Array
) -> Array | None:
    if trial.overdraft is None:
        return None
    square = ivp.controller.squared_norm(old.control, trial.overdraft, old.y, trial.y)
    return accepted & (square > _MOST_SQUARE_OF_OVERDRAFT)


def _why_stuck(trial: Trial, valid: Array) -> Array:
    return first_code(
        (valid, StatusCode.STEP_TOO_SMALL),
        (trial.negative, StatusCode.NEGATIVE_RATE),
        (trial.negative_denominator, StatusCode.NEGATIVE_DENOMINATOR),
        (trial.overdrawn, StatusCode.OVERDRAWN),
        (trial.unsolved, StatusCode.UNSOLVED_STAGE),
        (~everywhere(jnp.isfinite(x) for x in trial.y), StatusCode.NOT_FINITE),
        (True, StatusCode.NEGATIVE_STATE),
    )
