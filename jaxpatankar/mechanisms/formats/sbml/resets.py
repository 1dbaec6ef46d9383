"""Events of a model file, in the terms of a time loop that fires one at a time."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ...formulas.formula import Formula, names_in
from ...mechanism import Mechanism, Reset


class Manners(NamedTuple):
    """What an event does if others fire at the same time, and before it."""

    keeps_values: bool
    """Whether its values are those from before the others."""
    persists: bool
    """Whether it fires although they have made its condition false again."""


def with_manners(mechanism: Mechanism, manners: Sequence[Manners]) -> Mechanism:
    """Give each reset its manners, where another could get in its way.

    A value is kept in a further component, which a reset before all others sets.
    """
    writers = Counter(name for reset in mechanism.resets for name in reset.values)

    @functools.cache
    def reads(name: str) -> frozenset[str]:
        used = names_in(mechanism.formulas.get(name, 0.0))
        return frozenset([name]).union(*map(reads, used))

    def is_disturbed(formula: Formula, own: Reset) -> bool:
        names = frozenset().union(*map(reads, names_in(formula)))
        return any(writers[name] > (name in own.values) for name in names)

    keeping, resets = [], []
    for k, (reset, (keeps, persists)) in enumerate(zip(mechanism.resets, manners)):
        values, kept = dict(reset.values), {}
        for name, value in reset.values.items():
            if keeps and is_disturbed(value, reset):
                values[name] = store = f"({name} of event {k + 1})"
                kept[store] = value
        lapses = not persists and is_disturbed(reset.condition, reset)
        keeping += [reset._replace(values=kept)] if kept else []
        resets.append(reset._replace(values=values, lapses=lapses))
    species = (*mechanism.species, *(name for x in keeping for name in x.values))
    return dataclasses.replace(mechanism, species=species, resets=(*keeping, *resets))
