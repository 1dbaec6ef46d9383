"""Rates that stop at an empty species, though they do not vanish with it.

A Patankar solve takes only what there is, but a Rosenbrock step would go on feeding the
species downstream. So its rates get a switch. A species is dry while it holds less than
is demanded of it in a tiny `lag`, and gets less. Its demands then share what it holds
over that time. It passes on what arrives, and its derivatives too. A reaction with
several dry reactants is slowed by each of them.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from ... import _backend
from ..._types import State
from ...linear.safe import at_least, at_most, smallest_denominator, with_value
from ...linear.vectors import negligible
from ..description import Description
from ..passes.modes import always_below
from ..passes.primitives import Trait, has
from ..passes.recognition import Kind, known_as
from ..traced import Rows

# A species is still dry if it gets so much of its demand. A smaller surplus could be
# rounding, which error control would try to follow.
_ENOUGH = 1 + 1e-7
# The amount at which a species counts as empty. Its cube and inverse are in range.
_TRACE = 1e-100


@known_as(Kind.SMOOTH)
def lasting(emptier: Array, fuller: Array) -> Array:
    """A rate at a trace of its source, unless it is far greater at a larger trace."""
    most = 1 / smallest_denominator(emptier.dtype)
    return jnp.where(2 * emptier > fuller, jnp.where(emptier < most, emptier, most), 0)


@known_as(Kind.SMOOTH)
def lesser(a: Array, b: Array) -> Array:
    """The minimum, with a corner that is not located."""
    return at_most(a, b)


class Group(NamedTuple):
    """Rates, the column that each takes from, and how much. Those empty at once."""

    rows: Rows
    donors: np.ndarray
    counts: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Demands:
    """The rates that may be demands. Whether they are shows when they are evaluated."""

    description: Description
    groups: Sequence[Group]

    @functools.cached_property
    def donors(self) -> np.ndarray:
        """The columns of the stoichiometry that may run dry."""
        return np.unique(np.concatenate([group.donors for group in self.groups]))

    @property
    def components(self) -> np.ndarray:
        """Their positions in the flattened state."""
        count = math.prod(self.description.cells)
        return (self.donors[:, None] * count + np.arange(count)).ravel()

    def _table(self, state: State) -> Array:
        (whole,) = self.description.traced.packing.stack().pack(state)
        return whole.reshape(-1, *self.description.cells)

    def _state(self, table: Array) -> State:
        packing = self.description.traced.packing.stack()
        return packing.unpack((table.reshape(packing.size, *packing.grid),))

    def _added(
        self, total: Array, slots: np.ndarray, counts: np.ndarray, rates: Array
    ) -> Array:
        if (counts != 1).any():
            rates *= counts.astype(rates.dtype).reshape(-1, *[1] * (rates.ndim - 1))
        return total.at[slots].add(rates)

    def _inflow(self, t: Array, state: State, zeros: Array) -> Array:
        """What each donor gets, other than by demands, which may not be met."""
        own = self.description
        gives = sparse.coo_array(own.stoichiometry.change[:, self.donors])
        demands = np.concatenate([group.rows.numbers for group in self.groups])
        if not (kept := (gives.data > 0) & ~np.isin(gives.row, demands)).any():
            return zeros
        rates = Rows(own.traced, own.cells, gives.row[kept])(t, state)
        return self._added(zeros, gives.col[kept], gives.data[kept], rates)

    def _demanded(self, t: Array, table: Array) -> tuple[list[Array], Array, Array]:
        """The demands of each group, and their sum for each donor.

        Returns:
            Those, and that sum or the present one if it is less. A rate such as 1 / y
            is far greater in an empty species than in one that is about to be.
        """
        info, found = jnp.finfo(table.dtype), []
        trace = max(_TRACE, float(info.tiny))
        total = present = jnp.zeros_like(table[self.donors])
        for rows, donors, counts in self.groups:
            own, slots = np.unique(donors), np.searchsorted(self.donors, donors)
            emptier, fuller, now = (
                rows(t, self._state(table.at[own].set(x)))
                for x in (trace, trace / float(info.eps), table[own] + trace)
            )
            found.append(lasting(emptier, fuller))
            total = self._added(total, slots, counts, found[-1])
            present = self._added(present, slots, counts, now)
        return found, total, lesser(total, present)

    def supply(self, t: Array, state: State) -> list[Array]:
        """The amount of each of the `components`, and the demand on it."""
        table = self._table(state)
        return [table[self.donors].ravel(), self._demanded(t, table)[2].ravel()]

    def _is_steep(self) -> bool:
        """Whether a rate may have no slope where a species is dry."""
        every = _backend.equations(self.description.traced.closed.jaxpr)
        own = (_backend.equations(x.rows.blocks.closed.jaxpr) for x in self.groups)
        return any(has(eqn, Trait.STEEP) for eqn in every) or any(
            _backend.name_of(eqn) == "div" or eqn.params.get("y", 0) < 0
            for eqns in own
            for eqn in eqns
        )

    def _without_dry(self, t: Array, table: Array, dry: Array) -> list[Array]:
        """The rates with the dry species empty, and with slopes that are finite."""

        def rates(trace: Array | float) -> list[Array]:
            own = jnp.where(dry, trace, table[self.donors])
            return self.description.traced(
                t, self._state(table.at[self.donors].set(own))
            )

        def joined(near: Array, exact: Array) -> Array:
            return jnp.where((exact == 0) & (near != 0), 0, with_value(near, exact))

        if not self._is_steep():
            return rates(0)
        return jax.tree.map(joined, rates(negligible((table,))), rates(0))

    def limited(self, t: Array, state: State, lag: Array) -> list[Array]:
        """The rates, with no more taken from a dry species than it gets."""
        table = self._table(state)
        (demands, total, wanted), own = self._demanded(t, table), table[self.donors]
        supply = jnp.maximum(own, lag * self._inflow(t, state, jnp.zeros_like(own)))
        dry = always_below(supply, _ENOUGH * lag * wanted)
        least = smallest_denominator(table.dtype)
        total = jnp.where(dry, with_value(total, at_least(total, least)), 1)
        # The derivative of a quotient squares its denominator, which must be near one.
        scale = lax.stop_gradient(1 / total)
        blocks = self._without_dry(t, table, dry)
        for k, ((rows, donors, _), demand) in enumerate(zip(self.groups, demands)):
            rate, slots = rows.read(blocks), np.searchsorted(self.donors, donors)
            # The earlier groups may have slowed it already.
            for other, others, _ in self.groups[:k]:
                _, here, there = np.intersect1d(
                    rows.numbers, other.numbers, return_indices=True
                )
                if len(here):
                    slowed = dry[np.searchsorted(self.donors, others[there])]
                    demand = demand.at[here].set(
                        jnp.where(slowed, rate[here], demand[here])
                    )
            share = (demand * scale[slots]) / (total * scale)[slots]
            passed = jnp.where(dry[slots], share * own[slots] / lag, rate)
            blocks = rows.replaced(blocks, passed)
        return blocks
