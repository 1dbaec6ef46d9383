"""Numbering the components of a sparse system so that its band is narrow."""

import numpy as np
from scipy import sparse


def narrowest_numbering(
    src: np.ndarray, dst: np.ndarray, size: int
) -> tuple[np.ndarray, int]:
    """The new position of each component, and the furthest that a flow then reaches.

    The candidates are the given numbering, which wins a tie; a ring folded flat
    (0, n - 1, 1, n - 2, ...), which turns a periodic band into a plain one of twice the
    width; and the reverse Cuthill-McKee numbering.
    """

    def width(position: np.ndarray) -> int:
        return int(np.abs(position[src] - position[dst]).max(initial=1))

    given = np.arange(size)
    if width(given) == 1:
        return given, 1
    folded = np.minimum(2 * given, 2 * (size - given) - 1)
    graph = sparse.csr_array((np.ones(len(src)), (src, dst)), shape=(size, size))
    searched = np.argsort(sparse.csgraph.reverse_cuthill_mckee(graph))
    best = min(given, folded, searched, key=width)
    return best, width(best)
