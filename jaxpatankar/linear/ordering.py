"""The order in which to eliminate the unknowns of a sparse system."""

import functools
from typing import NamedTuple


class Ordering(NamedTuple):
    """Pivots in order, and about how many multiplications elimination then takes."""

    pivots: tuple[int, ...]
    work: int


@functools.lru_cache(maxsize=256)
def least_fill(size: int, entries: frozenset[tuple[int, int]]) -> Ordering:
    """Order the pivots by Markowitz's rule: the fewest updates first.

    Entries on the diagonal, and those with a negative index, are ignored.
    """
    after: dict[int, set[int]] = {k: set() for k in range(size)}
    before: dict[int, set[int]] = {k: set() for k in range(size)}
    for i, j in entries:
        if i != j and min(i, j) >= 0:
            after[i].add(j)
            before[j].add(i)
    pivots, work = [], 0
    while after:
        k = min(after, key=lambda k: (len(after[k]) * len(before[k]), len(before[k])))
        heads, tails = after.pop(k), before.pop(k)
        for i in tails:
            after[i] = (after[i] | heads) - {i, k}
        for j in heads:
            before[j] = (before[j] | tails) - {j, k}
        pivots.append(k)
        work += (len(heads) + 2) * (len(tails) + 2)
    return Ordering(tuple(pivots), work)
