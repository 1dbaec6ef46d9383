"""An estimate of the global error, which goes along with the default scheme's steps.

Each step adds its own error, and carries the earlier ones along by e' = J e with the
factors that it has anyway (see Lang and Verwer, SIAM J. Sci. Comput. 29, 2007).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.lu import Solver
from ...linear.safe import at_least, at_most, smallest_denominator
from ...linear.vectors import Vector, largest
from ...schemes import small_changes
from ...schemes.base import Trial
from ...schemes.rosenbrock import RosenbrockPatankar
from ..control.tolerances import larger
from ..events.fire import fire
from ..events.locate import NONE
from .state import IVP, LoopState
from .step import Outcome, Step
from .tables import choose, only_if

# A step estimates the error of its embedded result. That of the result itself is less
# by a gain that shrinks with the step. This factor in it is calibrated on BioModels.
_GAIN_AT_UNIT_RTOL = 4
# A species has no digit left if a step errs by this share of it, and by so many `rtol`.
_NO_DIGIT, _FAR_BEYOND_RTOL = 0.03, 10
# In a sudden jump, the least error in time is a large one in the state. So a step with
# no output counts in full only if it is as long as this share of the time so far.
_MOMENT = 1e-3
# Errors in time are kept apart from this step on, which short solves need not pay for.
_LONG_SOLVE = 300


class Carried(NamedTuple):
    """What a step makes of the earlier errors."""

    error: Vector
    slope: Vector | None
    """As in `Estimate`."""


class Estimate(NamedTuple):
    """The errors of a solve so far."""

    error: Vector
    worst: Vector
    """The largest size of each."""
    peak: Vector
    dt: Array
    """Of the last step."""
    slope: Vector | None
    """The mean dy/dt in that or else zeros, unless the rates depend on t."""
    delay: Array | None
    """The error in the time of the triggers that have fired since."""

    @classmethod
    def start(cls, ivp: IVP) -> "Estimate | None":
        """Before the first step, if the solve makes an estimate."""
        if not (ivp.controller.adapts and isinstance(ivp.scheme, RosenbrockPatankar)):
            return None
        none, zero = tuple(map(jnp.zeros_like, ivp.y0)), jnp.zeros_like(ivp.first)
        slope = None if ivp.model.rates.uses_time else none
        return cls(none, none, none, zero, slope, zero if ivp.has_triggers else None)

    def carried(
        self, ivp: IVP, old: LoopState, step: Step, trial: Trial, solve: Solver
    ) -> Carried:
        """Through a step.

        The part along dy/dt is an error in time, and stays the same. It is carried as
        such, or the least flaw in the rest would grow with each sharp oscillation.
        """
        assert isinstance(ivp.scheme, RosenbrockPatankar)
        lost, inverse, last = _lost(ivp, step, trial), 1 / step.dt, self.slope
        error = tuple(jnp.where(flag, 0, e) for flag, e in zip(lost, self.error))

        def slope() -> Vector:
            return tuple(inverse * (b - a) for a, b in zip(step.y, trial.y))

        # J is that at the start of the step. It serves from the middle of the last step
        # to the middle of this one, so that its change costs no order.
        time = (0.5 / ivp.scheme.tableau.gamma) * (1 + self.dt * inverse)
        carry = functools.partial(small_changes.carried, solve, time=time)
        if self.delay is not None:
            error = _plus(error, -self.delay, slope())
        if last is None:
            return Carried(carry(error), None)
        is_long = old.steps >= _LONG_SOLVE

        def apart() -> tuple[Array, Vector]:
            shift = _share_along(error, last, self._sizes(ivp, old))
            return shift, _plus(error, -shift, last)

        def joined() -> Carried:
            own = choose(is_long, slope(), last)
            return Carried(_plus(rest, shift, own), own)

        some, zero = in_any_member(is_long), jnp.zeros_like(inverse)
        shift, rest = lax.cond(some, apart, lambda: (zero, error))
        rest = carry(rest)
        return lax.cond(some, joined, lambda: Carried(rest, last))

    def after(
        self,
        ivp: IVP,
        step: Step,
        trial: Trial,
        carried: Carried,
        outcome: Outcome,
        has_outputs: Array,
    ) -> "Estimate":
        """With one more step, if that was accepted."""
        assert trial.error is not None
        stepped, gain = outcome.accepted & (step.dt > 0), _gain(ivp)
        # A species' own relative error decides, halfway to where there is no gain.
        resolved = largest(ivp.adaptive.tolerances.rtol) / gain**2

        def added(
            last: Array, now: Array, own: Array, lost: Array, new: Array
        ) -> Array:
            share = jnp.where(abs(own) > resolved * abs(new), 1, gain)
            found = jnp.where(new == 0, 0, jnp.where(lost, last, now) + share * own)
            return jnp.where(stepped, found, last)

        rows = self.error, carried.error, trial.error, _lost(ivp, step, trial), trial.y
        error, ends = tuple(map(added, *rows)), step.proposal.times.last
        moment = _MOMENT * (step.end - ivp.first)
        weight = at_most(step.dt / moment, 1)
        weight = jnp.where(stepped, jnp.where(has_outputs | ends, 1, weight), 0)
        jumps = step.interval.jumps is not None and ends & step.interval.jumps
        if outcome.fired is not None:
            jumps |= outcome.fired != NONE
        slope = choose(stepped, carried.slope, self.slope)
        found = Estimate(
            error,
            tuple(at_least(weight * abs(e), x) for e, x in zip(error, self.worst)),
            tuple(at_least(abs(x), most) for x, most in zip(step.y, self.peak)),
            jnp.where(stepped, step.dt, self.dt),
            slope if jumps is False else only_if(~(outcome.accepted & jumps), slope),
            None if self.delay is None else jnp.where(stepped, 0, self.delay),
        )
        return found._with_trigger(ivp, step, trial, outcome)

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

    def _sizes(self, ivp: IVP, state: LoopState) -> Vector:
        floors = ivp.adaptive.floors(state.control)
        return tuple(map(jnp.add, larger(self.peak, state.y), floors))

    def global_error(self, ivp: IVP, end: LoopState) -> Array:
        """The largest error, over the species' peak plus its floor."""
        errors, sizes = larger(self.error, self.worst), self._sizes(ivp, end)
        carried = largest(tuple(map(jnp.divide, errors, sizes)))
        # Outputs between steps, and stiff species, have errors like the embedded ones.
        own = at_most(carried / _gain(ivp), largest(ivp.adaptive.tolerances.rtol))
        return jnp.where(jnp.isnan(carried), jnp.inf, carried + own)


