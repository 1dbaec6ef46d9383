"""The conservation laws of a stoichiometry, in exact arithmetic."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import cast

import numpy as np
import scipy
from scipy import sparse

from .mechanism import Amounts


def conservation_laws(
    changes: Iterable[Amounts], species: Iterable[int]
) -> list[Amounts]:
    """A basis of the sums over `species` that no reaction changes.

    The coefficients are coprime integers. As many laws as possible have no negative
    one, so those laws together cover every species that any such law can.
    """
    return simplified(_null_space(changes, species))


def simplified(basis: Iterable[Amounts]) -> list[Amounts]:
    """Any basis of laws, in the form of `conservation_laws`."""
    basis = list(map(_primitive, basis))
    laws = [law for group in overlapping(basis) for law in _made_non_negative(group)]
    return sorted(laws, key=lambda law: (not is_non_negative(law), list(law)))


def is_non_negative(law: Amounts) -> bool:
    """Whether a law counts something, such as atoms, rather than a difference."""
    return all(weight > 0 for weight in law.values())


def combination(terms: Iterable[tuple[Fraction, Amounts]]) -> Amounts:
    """The sum of `factor * vector` over the pairs, without its zeros."""
    total: Amounts = defaultdict(Fraction)
    for factor, vector in terms:
        for index, value in vector.items():
            total[index] += factor * value
    return {index: value for index, value in total.items() if value}


def as_matrix(rows: Sequence[Amounts]) -> tuple[sparse.csr_array, list[int]]:
    """The rows in floats, over the species that they use, and those species."""
    species = sorted({index for row in rows for index in row})
    column = {index: j for j, index in enumerate(species)}
    values = [float(value) for row in rows for value in row.values()]
    columns = [column[index] for row in rows for index in row]
    starts = np.cumsum([0, *map(len, rows)])
    shape = (len(rows), len(species))
    return sparse.csr_array((values, columns, starts), shape=shape), species


def overlapping(laws: Sequence[Amounts]) -> list[list[Amounts]]:
    """Sort laws into the smallest groups that share no species."""
    if not laws:
        return []
    uses, _ = as_matrix([dict.fromkeys(law, Fraction(1)) for law in laws])
    graph = sparse.block_array([[None, uses], [uses.T, None]])
    _, labels = sparse.csgraph.connected_components(graph, directed=False)
    groups = defaultdict(list)
    for label, law in zip(labels, laws):
        groups[label].append(law)
    return list(groups.values())


def _null_space(changes: Iterable[Amounts], species: Iterable[int]) -> list[Amounts]:
    """Start with one law a species, and let each reaction use up at most one."""
    laws = {index: {index: Fraction(1)} for index in species}
    holders = {index: {index} for index in laws}
    for change in _nearest_first(list(changes)):
        imbalance = combination(
            (count, {key: laws[key][index] for key in holders.get(index, ())})
            for index, count in change.items()
        )
        if not imbalance:
            continue
        spent = min(imbalance, key=lambda key: len(laws[key]))
        pivot, scale = laws.pop(spent), imbalance.pop(spent)
        for index in pivot:
            holders[index].remove(spent)
        for key, excess in imbalance.items():
            law, factor = laws[key], excess / scale
            for index, weight in pivot.items():
                law[index] = law.get(index, 0) - factor * weight
                holders[index].add(key)
                if not law[index]:
                    del law[index]
                    holders[index].remove(key)
    return list(laws.values())


def _nearest_first(changes: list[Amounts]) -> Iterator[Amounts]:
    """Always take the reaction with the fewest new species, so few laws fill in."""
    users = defaultdict(list)
    for k, change in enumerate(changes):
        for index in change:
            users[index].append(k)
    unseen = {k: len(change) for k, change in enumerate(changes)}
    queue = sorted((count, k) for k, count in unseen.items())
    while queue:
        _, k = heapq.heappop(queue)
        if unseen.pop(k, None) is None:
            continue
        yield changes[k]
        for index in changes[k]:
            for other in users.pop(index, ()):
                if other in unseen:
                    unseen[other] -= 1
                    heapq.heappush(queue, (unseen[other], other))


def _primitive(law: Amounts) -> Amounts:
    """Scale a law to coprime integers, the first of them positive."""
    unit = Fraction(
        math.gcd(*(weight.numerator for weight in law.values())),
        math.lcm(*(weight.denominator for weight in law.values())),
    )
    unit *= 1 if law[min(law)] > 0 else -1
    return {index: law[index] / unit for index in sorted(law)}


def _made_non_negative(laws: list[Amounts]) -> list[Amounts]:
    """Trade each law of mixed sign for a non-negative one that keeps the span."""
    laws = list(laws)
    for k in range(len(laws) if len(laws) > 1 else 0):
        if not is_non_negative(laws[k]):
            laws[k] = _replacement(laws, k, 1) or _replacement(laws, k, -1) or laws[k]
    return laws


def _replacement(laws: list[Amounts], k: int, sign: int) -> Amounts | None:
    """The lightest non-negative combination that holds `sign` times law `k`."""
    sizes = [max(map(abs, law.values())) for law in laws]
    matrix, species = as_matrix(
        [{i: w / size for i, w in law.items()} for law, size in zip(laws, sizes)]
    )
    bounds = [(sign, sign) if j == k else (None, None) for j in range(len(laws))]
    rows = cast(np.ndarray, -matrix.T)  # SciPy's stubs lack its sparse inputs.
    found = scipy.optimize.linprog(
        matrix.sum(axis=1), rows, np.zeros(len(species)), bounds=bounds
    )
    if found.x is None or not found.success:
        return None
    # Floats only choose the species. The weights on them are found exactly, as the
    # combination of laws that vanishes on all other species.
    weights = matrix.T @ found.x
    used = [j for j, factor in enumerate(found.x) if factor]
    vanishing = [
        {j: laws[j][index] for j in used if index in laws[j]}
        for index, weight in zip(species, weights)
        if weight < 1e-9 * weights.max()
    ]
    for factors in _null_space(vanishing, used):
        if k in factors:
            law = _primitive(combination((c, laws[j]) for j, c in factors.items()))
            if is_non_negative(law):
                return law
    return None
