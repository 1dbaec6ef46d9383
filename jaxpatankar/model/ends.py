"""Which components of the flattened state each entry of each rate joins."""

import math
from collections.abc import Iterable
from typing import cast

import numpy as np

from ..linear.network import FORWARD, OUTSIDE, SINK, SOURCE, Pair, RateKey
from .description import Description, FlowList, FlowMatrix, NamedFlows
from .packing import Packing


def ends_of_flows(
    description: Description, keys: Iterable[RateKey]
) -> dict[RateKey, tuple[np.ndarray, np.ndarray]]:
    """Where the entries of some rates leave and enter. `OUTSIDE` is for no amount."""
    packing = description.packing
    numbers = np.arange(packing.size * math.prod(packing.grid))
    outside = np.full_like(numbers, OUTSIDE)
    found = {SOURCE: (outside, numbers), SINK: (numbers, outside)}
    match description:
        case NamedFlows():
            rows = np.vstack(
                [numbers.reshape(packing.size, -1), outside[:: packing.size]]
            )
            rows[list(packing.signed)] = OUTSIDE
            pairs = cast(Iterable[Pair], keys)
            return {(src, dst): (rows[src], rows[dst]) for src, dst in pairs}
        case FlowMatrix():
            src = np.where(numbers == numbers[:, None], OUTSIDE, numbers)
            found[FORWARD] = src.ravel(), src.T.ravel()
        case FlowList(src=src, dst=dst):
            found[FORWARD] = src, dst
        case _:
            return {}
    return {key: found[cast(Pair, key)] for key in keys}


def as_leaves(packing: Packing, flat: np.ndarray) -> list[np.ndarray]:
    """A fact about each component, in the shapes of a state's leaves."""
    whole = flat.reshape(packing.size, *packing.grid)
    return list(map(np.asarray, whole)) if packing.names else [whole]
