"""Steps of a given size."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.vectors import Vector
from ...model.model import Model
from ...schemes.base import Trial
from ..loop.stops import Stops, rounding
from ..loop.tables import choose
from ..results.codes import StatusCode
from .accuracy import Accuracy
from .base import Controller, TimeStep

# Steps are counted in 32 bits.
MOST_FIXED_STEPS = 2**30


class _Fixed(NamedTuple):
    taken: Array
    """The steps since the last stop."""
    accuracy: Accuracy | None


class FixedSteps(Controller[_Fixed]):
    """The fewest equal steps no longer than `dt`."""

    dt: Array
    precision: np.dtype = eqx.field(static=True)
    """That in which the times were given."""
    has_estimate: bool = eqx.field(static=True)

    def _count(self, stops: Stops) -> Array:
        latest = jnp.maximum(jnp.abs(stops.start), jnp.abs(stops.end))
        slack = jnp.minimum(rounding(latest, self.precision), self.dt / 2)
        return jnp.maximum(jnp.ceil((stops.end - stops.start - slack) / self.dt), 1)

    def check(self, stops: Stops) -> tuple[Array, StatusCode]:
        few = self._count(stops).sum() <= MOST_FIXED_STEPS
        return (self.dt > 0) & few, StatusCode.BAD_DT

    def start(self, model: Model, y: Vector, stops: Stops) -> _Fixed:
        accuracy = Accuracy(jnp.zeros_like(self.dt), jnp.int32(0))
        return _Fixed(jnp.int32(0), accuracy if self.has_estimate else None)

    def restart(self, state: _Fixed) -> _Fixed:
        return state._replace(taken=jnp.int32(0))

    def propose(self, state: _Fixed, stop: Stops) -> TimeStep:
        count, taken = self._count(stop), state.taken
        dt = (stop.end - stop.start) / count
        return TimeStep(
            taken.astype(dt.dtype) * dt, dt, taken + 1 >= count.astype(jnp.int32)
        )

    def adapt(
        self,
        state: _Fixed,
        stop: Stops,
        step: TimeStep,
        y: Vector,
        trial: Trial,
        valid: Array,
    ) -> tuple[_Fixed, Array, Array]:
        accuracy = state.accuracy
        if accuracy is not None and trial.error is not None:
            accuracy = choose(valid, accuracy.after(trial.error, y, trial.y), accuracy)
        new = _Fixed(state.taken + valid.astype(jnp.int32), accuracy)
        return new, jnp.asarray(True), ~valid

    def accuracy(self, state: _Fixed) -> Accuracy | None:
        return state.accuracy
