"""Which components of the flattened state each entry of each rate joins."""

import math
from collections.abc import Iterable
from typing import cast

import numpy as np
from scipy import sparse

from ..linear.matrices import from_entries
from ..linear.network import FORWARD, OUTSIDE, SINK, SOURCE, Pair, RateKey
from .description import Description, FlowList, FlowMatrix, NamedFlows, RateLaws
from .packing import Packing


def ends_of_flows(
    description: Description, keys: Iterable[RateKey]
) -> dict[RateKey, tuple[np.ndarray, np.ndarray]]:
    """Where the entries of some rates leave and enter. `OUTSIDE` is for no amount."""
    packing = description.packing
    numbers = np.arange(packing.size * math.prod(packing.grid))
    outside = np.full_like(numbers, OUTSIDE)
    rows = np.vstack([numbers.reshape(packing.size, -1), outside[:: packing.size]])
    rows[list(packing.signed)] = OUTSIDE
    amounts = rows[:-1].ravel()
    found = {SOURCE: (outside, amounts), SINK: (amounts, outside)}
    match description:
        case NamedFlows():
            pairs = cast(Iterable[Pair], keys)
            return {(src, dst): (rows[src], rows[dst]) for src, dst in pairs}
        case FlowMatrix():
            src = np.where(numbers == numbers[:, None], OUTSIDE, amounts)
            found[FORWARD] = src.ravel(), src.T.ravel()
        case FlowList(src=src, dst=dst):
            found[FORWARD] = amounts[src], amounts[dst]
        case _:
            return {}
    return {key: found[cast(Pair, key)] for key in keys}


def changes_by(
    description: Description, keys: Iterable[RateKey]
) -> dict[RateKey, sparse.csr_array]:
    """For some rates, what each entry (a row) does to each amount (a column)."""
    packing = description.packing
    cells = math.prod(packing.grid)
    if isinstance(description, RateLaws):
        rows = enumerate(description.stoichiometry)
        entries = [(k, *x) for k, row in rows for x in row.change]
        entries = [x for x in entries if x[1] not in packing.signed]
        shape = len(description.stoichiometry), packing.size
        own = from_entries(shape, *np.reshape(entries, (-1, 3)).T)
        return {0: sparse.csr_array(sparse.kron(own, sparse.eye_array(cells)))}

    def picking(end: np.ndarray) -> sparse.csr_array:
        shape = len(end), packing.size * cells
        return from_entries(shape, np.flatnonzero(end >= 0), end[end >= 0])

    ends = ends_of_flows(description, keys)
    return {key: picking(dst) - picking(src) for key, (src, dst) in ends.items()}


def as_leaves(packing: Packing, flat: np.ndarray) -> list[np.ndarray]:
    """A fact about each component, in the shapes of a state's leaves."""
    whole = flat.reshape(packing.size, *packing.grid)
    return list(map(np.asarray, whole)) if packing.names else [whole]
