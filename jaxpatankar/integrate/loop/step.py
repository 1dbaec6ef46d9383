"""One step, as a smooth function of the state and the model.

All that is chosen comes as a `Proposal` before it and an `Outcome` after it. So the
reverse sweep can take the same step again, and both modes differentiate the same code.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...linear.safe import at_least, at_most, with_value
from ...linear.vectors import Vector
from ...model.model import Model
from ...model.traced import DiscreteState
from ...schemes.base import Trial
from ...schemes.interpolant import Points, value_at
from ..control.base import TimeStep
from ..events.fire import fire
from .state import IVP
from .stops import Stops
from .tables import choose


class Proposal(NamedTuple):
    """The choices that come before a step. What a solve has no use for is `None`."""

    times: TimeStep
    discrete: DiscreteState | None
    for_output: Array | None
    """Whether it only serves the next output, and leaves the state where it is."""
    full_dt: Array | None = None
    """The step that the controller alone would take, if a trigger can shorten it."""
    distances: Array | None = None
    """Those of the triggers at its start."""


class Outcome(NamedTuple):
    """The choices that come after it, likewise."""

    accepted: Array
    fired: Array | None = None
    """The number of a trigger, or `NONE`."""
    restarts: Array | None = None
    """Whether the controller counts from the end of this step."""
    exact_zeros: Array | None = None
    """Whether the species that stay empty have a derivative of zero."""


class Piece(NamedTuple):
    """The solution during a step."""

    t: Array
    dt: Array
    points: Points

    def at(self, time: Array) -> Vector:
        """The state at a time, which rounding may have put just outside the step."""
        theta = (time - self.t) * (1 / jnp.where(self.dt > 0, self.dt, 1))
        return value_at(self.points, with_value(theta, at_most(at_least(theta, 0), 1)))


class Step(NamedTuple):
    """Where a step lies, with derivatives, and the model as it sees it."""

    proposal: Proposal
    model: Model
    interval: Stops
    y: Vector
    t: Array
    dt: Array

    @classmethod
    def of(
        cls,
        proposal: Proposal,
        model: Model,
        interval: Stops,
        y: Vector,
        output: Array | None,
    ) -> "Step":
        """For derivatives, a step keeps its share of the interval as the ends move.

        One that is for an `output` ends at the time of that instead.
        """
        length = interval.end - interval.start
        frozen = lax.stop_gradient(length)
        stretch = 1 + (length - frozen) / jnp.where(frozen > 0, frozen, 1)
        t = interval.start + proposal.times.offset * stretch
        dt = jnp.where(frozen > 0, proposal.times.dt * stretch, length)
        if output is not None and proposal.for_output is not None:
            output = jnp.where(proposal.for_output, output, t)
            dt = jnp.where(proposal.for_output, with_value(output - t, dt), dt)
        model = model.during(interval.window, proposal.discrete)
        return cls(proposal, model, interval, y, t, dt)

    @property
    def end(self) -> Array:
        """The time after the step, which is exactly that of the stop for the last."""
        end, stop, last = self.t + self.dt, self.interval.end, self.proposal.times.last
        return with_value(end, jnp.where(last, stop, at_most(end, stop)))

    def piece(self, trial: Trial) -> Piece | None:
        """The solution during the step, if outputs come from there."""
        for_output = self.proposal.for_output
        if for_output is None or trial.interpolant is None:
            return None
        constant = trial.y, trial.y, trial.y, trial.y
        points = choose(for_output, constant, trial.interpolant.points)
        return Piece(self.t, self.dt, points)

    def result(
        self, ivp: IVP, trial: Trial, outcome: Outcome, values: Vector
    ) -> tuple[Array, Vector]:
        """The start of the interval and the state, once the step is accepted.

        `values` are those of `trial.y` when it is not taken off zero.
        """
        start, y = self.interval.start, trial.y
        if outcome.fired is not None and outcome.restarts is not None:
            assert trial.interpolant is not None and trial.interpolant.slope is not None
            point = self.end, y, trial.interpolant.slope, self.dt
            t, y = fire(ivp.triggers(self.model), outcome.fired, *point)
            start = jnp.where(outcome.restarts, t, start)
        if outcome.exact_zeros is not None:
            y = tuple(
                jnp.where(outcome.exact_zeros & (before == 0) & (after == 0), 0, x)
                for before, after, x in zip(self.y, values, y)
            )
        return start, y
