"""Step-size control. Nothing here is differentiated."""

import abc
import functools
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.guards import at_least, at_most, smallest_denominator
from ..linear.vectors import Vector, largest
from ..model.model import Model
from ..schemes.base import Trial
from .solution import Code
from .stops import Stops, rounding

ControlState = TypeVar("ControlState")

MOST_FIXED_STEPS = 2**30


class TimeStep(NamedTuple):
    """A step within the interval before a stop."""

    offset: Array
    """The time from the start of the interval to the start of the step."""
    dt: Array
    last: Array
    """Whether the step ends at the stop."""


class Controller(eqx.Module, Generic[ControlState]):
    """Chooses the steps between one stop and the next."""

    adapts: ClassVar[bool] = False

    def limited(self, state: ControlState, longest: Array) -> ControlState:
        """The state with its next step no longer than this, if steps adapt."""
        return state

    def squared_norm(
        self, state: ControlState, error: Vector | None, y: Vector, new: Vector
    ) -> Array:
        """The square of an error in the step from `y` to `new`, over the tolerance."""
        return jnp.zeros(())

    @abc.abstractmethod
    def check(self, stops: Stops) -> tuple[Array, Code]:
        """Whether the settings make sense, and what to report if they do not."""

    @abc.abstractmethod
    def start(self, model: Model, y: Vector, stops: Stops) -> ControlState:
        """The state before the first step."""

    @abc.abstractmethod
    def restart(self, state: ControlState) -> ControlState:
        """The state at the start of the next interval."""

    @abc.abstractmethod
    def propose(self, state: ControlState, stop: Stops) -> TimeStep:
        """The next step to try."""

    @abc.abstractmethod
    def adapt(
        self,
        state: ControlState,
        stop: Stops,
        step: TimeStep,
        y: Vector,
        trial: Trial,
        valid: Array,
    ) -> tuple[ControlState, Array, Array]:
        """Judge a step from `y`, which is `valid` if its rates and its result are.

        Returns:
            The new state, whether to accept the step, and whether the solve is stuck.
        """


class FixedSteps(Controller[Array]):
    """The fewest equal steps no longer than `dt`. The state counts those taken."""

    dt: Array

    def _count(self, stops: Stops) -> Array:
        slack = rounding(jnp.maximum(jnp.abs(stops.start), jnp.abs(stops.end)))
        slack = jnp.minimum(slack, self.dt / 2)
        return jnp.maximum(jnp.ceil((stops.end - stops.start - slack) / self.dt), 1)

    def check(self, stops: Stops) -> tuple[Array, Code]:
        few = self._count(stops).sum() <= MOST_FIXED_STEPS
        return (self.dt > 0) & few, Code.BAD_DT

    def start(self, model: Model, y: Vector, stops: Stops) -> Array:
        return jnp.int32(0)

    def restart(self, state: Array) -> Array:
        return jnp.int32(0)

    def propose(self, state: Array, stop: Stops) -> TimeStep:
        count = self._count(stop)
        dt = (stop.end - stop.start) / count
        return TimeStep(
            state.astype(dt.dtype) * dt, dt, state + 1 >= count.astype(jnp.int32)
        )

    def adapt(
        self,
        state: Array,
        stop: Stops,
        step: TimeStep,
        y: Vector,
        trial: Trial,
        valid: Array,
    ) -> tuple[Array, Array, Array]:
        return state + valid.astype(jnp.int32), jnp.asarray(True), ~valid


class _Adaptive(NamedTuple):
    offset: Array
    residue: Array
    """What rounding left out of `offset`, so that steps below its precision count."""
    dt: Array
    log_error: Array
    """Of the last full step that was accepted."""
    scale: Array
    """The largest amount so far."""
    depth: Array
    """The fraction of `scale` down to which species are resolved by default."""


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
# A step stretches this far to reach a stop, rather than leave a sliver before it.
_STRETCH = 1.02
# Rates that depend on t get at least so many steps, so that a smooth pulse is seen.
_FEWEST_STEPS_IF_FORCED = 32


def first_step_after_jump(span: Array) -> Array:
    """The longest step after a jump, a dose or an event, in a solve of this length.

    Nothing is known of what follows, and steps can grow from here in a few rounds.
    """
    return 1e-6 * span


