"""The ways in which a system can describe itself. Nothing is traced or chosen here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import State
from ..linear.network import Rates
from ..linear.unrolled import Stoichiometry
from .packing import Packing

RatesOfState = Callable[[Array, State], Rates]
Constant = float | Array | np.ndarray
Factors = Sequence[tuple[int, float]]
"""The `(species, power)` pairs whose product, times a constant, is a rate."""


class NamedFlows(NamedTuple):
    """`rates` gives a flow for each of some `(src, dst)`, shaped like the grid."""

    packing: Packing
    rates: RatesOfState


class FlowMatrix(NamedTuple):
    """`rates` gives a matrix under `FORWARD`, and may give a `SOURCE` and a `SINK`."""

    packing: Packing
    rates: RatesOfState


class FlowList(NamedTuple):
    """Like `FlowMatrix`, with a flow for each listed pair in the flattened state."""

    packing: Packing
    rates: RatesOfState
    src: np.ndarray
    dst: np.ndarray


class Terms(NamedTuple):
    """`rates` gives terms of either sign whose sum is dy/dt, each a stacked state."""

    packing: Packing
    rates: RatesOfState


class MassAction(NamedTuple):
    """Reactions, each with its constant, its factors and what it does."""

    packing: Packing
    constants: Sequence[Constant]
    factors: Sequence[Factors]
    stoichiometry: Sequence[Stoichiometry]
    weights: Sequence[float]
    """The mass of one unit of each species."""


class RateLaws(NamedTuple):
    """`rates` gives a row for each reaction under the key 0, from an array state."""

    packing: Packing
    rates: RatesOfState
    stoichiometry: Sequence[Stoichiometry]
    weights: Sequence[float]
    demands: Sequence[tuple[int, int]]
    """`(row, species)` for each rate that may not vanish with an amount it takes."""
    reversible: Sequence[int]
    """The rows that other constants can turn negative, and that then take from no
    empty species."""


Description = NamedFlows | FlowMatrix | FlowList | Terms | MassAction | RateLaws
