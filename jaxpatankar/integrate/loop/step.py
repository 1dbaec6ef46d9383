"""The part of a round that has derivatives, given the choices that were made in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...linear.safe import at_most, with_value
from ...linear.vectors import Vector
from ...model.model import Model
from ...schemes.base import Trial
from ..control.pi import TimeStep
from ..events.fire import fire
from .state import IVP, Outcome, Plan
from .save import Piece
from .stops import Stops
from .tables import choose


class Attempt(NamedTuple):
    """Where a step lies, with derivatives, and the model as it sees it."""

    model: Model
    interval: Stops
    t: Array
    dt: Array

    @classmethod
    def of(
        cls, model: Model, interval: Stops, plan: Plan, output: Array | None
    ) -> "Attempt":
        """For derivatives, a step keeps its share of the interval as the ends move.

        A detour instead ends at the time of the next `output`.
        """
        length = interval.end - interval.start
        frozen = lax.stop_gradient(length)
        stretch = 1 + (length - frozen) / jnp.where(frozen > 0, frozen, 1)
        t = interval.start + plan.step.offset * stretch
        dt = jnp.where(frozen > 0, plan.step.dt * stretch, length)
        if output is not None and plan.detour is not None:
            output = jnp.where(plan.detour, output, t)
            dt = jnp.where(plan.detour, with_value(output - t, dt), dt)
        return cls(model.during(interval.window, plan.held), interval, t, dt)

    def end(self, step: TimeStep) -> Array:
        """The time after the step, which is exactly that of the stop for the last."""
        end, stop = self.t + self.dt, self.interval.end
        return with_value(end, jnp.where(step.last, stop, at_most(end, stop)))

    def piece(self, plan: Plan, trial: Trial) -> Piece | None:
        """The solution during the step, if outputs come from there."""
        if plan.detour is None or trial.interpolant is None:
            return None
        # A detour gives nothing but its end.
        ends = trial.y, trial.y, trial.y, trial.y
        return Piece(
            self.t, self.dt, choose(plan.detour, ends, trial.interpolant.points)
        )

    def result(
        self, ivp: IVP, plan: Plan, trial: Trial, outcome: Outcome
    ) -> tuple[Array, Vector]:
        """The start of the interval and the state, once the step is accepted."""
        if outcome.fired is None or outcome.restarts is None:
            return self.interval.start, trial.y
        assert trial.interpolant is not None and trial.interpolant.slope is not None
        point = self.end(plan.step), trial.y, trial.interpolant.slope, self.dt
        t, y = fire(ivp.triggers(self.model), outcome.fired, *point)
        return jnp.where(outcome.restarts, t, self.interval.start), y
