"""The Butcher tableau under a scheme, and how its weights make an NSARK method."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from jax import Array

from ..linear.network import OUTSIDE
from ..schemes.base import Scheme
from ..schemes.denominators import Coefficient
from ..schemes.explicit import main_rows
from ..schemes.geco import GeCoScheme
from ..schemes.patankar import PatankarScheme, main_stages, nonzero
from ..trees.tree import Entry, Matrix, Row
from .power_series import Series

Flow = tuple[int, int]


class Butcher(NamedTuple):
    """The stages that a step reports, as rows of s numbers. The update is the last."""

    rows: list[list[float]]
    """The rows of A after the first, and then b: one for each of the step's weights."""
    patankar: bool
    starts: list[list[float]] | None = None
    """In Shu–Osher form, the shares of the stages in the start of each row."""

    @property
    def nodes(self) -> list[float]:
        return [cast(float, sum(row)) for row in self._unfolded(self.rows)[:-1]]

    def _unfolded(self, rows: Matrix) -> list[Row]:
        """The rows of A and then b. A stage inherits those that it starts from."""
        found: list[Row] = [[0.0] * len(rows)]
        for i, row in enumerate(rows):
            for share, earlier in zip(self.starts[i] if self.starts else (), found):
                row = [a + x * share for a, x in zip(row, earlier)] if share else row
            found.append(row)
        return found

    @property
    def switches(self) -> bool:
        """Whether some flows run backwards, under a negative coefficient."""
        return self.patankar and min(itertools.chain(*self.rows)) < 0

    def weighted(
        self, weights: Sequence[Series] | Array, flow: Flow
    ) -> tuple[Matrix, Row]:
        """The solution-dependent A and b that act on one flow.

        Args:
            weights: `weights[i][species]`, for the stages after the first.
            flow: Its source and destination. The weight is that of the species it
                leaves, which under a negative coefficient is the destination.
        """

        def entry(i: int, a: float) -> Entry:
            species = flow[a < 0] if self.patankar else 0
            return a if a == 0 or species == OUTSIDE else a * weights[i][species]

        rows = [[entry(i, a) for a in row] for i, row in enumerate(self.rows)]
        *A, b = self._unfolded(rows)
        return A, b


def butcher_form(scheme: Scheme) -> Butcher | None:
    """The tableau of an MPRK or GeCo scheme, or `None` if it has none."""
    starts = []
    if isinstance(scheme, GeCoScheme):
        given = (*scheme.A[1:], scheme.b)
        kept = main_rows(given)
        rows = [dict(enumerate(given[k - 1])) for k in kept[1:]]
    elif isinstance(scheme, PatankarScheme):
        main = [(k, scheme.stages[k - 1]) for k in main_stages(scheme.stages)[1:]]
        if any(
            s.node is not None or (s.start and not nonzero(s.weights)) for _, s in main
        ):
            return None
        # A stage without weights is y once more, and the step does not report it.
        kept = [0, *(k for k, stage in main if nonzero(stage.weights))]
        rows = [scheme.stages[k - 1].weights for k in kept[1:]]
        if any(stage.start for _, stage in main):
            starts = [scheme.stages[k - 1].start or {0: 1.0} for k in kept[1:]]
        if kept[-1] != len(scheme.stages):
            return None
    else:
        return None

    def dense(row: Mapping[int, Coefficient]) -> list[float]:
        found = [0.0] * len(rows)
        for k, a in nonzero(row).items():
            found[kept.index(k) if k in kept[:-1] else 0] += float(a)
        return found

    patankar = isinstance(scheme, PatankarScheme)
    return Butcher([*map(dense, rows)], patankar, [*map(dense, starts)] or None)
