"""Events as users state them, and as the time loop takes them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._types import Args, Number, State
from ..linear.network import Rates
from ..linear.vectors import Vector
from ..model.packing import Packing
from ..model.program import TIME, Program
from ..systems.base import OwnEvent, call_explaining
from ..systems.inputs import as_state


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

    @classmethod
    def trace(
        cls, events: Sequence[Event | OwnEvent], packing: Packing, args: Args
    ) -> "Events":
        """Bind the events to `args`."""
        packing = dataclasses.replace(packing, native=False)

        def when(t: Array, y: Vector, *held: Array) -> Rates:
            found = (
                call_explaining(x.when, t, packing.unpack(y), args) for x in events
            )
            return {k: _one_number(x, k).astype(t.dtype) for k, x in enumerate(found)}

        def trace_then(k: int, event: Event | OwnEvent) -> Program | None:
            def then(t: Array, y: Vector, *held: Array) -> Rates:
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

        thens = tuple(trace_then(k, event) for k, event in enumerate(events))
        at_start = tuple(isinstance(x, OwnEvent) and x.at_start for x in events)
        own = tuple(isinstance(x, OwnEvent) for x in events)
        return cls(Program.trace(when, packing.abstract()), thens, at_start, own)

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
