"""The events of a model file, as functions of the state."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import Args, State
from ..mechanisms.formulas.conditions import Condition
from ..mechanisms.formulas.formula import Formula, call, names_in
from ..mechanisms.mechanism import Reset
from ..model.mass_action import Constant
from ..model.packing import Packing, is_named
from ..model.passes.recognition import Kind, known_as
from .base import OwnEvent
from .given import constants
from .kinetics import Kinetics


def as_event(kinetics: Kinetics, reset: Reset) -> OwnEvent:
    """The event that a reset of this mechanism stands for."""
    mechanism = kinetics.mechanism

    def at(
        wanted: Callable[[Condition], list[Formula]],
        t: Array,
        y: State,
        args: Args,
        instant: Array,
    ) -> list[Constant]:
        """The values of some formulas, which are made with the condition."""
        packing = Packing.of(y)
        given, order = constants(mechanism, args, packing.grid), kinetics.order(packing)

        def values(formulas: list[Formula], t: Array) -> list[Constant]:
            found = kinetics.evaluation(formulas, given, order, packing.dtype)
            return found.each(packing.dtype, t, packing.pack(y))

        condition = Condition(mechanism, reset.condition, given.keys())
        formulas, margins = wanted(condition), condition.margins
        if rises := [name for name in names_in(*formulas) if name in margins]:
            own = functools.partial(values, [margins[name] for name in rises])
            slopes = jax.jvp(own, (t,), (jnp.ones_like(t),))[1]
            given |= {name: _rise(x, instant) for name, x in zip(rises, slopes)}
        return values(formulas, t)

    def when(t: Array, y: State, args: Args, instant: Array) -> Constant:
        return at(lambda condition: [condition.distance], t, y, args, instant)[0]

    def new_values(condition: Condition) -> list[Formula]:
        found = map(condition.with_instants, reset.values.values())
        holds = call("less_equal", 0.0, condition.distance)
        return [
            call("piecewise", x, holds, name) if reset.lapses else x
            for name, x in zip(reset.values, found)
        ]

    def then(t: Array, y: State, args: Args, instant: Array) -> State:
        names = list(reset.values)
        keys = names if is_named(y) else map(mechanism.species.index, names)
        return dict(zip(keys, at(new_values, t, y, args, instant)))

    return OwnEvent(when, then, reset.at_start)


@known_as(Kind.SMOOTH)
def _rise(slope: Array, duration: Array) -> Array:
    """By how much a value rises in so short a time, or zero if it does not."""
    slope = lax.stop_gradient(slope)
    return jnp.where((slope > 0) & (slope < jnp.inf), slope * duration, 0)
