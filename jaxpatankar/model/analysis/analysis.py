"""The one analysis of a description. The time loop sees nothing but its results."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Steps
from ..description import Description
from ..mass_action import MassAction
from ..passes.tracked import Input
from ..signs import with_reverse
from ..traced import Traced
from .demands import find_demands
from .depletion import Demands
from .regrowth import Regrowth, find_regrowth
from .switches import Switching, find_switches


@dataclasses.dataclass(frozen=True)
class Facts:
    """What a step must know of its model, apart from the rates."""

    adaptive: bool = False
    """Whether its steps are under error control."""
    either_way: bool = False
    """Whether a negative rate runs its reaction backwards, and is no fault."""
    follows: bool = False
    """Whether an amount may be released below zero, as in `schemes.following`."""
    cannot_follow: bool = False
    """Whether it should be, and the scheme has to fail instead."""
    may_start_below: tuple[int, ...] = ()
    """The amounts for which `y0` may be negative, although they are not signed."""
    may_hide_demands: bool = False
    regrowth: Regrowth | None = None
    unwatched: str | None = None
    """A place in the rates with comparisons that are not among the switches."""


class Analysis(NamedTuple):
    """A description as it is to be stepped, and what was found in it."""

    description: Description
    """Its rates take a `DiscreteState` if there are switches."""
    facts: Facts
    demands: Demands | None = None
    switching: Switching | None = None


def analyse(
    description: Description, linearised: bool, steps: Steps | None
) -> Analysis:
    """For a scheme that is `linearised` or not. Without `steps`, no loop runs it."""
    adaptive, laws = steps == "adaptive", description.laws
    should_follow = laws is not None and laws.followed is not None
    if follows := should_follow and linearised:
        description = _with_all_followed(description)
    # Error control shows where a Rosenbrock step runs a reaction backwards too far.
    either_way = laws is not None and linearised and (adaptive or follows)
    if laws is not None and not either_way:
        description = with_reverse(description, np.array(laws.reversible, int))
    starts = (laws and follows and laws.followed) or ()
    facts = Facts(adaptive, either_way, follows, should_follow and not follows, starts)
    if steps is None:
        return Analysis(description, facts)
    rates, demands, may_hide = description.rates, None, laws is not None
    if not isinstance(rates, MassAction):
        demands, may_hide = find_demands(description)
        # A Patankar solve limits a flow, but not all that a reaction does.
        if demands and (linearised or laws is not None):
            rates = Traced.of(demands.limited, rates.packing, ())
    kinks = Input.TIME if adaptive else Input.NONE
    rates, switching, unwatched = _with_switches(
        rates, description.signed, kinks, either_way
    )
    return Analysis(
        dataclasses.replace(description, rates=rates),
        dataclasses.replace(
            facts,
            may_hide_demands=linearised and may_hide and not follows,
            regrowth=find_regrowth(description),
            unwatched=unwatched,
        ),
        demands,
        switching,
    )


def _with_all_followed(description: Description) -> Description:
    packing = description.packing
    amounts = np.setdiff1d(np.arange(packing.size), packing.signed)
    packing = dataclasses.replace(packing, followed=tuple(amounts.tolist()))
    return dataclasses.replace(description, packing=packing)


def _with_switches(
    rates: Traced | MassAction, signed: bool, kinks: Input, either_way: bool
) -> tuple[Traced | MassAction, Switching | None, str | None]:
    """The rates as they take modes, and the results of `find_switches`."""
    traced = rates.forcing if isinstance(rates, MassAction) else rates
    found, unwatched = (
        find_switches(traced, signed, kinks, either_way) if traced else (None, None)
    )
    if found and isinstance(rates, MassAction):
        return rates._replace(forcing=found.rates), found, unwatched
    return found.rates if found else rates, found, unwatched


def with_demands_limited(description: Description, lag: Array) -> Description:
    """For steps outside the time loop, where only error control finds a dry species."""
    rates = description.rates
    if isinstance(rates, MassAction) or not (demands := find_demands(description)[0]):
        return description
    limited = Traced.of(functools.partial(demands.limited, lag=lag), rates.packing)
    return dataclasses.replace(description, rates=limited)
