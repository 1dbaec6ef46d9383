"""How every system describes itself: rates, what they do, and the species' weights."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from .._types import State
from ..linear.matrices import from_entries
from ..linear.stoichiometry import Stoichiometry
from .mass_action import MassAction
from .packing import Packing
from .traced import Traced


class RateLaws(NamedTuple):
    """What the formulas of some reactions show, with the usual constants."""

    demands: Sequence[tuple[int, int]]
    """`(rate, species)` for each rate that may not vanish with an amount it takes."""
    reversible: Sequence[int]
    """The rates that other constants can turn negative, which then have no demand."""
    inferred: bool = False
    """Whether the reactions were found in a dy/dt, and not read from a file."""
    followed: tuple[int, ...] | None = None
    """Unless it is `None`, any amount goes below zero once its equations take it there.
    These look as if they could, and so may start there."""


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """dy/dt as a sum of non-negative rates, each times a row of the stoichiometry.

    The rates come as a list of arrays, the *blocks*. Each block ends with the axes of
    the `cells`, and the rest of it gives the next rows. The fields with defaults are
    hints, which spare an analysis or say where the cheaper of two layouts lies.
    """

    packing: Packing
    rates: Traced | MassAction
    stoichiometry: Stoichiometry
    weights: np.ndarray
    """The mass of one unit of each column of the stoichiometry."""
    spatial: bool = False
    """Whether those columns are the entries of the flattened state, a field in space.
    If not, they are the species, and the stoichiometry holds in every cell."""
    local: bool = False
    """Whether it is known that no rate joins two cells."""
    laws: RateLaws | None = None
    signed: bool = False
    """Whether each block is a term of either sign. There are then no flows."""

    @property
    def cells(self) -> tuple[int, ...]:
        """The shape of the grid over which the stoichiometry is repeated."""
        return () if self.spatial else self.packing.grid

    @property
    def reacts(self) -> bool:
        """Whether the rates are reactions, and not plain flows."""
        return self.laws is not None or isinstance(self.rates, MassAction)

    @property
    def is_mechanism(self) -> bool:
        """Whether they were read from text, and not traced from a user's function."""
        return self.reacts and not (self.laws and self.laws.inferred)

    @functools.cached_property
    def traced(self) -> Traced:
        """The rates as a jaxpr, which mass action seldom needs."""
        rates, packing = self.rates, self.packing
        if isinstance(rates, Traced):
            return rates
        packing = dataclasses.replace(packing, native=False)
        return Traced.of(lambda t, y: rates.each(packing, t, packing.pack(y)), packing)

    @functools.cached_property
    def species(self) -> np.ndarray:
        """The species to which each column belongs."""
        count = len(self.weights)
        return np.arange(count) // (count // self.packing.size)

    @functools.cached_property
    def reads(self) -> sparse.csr_array | None:
        """Like the stoichiometry, what each rate depends on; `None` if that is vast."""
        count, cells = len(self.weights), math.prod(self.cells)
        found = self.traced.dependences(np.arange(count).repeat(cells), count)
        if found is None:
            return None
        return from_entries(
            (len(self.stoichiometry), count), found.row // cells, found.col
        )

    def __add__(self, other: "Description") -> "Description":
        """The system whose dy/dt is the sum of the two.

        Unequal weights multiply, as those of species and the volumes of cells do.
        """
        if self.packing != other.packing or self.signed != other.signed:
            raise ValueError("Only descriptions of one state can be added.")
        if self.spatial != other.spatial:
            return self.flattened() + other.flattened()
        weights, first, second = self.weights, self.stoichiometry, other.stoichiometry
        if not np.array_equal(weights, other.weights):
            first, second = first.reweighted(other.weights), second.reweighted(weights)
            weights = weights * other.weights

        def rates(t: Array, state: State) -> list[Array]:
            return [*self.traced(t, state), *other.traced(t, state)]

        traced = Traced.of(rates, self.packing)
        local = self.local and other.local
        both = self.packing, traced, first + second, weights, self.spatial, local
        return Description(*both, signed=self.signed)

    def flattened(self) -> "Description":
        """The same system, with a stoichiometry that can join its cells."""
        if self.spatial:
            return self
        count = math.prod(self.cells)
        rows, weights = self.stoichiometry.in_cells(count), self.weights.repeat(count)
        return Description(self.packing, self.traced, rows, weights, spatial=True)

    def repeated(self, grid: tuple[int, ...]) -> "Description":
        """A system of one cell, in each cell of a grid."""
        if self.packing.grid or self.spatial:
            raise ValueError("Only a system of one cell can be repeated over a grid.")
        packing, rates = dataclasses.replace(self.packing, grid=grid), self.rates
        if isinstance(rates, Traced) or rates.forcing:
            mapped = rates = self.traced
            for _ in grid:
                mapped = jax.vmap(mapped, (None, -1), -1)
            rates = Traced.of(mapped, dataclasses.replace(rates.packing, grid=grid))
        return dataclasses.replace(self, packing=packing, rates=rates, local=True)
