"""Steps that adapt to the tolerances."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...linear.safe import at_least, at_most
from ...linear.vectors import Vector, largest
from ...model.model import Model
from ...schemes.base import Trial
from ..loop.stops import Stops, rounding
from ..loop.tables import read_row
from ..results.codes import StatusCode
from .base import Controller, TimeStep
from .tolerances import Timing, Tolerances, larger


class _Adaptive(NamedTuple):
    offset: Array
    residue: Array
    """What rounding left out of `offset`, so that steps below its precision count."""
    dt: Array
    log_error: Array
    """Of the last full step that was accepted."""
    scale: Array
    """The largest amount so far."""
    highest_floors: Vector | None
    elapsed: Array
    """Since the start of the solve."""


# Gustafsson's PI controller (Hairer and Wanner, Solving ODEs II, section IV.2), in
# logarithms, with its gains in units of 1 / (order of the estimate + 1). His gains are
# 0.3 and 0.4; a larger first one lets the steps grow sooner after a stiff transient.
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.5, 0.4
# Steps aim at 0.4 of the tolerance: at order 4, the usual safety factor of 0.8.
_LOG_TARGET = -0.9
# A step grows at most sixfold, as in their RODAS, and shrinks at most tenfold.
_LOG_SHRINK, _LOG_GROW = -2.3, 1.8
# An error counts as at least 0.0025, or one lucky step would hold back the next.
_LOG_LEAST_ERROR = -6
# A step that outran a growth counts as having this squared error, and shrinks to 0.3.
_IF_OUTRAN = 2500.0
# A step stretches this far to reach a stop, rather than leave a sliver before it.
_STRETCH = 1.02
# Rates that depend on t get at least so many steps, so that a smooth pulse is seen.
_FEWEST_STEPS_IF_FORCED = 32
# A step from zero has a floor, and could pass over a fast growth unseen. So the first
# spans at most this much of the time in which an empty species could regrow.
_FIRST_GROWTH = 0.1


# The next step waits for these two. Exact ones cost an eighth of a small step.
def _rough_log(x: Array) -> Array:
    """To 0.006, from the bits of a float32. Zero gives -88."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    straight = bits.astype(x.dtype) * (math.log(2) / 2**23) - 127 * math.log(2)
    mantissa = (bits & (2**23 - 1)).astype(x.dtype)
    return straight + (0.24 / 2**46) * mantissa * (2**23 - mantissa)


def _rough_exp(x: Array) -> Array:
    """To 1.3% between -1 and 1, and rising from -4 on."""
    return jnp.square(jnp.square(1 + x * (1 / 4 + x * (1 / 32))))


def _growth_from_zero(
    model: Model, t: Array, y: Vector, slope: Vector, seeds: Vector
) -> Array:
    """About the fastest rate at which the species that are empty could regrow."""
    assert model.facts.regrowth is not None
    seeds = tuple(jnp.where(x == 0, seed, 0) for x, seed in zip(y, seeds))
    seeds = model.packing.where(
        model.facts.regrowth.flags, seeds, tuple(0 * x for x in y)
    )
    seeded = model.derivative(t, tuple(map(jnp.add, y, seeds)))
    rates = ((b - a) / seed for seed, a, b in zip(seeds, slope, seeded))
    return largest(tuple(jnp.where((x > 0) & (x < jnp.inf), x, 0) for x in rates))


