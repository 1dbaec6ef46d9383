"""A list of reactions as plain, exact data."""

from dataclasses import dataclass
from fractions import Fraction

Amounts = dict[int, Fraction]
"""Non-zero coefficients, by the index of their species."""


@dataclass(frozen=True)
class Reaction:
    """One direction of a reaction, whose rate is `constant * prod(y ** reactants)`."""

    reactants: Amounts
    products: Amounts
    constant: float | str
    line: int

    @property
    def change(self) -> Amounts:
        """The net stoichiometry, in which catalysts cancel."""
        net = dict(self.products)
        for species, count in self.reactants.items():
            net[species] = net.get(species, Fraction(0)) - count
        return {species: count for species, count in net.items() if count}


@dataclass(frozen=True)
class Mechanism:
    """All that a reaction file says, with its species in order of appearance."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    amounts: dict[str, float]
    constants: dict[str, float]