class AdaptiveSteps(Controller[_Adaptive]):
    """A PI controller on the root mean square of the scaled error estimate.

    Without `atol`, the absolute tolerance is `rtol` times a small fraction of the
    largest amount so far, so the steps do not depend on the units.
    """

    rtol: Vector
    atol: Vector | None
    order: int = eqx.field(static=True)
    """The order of the embedded result."""
    cell_axes: int = eqx.field(static=True)
    """How many last axes hold independent cells, of which the worst counts."""
    span: Array | None
    """The length of the solve, if its rates depend on t and no output ends a step."""
    adapts: ClassVar[bool] = True

    def check(self, stops: Stops) -> tuple[Array, Code]:
        least = least_rtol(stops.end.dtype)
        good = jnp.asarray(True)
        for rtol, atol in zip(self.rtol, self.atol or [0] * len(self.rtol)):
            good &= jnp.all((atol >= 0) & ((rtol >= least) | (rtol == 0) & (atol > 0)))
        return good, Code.BAD_TOLERANCE

    def start(self, model: Model, y: Vector, stops: Stops) -> _Adaptive:
        span, dtype = stops.end[-1] - stops.start[0], y[0].dtype
        sizes = tuple(jnp.abs(x) for x in y)
        scale = largest(sizes)
        speed = largest(tuple(map(jnp.abs, model.derivative(stops.start[0], y))))
        # A small part of the time in which the fastest species would cross the scale.
        time = jnp.where((scale > 0) & (speed * span > scale), scale / speed, span)
        dt = 0.03 * time * largest(self.rtol) ** (1 / (self.order + 1))
        depth = jnp.asarray(1e-6, dtype)
        if not model.choice.extended:
            # A seed far below the other species may grow, so it must be resolved.
            seed = -largest(tuple(jnp.where(x > 0, -x, -jnp.inf) for x in sizes))
            depth = jnp.clip(seed / at_least(scale, seed), 1e-18, 1e-8)
            depth = jnp.where(scale > 0, depth, 1e-8)
        zero = jnp.zeros((), dtype)
        dt = jnp.where(dt > 0, dt, 1e-3 * span)
        return _Adaptive(zero, zero, dt, jnp.float32(_LOG_TARGET), scale, depth)

    def restart(self, state: _Adaptive) -> _Adaptive:
        zero = jnp.zeros_like(state.offset)
        return state._replace(offset=zero, residue=zero)

    def propose(self, state: _Adaptive, stop: Stops) -> TimeStep:
        left = (stop.end - stop.start - state.offset) - state.residue
        dt = state.dt
        if self.span is not None:
            dt = at_most(dt, self.span / _FEWEST_STEPS_IF_FORCED)
        last = left <= _STRETCH * dt
        return TimeStep(
            state.offset, jnp.where(last, left, at_most(dt, left / 2)), last
        )

    def limited(self, state: _Adaptive, longest: Array) -> _Adaptive:
        return state._replace(dt=at_most(state.dt, longest))

    def squared_norm(
        self, state: _Adaptive, error: Vector | None, y: Vector, new: Vector
    ) -> Array:
        sizes = _sizes(y, new)
        basis = jnp.where(state.scale > 0, state.scale, largest(sizes))
        return self._mean_square(error, sizes, basis * state.depth)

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
        sizes = _sizes(y, trial.y)
        scale = jnp.where(valid, at_least(state.scale, largest(sizes)), state.scale)
        # From all zeros, even a rejected trial is the best guess at the scale.
        basis = jnp.where(state.scale > 0, state.scale, scale)
        square = self._mean_square(trial.error, sizes, basis * state.depth)
        accept = valid & (square <= 1)

        # Single precision is ample here, and its log and exp are vectorised.
        square = jnp.where(valid & (square < 1e30), square, 1e30).astype(jnp.float32)
        log_error = 0.5 * jnp.log(square + 1e-30)
        miss, trend = _LOG_TARGET - log_error, state.log_error - log_error
        steered = _INTEGRAL_GAIN * miss + _PROPORTIONAL_GAIN * trend
        log_factor = jnp.where(accept, steered, miss) / (self.order + 1)
        log_factor = at_most(at_least(log_factor, _LOG_SHRINK), _LOG_GROW)
        dt = step.dt * jnp.exp(log_factor).astype(dtype)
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
            state.depth,
        )
        return new, accept, stuck & ~(accept & step.last)

    def _mean_square(self, errors: Vector | None, sizes: Vector, floor: Array) -> Array:
        assert errors is not None
        atols = self.atol or tuple(rtol * floor for rtol in self.rtol)
        least = smallest_denominator(floor.dtype)
        squares = [
            jnp.square(error / (atol + least + rtol * size))
            for error, size, rtol, atol in zip(errors, sizes, self.rtol, atols)
        ]
        total = functools.reduce(jnp.add, squares) * (1 / len(squares))
        if joined := tuple(range(total.ndim - self.cell_axes)):
            total = total.mean(joined)
        return largest((total,))


def _sizes(y: Vector, new: Vector) -> Vector:
    return tuple(at_least(jnp.abs(a), jnp.abs(b)) for a, b in zip(y, new))


@functools.cache
def least_rtol(dtype: np.dtype) -> float:
    """The tightest relative tolerance that a precision can meet."""
    return 4 * float(jnp.finfo(dtype).eps)


@functools.cache
def default_rtol(dtype: np.dtype) -> float:
    """The relative tolerance when none is given."""
    return 1e-5 if dtype == np.float64 else 1e-4
