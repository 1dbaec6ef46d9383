"""Demands: flows that do not vanish when their source is empty.

A Patankar solve takes only what there is, but a Rosenbrock step would go on feeding the
species downstream. So its rates get a switch. A species is dry while it holds less than
is demanded of it in a tiny `lag`, and gets less. Its demands then share what it holds
over that time. It passes on what arrives, and its derivatives too.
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
from jax.extend.core import JaxprEqn
from scipy import sparse

from .. import _backend
from .._types import State
from ..linear.guards import at_least, smallest_denominator, with_value
from ..linear.network import OUTSIDE, RateKey, Rates
from ..linear.vectors import negligible
from .choice import JACOBIAN_LIMITS, MOST_UNROLLED_SPECIES
from .description import Description, NamedFlows
from .ends import as_leaves, ends_of_flows
from .jacobian import column_colours
from .locking import always_below
from .packing import Packing
from .recognition import Kind, known_as
from .sparsity import Marks, Tracker, labelled
from .traced import Traced

_ZERO_AT_ZERO = _backend.names(
    """asin asinh atan atanh cbrt erf expm1 integer_pow log1p pow sin sinh sqrt square
    tan tanh reduce_sum"""
)
_STEEP_AT_ZERO = _backend.names("cbrt log pow sqrt")
_CORNERS = _backend.names("abs clamp ge gt le lt max min sign")
# A species is still dry if it gets so much of its demand. A smaller surplus could be
# rounding, which error control would try to follow.
_ENOUGH = 1 + 1e-7


class _Vanishing(Tracker):
    """Finds the entries that go to zero as some of the inputs fall to zero."""

    def apply(self, eqn: JaxprEqn, operands: list[Marks]) -> list[Marks]:
        name, out = _backend.name_of(eqn), _backend.shaped(eqn.outvars[0])
        values = [x.value for x in operands if x.value is not None]
        compares = out.dtype == bool and [x.dtype.kind for x in values] == ["f", "f"]
        if compares and np.equal(*values).any():
            return [Marks.unknown(out.shape)]  # A guard holds all the way down.
        if name in _ZERO_AT_ZERO and eqn.params.get("y", 1) > 0:
            nonzero = operands[0].nonzero.any(eqn.params.get("axes", ()))
            results = [Marks(np.broadcast_to(nonzero, out.shape))]
        else:
            results = super().apply(eqn, operands)
        return [
            x if x.nonzero.any() else Marks.of(np.zeros(x.shape, aval.dtype))
            for x, aval in zip(results, map(_backend.shaped, eqn.outvars))
        ]


@known_as(Kind.SMOOTH)
def unless_tiny(demand: Array) -> Array:
    """Zero for a rate that is only a constant times the tiny amount that it got."""
    # The power leaves room for a constant of 1e120, or of 1e15 in float32.
    return jnp.where(demand > jnp.finfo(demand.dtype).tiny ** 0.6, demand, 0)


class _Group(NamedTuple):
    """Components that are emptied together, and the demands on them."""

    emptied: np.ndarray
    entries: dict[RateKey, np.ndarray]
    """Positions in each flattened rate."""


@dataclasses.dataclass(frozen=True, eq=False)
class Demands:
    """The flows that may be demands. Whether they are shows when they are evaluated."""

    rates: Traced
    packing: Packing
    ends: dict[RateKey, tuple[np.ndarray, np.ndarray]]
    groups: Sequence[_Group]

    @functools.cached_property
    def components(self) -> np.ndarray:
        """The positions in the flattened state of those that may run dry."""
        return np.concatenate([group.emptied for group in self.groups])

    def _flat(self, state: State) -> Array:
        return self.packing.stack().pack(state)[0].ravel()

    def _state(self, flat: Array) -> State:
        packing = self.packing.stack()
        return packing.unpack((flat.reshape(packing.size, *packing.grid),))

    def _slots(self, components: np.ndarray) -> np.ndarray:
        order = np.argsort(self.components)
        return order[np.searchsorted(self.components, components, sorter=order)]

    def _inflow(self, t: Array, state: State) -> Array:
        """What each component gets, other than by demands, which may not be met."""
        feeds = {
            key: np.isin(dst, self.components) for key, (_, dst) in self.ends.items()
        }
        for group in self.groups:
            for key, entries in group.entries.items():
                feeds[key][entries] = False
        total = jnp.zeros(len(self.components), self.packing.dtype)
        keys = [key for key, flags in feeds.items() if flags.any()]
        for key, rate in self.rates.only(keys)(t, state).items():
            slots = self._slots(self.ends[key][1][feeds[key]])
            total = total.at[slots].add(rate.ravel()[np.flatnonzero(feeds[key])])
        return total

    def _demanded(
        self, t: Array, flat: Array
    ) -> tuple[list[tuple[RateKey, np.ndarray, np.ndarray, Array]], Array]:
        """The key, entries, donors and values of the demands; and the sum for each."""
        found, tiny = [], jnp.finfo(flat.dtype).tiny
        total = jnp.zeros(len(self.components), flat.dtype)
        for emptied, entries in self.groups:
            state = self._state(flat.at[emptied].set(tiny))
            for key, rate in self.rates.only(entries)(t, state).items():
                slots = self._slots(self.ends[key][0][entries[key]])
                found.append((key, entries[key], slots, rate.ravel()[entries[key]]))
                total = total.at[slots].add(found[-1][-1])
        return found, unless_tiny(total)

    def supply(self, t: Array, state: State) -> Rates:
        """The amount of each component under the key 0, and its demand under 1."""
        flat = self._flat(state)
        return {0: flat[self.components], 1: self._demanded(t, flat)[1]}

    def _without_dry(self, t: Array, flat: Array, dry: Array) -> Rates:
        """The rates with the dry species empty, and with slopes that are finite."""

        def rates(trace: Array | float) -> Rates:
            own = jnp.where(dry, trace, flat[self.components])
            return self.rates(t, self._state(flat.at[self.components].set(own)))

        eqns = _backend.equations(self.rates.closed.jaxpr)
        if not any(_backend.name_of(eqn) in _STEEP_AT_ZERO for eqn in eqns):
            return rates(0)

        def joined(near: Array, exact: Array) -> Array:
            return jnp.where((exact == 0) & (near != 0), 0, with_value(near, exact))

        return jax.tree.map(joined, rates(negligible((flat,))), rates(0))

    def limited(self, t: Array, state: State, lag: Array) -> Rates:
        """The rates, with no more taken from a dry species than it gets."""
        flat = self._flat(state)
        (demands, total), own = self._demanded(t, flat), flat[self.components]
        supply = jnp.maximum(own, lag * self._inflow(t, state))
        dry = always_below(supply, _ENOUGH * lag * total)
        least = smallest_denominator(flat.dtype)
        total = jnp.where(dry, with_value(total, at_least(total, least)), 1)
        # The derivative of a quotient squares its denominator, which must be near one.
        scale = lax.stop_gradient(1 / total)
        rates = self._without_dry(t, flat, dry)
        for key, entries, slots, demand in demands:
            share = (demand * scale[slots]) / (total * scale)[slots]
            rate, passed = rates[key].ravel(), share * own[slots] / lag
            rate = rate.at[entries].set(jnp.where(dry[slots], passed, rate[entries]))
            rates[key] = rate.reshape(rates[key].shape)
        return rates


def _lasting(rates: Traced, packing: Packing, kept: np.ndarray) -> list[np.ndarray]:
    """The entries of each rate that may last when only some components are `kept`."""
    state = map(Marks, as_leaves(packing, kept))
    marks = _Vanishing(0).run(rates.closed, [Marks.unknown(()), *state])
    return [x.nonzero.ravel() for x in marks]


class _Corner(Exception):
    """The rates are not smooth in the state."""


class _Smooth(Tracker):
    """Tracks dependence, but only through smooth functions of the state."""

    def apply(self, eqn: JaxprEqn, operands: list[Marks]) -> list[Marks]:
        varies = any(x.depends is not None for x in operands)
        if varies and _backend.name_of(eqn) in _CORNERS:
            raise _Corner
        return super().apply(eqn, operands)


def _heedless(depends: sparse.csr_array, donors: np.ndarray) -> np.ndarray:
    """The entries that depend on the state, but not on the component they leave."""
    entry, component = depends.nonzero()
    flags = np.zeros(len(donors), bool)
    flags[entry] = True
    flags[entry[component == donors[entry]]] = False
    return flags


def _colours_in_large(
    rates: Traced, packing: Packing, donors: dict[RateKey, np.ndarray]
) -> tuple[np.ndarray | None, dict[RateKey, np.ndarray]]:
    """A colour for the components that are emptied together; and the heedless flows.

    Those that meet in a flow get different colours. That would take every flux limiter
    for a demand, so rates with corners get `None`, and have all emptied at once.
    """
    own, size = rates.only(donors), packing.size * math.prod(packing.grid)
    state = [labelled(x, size) for x in as_leaves(packing, np.arange(size))]
    colours, most = None, JACOBIAN_LIMITS.entries
    try:
        found = _Smooth(most).dependences(own.closed, state, size)
    except _Corner:
        found = Tracker(most).dependences(own.closed, state, size)
    else:
        if found:
            pattern = sparse.csr_array(sparse.vstack(found))
            counts = np.diff(pattern.indptr)
            joining = (counts > 1) & (counts <= MOST_UNROLLED_SPECIES)
            colours = column_colours(pattern[np.flatnonzero(joining)])
            colours %= MOST_UNROLLED_SPECIES
    heedless = {key: _heedless(x, donors[key]) for key, x in zip(own.keys, found or ())}
    return colours, heedless


def find_demands(
    description: Description, rates: Traced
) -> tuple[Demands | None, bool]:
    """Any flows that cannot be shown to vanish with their source, and if more hide."""
    packing = dataclasses.replace(description.packing, native=False)
    ends = ends_of_flows(description, rates.keys)
    donors = {key: src for key, (src, _) in ends.items() if (src != OUTSIDE).any()}
    if not donors:
        return None, False
    size, groups = packing.size * math.prod(packing.grid), []
    count = packing.size if isinstance(description, NamedFlows) else size
    colours, heedless = np.arange(size) // (size // count), {}
    if count > MOST_UNROLLED_SPECIES:
        colours, heedless = _colours_in_large(rates, packing, donors)
    hidden = colours is None
    colours = np.zeros(size, int) if colours is None else colours
    for colour in np.unique(colours):
        leaves = {key: (x >= 0) & (colours[x] == colour) for key, x in donors.items()}
        if not (keys := [key for key, flags in leaves.items() if flags.any()]):
            continue
        own = rates.only(keys)
        found = (
            np.flatnonzero((lasts | heedless.get(key, False)) & leaves[key])
            for key, lasts in zip(own.keys, _lasting(own, packing, colours != colour))
        )
        if entries := {key: x for key, x in zip(own.keys, found) if len(x)}:
            emptied = np.concatenate([donors[key][x] for key, x in entries.items()])
            groups.append(_Group(np.unique(emptied), entries))
    return Demands(rates, packing, ends, groups) if groups else None, hidden
