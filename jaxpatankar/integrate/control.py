"""Step-size control. Nothing here is differentiated."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linear.network import Vector, at_least, at_most, smallest_denominator
from ..schemes.base import Trial, largest
from ..systems.base import Model
from .solution import Code
from .stops import Stops, rounding

MOST_FIXED_STEPS = 2**30


class Move(NamedTuple):
    """A step within the interval before a stop."""

    offset: Array
    """The time from the start of the interval to the start of the step."""
    h: Array
    last: Array
    """Whether the step ends at the stop."""


class Verdict(NamedTuple):
    """A controller's new state, and what it made of a step."""

    state: Any
    accepted: Array
    stuck: Array
    """Whether the solve cannot go on."""


class Controller(eqx.Module):
    """Chooses the steps between one stop and the next."""

    @abc.abstractmethod
    def check(self, stops: Stops) -> tuple[Array, Code]:
        """Whether the settings make sense, and what to report if they do not."""

    @abc.abstractmethod
    def start(self, model: Model, y: Vector, stops: Stops) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def restart(self, state: Any) -> Any:
        """The state at the start of the next interval."""

    @abc.abstractmethod
    def propose(self, state: Any, stop: Stops) -> Move:
        """The next step to try."""

    @abc.abstractmethod
    def review(
        self, state: Any, stop: Stops, move: Move, y: Vector, trial: Trial, sound: Array
    ) -> Verdict:
        """Judge a step, which is `sound` if its rates and its result are valid."""


class FixedSteps(Controller):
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

    def propose(self, state: Array, stop: Stops) -> Move:
        count = self._count(stop)
        h = (stop.end - stop.start) / count
        return Move(state.astype(h.dtype) * h, h, state + 1 >= count.astype(jnp.int32))

    def review(
        self,
        state: Array,
        stop: Stops,
        move: Move,
        y: Vector,
        trial: Trial,
        sound: Array,
    ) -> Verdict:
        return Verdict(state + 1, jnp.asarray(True), ~sound)


class _Adaptive(NamedTuple):
    offset: Array
    residue: Array
    """What rounding left out of `offset`, so that steps below its precision count."""
    h: Array
    log_error: Array
    """Of the last full step that was accepted."""
    scale: Array
    """The largest amount so far."""
    depth: Array
    """The fraction of `scale` down to which species are resolved by default."""


# The PI controller, with its gains in units of 1 / (order of the estimate + 1).
_LOG_TARGET = -0.9
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.5, 0.4
_LOG_SHRINK, _LOG_GROW = -2.3, 1.8


class AdaptiveSteps(Controller):
    """A PI controller on the root mean square of the scaled error estimate.

    Without `atol`, the absolute tolerance is `rtol` times a small fraction of the
    largest amount so far, so the steps do not depend on the units.
    """

    rtol: Vector
    atol: Vector | None
    order: int = eqx.field(static=True)
    """The order of the embedded result."""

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
        h = 0.03 * time * largest(self.rtol) ** (1 / (self.order + 1))
        depth = jnp.asarray(1e-6, dtype)
        if not model.extended:
            # A seed far below the other species may grow, so it must be resolved.
            seed = -largest(tuple(jnp.where(x > 0, -x, -jnp.inf) for x in sizes))
            depth = jnp.clip(seed / at_least(scale, seed), 1e-18, 1e-8)
            depth = jnp.where(scale > 0, depth, 1e-8)
        zero = jnp.zeros((), dtype)
        h = jnp.where(h > 0, h, 1e-3 * span)
        return _Adaptive(zero, zero, h, jnp.float32(_LOG_TARGET), scale, depth)

    def restart(self, state: _Adaptive) -> _Adaptive:
        zero = jnp.zeros_like(state.offset)
        return state._replace(offset=zero, residue=zero)

    def propose(self, state: _Adaptive, stop: Stops) -> Move:
        left = (stop.end - stop.start - state.offset) - state.residue
        last = left <= 1.02 * state.h
        return Move(
            state.offset, jnp.where(last, left, at_most(state.h, left / 2)), last
        )

    def review(
        self,
        state: _Adaptive,
        stop: Stops,
        move: Move,
        y: Vector,
        trial: Trial,
        sound: Array,
    ) -> Verdict:
        dtype = move.h.dtype
        sizes = tuple(at_least(jnp.abs(a), jnp.abs(b)) for a, b in zip(y, trial.y))
        scale = jnp.where(sound, at_least(state.scale, largest(sizes)), state.scale)
        # From all zeros, even a rejected trial is the best guess at the scale.
        basis = jnp.where(state.scale > 0, state.scale, scale)
        square = self._mean_square(trial, sizes, basis * state.depth)
        accepted = sound & (square <= 1)

        # Single precision is ample here, and its log and exp are vectorised.
        square = jnp.where(sound & (square < 1e30), square, 1e30).astype(jnp.float32)
        log_error = 0.5 * jnp.log(square + 1e-30)
        miss, trend = _LOG_TARGET - log_error, state.log_error - log_error
        steered = _INTEGRAL_GAIN * miss + _PROPORTIONAL_GAIN * trend
        log_factor = jnp.where(accepted, steered, miss) / (self.order + 1)
        log_factor = at_most(at_least(log_factor, _LOG_SHRINK), _LOG_GROW)
        h = move.h * jnp.exp(log_factor).astype(dtype)
        # A step that was cut short to meet a stop says little about a full one.
        cut = accepted & (move.h < state.h) & (log_factor > 0)

        taken = jnp.where(accepted, move.h, 0) + state.residue
        offset = state.offset + taken
        finest = float(jnp.finfo(dtype).eps) ** 2
        stuck = ~(h > finest * (offset + finest * (stop.end - stop.start)))
        new = _Adaptive(
            offset,
            taken - (offset - state.offset),
            jnp.where(cut, at_least(h, state.h), h),
            jnp.where(accepted & ~cut, at_least(log_error, -6), state.log_error),
            jnp.where(accepted, scale, basis),
            state.depth,
        )
        return Verdict(new, accepted, stuck & ~(accepted & move.last))

    def _mean_square(self, trial: Trial, sizes: Vector, floor: Array) -> Array:
        assert trial.error is not None
        atols = self.atol or tuple(rtol * floor for rtol in self.rtol)
        least = smallest_denominator(floor.dtype)
        squares = [
            jnp.square(error / (atol + least + rtol * size))
            for error, size, rtol, atol in zip(trial.error, sizes, self.rtol, atols)
        ]
        means = (x.mean() if x.ndim else x for x in squares)
        return functools.reduce(jnp.add, means) * (1 / len(squares))


def least_rtol(dtype: Any) -> float:
    """The tightest relative tolerance that a precision can meet."""
    return 4 * float(jnp.finfo(dtype).eps)


def default_rtol(dtype: Any) -> float:
    """The relative tolerance when none is given."""
    return 1e-5 if dtype == jnp.float64 else 1e-4
