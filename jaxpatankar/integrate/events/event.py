"""Events as users state them, and as the time loop takes them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._types import Args, Number, State
from ...linear.network import Rates
from ...linear.vectors import Vector
from ...model.analysis.switches import find_switches
from ...model.model import Model, Switches
from ...model.passes.recognition import Kind, known_as
from ...model.passes.tracked import Input
from ...model.program import TIME, Program
from ...model.traced import Traced
from ...systems.base import OwnEvent, call_explaining
from ...systems.inputs import as_state

# An instant lasts for the longer of these, of which the second counts in float32.
_SHARE_IN_INSTANT, _ROUNDING_UNITS_IN_INSTANT = 1e-12, 64


class Event(eqx.Module):
    """Something that happens each time that a function of the solution rises to zero.

    Args:
        when: `when(t, y, args)` returns one number. The event fires as that goes from
            negative to zero or more, smoothly or through a dose or another event.
        then: `then(t, y, args)` returns the new state, or a dict of some species.
            Without it, the event ends the solve.

    Example:
        ```python
        dose = jp.Event(
            when=lambda t, y, args: 2.0 - y["blood"],
            then=lambda t, y, args: {"gut": y["gut"] + 100},
        )
        ```
    """

    when: Callable[[Array, State, Args], Number]
    then: Callable[[Array, State, Args], State] | None = None

    def __check_init__(self) -> None:
        for name, fn in (("when", self.when), ("then", self.then)):
            if not callable(fn) and (fn is not None or name == "when"):
                raise TypeError(
                    f"`{name}` must be a function of `(t, y, args)`, but got {fn!r}. "
                    "For a fixed time, use `when=lambda t, y, args: t - time`."
                )


def checked_events(given: Event | Iterable[Event] | None) -> tuple[Event, ...]:
    """The `events` of a solve as a tuple."""
    if given is None:
        return ()
    events = tuple(given) if isinstance(given, Iterable) else (given,)
    for event in events:
        if not isinstance(event, Event):
            raise TypeError(
                f"`events` must be a list of `jp.Event`, but has {event!r}. Write "
                "`jp.Event(when=..., then=...)`."
            )
    return events


class Events(eqx.Module):
    """Some events, traced for packed states."""

    when: Program
    then: tuple[Program | None, ...]
    at_start: tuple[bool, ...] = eqx.field(static=True)
    own: tuple[bool, ...] = eqx.field(static=True)
    """Whether each is part of the model."""

    def __len__(self) -> int:
        return len(self.then)

    @property
    def timed(self) -> list[bool]:
        """Whether each `when` depends on nothing but t."""
        return [self.when.depends[k] <= {TIME} for k in range(len(self))]

    def distances(self, t: Array, y: Vector) -> Array:
        """Every `when`."""
        found = self.when(t, y)
        return jnp.stack([found[k] for k in range(len(self))])


def trace_events(
    events: Sequence[Event | OwnEvent], model: Model, args: Args, ts: Array
) -> tuple[Events, Model]:
    """Bind the events to `args`, for a solve with the outputs `ts`.

    Returns:
        Those, and the model with the switches and corners of each `when`. Steps end on
        them, so that no `when` can rise and fall back unseen by way of one.
    """
    packing = dataclasses.replace(model.packing, native=False)
    ends = ts[0], jnp.where(ts < jnp.inf, ts - ts[0], 0).max()

    def stated(event: Event | OwnEvent) -> Event:
        if isinstance(event, Event):
            return event
        return Event(
            lambda t, y, args: event.when(t, y, args, _instant(t, *ends)),
            lambda t, y, args: event.then(t, y, args, _instant(t, *ends)),
        )

    def when(t: Array, state: State) -> list[Array]:
        found = (call_explaining(stated(x).when, t, state, args) for x in events)
        return [_one_number(x, k).astype(t.dtype) for k, x in enumerate(found)]

    def trace_then(k: int, event: Event) -> Program | None:
        def then(t: Array, y: Vector, *discrete: Array) -> Rates:
            assert event.then is not None
            name = f"events[{k}].then"
            state = as_state(
                call_explaining(event.then, t, packing.unpack(y), args), name
            )
            if state is None:
                raise ValueError(
                    f"`{name}` returned None. Return the new state, or a dict of "
                    "some species; leave `then` out to end the solve."
                )
            return dict(enumerate(packing.spread(state, name, others=y)))

        return event.then and Program.trace(then, packing.abstract())

    thens = tuple(trace_then(k, stated(x)) for k, x in enumerate(events))
    at_start = tuple(isinstance(x, OwnEvent) and x.at_start for x in events)
    own = tuple(isinstance(x, OwnEvent) for x in events)
    whens = Traced.of(when, packing)
    found, _ = find_switches(whens, model.signed, Input.TIME | Input.STATE)
    switches = found and Switches.of(found, packing)
    program = Program.trace(
        lambda t, y, *discrete: dict(enumerate(whens.of_packed(t, y))),
        packing.abstract(),
    )
    model = dataclasses.replace(model, event_switches=switches)
    return Events(program, thens, at_start, own), model


def time_scale(t: Array, first: Array, span: Array) -> Array:
    """The size of the times that add up to `t` in a solve. It is never quite zero."""
    return abs(t) + (jnp.maximum(-first, 0) + jnp.finfo(t.dtype).eps * span)


@known_as(Kind.SMOOTH)
def _instant(t: Array, first: Array, span: Array) -> Array:
    """For how long the time counts as `t`, in the conditions of a model file.

    It is well over the precision to which events are located, so that all of them can
    fire within it, and an output at `t` comes before its end.
    """
    least = _ROUNDING_UNITS_IN_INSTANT * jnp.finfo(t.dtype).eps
    longest = jnp.maximum(
        _SHARE_IN_INSTANT * abs(t), least * time_scale(t, first, span)
    )
    return lax.stop_gradient(longest)


def _one_number(value: Number, k: int) -> Array:
    found = jnp.asarray(value)
    if found.dtype == bool:
        raise ValueError(
            f"`events[{k}].when` returned a truth value, but must return a number that "
            "rises through zero. For `a > b`, write `a - b`."
        )
    if found.size != 1:
        raise ValueError(
            f"`events[{k}].when` returned the shape {found.shape}, but must return one "
            "number. Reduce it with `max` or `sum`, or give several events."
        )
    return found.reshape(())
