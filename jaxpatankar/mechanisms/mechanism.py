"""A model as plain data, which every reader gives."""

import functools
import graphlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from .formulas.formula import (
    TIME,
    Call,
    Formula,
    call,
    names_in,
    parts,
    product,
    require_shallow,
)

Amounts = dict[int, Fraction]
"""Non-zero coefficients, by the index of their species."""


@dataclass(frozen=True)
class Reaction:
    """One direction of a reaction, whose rate is `constant * prod(y ** reactants)`.

    If it is not `mass_action`, the constant is its whole rate, which may be negative.
    """

    reactants: Amounts
    products: Amounts
    constant: Formula
    line: int
    mass_action: bool = True

    @property
    def change(self) -> Amounts:
        """The net stoichiometry, in which catalysts cancel."""
        net = dict(self.products)
        for species, count in self.reactants.items():
            net[species] = net.get(species, Fraction(0)) - count
        return {species: count for species, count in net.items() if count}

    def rate(self, species: tuple[str, ...]) -> Formula:
        """The whole rate, given the names of the species."""
        orders = self.reactants.items() if self.mass_action else ()
        powers = (
            species[i] if n == 1 else call("power", species[i], float(n))
            for i, n in orders
        )
        return product(self.constant, *powers)


class Reset(NamedTuple):
    """An event, which gives some species new values as a condition turns true."""

    condition: Formula
    values: dict[str, Formula]
    at_start: bool
    """Whether it also fires if the condition holds from the start."""
    lapses: bool = False
    """Whether it does nothing if others that fire first make the condition false."""


@dataclass(frozen=True)
class Mechanism:
    """All that a model file says. Its species are the components of the state.

    Raises:
        ValueError: If formulas name each other in a circle, or too deeply.
    """

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    amounts: dict[str, float]
    constants: dict[str, float]
    formulas: dict[str, Formula] = field(default_factory=dict)
    """These hold at all times."""
    initial: dict[str, Formula] = field(default_factory=dict)
    """These hold at t = 0, and so give further amounts and constants."""
    resets: tuple[Reset, ...] = ()
    results: tuple[str, ...] | None = None
    """The names that a table shows by default, if those are not the species."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Further names by which users may know some constants."""
    replaceable: frozenset[str] = frozenset()
    """Formulas in whose place users may put a constant, even if they use the state."""
    start: float = 0.0
    """The time at which the file says that a run starts."""
    parameters: frozenset[str] = frozenset()
    """The components of the state that are no amounts, such as a voltage."""

    def __post_init__(self) -> None:
        for definitions in (self.formulas, self.formulas | self.initial):
            depths: dict[str, int] = {}
            for name in _in_order(definitions):
                x = definitions[name]
                inner = max((depths.get(k, 0) for k in names_in(x)), default=0)
                depths[name] = 1 + inner + (x.depth if isinstance(x, Call) else 0)
                require_shallow(depths[name])

    @functools.cached_property
    def varying(self) -> dict[str, bool]:
        """The names whose values change, and whether each depends on the state."""
        found = dict.fromkeys(self.species, True)
        for name in _in_order(self.formulas):
            used = list(parts(self.formulas[name]))
            if flags := [found.get(x) for x in used if x is TIME or x in found]:  # pyright: ignore[reportArgumentType]
                found[name] = any(flags)
        return found

    @functools.cached_property
    def derived(self) -> list[str]:
        """The constants that get their values from `initial`."""
        others = {*self.species, *self.formulas}
        return [name for name in self.initial if name not in others]

    @functools.cached_property
    def settable(self) -> tuple[str, ...]:
        """The names that users may give a value, whether they have one or not."""
        used = names_in(
            *(reaction.constant for reaction in self.reactions),
            *self.formulas.values(),
            *self.initial.values(),
            *(
                x
                for reset in self.resets
                for x in (reset.condition, *reset.values.values())
            ),
        )
        every = dict.fromkeys([*used, *self.constants, *self.derived, *self.formulas])
        return tuple(
            x for x in every if x in self.replaceable or not self.varying.get(x)
        )

    @functools.cached_property
    def is_mass_action(self) -> bool:
        """Whether it is only reactions whose constants do not change."""

        def is_plain(x: Reaction) -> bool:
            only_gives = min(x.products.values(), default=0) >= 0
            return x.mass_action and only_gives and not self.varies(x.constant)

        return bool(self.reactions) and all(map(is_plain, self.reactions))

    def varies(self, formula: Formula) -> bool:
        """Whether a formula depends on the time or the state."""
        return any(x is TIME or x in self.varying for x in parts(formula))


def _in_order(definitions: Mapping[str, Formula]) -> list[str]:
    """The names, each after those that its formula uses."""
    uses = {
        name: [x for x in names_in(formula) if x in definitions]
        for name, formula in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " uses ".join(map(repr, error.args[1][::-1][:6]))
        raise ValueError(
            f"the formulas go round in a circle: {circle}. Solve for one of them."
        ) from None
