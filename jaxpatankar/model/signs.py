"""Rates that may be negative, and amounts whose equations take them below zero."""

import dataclasses
import math
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._types import State
from ..linear.matrices import from_entries
from ..linear.network import OUTSIDE, SINK, SOURCE, Pair, RateKey, Rates
from ..linear.unrolled import Stoichiometry
from ..linear.vectors import accumulate
from .choice import JACOBIAN_LIMITS
from .analysis.demands import find_demands
from .description import FlowList, FlowMatrix, NamedFlows, RateLaws
from .ends import as_leaves, ends_of_flows
from .passes.recognition import Kind, known_as
from .passes.dependence import Tracker, labelled
from .traced import Traced

OfFlows = TypeVar("OfFlows", NamedFlows, FlowMatrix, FlowList)
Ends = dict[RateKey, tuple[np.ndarray, np.ndarray]]


@known_as(Kind.SMOOTH)
def both_ways(rate: Array) -> tuple[Array, Array]:
    """The flows forwards and backwards. Their difference is as smooth as the rate."""
    return jnp.where(rate < 0, 0, rate), jnp.where(rate < 0, -rate, 0)


def with_reverse_rows(laws: RateLaws) -> RateLaws:
    """The same reactions, with a further row for the reverse of each `reversible`."""
    if not laws.reversible:
        return laws
    rows = np.array(laws.reversible)

    def rates(t: Array, y: State) -> Rates:
        found = laws.rates(t, y)[0]
        forward, backward = both_ways(found[rows])
        return {0: jnp.concatenate([found.at[rows].set(forward), backward])}

    reverse = [
        Stoichiometry(
            tuple((dst, src, mass) for src, dst, mass in x.flows),
            tuple((species, -count) for species, count in x.change),
        )
        for x in map(laws.stoichiometry.__getitem__, laws.reversible)
    ]
    every = [*laws.stoichiometry, *reverse]
    return laws._replace(rates=rates, stoichiometry=every, reversible=())


def followed(description: OfFlows) -> OfFlows:
    """The same equations, with a sign for each species that they may take below zero.

    Those are the sources of demands, and all that get a flow which depends on one.
    """
    packing = description.packing
    rates = Traced.of(description.rates, packing)
    if (demands := find_demands(description, rates)[0]) is None:
        return description
    ends, cells = ends_of_flows(description, rates.keys), math.prod(packing.grid)
    reads = _reads(description, rates, ends)
    dst = np.concatenate([x for _, x in ends.values()]) // cells
    enters = from_entries(reads.shape, np.flatnonzero(dst >= 0), dst[dst >= 0])
    first = np.unique(demands.components // cells)
    far = dijkstra(reads.T @ enters, indices=first, unweighted=True, min_only=True)
    below = np.isfinite(far)
    loose = (reads @ below > 0) | ((dst >= 0) & below[dst])
    loose = np.split(loose, np.cumsum([len(x) for x, _ in ends.values()])[:-1])
    species = tuple(np.flatnonzero(below).tolist())
    signed = tuple(sorted({*packing.signed, *species}))
    packing = dataclasses.replace(packing, signed=signed, followed=species)
    flags = {key: x for key, x in zip(ends, loose) if x.any()}

    def apart(t: Array, y: State) -> Rates:
        if isinstance(description, NamedFlows):
            return _pairs_apart(rates(t, y), flags)
        return _entries_apart(rates(t, y), flags, ends, packing.size * cells)

    return description._replace(packing=packing, rates=apart)


def _reads(description: OfFlows, rates: Traced, ends: Ends) -> sparse.csr_array:
    """For the entries of all rates, the species that each leaves or depends on."""
    packing = description.packing
    size, cells = packing.size, math.prod(packing.grid)
    labels = as_leaves(packing, np.arange(size).repeat(cells))
    state = [labelled(x, size) for x in labels]
    found = Tracker(JACOBIAN_LIMITS.entries).dependences(rates.closed, state, size)
    if found is None:
        raise ValueError(
            "The rates have too many dependences to tell which species may go below "
            "zero. Use `when_empty='stop'`, or make each rate depend on fewer species."
        )
    src = np.concatenate([x for x, _ in ends.values()]) // cells
    leaves = from_entries((len(src), size), np.flatnonzero(src >= 0), src[src >= 0])
    return sparse.csr_array(sparse.vstack(found) + leaves)


def _pairs_apart(rates: Rates, loose: dict[RateKey, np.ndarray]) -> Rates:
    """The rates, with the `loose` ones summed into a source and a sink for each end."""
    terms = [(key, rate) for key, rate in rates.items() if key not in loose]
    changes = []
    for key in loose:
        src, dst = cast(Pair, key)
        changes += [(src, -rates[key]), (dst, rates[key])]
    for species, change in accumulate(x for x in changes if x[0] != OUTSIDE).items():
        terms += zip([(OUTSIDE, species), (species, OUTSIDE)], both_ways(change))
    return accumulate(terms)


def _entries_apart(
    rates: Rates, loose: dict[RateKey, np.ndarray], ends: Ends, size: int
) -> Rates:
    """Likewise for some entries of a matrix or a list of flows."""
    change = jnp.zeros(size, next(iter(rates.values())).dtype)
    for key, flags in loose.items():
        for sign, end in zip((-1, 1), ends[key]):
            if len(entries := np.flatnonzero(flags & (end >= 0))):
                change = change.at[end[entries]].add(sign * rates[key].ravel()[entries])
        rates[key] = jnp.where(flags.reshape(rates[key].shape), 0, rates[key])
    return accumulate([*rates.items(), *zip((SOURCE, SINK), both_ways(change))])
