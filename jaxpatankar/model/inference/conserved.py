"""The conserved sums of a stoichiometry that is large, or is known only to rounding.

Transport fixes the ratios of the weights within a field. So each such set of components
first counts as one, and the sums are then those of a small network.
"""

import dataclasses
import functools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy
from scipy import sparse

from ...linear.matrices import from_entries
from ...mechanisms import invariants
from ...mechanisms.mechanism import Amounts
from ...mechanisms.pools import MAX_SPREAD, pools_of
from .matching import pattern_keys
from .sums import Sums

# With more sets than this, only the sum over all of them is tried.
_MOST_SETS = 500
# A weight is first tried as a fraction with such a denominator, if it is so near one.
_LARGEST_DENOMINATOR, _NEAR = 1000, 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Conserved:
    """Of a change for each rate, in which a net within `rounding` counts as none."""

    change: sparse.csr_array
    signed: np.ndarray
    """Flags for the components that are in no sum."""
    rounding: float

    @functools.cached_property
    def _amounts(self) -> sparse.csr_array:
        found = sparse.csr_array(self.change.multiply(~self.signed))
        found.eliminate_zeros()
        return found

    @functools.cached_property
    def sets(self) -> tuple[np.ndarray, np.ndarray]:
        """The set of each component, and its weight within that."""
        links, donors, labels = _links(self._amounts)
        weights = np.ones(len(labels))
        if not _balances(links, weights, self.rounding).all():
            weights = _harmonic(links, donors, labels)
        fails = ~((weights > MAX_SPREAD**-0.5) & (weights < MAX_SPREAD**0.5))
        holds = _balances(links, np.where(fails, 1, weights), self.rounding)
        fails[donors[~holds]] = True
        alone = np.isin(labels, labels[fails])
        labels = np.where(alone, -1 - np.arange(len(labels)), labels)
        return np.unique(labels, return_inverse=True)[1], np.where(alone, 1, weights)

    @functools.cached_property
    def _network(self) -> np.ndarray | None:
        """The distinct changes of the sets, if those are few."""
        (labels, weights), own = self.sets, sparse.coo_array(self._amounts)
        if (count := labels.max() + 1) > _MOST_SETS:
            return None
        masses = own.data * weights[own.col]
        net = Sums.of(own.shape[0], own.row, labels[own.col], masses, self.rounding)
        net = net.picked(np.flatnonzero(net.counts))
        largest = net.reduced(np.maximum, abs(net.coefficients), 1)
        ratios = net.coefficients / largest[net.rows]
        first = np.unique(pattern_keys(net, net.terms, ratios), return_index=True)[1]
        every = from_entries((len(net.counts), count), net.rows, net.terms, ratios)
        return every[np.sort(first)].toarray()

    @functools.cached_property
    def laws(self) -> list[Amounts]:
        """A basis of the conserved sums of the sets, as in `conservation_laws`."""
        labels, weights = self.sets
        own = np.unique(labels[~self.signed])
        if (network := self._network) is None:
            is_closed = _balances(self._amounts, weights, self.rounding).all()
            return [dict.fromkeys(own.tolist(), Fraction(1))] if is_closed else []
        basis = _null_space(network[:, own], self.rounding)
        return invariants.simplified(
            [{int(own[k]): x for k, x in law.items()} for law in basis]
        )

    def pools(self) -> tuple[np.ndarray, np.ndarray]:
        """The pool of each component and its weight, as in `Pools`."""
        (labels, weights), network = self.sets, self._network
        if network is None:
            return np.where(self.signed, 1 + labels, 0), weights
        changes = [{int(k): Fraction(x[k]) for k in np.flatnonzero(x)} for x in network]
        signed = np.unique(labels[self.signed]).tolist()
        found = pools_of(self.laws, changes, labels.max() + 1, {}, signed)
        numbers, factors = np.array(found.numbers()), np.array(found.weights())
        return numbers[labels], factors[labels] * weights


def _balances(
    change: sparse.csr_array, weights: np.ndarray, rounding: float
) -> np.ndarray:
    return abs(change @ weights) <= rounding * (abs(change) @ abs(weights))


def _links(change: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Changes with one loss that tie sets together, that loss, and the sets.

    Within a set, the links lead from each component to every other.
    """
    size, counts = change.shape[1], np.diff(change.indptr)
    leaves_one = np.diff(sparse.csr_array(change < 0).indptr) == 1
    pairs = change[np.flatnonzero(leaves_one & (counts == 2))]
    branching, earlier = change[np.flatnonzero(leaves_one & (counts > 2))], None
    while True:
        links = sparse.vstack([branching, pairs, -pairs], "csr")
        entries = sparse.coo_array(links)
        donors = entries.col[entries.data < 0]
        graph = from_entries((size, size), donors[entries.row], entries.col)
        labels = sparse.csgraph.connected_components(graph, connection="strong")[1]
        leaving = entries.row[labels[donors[entries.row]] != labels[entries.col]]
        if not len(leaving):
            return links, donors, labels
        if earlier is not None:  # A field would come apart by one cell in each round.
            leaving = np.flatnonzero(np.isin(earlier[donors], earlier[donors[leaving]]))
        kept = np.setdiff1d(np.arange(branching.shape[0]), leaving)
        branching, earlier = branching[kept], labels


def _harmonic(
    links: sparse.csr_array, donors: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """The only weights that can balance the links, with 1 for the first of each set."""
    size, first = len(labels), np.unique(labels, return_index=True)[1]
    free = np.flatnonzero(~np.isin(donors, first))
    pinned = from_entries((size, size), first, first)
    sums = from_entries((size, len(donors)), donors[free], free) @ links
    try:
        factors = scipy.sparse.linalg.splu(sparse.csc_array(sums + pinned))
        return factors.solve(pinned.diagonal())
    except RuntimeError:  # It is singular, so the links make or lose mass.
        return np.ones(size)


def _null_space(network: np.ndarray, rounding: float) -> list[Amounts]:
    """A sparse basis, with simple fractions where those do as well."""
    size = network.shape[1]
    if not len(network) or not size:
        return [{k: Fraction(1)} for k in range(size)]
    _, values, vectors = np.linalg.svd(network, full_matrices=len(network) < size)
    basis = vectors[np.count_nonzero(values > rounding * values[0]) :]
    if not len(basis):
        return []
    pivots = np.sort(scipy.linalg.qr(basis, pivoting=True)[-1][: len(basis)])
    found, matrix = [], sparse.csr_array(network)
    for law in np.linalg.solve(basis[:, pivots], basis):
        for weights in _guesses(law):
            if _balances(matrix, np.array(weights, float), rounding).all():
                found.append({k: x for k, x in enumerate(weights) if x})
                break
    return found


def _guesses(law: np.ndarray) -> list[Sequence[Fraction]]:
    exact = [Fraction(x if abs(x) > 1 / MAX_SPREAD else 0) for x in law]
    simple = [x.limit_denominator(_LARGEST_DENOMINATOR) for x in exact]
    return [[a if abs(a - b) < _NEAR else b for a, b in zip(simple, exact)], exact]
