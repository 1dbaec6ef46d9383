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
from ...schemes import small_changes
from ...schemes.base import Trial
from ...schemes.rosenbrock import RosenbrockPatankar
from ..control.tolerances import larger
from ..events.fire import fire
from .state import IVP, LoopState
from .step import Outcome, Step

# A step estimates the error of its embedded result. That of the result itself is less
# by a factor that shrinks with the step. This is it at an rtol of 1, as calibrated on
# BioModels against the true error.
_GAIN_AT_UNIT_RTOL = 4
# A step that errs by more `rtol` of a species is long for it, and gains nothing.
_RESOLVED = 10
# With a larger relative error than this, the species has no digit left.
_NO_DIGIT = 0.03


class Estimate(NamedTuple):
    """The errors of a solve so far."""

    error: Vector
    worst: Vector
    """The largest size of each."""
    peak: Vector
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
        return cls(none, none, none, zero, zero if ivp.has_triggers else None)

    def after(
        self,
        ivp: IVP,
        step: Step,
        trial: Trial,
        carried: Vector,
        outcome: Outcome,
    ) -> "Estimate":
        """With one more step, if that was accepted."""
        assert trial.error is not None
        stepped, gain = outcome.accepted & (step.dt > 0), _gain(ivp)
        resolved = _RESOLVED * largest(ivp.adaptive.tolerances.rtol)

        def added(last: Array, now: Array, own: Array, old: Array, new: Array) -> Array:
            # A species that falls with no digit left may be anywhere below, and so come
            # back at any time. It keeps its error, which any regrowth then amplifies.
            lost = (abs(own) > _NO_DIGIT * abs(new)) & (abs(new) < abs(old))
            share = jnp.where(abs(own) > resolved * abs(new), 1, gain)
            found = jnp.where(new == 0, 0, jnp.where(lost, last, now) + share * own)
            return jnp.where(stepped, found, last)

        error = tuple(map(added, self.error, carried, trial.error, step.y, trial.y))
        found = Estimate(
            error,
            tuple(at_least(abs(e), most) for e, most in zip(error, self.worst)),
            tuple(at_least(abs(x), most) for x, most in zip(step.y, self.peak)),
            jnp.where(stepped, step.dt, self.dt),
            None if self.delay is None else jnp.where(stepped, 0, self.delay),
        )
        return found._with_trigger(ivp, step, trial, outcome)

    def carried(self, ivp: IVP, step: Step, new: Vector, solve: Solver) -> Vector:
        """What a step to `new` makes of the earlier errors."""
        assert isinstance(ivp.scheme, RosenbrockPatankar)
        error, inverse = self.error, 1 / step.dt
        if self.delay is not None:
            share = self.delay * inverse
            error = tuple(e - share * (b - a) for e, a, b in zip(error, step.y, new))
        # J is that at the start of the step. It serves from the middle of the last step
        # to the middle of this one, so that its change costs no order.
        time = (0.5 / ivp.scheme.tableau.gamma) * (1 + self.dt * inverse)
        time = at_most(time, small_changes.LONGEST_CARRY)
        return small_changes.carried(solve, error, time)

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
        peak = larger(self.peak, end.y)
        rows = zip(self.worst, self.error, peak, ivp.adaptive.floors(end.control))
        shares = (at_least(abs(e), most) / (x + floor) for most, e, x, floor in rows)
        carried, rtol = largest(tuple(shares)), largest(ivp.adaptive.tolerances.rtol)
        # Outputs between steps, and stiff species, have errors like the embedded ones.
        found = carried + at_most(carried / _gain(ivp), rtol)
        return jnp.where(jnp.isnan(found), jnp.inf, found)


def _gain(ivp: IVP) -> Array:
    controller = ivp.adaptive
    rtol = largest(controller.tolerances.rtol)
    gain = _GAIN_AT_UNIT_RTOL * rtol ** (1 / (controller.order + 1))
    return jnp.where((gain > 0) & (gain < 1), gain, 1)


def _has_derivatives(ivp: IVP) -> bool:
    programs = (ivp.events.when, *ivp.events.then) if ivp.events else ()
    return not any(x and x.without_forward_derivative for x in programs)
