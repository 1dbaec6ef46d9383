"""What the time loop asks of a step-size controller. Nothing here is differentiated."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...linear.vectors import Vector
from ...model.model import Model
from ...schemes.base import Trial
from ..loop.stops import Stops
from ..results.codes import StatusCode
from .accuracy import Accuracy

ControlState = TypeVar("ControlState")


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

    def next_step(self, state: ControlState) -> Array | None:
        """The step with which another call could go on, if steps adapt."""
        return None

    def accuracy(self, state: ControlState) -> Accuracy | None:
        """What the error estimates say, if the steps take no notice of them."""
        return None

    @abc.abstractmethod
    def check(self, stops: Stops) -> tuple[Array, Array | StatusCode]:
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


def first_step_after_jump(span: Array) -> Array:
    """The longest step after a jump, a dose or an event, in a solve of this length.

    Nothing is known of what follows, and steps can grow from here quickly.
    """
    return 1e-6 * span
