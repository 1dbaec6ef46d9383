"""Lists of sums, each of numbered terms with constant coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def starts_of_runs(*columns: np.ndarray) -> np.ndarray:
    """The positions at which a row of these columns differs from the one before."""
    flags = np.arange(len(columns[0])) == 0
    for column in columns:
        flags[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(flags)


def counting_within(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each of the counts in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


class Sums(NamedTuple):
    """Like a sparse matrix with a row for each sum, but with no bound on its width."""

    counts: np.ndarray
    """How many terms each sum has."""
    terms: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def single(cls, terms: np.ndarray, coefficients: np.ndarray) -> "Sums":
        """Sums of one term each, or of none where the coefficient is zero."""
        kept = coefficients != 0
        return cls(kept.astype(int), terms[kept], coefficients[kept])

    @classmethod
    def of(
        cls,
        length: int,
        rows: np.ndarray,
        terms: np.ndarray,
        coefficients: np.ndarray,
        rounding: float = 0,
    ) -> "Sums":
        """From summands in any order. Those that cancel to `rounding` are left out."""
        order = np.lexsort((terms, rows))
        rows, terms, coefficients = rows[order], terms[order], coefficients[order]
        starts = starts_of_runs(rows, terms)
        total = np.add.reduceat(coefficients, starts)
        kept = abs(total) > rounding * np.add.reduceat(abs(coefficients), starts)
        counts = np.bincount(rows[starts[kept]], minlength=length)
        return cls(counts, terms[starts[kept]], total[kept])

    @classmethod
    def stacked(cls, parts: Sequence["Sums"]) -> "Sums":
        """One list after the other."""
        return cls(*map(np.concatenate, zip(*parts)))

    @classmethod
    def added(cls, parts: Sequence["Sums"], signs: Sequence[int]) -> "Sums":
        """Lists of one length, added up or subtracted."""
        _, terms, coefficients = cls.stacked(parts)
        coefficients *= np.repeat(signs, [len(x.terms) for x in parts])
        rows = np.concatenate([x.rows for x in parts])
        return cls.of(len(parts[0].counts), rows, terms, coefficients)

    @property
    def rows(self) -> np.ndarray:
        """The sum to which each summand belongs."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def starts(self) -> np.ndarray:
        """The position of the first summand of each sum."""
        return np.cumsum(self.counts) - self.counts

    def places(self, rows: np.ndarray) -> np.ndarray:
        """The positions of the summands of some sums."""
        counts = self.counts[rows]
        return self.starts[rows].repeat(counts) + counting_within(counts)

    def picked(self, rows: np.ndarray) -> "Sums":
        """Some of the sums."""
        places = self.places(rows)
        return Sums(self.counts[rows], self.terms[places], self.coefficients[places])

    def mapped(
        self,
        length: int,
        rows: np.ndarray,
        columns: np.ndarray,
        factors: np.ndarray | None = None,
        rounding: float = 0,
    ) -> "Sums":
        """A matrix of so many rows times the sums. Its entries are by default 1."""
        counts, terms, coefficients = self.picked(columns)
        coefficients *= 1 if factors is None else factors.repeat(counts)
        return Sums.of(length, rows.repeat(counts), terms, coefficients, rounding)

    def reduced(self, ufunc: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        """Combine, within each sum, some values that its summands have."""
        found, some = np.full(len(self.counts), empty, values.dtype), self.counts > 0
        found[some] = ufunc.reduceat(values, self.starts[some])
        return found
