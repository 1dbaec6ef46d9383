"""The pattern of the factors of a large matrix, in an order that keeps them sparse."""

import array
import bisect
import dataclasses
import hashlib
import math
import weakref
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .matrices import Compressed
from .ordering import least_fill

Line: TypeAlias = "array.array[int]"

# Markowitz's rule saves a third of the work on a mechanism, but is slow to apply.
_MOST_ENTRIES_FOR_MARKOWITZ, _MOST_UNKNOWNS_FOR_MARKOWITZ = 5000, 500


class TooLarge(Exception):
    """The factors would pass a limit. The message says which."""


@dataclasses.dataclass(frozen=True)
class Limits:
    """The most that factors may take."""

    entries: int
    products: int


JACOBIAN_LIMITS = Limits(entries=2**25, products=2**33)
"""A few copies of so many entries fill 2 GB, and so many products take seconds."""


@dataclasses.dataclass(frozen=True, eq=False)
class Fill:
    """The entries of L and U together, column by column in the order of the pivots.

    A column has its entries above the diagonal, then its pivot, then those below.
    Unknowns keep their own numbers throughout.
    """

    order: np.ndarray
    """The unknowns, as they are eliminated."""
    rows: np.ndarray
    """The unknown in whose row each entry lies."""
    start: np.ndarray
    """For each unknown, the first entry of its column; likewise the next two."""
    pivot: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(cls, pattern: sparse.csr_array, limits: Limits, last: int = 0) -> "Fill":
        """Order a square pattern, leaving the `last` unknowns last, and fill it.

        Raises:
            TooLarge: The factors would pass the limits.
        """
        pattern = pattern.sorted_indices()
        digest = hashlib.sha256(pattern.indptr.tobytes() + pattern.indices.tobytes())
        key = digest.digest(), limits, last
        if (known := _in_use.get(key)) is not None:
            return known
        size = pattern.shape[0]
        free = size - last
        order = np.r_[_order(pattern[:free, :free]), free:size].astype(np.int32)
        filled = _filled(pattern[order][:, order], limits)
        columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(filled.indptr))
        position = np.argsort(order)
        bounds = filled.indptr[:-1], np.flatnonzero(filled.indices == columns)
        tables = (x[position].astype(np.int32) for x in (*bounds, filled.indptr[1:]))
        return _in_use.setdefault(key, cls(order, order[filled.indices], *tables))

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The numbers of some entries."""
        size, position = len(self.order), np.argsort(self.order)
        counts = (self.stop - self.start)[self.order]
        keys = np.repeat(np.arange(size) * size, counts) + position[self.rows]
        return np.searchsorted(keys, position[columns] * size + position[rows])


_in_use = weakref.WeakValueDictionary[tuple[bytes, Limits, int], Fill]()


def _order(pattern: sparse.csr_array) -> np.ndarray:
    size = pattern.shape[0]
    if size > _MOST_UNKNOWNS_FOR_MARKOWITZ or pattern.nnz > _MOST_ENTRIES_FOR_MARKOWITZ:
        return _minimum_degree(pattern)
    entries = frozenset(zip(*(x.tolist() for x in pattern.nonzero())))
    return np.array(least_fill(size, entries).pivots)


def _minimum_degree(pattern: sparse.csr_array) -> np.ndarray:
    """Liu's multiple minimum degree order, from SuperLU.

    Hubs would make it slow, so they go last, by the rule of AMD (Amestoy, Davis and
    Duff 2004).
    """
    graph = sparse.csr_array(pattern + pattern.T)
    degrees = np.diff(graph.indptr)
    is_hub = degrees > 10 * math.sqrt(len(degrees))
    (rest,), (hubs,) = (~is_hub).nonzero(), is_hub.nonzero()
    if len(rest) > 1:
        graph = graph[rest][:, rest].astype(bool) + sparse.diags_array(
            2.0 * len(rest) + degrees[rest]
        )
        # SciPy gives the order only with some factors. These drop every entry.
        factors = sparse.linalg.spilu(
            sparse.csc_array(graph),
            drop_tol=np.inf,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        rest = rest[np.argsort(factors.perm_c)]
    return np.r_[rest, hubs[np.argsort(degrees[hubs], kind="stable")]]


def _filled(pattern: sparse.csr_array, limits: Limits) -> sparse.csc_array:
    """The pattern of L + U, for pivots down the diagonal.

    A pivot passes its entries on only up to the first later one that is in both its
    row and its column, which hands on the rest (Eisenstat and Liu 1992).
    """
    size, products = pattern.shape[0], 0
    below = _Triangle(sparse.tril(pattern, -1, "csc"))
    right = _Triangle(sparse.triu(pattern, 1, "csr"))
    for k in range(size):
        rows, columns = below.close(k), right.close(k)
        if rows and columns:
            same = rows[0] == columns[0]
            both = rows[0] if same else min(set(rows) & set(columns), default=size)
            below.pass_on(rows, columns[: bisect.bisect(columns, both)])
            right.pass_on(columns, rows[: bisect.bisect(rows, both)])
            products += len(rows) * len(columns)
        if size + len(below.indices) + len(right.indices) > limits.entries:
            raise TooLarge(f"have over {limits.entries:,} entries")
        if products > limits.products:
            raise TooLarge(f"take over {limits.products:,} multiplications")
    filled = below.by_rows().T + right.by_rows() + sparse.eye_array(size, dtype=bool)
    return sparse.csc_array(filled).sorted_indices()


class _Triangle:
    """The columns of L, or the rows of U, as sorted lines while they fill."""

    def __init__(self, given: Compressed) -> None:
        self._first, self._given = given.indptr.tolist(), given.indices.tolist()
        self._passed: dict[int, list[Line]] = {}
        self._starts, self.indices = [0], array.array("i")

    def pass_on(self, line: Line, heirs: Line) -> None:
        for k in heirs:
            if rest := line[bisect.bisect(line, k) :]:
                self._passed.setdefault(k, []).append(rest)

    def close(self, k: int) -> Line:
        own = self._given[self._first[k] : self._first[k + 1]]
        line, *others = self._passed.pop(k, [array.array("i")])
        # Most of the long lines are just the end of the one before.
        if others or not all(_holds(line, x) for x in own):
            line = array.array("i", sorted(set(own).union(line, *others)))
        self.indices += line
        self._starts.append(len(self.indices))
        return line

    def by_rows(self) -> sparse.csr_array:
        indices, size = np.frombuffer(self.indices, np.int32), len(self._starts) - 1
        entries = np.ones(len(indices), bool), indices, np.array(self._starts, np.int32)
        return sparse.csr_array(entries, (size, size))


def _holds(line: Line, index: int) -> bool:
    return bisect.bisect_left(line, index) < bisect.bisect(line, index)
