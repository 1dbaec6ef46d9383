"""Demands: flows that do not vanish when their source is empty.

A Patankar solve takes only what there is, but a Rosenbrock step would go on feeding the
species downstream. So its rates get a switch. A species is dry while it holds less than
is demanded of it in a tiny `lag`, and gets less. Its demands then share what it holds
over that time. It passes on what arrives, and its derivatives too. A reaction with
several dry reactants is slowed by each of them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from scipy import sparse

from ... import _backend
from ..._types import State
from ...linear.guards import at_least, at_most, smallest_denominator, with_value
from ...linear.matrices import from_entries
from ...linear.network import RateKey, Rates
from ...linear.vectors import negligible
from ..choice import JACOBIAN_LIMITS, MOST_UNROLLED_SPECIES
from ..description import Description, NamedFlows, RateLaws
from ..ends import as_leaves, changes_by, ends_of_flows
from ..jacobian import column_colours
from ..passes.modes import always_below
from ..packing import Packing
from ..passes.recognition import Kind, known_as
from ..passes.dependence import Marks, Tracker, labelled
from ..traced import Traced

_ZERO_AT_ZERO = _backend.names(
    """asin asinh atan atanh cbrt erf expm1 integer_pow log1p pow sin sinh sqrt square
    tan tanh reduce_sum"""
)
_STEEP_AT_ZERO = _backend.names("cbrt log pow rsqrt sqrt")
_CORNERS = _backend.names("abs clamp ge gt le lt max min sign")
# A species is still dry if it gets so much of its demand. A smaller surplus could be
# rounding, which error control would try to follow.
_ENOUGH = 1 + 1e-7
# The amount at which a species counts as empty. Its cube and inverse are in range.
_TRACE = 1e-100


class _Vanishing(Tracker):
    """Finds the entries that go to zero as some of the inputs fall to zero."""

    def apply(self, eqn: JaxprEqn, operands: list[Marks]) -> list[Marks]:
        name, out = _backend.name_of(eqn), _backend.shaped(eqn.outvars[0])
        values = [x.value for x in operands if x.value is not None]
        compares = out.dtype == bool and [x.dtype.kind for x in values] == ["f", "f"]
        if compares and np.equal(*values).any():
            return [Marks.unknown(out.shape)]  # A guard holds all the way down.
        power = operands[1].value if name == "pow" else eqn.params.get("y", 1)
        if name in _ZERO_AT_ZERO and power is not None and np.all(power > 0):
            nonzero = operands[0].nonzero.any(eqn.params.get("axes", ()))
            results = [Marks(np.broadcast_to(nonzero, out.shape))]
        else:
            results = super().apply(eqn, operands)
        return [
            x if x.nonzero.any() else Marks.of(np.zeros(x.shape, aval.dtype))
            for x, aval in zip(results, map(_backend.shaped, eqn.outvars))
        ]


@known_as(Kind.SMOOTH)
def lasting(emptier: Array, fuller: Array) -> Array:
    """A rate at a trace of its source, unless it is far greater at a larger trace."""
    most = 1 / smallest_denominator(emptier.dtype)
    return jnp.where(2 * emptier > fuller, jnp.where(emptier < most, emptier, most), 0)


@known_as(Kind.SMOOTH)
def lesser(a: Array, b: Array) -> Array:
    """The minimum, with a corner that is not located."""
    return at_most(a, b)


class _Takings(NamedTuple):
    """Entries of a flattened rate, the component that each takes from, and how much."""

    entries: np.ndarray
    donors: np.ndarray
    counts: np.ndarray


_Group = dict[RateKey, _Takings]
"""The demands on components that are emptied together."""


def _donors(group: _Group) -> np.ndarray:
    return np.unique(np.concatenate([x.donors for x in group.values()]))


@dataclasses.dataclass(frozen=True, eq=False)
class Demands:
    """The flows that may be demands. Whether they are shows when they are evaluated."""

    rates: Traced
    packing: Packing
    changes: dict[RateKey, sparse.csr_array]
    groups: Sequence[_Group]

    @functools.cached_property
    def components(self) -> np.ndarray:
        """The positions in the flattened state of those that may run dry."""
        return np.concatenate(list(map(_donors, self.groups)))

    @functools.cached_property
    def _shared(self) -> bool:
        """Whether some rate is a demand on several components."""
        rows = (
            self.changes[key][x.entries] for g in self.groups for key, x in g.items()
        )
        return any(((x < 0).sum(1) > 1).any() for x in rows)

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
        feeds = {}
        for key, change in self.changes.items():
            own = sparse.coo_array(change[:, self.components])
            demands = [k for x in self.groups if key in x for k in x[key].entries]
            if (kept := (own.data > 0) & ~np.isin(own.row, demands)).any():
                feeds[key] = own.row[kept], own.col[kept], own.data[kept]
        total = jnp.zeros(len(self.components), self.packing.dtype)
        for key, rate in self.rates.only(feeds)(t, state).items():
            entries, slots, counts = feeds[key]
            total = total.at[slots].add(_times(counts, rate.ravel()[entries]))
        return total

    def _evaluated(self, t: Array, flat: Array, group: _Group) -> Rates:
        rates = self.rates.only(group)(t, self._state(flat))
        return {key: x.ravel()[group[key].entries] for key, x in rates.items()}

    def _total(self, demands: Sequence[Rates]) -> Array:
        """What the demands of every group take from each component."""
        total = jnp.zeros(len(self.components), self.packing.dtype)
        for group, own in zip(self.groups, demands):
            for key, (_, donors, counts) in group.items():
                total = total.at[self._slots(donors)].add(_times(counts, own[key]))
        return total

    def _demanded(self, t: Array, flat: Array) -> tuple[list[Rates], Array, Array]:
        """The demands of each group, and their sum for each component.

        Returns:
            Those, and that sum or the present one if it is less. A rate such as 1 / y
            is far greater in an empty species than in one that is about to be.
        """
        info, found, present = jnp.finfo(flat.dtype), [], []
        trace = max(_TRACE, float(info.tiny))
        for group in self.groups:
            donors = _donors(group)
            amounts = trace, trace / float(info.eps), flat[donors] + trace
            emptier, fuller, now = (
                self._evaluated(t, flat.at[donors].set(x), group) for x in amounts
            )
            found.append({key: lasting(emptier[key], fuller[key]) for key in group})
            present.append(now)
        total = self._total(found)
        return found, total, lesser(total, self._total(present))

    def supply(self, t: Array, state: State) -> Rates:
        """The amount of each component under the key 0, and its demand under 1."""
        flat = self._flat(state)
        return {0: flat[self.components], 1: self._demanded(t, flat)[2]}

    def _without_dry(self, t: Array, flat: Array, dry: Array) -> Rates:
        """The rates with the dry species empty, and with slopes that are finite."""

        def rates(trace: Array | float) -> Rates:
            own = jnp.where(dry, trace, flat[self.components])
            return self.rates(t, self._state(flat.at[self.components].set(own)))

        own = self.rates.only({key for group in self.groups for key in group})
        if not (_any(_is_steep, self.rates) or _any(_divides, own)):
            return rates(0)

        def joined(near: Array, exact: Array) -> Array:
            return jnp.where((exact == 0) & (near != 0), 0, with_value(near, exact))

        return jax.tree.map(joined, rates(negligible((flat,))), rates(0))

    def limited(self, t: Array, state: State, lag: Array) -> Rates:
        """The rates, with no more taken from a dry species than it gets."""
        flat = self._flat(state)
        (demands, total, wanted), own = self._demanded(t, flat), flat[self.components]
        supply = jnp.maximum(own, lag * self._inflow(t, state))
        dry = always_below(supply, _ENOUGH * lag * wanted)
        least = smallest_denominator(flat.dtype)
        total = jnp.where(dry, with_value(total, at_least(total, least)), 1)
        # The derivative of a quotient squares its denominator, which must be near one.
        scale = lax.stop_gradient(1 / total)
        rates, slowed = self._without_dry(t, flat, dry), {}
        for group, found in zip(self.groups, demands):
            for key, (entries, donors, _) in group.items():
                rate, slots = rates[key].ravel(), self._slots(donors)
                demand, before = found[key], slowed.get(key)
                if before is not None:
                    demand = jnp.where(before[entries], rate[entries], demand)
                share = (demand * scale[slots]) / (total * scale)[slots]
                passed = jnp.where(dry[slots], share * own[slots] / lag, rate[entries])
                rates[key] = rate.at[entries].set(passed).reshape(rates[key].shape)
                if self._shared:
                    before = jnp.zeros(rate.shape, bool) if before is None else before
                    slowed[key] = before.at[entries].set(before[entries] | dry[slots])
        return rates


def _times(counts: np.ndarray, rates: Array) -> Array:
    return rates if (counts == 1).all() else rates * counts.astype(rates.dtype)


def _any(holds: Callable[[JaxprEqn], bool], rates: Traced) -> bool:
    return any(map(holds, _backend.equations(rates.closed.jaxpr)))


def _is_steep(eqn: JaxprEqn) -> bool:
    return _backend.name_of(eqn) in _STEEP_AT_ZERO


def _divides(eqn: JaxprEqn) -> bool:
    return _backend.name_of(eqn) == "div" or eqn.params.get("y", 0) < 0


def _may_last(rates: Traced, packing: Packing, kept: np.ndarray) -> list[np.ndarray]:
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


def _groups_of_flows(
    description: Description, rates: Traced, packing: Packing
) -> tuple[list[_Group], bool]:
    ends = ends_of_flows(description, rates.keys)
    donors = {key: src for key, (src, _) in ends.items() if (src >= 0).any()}
    if not donors:
        return [], False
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
        own, group = rates.only(keys), {}
        for key, lasts in zip(own.keys, _may_last(own, packing, colours != colour)):
            entries = np.flatnonzero((lasts | heedless.get(key, False)) & leaves[key])
            if len(entries):
                ones = np.ones(len(entries))
                group[key] = _Takings(entries, donors[key][entries], ones)
        groups += [group] if group else []
    return groups, hidden


def _groups_of_reactions(
    laws: RateLaws, rates: Traced, packing: Packing
) -> list[_Group]:
    """Species that meet in a demand are emptied apart."""
    if not laws.demands:
        return []
    (rows, species), size = np.transpose(laws.demands), packing.size
    counts = np.array([-dict(laws.stoichiometry[k].change)[i] for k, i in laws.demands])
    cells = math.prod(packing.grid)
    labels = np.arange(size).repeat(cells).reshape(size, *packing.grid)
    found = Tracker(JACOBIAN_LIMITS.entries).dependences(
        rates.closed, [labelled(labels, size)], size
    )
    colours = np.arange(size)
    if found is not None:
        takes = from_entries((len(laws.stoichiometry), size), rows, species)
        meet = sparse.csr_array(found[0][::cells] + takes)[np.unique(rows)]
        colours = column_colours(meet)

    def in_cells(numbers: np.ndarray) -> np.ndarray:
        return (numbers[:, None] * cells + np.arange(cells)).ravel()

    chosen = (colours[species] == colour for colour in np.unique(colours[species]))
    return [
        {0: _Takings(in_cells(rows[x]), in_cells(species[x]), counts[x].repeat(cells))}
        for x in chosen
    ]


def find_demands(
    description: Description, rates: Traced
) -> tuple[Demands | None, bool]:
    """Any flows that cannot be shown to vanish with their source, and if more hide."""
    packing = dataclasses.replace(description.packing, native=False)
    if isinstance(description, RateLaws):
        # Those are all with the file's constants, but others may bring more.
        groups, hidden = _groups_of_reactions(description, rates, packing), True
    else:
        groups, hidden = _groups_of_flows(description, rates, packing)
    if not groups:
        return None, hidden
    return Demands(rates, packing, changes_by(description, rates.keys), groups), hidden