class AdaptiveSteps(Controller[_Adaptive]):
    """A PI controller on the root mean square of the scaled error estimate."""

    tolerances: Tolerances
    order: int = eqx.field(static=True)
    """The order of the embedded result."""
    span: Array
    """The length of the solve."""
    forced: bool = eqx.field(static=True)
    """Whether the rates depend on t, no output ends a step, and no call came before."""
    outputs: Array | None
    """Their times since the start, if some `atol` may be zero."""
    first_step: Array | None
    adapts: ClassVar[bool] = True

    def check(self, stops: Stops) -> tuple[Array, Array | StatusCode]:
        valid = self.tolerances.are_valid()
        if self.first_step is None:
            return valid, StatusCode.BAD_TOLERANCE
        code = jnp.where(valid, StatusCode.BAD_DT, StatusCode.BAD_TOLERANCE)
        return valid & (self.first_step > 0), code

    def start(self, model: Model, y: Vector, stops: Stops) -> _Adaptive:
        span, dtype = self.span, y[0].dtype
        sizes = tuple(jnp.abs(x) for x in y)
        scale = largest(sizes)
        slope = model.derivative(stops.start[0], y)
        speed = largest(tuple(map(jnp.abs, slope)))
        # A small part of the time in which the fastest species would cross the scale,
        # much as in Hairer, Nørsett and Wanner, II.4. A poor guess costs a few steps.
        time = jnp.where((scale > 0) & (speed * span > scale), scale / speed, span)
        dt = 0.03 * time * self.tolerances.largest_rtol ** (1 / (self.order + 1))
        dt, zero = jnp.where(dt > 0, dt, 1e-3 * span), jnp.zeros((), dtype)
        if stops.dose is not None:
            sizes = tuple(
                jnp.where(x > 0, x, d.max(0)) for x, d in zip(sizes, stops.dose)
            )
        highest = self.tolerances.highest_floors(sizes, self.first_step is not None)
        state = _Adaptive(
            zero, zero, dt, jnp.float32(_LOG_TARGET), scale, highest, zero
        )
        if self.first_step is not None:
            return state._replace(dt=self.first_step)
        if model.facts.regrowth is None or self.tolerances.atol is not None:
            return state
        growth = _growth_from_zero(model, stops.start[0], y, slope, self.floors(state))
        return self.limited(state, _FIRST_GROWTH / growth)

    def restart(self, state: _Adaptive) -> _Adaptive:
        zero = jnp.zeros_like(state.offset)
        return state._replace(offset=zero, residue=zero)

    def propose(self, state: _Adaptive, stop: Stops) -> TimeStep:
        left = (stop.end - stop.start - state.offset) - state.residue
        dt = state.dt
        if self.forced:
            dt = at_most(dt, self.span / _FEWEST_STEPS_IF_FORCED)
        last = left <= _STRETCH * dt
        return TimeStep(
            state.offset, jnp.where(last, left, at_most(dt, left / 2)), last
        )

    def limited(self, state: _Adaptive, longest: Array) -> _Adaptive:
        return state._replace(dt=at_most(state.dt, longest))

    def next_step(self, state: _Adaptive) -> Array:
        # A solve over no time has learnt of no limit.
        return jnp.where(state.dt > 0, state.dt, jnp.inf)

    def floors(self, state: _Adaptive) -> Vector:
        """The amounts below which errors are absolute, in any units if all are zero."""
        scale = jnp.where(state.scale > 0, state.scale, 1)
        return self.tolerances.blind_below(scale, state.highest_floors)

    def squared_norm(
        self, state: _Adaptive, error: Vector | None, y: Vector, new: Vector
    ) -> Array:
        basis = jnp.where(state.scale > 0, state.scale, largest(larger(y, new)))
        return self._mean_square(state, basis, state.dt, error, y, new)

    def adapt(
        self,
        state: _Adaptive,
        stop: Stops,
        step: TimeStep,
        y: Vector,
        trial: Trial,
        valid: Array,
    ) -> tuple[_Adaptive, Array, Array]:
        dtype = step.dt.dtype
        sizes = larger(y, trial.y)
        scale = jnp.where(valid, at_least(state.scale, largest(sizes)), state.scale)
        # From all zeros, even a rejected trial is the best guess at the scale.
        basis = jnp.where(state.scale > 0, state.scale, scale)
        square = self._mean_square(state, basis, step.dt, trial.error, y, trial.y)
        if trial.outran_growth is not None:
            square = at_least(square, jnp.where(trial.outran_growth, _IF_OUTRAN, 0))
        accept = valid & (square <= 1)

        square = jnp.where(valid & (square < 1e30), square, 1e30).astype(jnp.float32)
        log_error = 0.5 * _rough_log(square)
        miss, trend = _LOG_TARGET - log_error, state.log_error - log_error
        steered = _INTEGRAL_GAIN * miss + _PROPORTIONAL_GAIN * trend
        log_factor = jnp.where(accept, steered, miss) / (self.order + 1)
        log_factor = at_most(at_least(log_factor, _LOG_SHRINK), _LOG_GROW)
        dt = step.dt * _rough_exp(log_factor).astype(dtype)
        # A step that was cut short to meet a stop says little about a full one.
        cut = accept & (step.dt < state.dt) & (log_factor > 0)
        dt = jnp.where(cut, at_least(dt, state.dt), dt)

        taken = jnp.where(accept, step.dt, 0) + state.residue
        offset = state.offset + taken
        finest = float(jnp.finfo(dtype).eps) ** 2
        stuck = ~(dt > finest * (offset + finest * (stop.end - stop.start)))
        new = _Adaptive(
            offset,
            taken - (offset - state.offset),
            dt,
            jnp.where(
                accept & ~cut, at_least(log_error, _LOG_LEAST_ERROR), state.log_error
            ),
            jnp.where(accept, scale, basis),
            state.highest_floors,
            state.elapsed + jnp.where(accept, step.dt, 0),
        )
        return new, accept, stuck & ~(accept & step.last)

    def _mean_square(
        self,
        state: _Adaptive,
        basis: Array,
        dt: Array,
        error: Vector | None,
        y: Vector,
        new: Vector,
    ) -> Array:
        assert error is not None
        floors = self.tolerances.floors(basis, state.highest_floors)
        inverse = 1 / (state.elapsed + dt)
        timing = Timing(dt * inverse, self.span * inverse, self._lead(state, dt))
        allowed = self.tolerances.allowed(floors, y, new, timing)
        return self.tolerances.mean_square(error, allowed)

    def _lead(self, state: _Adaptive, dt: Array) -> Array | None:
        if self.outputs is None:
            return None
        now = state.elapsed + rounding(state.elapsed)
        row = jnp.searchsorted(self.outputs[:-1], now, "right")
        ahead = read_row(self.outputs, row) - state.elapsed
        return ahead / jnp.where(dt > 0, dt, 1)
