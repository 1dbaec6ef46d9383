"""The events of a model file, as functions of the state."""

from jax import Array

from .._types import Args, State
from ..mechanisms.formula import Formula
from ..mechanisms.mechanism import Reset
from ..mechanisms.resets import distance
from ..model.description import Constant
from ..model.packing import Packing, is_named
from .base import OwnEvent
from .given import constants
from .kinetics import Kinetics


def as_event(kinetics: Kinetics, reset: Reset) -> OwnEvent:
    """The event that a reset of this mechanism stands for."""
    mechanism = kinetics.mechanism

    def at(formulas: list[Formula], t: Array, y: State, args: Args) -> list[Constant]:
        packing = Packing.of(y)
        given, order = constants(mechanism, args, packing.grid), kinetics.order(packing)
        found = kinetics.evaluation(formulas, given, order, packing.dtype)
        return found.each(packing.dtype, t, packing.pack(y))

    def when(t: Array, y: State, args: Args) -> Constant:
        return at([distance(mechanism, reset.condition)], t, y, args)[0]

    def then(t: Array, y: State, args: Args) -> State:
        names = list(reset.values)
        keys = names if is_named(y) else map(mechanism.species.index, names)
        return dict(zip(keys, at(list(reset.values.values()), t, y, args)))

    return OwnEvent(when, then, reset.at_start)
