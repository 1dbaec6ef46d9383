"""An estimate of the global error, which goes along with the default scheme's steps.

Each step adds its own error, and carries the earlier ones along by e' = J e with the
factors that it has anyway (see Lang and Verwer, SIAM J. Sci. Comput. 29, 2007).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
from .tables import only_if

T = TypeVar("T")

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


class Estimate(NamedTuple):
    """The errors of a pass so far."""

    error: Vector
    shift: Array | None
    """An error in time, which `error` leaves out; unless the rates depend on t."""
    worst: Vector
    """The largest size of each."""
    peak: Vector
    dt: Array
    """Of the last step."""
    delay: Array | None
    """The error in the time of the triggers that have fired since."""

    @classmethod
    def start(cls, ivp: IVP) -> "Estimate | None":
        """Before the first step, if the solve makes an estimate."""
        if not (ivp.controller.adapts and isinstance(ivp.scheme, RosenbrockPatankar)):
            return None
        none, zero = tuple(map(jnp.zeros_like, ivp.y0)), jnp.zeros_like(ivp.first)
        shift = None if ivp.model.rates.uses_time else zero
        return cls(none, shift, none, none, zero, zero if ivp.has_triggers else None)

    def carried(self, ivp: IVP, step: Step, trial: Trial, solve: Solver) -> Vector:
        """What a step makes of `error`."""
        assert isinstance(ivp.scheme, RosenbrockPatankar)
        none = tuple(map(jnp.zeros_like, self.error))
        error = _if_lost(ivp, step, trial, none, self.error)
        if self.delay is not None:
            error = _plus(error, -self.delay, _slope(step, trial))
        # J is that at the start of the step. It serves from the middle of the last step
        # to the middle of this one, so that its change costs no order.
        time = (0.5 / ivp.scheme.tableau.gamma) * (1 + self.dt / step.dt)
        error = small_changes.carried(solve, error, time)
        return _if_lost(ivp, step, trial, self.error, error)

    def after(
        self,
        ivp: IVP,
        old: LoopState,
        step: Step,
        trial: Trial,
        carried: Vector,
        outcome: Outcome,
        has_outputs: Array,
    ) -> "Estimate":
        """With one more step, if that was accepted."""
        assert trial.error is not None
        stepped, gain = outcome.accepted & (step.dt > 0), _gain(ivp)
        # A species' own relative error decides, halfway to where there is no gain.
        resolved, ends = _rtol(ivp) / gain**2, step.proposal.times.last

        def added(last: Array, now: Array, own: Array, new: Array) -> Array:
            share = jnp.where(abs(own) > resolved * abs(new), 1, gain)
            return jnp.where(stepped, jnp.where(new == 0, 0, now + share * own), last)

        error = tuple(map(added, self.error, carried, trial.error, trial.y))
        weight = at_most(step.dt / (_MOMENT * (step.end - ivp.first)), 1)
        weight = jnp.where(stepped, jnp.where(has_outputs | ends, 1, weight), 0)
        found = Estimate(
            error,
            self.shift,
            _raised(self.worst, weight, error),
            tuple(at_least(abs(x), most) for x, most in zip(step.y, self.peak)),
            jnp.where(stepped, step.dt, self.dt),
            None if self.delay is None else jnp.where(stepped, 0, self.delay),
        )
        if self.shift is not None:
            is_long, taken = old.steps >= _LONG_SOLVE, (step, trial, outcome, weight)
            found = _changed_if(
                is_long, lambda x: x._with_shift(ivp, old, *taken), found
            )
        return found._with_trigger(ivp, step, trial, outcome)

    def _with_shift(
        self,
        ivp: IVP,
        old: LoopState,
        step: Step,
        trial: Trial,
        outcome: Outcome,
        weight: Array,
    ) -> "Estimate":
        """Keep apart the error along dy/dt, which is one in time and stays the same.

        If it were carried, the least flaw in that would grow with each sharp cycle.
        """
        assert self.shift is not None
        counts = outcome.accepted & (step.dt > 0) & (old.steps >= _LONG_SOLVE)
        slope = only_if(counts, _slope(step, trial))
        whole = _plus(self.error, self.shift, slope)
        goes_on = counts & ~(step.proposal.times.last & _may_jump(step))
        if outcome.fired is not None:
            goes_on &= outcome.fired == NONE
        shift = jnp.where(goes_on, _share_along(whole, slope, self._sizes(ivp, old)), 0)
        return self._replace(
            error=_plus(whole, -shift, slope),
            shift=jnp.where(counts, shift, self.shift),
            worst=_raised(self.worst, weight, whole),
        )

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
        own = at_most(carried / _gain(ivp), _rtol(ivp))
        return jnp.where(jnp.isnan(carried), jnp.inf, carried + own)


def _if_lost(
    ivp: IVP, step: Step, trial: Trial, lost: Vector, others: Vector
) -> Vector:
    """Take from `lost` the species that may regrow, and fall with no digit left.

    Such a one may be anywhere below, and so come back at any time. It keeps its error
    as it is, for any regrowth to amplify so that it calls for another pass.
    """
    regrowth = ivp.model.facts.regrowth
    if regrowth is None or ivp.adaptive.tolerances.strictness is None:
        return others
    assert trial.error is not None
    most = at_least(_FAR_BEYOND_RTOL * _rtol(ivp), _NO_DIGIT)
    flags = (
        (abs(error) > most * abs(new)) & (abs(new) < abs(old))
        for error, old, new in zip(trial.error, step.y, trial.y)
    )
    found = tuple(map(jnp.where, flags, lost, others))
    return ivp.model.packing.where(regrowth.flags, found, others)


def _changed_if(flag: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if any member has the flag. A `cond` would copy it otherwise."""

    def once(carry: tuple[Array | bool, T]) -> tuple[Array | bool, T]:
        return False, change(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (in_any_member(flag), state))[1]


def _may_jump(step: Step) -> Array | bool:
    return step.interval.jumps is not None and step.interval.jumps


def _raised(worst: Vector, weight: Array, error: Vector) -> Vector:
    return tuple(at_least(weight * abs(e), x) for e, x in zip(error, worst))


def _slope(step: Step, trial: Trial) -> Vector:
    inverse = 1 / step.dt
    return tuple(inverse * (b - a) for a, b in zip(step.y, trial.y))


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
    power = jnp.log(_rtol(ivp)) / (ivp.adaptive.order + 1)
    gain = _GAIN_AT_UNIT_RTOL * jnp.exp(power)
    return jnp.where((gain > 0) & (gain < 1), gain, 1)


def _rtol(ivp: IVP) -> Array:
    return ivp.adaptive.tolerances.largest_rtol


def _has_derivatives(ivp: IVP) -> bool:
    programs = (ivp.events.when, *ivp.events.then) if ivp.events else ()
    return not any(x and x.without_forward_derivative for x in programs)
