"""What the time loop is given, what it carries, and what it records."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._pytrees import split
from ...linear.vectors import Vector
from ...model.model import Model
from ...model.traced import DiscreteState
from ...schemes.base import Scheme
from ..results.codes import Code
from ..control.pi import Controller, TimeStep
from ..events.event import Events
from .save import Cursor
from .stops import Stops, with_outputs
from ..events.locate import Triggers, Watch


class IVP(eqx.Module):
    """An initial value problem, with everything else that determines its solution."""

    scheme: Scheme
    model: Model
    events: Events | None
    y0: Vector
    stops: Stops
    times: Array | None
    """Those of the outputs, if steps pass over them. If not, each is a stop."""
    rows: Array | None
    """Which of the start and the stops are then outputs, unless all are."""
    controller: Controller
    max_steps: Array
    code: Array
    """The outcome of the checks on the times."""
    precision: np.dtype = eqx.field(static=True)
    """That of the inputs and the results. The work may be done in a higher one."""
    refusal: str | None = eqx.field(static=True)
    """A reason to use plain JAX."""
    by_state: Array
    """Whether this loop takes a derivative by the initial state or by a dose."""

    @property
    def has_triggers(self) -> bool:
        """Whether there are events or switches to locate."""
        return bool(self.events or self.model.switches)

    @property
    def first(self) -> Array:
        """The time at the start, as a constant."""
        return lax.stop_gradient(self.stops.start[0])

    @property
    def span(self) -> Array:
        """The time from there to the end, likewise."""
        return lax.stop_gradient(self.stops.end[-1]) - self.first

    def frozen(self) -> "IVP":
        """The same without derivatives. A scheme's leaves may also be functions."""
        arrays, skeleton = split(self)
        return skeleton.fill(lax.stop_gradient(arrays))

    def stopping_at_outputs(self) -> "IVP":
        """The same problem, in which a step ends on each of the `times`."""
        assert self.times is not None
        stops, outputs = with_outputs(self.stops, self.times)
        return dataclasses.replace(self, stops=stops, times=None, rows=outputs + 1)

    def interval(self, stop: Stops, state: "LoopState") -> Stops:
        """The interval before a stop, which a trigger starts anew."""
        return stop._replace(start=state.start) if self.has_triggers else stop

    def triggers(self, model: Model) -> Triggers:
        """The triggers, given the model as a step sees it."""
        return Triggers(model, self.events, self.first, self.span)


class Probe(NamedTuple):
    """A small change of the solution, by which steps are judged for a derivative."""

    on: Array
    change: Vector
    share: Array
    """By how much the constants of the rates are changed."""
    reference: Vector
    resting: Vector
    """Whether each component has stayed near its reference."""


class LoopState(NamedTuple):
    """Where a member is. What a solve has no use for is `None`."""

    stop: Array
    """The number of the stop that all members are heading for."""
    start: Array
    """The time that the controller counts from: the last stop, or a trigger since."""
    y: Vector
    control: PyTree[Array]
    arrived: Array
    code: Array
    steps: Array
    rejected: Array
    ended: Array | None
    """Whether an event has ended the solve."""
    held: DiscreteState | None
    watch: Watch | None
    dry: Array | None
    """For each component with a demand, whether it has run dry."""
    lowest: Array | None
    """The least value so far of each species that is followed below zero."""
    cursor: Cursor | None
    probe: Probe | None = None
    unseeded: Array | None = None
    """Whether no empty species has a derivative so far."""

    @property
    def going(self) -> Array:
        """Whether the solve has neither failed nor been ended."""
        ok = self.code == 0
        return ok if self.ended is None else ok & ~self.ended


class Plan(NamedTuple):
    """The choices in a round that come before its step."""

    step: TimeStep
    held: DiscreteState | None
    detour: Array | None


class Outcome(NamedTuple):
    """Those that come after it."""

    accepted: Array
    fired: Array | None
    """The number of a trigger, or `NONE`."""
    restarts: Array | None
    """Whether the controller counts from the end of this step."""


class Record(NamedTuple):
    """What the reverse sweep must know of one round of the loop."""

    stop: Array
    start: Array | None
    y: Vector
    """The state before the step."""
    end: Vector | None
    """That after it, unless the next round always starts from there."""
    error: Vector | None
    """The step's estimate, until the probe has seen it."""
    plan: Plan
    outcome: Outcome
    rows: tuple[Array, Array] | None
    """The range of the outputs that it gave."""
    all_arrived: Array
    going: Array
    reached: Array
    """Whether the stop counts as reached, if all have arrived."""
    unseeded: Array | None = None


def first_code(*cases: tuple[Array | bool | None, Array | Code]) -> Array:
    """The code of the first `(condition, code)` that holds, or else the last."""
    result = jnp.int32(cases[-1][1])
    for holds, code in reversed(cases[:-1]):
        if holds is not None:
            result = jnp.where(holds, jnp.int32(code), result)
    return result
