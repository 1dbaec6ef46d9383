"""What the time loop is given, and what it carries from step to step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._cache.digest import NO_CONTENT
from ..._jit.traces import Traces
from ..._pytrees import split
from ...linear.vectors import Vector
from ...model.model import Model
from ...model.traced import DiscreteState
from ...schemes.base import Scheme
from ..control.base import Controller
from ..control.pi import AdaptiveSteps
from ..events.event import Events
from ..events.locate import Triggers, Watch
from .stops import Stops, rounding, with_outputs

Operands = ParamSpec("Operands")
T = TypeVar("T")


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
    why_plain: str | None = eqx.field(static=True)
    """A reason to use plain JAX."""
    by_state: Array
    """Whether this loop takes a derivative by the initial state or by a dose."""
    traces: Traces | None = eqx.field(
        static=True, default_factory=Traces, metadata=NO_CONTENT
    )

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

    @property
    def adaptive(self) -> AdaptiveSteps:
        """The controller, where steps are known to adapt."""
        assert isinstance(self.controller, AdaptiveSteps)
        return self.controller

    def for_pass(self, strictness: Array | None) -> "IVP":
        """The same with the tolerances of one pass, if there can be several."""
        if strictness is None:
            return self
        tolerances = self.adaptive.tolerances.for_pass(strictness)
        controller = dataclasses.replace(self.adaptive, tolerances=tolerances)
        return dataclasses.replace(self, controller=controller)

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


def traced_once(
    fn: Callable[Concatenate[IVP, Operands], T],
) -> Callable[Concatenate[IVP, Operands], T]:
    """Let the loops of a solve and of its derivative share the jaxpr of `fn`."""

    @functools.wraps(fn)
    def call(ivp: IVP, *operands: Operands.args, **_: Operands.kwargs) -> T:
        assert ivp.traces is not None
        return ivp.traces.call(fn, dataclasses.replace(ivp, traces=None), *operands)

    return call


class Cursor(NamedTuple):
    """How far a member has got with the outputs between its steps."""

    row: Array
    time: Array
    """That of the row."""
    own_steps_until: Array
    """Each output before this time gets a step of its own."""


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
    discrete: DiscreteState | None
    watch: Watch | None
    dry: Array | None
    """For each component with a demand, whether it has run dry."""
    lowest: Array | None
    """The least value so far of each species that is followed below zero."""
    cursor: Cursor | None

    @property
    def going(self) -> Array:
        """Whether the solve has neither failed nor been ended."""
        ok = self.code == 0
        return ok if self.ended is None else ok & ~self.ended

    @property
    def active(self) -> Array:
        """Whether it has further steps to take before the stop."""
        return ~self.arrived & self.going

    def has_reached(self, stop: Stops, precision: np.dtype) -> Array:
        """Whether a member that takes no more steps towards a stop has got there."""
        ok = self.code == 0
        if self.ended is None:
            return ok
        latest = self.start + 2 * rounding(self.start, precision)
        return ok & (~self.ended | (stop.end <= latest))