def _lost(ivp: IVP, step: Step, trial: Trial) -> Vector:
    """Whether each species falls with no digit left.

    It may then be anywhere below, and so come back at any time. So it keeps its error
    as it is, for any regrowth to amplify.
    """
    assert trial.error is not None
    most = at_least(_FAR_BEYOND_RTOL * largest(ivp.adaptive.tolerances.rtol), _NO_DIGIT)
    return tuple(
        (abs(error) > most * abs(new)) & (abs(new) < abs(old))
        for error, old, new in zip(trial.error, step.y, trial.y)
    )


def _plus(x: Vector, factor: Array, direction: Vector) -> Vector:
    return tuple(a + factor * b for a, b in zip(x, direction))


def _share_along(x: Vector, direction: Vector, sizes: Vector) -> Array:
    """The multiple of a direction that is nearest to `x`, with both over the sizes."""
    inverses = [1 / size for size in sizes]
    x, direction = (tuple(map(jnp.multiply, v, inverses)) for v in (x, direction))
    along, square = (
        functools.reduce(jnp.add, map(jnp.multiply, v, direction)).sum()
        for v in (x, direction)
    )
    return jnp.where(square > smallest_denominator(square.dtype), along / square, 0)


def _gain(ivp: IVP) -> Array:
    controller = ivp.adaptive
    rtol = largest(controller.tolerances.rtol)
    gain = _GAIN_AT_UNIT_RTOL * jnp.exp(jnp.log(rtol) / (controller.order + 1))
    return jnp.where((gain > 0) & (gain < 1), gain, 1)


def _has_derivatives(ivp: IVP) -> bool:
    programs = (ivp.events.when, *ivp.events.then) if ivp.events else ()
    return not any(x and x.without_forward_derivative for x in programs)
