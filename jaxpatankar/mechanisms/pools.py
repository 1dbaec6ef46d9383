"""From reactions to flows: species weights, and the pools that mass moves within.

A Patankar scheme keeps the sum over any set of species that flows neither enter nor
leave. So the species are split into pools, one for each conserved sum and one for the
rest, and a reaction moves weighted mass only within each pool.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import cast

import numpy as np
import scipy
from scipy import sparse

from . import invariants
from .mechanism import Amounts, Mechanism
from .spelling import require_among

# Weights multiply the state, so their spread must leave room in float32.
MAX_SPREAD = 10**12
# Weights that conserve nothing exactly are not worth a wider spread.
_MAX_OPEN_WEIGHT = 1e3
# A source is explicit and a sink is implicit, so mass made is the worse imbalance.
_COST_OF_MASS_MADE = 100.0


@dataclass(frozen=True)
class Pools:
    """The species, split into sets that no flow joins, each with positive weights."""

    closed: tuple[Amounts, ...]
    open: Amounts
    signed: tuple[int, ...]
    """Those that may be negative, and so exchange only with the outside."""

    def weights(self) -> list[float]:
        """The weight of every species, in order."""
        merged = {i: w for pool in (*self.closed, self.open) for i, w in pool.items()}
        merged |= dict.fromkeys(self.signed, 1)
        return [float(merged[index]) for index in range(len(merged))]

    def numbers(self) -> list[int]:
        """The pool of every species, in order. A signed one has a pool to itself."""
        pools = (*self.closed, self.open, *({i} for i in self.signed))
        home = {index: k for k, pool in enumerate(pools) for index in pool}
        return [home[index] for index in range(len(home))]


def find_pools(
    changes: Sequence[Amounts], size: int, first: Amounts, signed: Collection[int] = ()
) -> Pools:
    """Close the pool `first`, if given, then the fullest sums over the others."""
    rest = [x for x in range(size) if x not in first and x not in signed]
    laws = invariants.conservation_laws(changes, rest)
    return pools_of(laws, changes, size, first, signed)


def pools_of(
    laws: Sequence[Amounts],
    changes: Sequence[Amounts],
    size: int,
    first: Amounts,
    signed: Collection[int],
) -> Pools:
    """The same, given the `conservation_laws` of those others."""
    closed = [first] if first else []
    for group in invariants.overlapping(list(filter(invariants.is_non_negative, laws))):
        total = invariants.combination((Fraction(1), law) for law in group)
        least = min(total.values())
        if max(total.values()) <= MAX_SPREAD * least:
            closed.append({index: total[index] / least for index in sorted(total)})
    others = set(range(size)).difference(signed, *closed)
    return Pools(tuple(closed), _most_balanced(changes, others), tuple(signed))


def _most_balanced(changes: Sequence[Amounts], species: set[int]) -> Amounts:
    """Weights of at least 1 with which reactions make and lose the least mass."""
    weights = dict.fromkeys(sorted(species), Fraction(1))
    rows = [{i: c for i, c in change.items() if i in species} for change in changes]
    # No weights can balance a reaction that only makes, or only uses up.
    rows = [row for row in rows if row and min(row.values()) < 0 < max(row.values())]
    if not rows:
        return weights
    matrix, used = invariants.as_matrix(rows)
    identity = sparse.eye_array(len(rows))
    counts = [len(used), len(rows), len(rows)]
    # The unknowns are the weights, then the mass made and lost by each reaction. The
    # small cost of a weight picks the least among those that do equally well.
    found = scipy.optimize.linprog(
        np.repeat([1e-3, _COST_OF_MASS_MADE, 1.0], counts),
        A_eq=cast(np.ndarray, sparse.hstack([matrix, -identity, identity])),
        b_eq=np.zeros(len(rows)),
        bounds=[(1, _MAX_OPEN_WEIGHT)] * len(used) + [(0, None)] * (2 * len(rows)),
    )
    # Any positive weights give the same equations.
    if found.success and found.x is not None:
        for index, weight in zip(used, found.x):
            weights[index] = Fraction(weight).limit_denominator(1000)
    return weights


def chosen_sum(conserve: Mapping[str, float], mechanism: Mechanism) -> Amounts:
    """Check that `conserve` is a sum, with positive weights, that nothing changes."""
    if not isinstance(conserve, Mapping):
        raise TypeError(
            "`conserve` must be a dict such as `{'NO': 1, 'N2O5': 2}`, but got a "
            f"{type(conserve).__name__}."
        )
    require_among(conserve, mechanism.species, "conserve", "species")
    weights = [float(conserve.get(name, 0)) for name in mechanism.species]
    used = [weight for weight in weights if weight]
    if not used or not all(
        0 < w < math.inf and max(used) <= MAX_SPREAD * w for w in used
    ):
        raise ValueError(
            "`conserve` needs non-negative weights, not all zero and within a factor "
            f"of {MAX_SPREAD:.0e} of each other, but got {dict(conserve)}. Only "
            "RosenbrockPatankar and the GeCo schemes keep a difference."
        )
    chosen = {i: Fraction(repr(w)) for i, w in enumerate(weights) if w}
    for reaction in mechanism.reactions:
        terms = [chosen.get(i, 0) * count for i, count in reaction.change.items()]
        if abs(sum(terms)) > 1e-15 * sum(map(abs, terms)):
            raise ValueError(
                f"`conserve` is not conserved: the reaction on line {reaction.line} "
                f"changes it by {float(sum(terms)):g}. Correct the weights or the "
                "reaction; `.invariants` lists the sums that hold."
            )
    return chosen
