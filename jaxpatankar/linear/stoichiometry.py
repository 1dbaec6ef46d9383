"""What each rate of a system does to its species."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from scipy import sparse

from .matrices import from_entries
from .network import OUTSIDE, Pair


def rounding_of(dtype: np.dtype) -> float:
    """The share by which the rounding of its coefficients may unbalance a reaction."""
    return max(4 * float(np.finfo(dtype).eps), 2e-14)


class Transfers(NamedTuple):
    """Arrays: one unit of `rate[k]` moves `mass[k]` from `src[k]` to `dst[k]`."""

    rate: np.ndarray
    src: np.ndarray
    dst: np.ndarray
    mass: np.ndarray

    def where(self, flags: np.ndarray) -> "Transfers":
        """Some of them."""
        return Transfers(*(x[flags] for x in self))


def _joined(*parts: Transfers) -> Transfers:
    return Transfers(*map(np.concatenate, zip(*parts)))


class Effect(NamedTuple):
    """One row of a `Stoichiometry`, as plain numbers."""

    flows: tuple[tuple[int, int, float], ...]
    """`(src, dst, mass)`."""
    change: tuple[tuple[int, float], ...]
    """`(species, amount)`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Stoichiometry:
    """The net change by each rate, and the same as flows of weighted mass."""

    change: sparse.csr_array
    """A row for each rate, and a column for each species."""
    transfers: Transfers
    """What a Patankar solve scales. Either end may be `OUTSIDE`."""

    @classmethod
    def of_flows(cls, src: ArrayLike, dst: ArrayLike, size: int) -> "Stoichiometry":
        """That of plain flows among so many species."""
        src, dst = np.broadcast_arrays(np.asarray(src, int), np.asarray(dst, int))
        leaves, enters = (
            from_entries((len(x), size), np.flatnonzero(x >= 0), x[x >= 0])
            for x in (src, dst)
        )
        transfers = Transfers(np.arange(len(src)), src, dst, np.ones(len(src)))
        return cls(enters - leaves, transfers)

    @classmethod
    def of_changes(
        cls,
        change: sparse.csr_array,
        weights: np.ndarray,
        pools: np.ndarray,
        dtype: np.dtype,
    ) -> "Stoichiometry":
        """Within each pool, share a rate's losses out in proportion to its gains.

        Each species has a weight and a pool. What does not balance, in numbers of this
        precision, comes from the outside or goes there.
        """
        own = sparse.coo_array(change)
        masses, places = own.data * weights[own.col], np.c_[own.row, pools[own.col]]
        places, group = np.unique(places, axis=0, return_inverse=True)
        group, every = group.ravel(), np.arange(len(places))
        lost, gained = (np.bincount(group, np.maximum(x, 0)) for x in (-masses, masses))
        most, outside = np.maximum(lost, gained), np.full(len(every), OUTSIDE)
        rest = np.where(
            abs(lost - gained) > rounding_of(dtype) * most, lost - gained, 0
        )
        group, masses = np.r_[group, every], np.r_[masses, rest]
        species = np.r_[own.col, outside]
        losing, gaining = (
            from_entries((len(every), len(masses)), group[x], np.flatnonzero(x))
            for x in (masses < 0, masses > 0)
        )
        src, dst = sparse.csr_array(losing.T @ gaining).sorted_indices().nonzero()
        order = np.argsort(group[src], kind="stable")
        src, dst = src[order], dst[order]
        mass = -masses[src] * (masses[dst] / most[group[src]])
        return cls(
            change, Transfers(places[group[src], 0], species[src], species[dst], mass)
        )

    def __len__(self) -> int:
        return self.change.shape[0]

    def __add__(self, other: "Stoichiometry") -> "Stoichiometry":
        """The rates of both, with those of `other` last."""
        later = other.transfers._replace(rate=other.transfers.rate + len(self))
        change = sparse.vstack([self.change, other.change], "csr")
        return Stoichiometry(change, _joined(self.transfers, later))

    def reverse(self, rows: np.ndarray) -> "Stoichiometry":
        """That of some rates, in rising order, as they run backwards."""
        rate, src, dst, mass = self.transfers.where(np.isin(self.transfers.rate, rows))
        transfers = Transfers(np.searchsorted(rows, rate), dst, src, mass)
        return Stoichiometry(-self.change[rows], transfers)

    def cut(self, flags: np.ndarray) -> "Stoichiometry":
        """The same changes, with each flagged transfer as a sink and a source."""
        own, outside = self.transfers.where(flags), np.full(flags.sum(), OUTSIDE)
        halves = _joined(own._replace(dst=outside), own._replace(src=outside))
        halves = halves.where(halves.src != halves.dst)
        return Stoichiometry(self.change, _joined(self.transfers.where(~flags), halves))

    def reweighted(self, factors: np.ndarray) -> "Stoichiometry":
        """For weights that are greater by these factors, one for each species."""
        _, src, dst, _ = self.transfers
        uneven = (
            (src >= 0) & (dst >= 0) & ~np.isclose(factors[src], factors[dst], 1e-14, 0)
        )
        own = self.cut(uneven).transfers
        mass = own.mass * factors[np.maximum(own.src, own.dst)]
        return Stoichiometry(self.change, own._replace(mass=mass))

    def in_cells(self, count: int) -> "Stoichiometry":
        """With a row and a column for each of so many cells, which count fastest."""
        *numbers, mass = (x.repeat(count) for x in self.transfers)
        cell = np.tile(np.arange(count), len(self.transfers.rate))
        rate, src, dst = (np.where(x < 0, x, x * count + cell) for x in numbers)
        change = sparse.csr_array(sparse.kron(self.change, sparse.eye_array(count)))
        return Stoichiometry(change, Transfers(rate, src, dst, mass))

    def effects(self) -> list[Effect]:
        """Its rows."""
        flows: list[list[tuple[int, int, float]]] = [[] for _ in range(len(self))]
        for rate, src, dst, mass in zip(*(x.tolist() for x in self.transfers)):
            flows[rate].append((src, dst, mass))
        entries = list(zip(self.change.indices.tolist(), self.change.data.tolist()))
        rows = zip(flows, itertools.pairwise(self.change.indptr))
        return [Effect(tuple(own), tuple(entries[a:b])) for own, (a, b) in rows]

    def pairs(self) -> list[Pair] | None:
        """The ends of each rate, if all are plain flows and no two have the same."""
        rate, src, dst, mass = self.transfers
        pairs = list(zip(src.tolist(), dst.tolist()))
        plain = np.array_equal(rate, np.arange(len(self))) and (mass == 1).all()
        return pairs if plain and len(set(pairs)) == len(pairs) else None
