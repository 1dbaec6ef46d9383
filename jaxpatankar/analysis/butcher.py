"""The Butcher tableau under a scheme, and how its weights make an NSARK method."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from ..linear.network import OUTSIDE
from ..schemes.base import Scheme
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

    @property
    def nodes(self) -> list[float]:
        return [0.0, *map(sum, self.rows[:-1])]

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

        *A, b = ([entry(i, a) for a in row] for i, row in enumerate(self.rows))
        return [[0.0] * len(b), *A], b


def butcher_form(scheme: Scheme) -> Butcher | None:
    """The tableau of an MPRK or GeCo scheme, or `None` if it has none."""
    if isinstance(scheme, GeCoScheme):
        given = (*scheme.A[1:], scheme.b)
        kept = main_rows(given)
        rows = [dict(enumerate(given[k - 1])) for k in kept[1:]]
    elif isinstance(scheme, PatankarScheme):
        main = [(k, scheme.stages[k - 1]) for k in main_stages(scheme.stages)[1:]]
        if any(s.start is not None or s.node is not None for _, s in main):
            return None
        # A stage without weights is y once more, and the step does not report it.
        kept = [0, *(k for k, stage in main if nonzero(stage.weights))]
        rows = [scheme.stages[k - 1].weights for k in kept[1:]]
        if kept[-1] != len(scheme.stages):
            return None
    else:
        return None
    dense = [[0.0] * len(rows) for _ in rows]
    for target, row in zip(dense, rows):
        for k, a in nonzero(row).items():
            target[kept.index(k) if k in kept[:-1] else 0] += float(a)
    return Butcher(dense, isinstance(scheme, PatankarScheme))
