"""An estimate of the global error, which goes along with the default scheme's steps.

Each step adds its own error, and carries the earlier ones along by e' = J e with the
factors that it has anyway (see Lang and Verwer, SIAM J. Sci. Comput. 29, 2007).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linear.lu import Solver
from ...linear.safe import at_least, at_most
from ...linear.vectors import Vector, largest
from ...model.model import Model
from ...schemes import small_changes
from ...schemes.base import Trial
from ...schemes.rosenbrock import RosenbrockPatankar
from ..events.fire import fire
from .state import IVP, LoopState
from .step import Outcome, Step
from .tables import choose

# A step estimates the error of its embedded result. That of the result itself is less
# by a factor that shrinks with the step. This is it at an rtol of 1, as calibrated on
# BioModels against the true error.
_GAIN_AT_UNIT_RTOL = 4
# A species that falls with a larger relative error than this has no digit left.
_NO_DIGIT = 0.03


class Estimate(NamedTuple):
    """The errors of a solve so far."""

    error: Vector
    worst: Vector
    """The largest size of each."""
    peak: Vector
    regrown: Array | None
    """The largest error of a species that may regrow, as it rose from below its floor.

    It is a share of the amount plus the floor.
    """
    dt: Array
    """Of the last step."""
    delay: Array | None
    """The error in the time of the triggers that have fired since that."""

    @classmethod
    def start(cls, ivp: IVP) -> "Estimate | None":
        """Before the first step, if the solve makes an estimate."""
        if not (ivp.controller.adapts and isinstance(ivp.scheme, RosenbrockPatankar)):
            return None
        none, zero = tuple(map(jnp.zeros_like, ivp.y0)), jnp.zeros_like(ivp.first)
        peak = tuple(map(jnp.abs, ivp.y0))
        follows = ivp.model.facts.regrowth and ivp.adaptive.tolerances.atol is None
        regrown, delay = zero if follows else None, zero if ivp.has_triggers else None
        return cls(none, none, peak, regrown, zero, delay)

    def after(
        self,
        ivp: IVP,
        old: LoopState,
        step: Step,
        trial: Trial,
        solve: Solver,
        outcome: Outcome,
    ) -> "Estimate":
        """With one more step, if that was accepted."""
        new, floors = trial.y, ivp.adaptive.floors(old.control)
        stepped = outcome.accepted & (step.dt > 0)
        error = self._with_step(ivp, step, trial, solve, floors)
        sizes, regrown = tuple(map(jnp.abs, error)), self.regrown
        if regrown is not None:
            own = _as_regrown(ivp.model, sizes, step.y, new, floors)
            regrown = at_least(own, regrown)
        found = Estimate(
            error,
            tuple(map(at_least, sizes, self.worst)),
            tuple(at_least(abs(x), most) for x, most in zip(new, self.peak)),
            regrown,
            step.dt,
            None if self.delay is None else jnp.zeros_like(self.delay),
        )
        found = choose(stepped, found, self)
        return found._with_trigger(ivp, step, trial, outcome)

    def _with_step(
        self, ivp: IVP, step: Step, trial: Trial, solve: Solver, floors: Vector
    ) -> Vector:
        assert isinstance(ivp.scheme, RosenbrockPatankar) and trial.error is not None
        error, inverse = self.error, 1 / step.dt
        if self.delay is not None:
            share = self.delay * inverse
            error = tuple(
                e - share * (b - a) for e, a, b in zip(error, step.y, trial.y)
            )
        # J is that at the start of the step. It serves from the middle of the last step
        # to the middle of this one, so that its change costs no order.
        time = (0.5 / ivp.scheme.tableau.gamma) * (1 + self.dt * inverse)
        time = at_most(time, small_changes.LONGEST_CARRY)
        error, gain = small_changes.carried(solve, error, time), _gain(ivp)

        def added(e: Array, own: Array, old: Array, new: Array, floor: Array) -> Array:
            faint = abs(new) < floor
            e += jnp.where(faint, own, gain * own)
            lost = faint & (abs(new) < abs(old)) & (abs(own) > _NO_DIGIT * abs(new))
            return jnp.where(lost | (new == 0), new, e)

        return tuple(map(added, error, trial.error, step.y, trial.y, floors))

    def _with_trigger(
        self, ivp: IVP, step: Step, trial: Trial, outcome: Outcome
    ) -> "Estimate":
        """Errors pass a trigger as derivatives do, or unchanged if there are none."""
        if outcome.fired is None or self.delay is None or not _has_derivatives(ivp):
            return self
        assert trial.interpolant is not None and trial.interpolant.slope is not None
        triggers, index = ivp.triggers(step.model), outcome.fired
        slope = trial.interpolant.slope
        delay, error = jax.jvp(
            lambda t, y: fire(triggers, index, t, y, slope, step.dt),
            (step.end, trial.y),
            (self.delay, self.error),
        )[1]
        return self._replace(error=error, delay=delay)

    def global_error(self, ivp: IVP, end: LoopState) -> Array:
        """The largest error, over the species' peak plus its floor."""
        rows = zip(self.worst, self.error, self.peak, ivp.adaptive.floors(end.control))
        shares = (at_least(abs(e), most) / (x + floor) for most, e, x, floor in rows)
        carried, rtol = largest(tuple(shares)), largest(ivp.adaptive.tolerances.rtol)
        # Outputs between steps, and stiff species, have errors like the embedded ones.
        found = carried + at_most(carried / _gain(ivp), rtol)
        return jnp.where(jnp.isnan(found), jnp.inf, found)


def _as_regrown(
    model: Model, errors: Vector, y: Vector, new: Vector, floors: Vector
) -> Array:
    """That of one step. A species that slips below zero counts as wholly wrong."""
    assert model.facts.regrowth is not None

    def rising(error: Array, old: Array, new: Array, floor: Array) -> Array:
        rises = (abs(old) < floor) & (abs(new) > abs(old))
        return jnp.where(rises, error / (abs(new) + floor), 0)

    def slipping(share: Array, old: Array, new: Array, floor: Array) -> Array:
        return jnp.where((old > 0) & (old < floor) & (new < 0), 1, share)

    shares = tuple(map(rising, errors, y, new, floors))
    shares = model.by_sign(shares, tuple(map(slipping, shares, y, new, floors)))
    zeros = tuple(map(jnp.zeros_like, shares))
    return largest(model.packing.where(model.facts.regrowth.flags, shares, zeros))


def _gain(ivp: IVP) -> Array:
    controller = ivp.adaptive
    rtol = largest(controller.tolerances.rtol)
    gain = _GAIN_AT_UNIT_RTOL * rtol ** (1 / (controller.order + 1))
    return jnp.where((gain > 0) & (gain < 1), gain, 1)


def _has_derivatives(ivp: IVP) -> bool:
    programs = (ivp.events.when, *ivp.events.then) if ivp.events else ()
    return not any(x and x.without_forward_derivative for x in programs)
