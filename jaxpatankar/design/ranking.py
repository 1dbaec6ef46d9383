"""Terms that rank the schemes which meet the order conditions."""

import dataclasses
import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..analysis.stability import stability_function
from ..model.build import build_model
from ..systems.flows import Ends, Flows
from .conditions import residuals
from .families import Family, TreeFamily

_AXIS = np.array([*-np.logspace(0, 3, 10), -1e9])
_SAFELY_STABLE = 0.9
_STEP = 0.1
_EARLY_TIMES = _STEP * np.array([0, 0.01, 0.1, 1])
_EMPTY = 1e-60  # stands for zero under a logarithm
_LEAST_QUADRATURE_ERROR = 0.01


@dataclasses.dataclass(frozen=True)
class Ranking:
    """How much each quality counts among schemes of one order. Zero leaves it out.

    Attributes:
        error: The weight of the leading error constant.
        stability: The weight of |R(−∞)|, and of |R(z)| wherever it nears 1 on the
            negative axis.
        zeros: The weight of the error of a step in which species start at or near
            zero. It vanishes with h only if the scheme keeps order 3 from zero data.
    """

    error: float = 1.0
    stability: float = 1.0
    zeros: float = 1.0

    def __post_init__(self) -> None:
        for name, weight in dataclasses.asdict(self).items():
            if not 0 <= weight < math.inf:
                raise ValueError(
                    f"`{name}` must be a finite weight of at least 0, but got "
                    f"{weight}. Use 0 to leave the term out."
                )


def is_cheap(family: Family) -> TypeGuard[TreeFamily]:
    """Whether the terms have closed forms, cheap enough to steer an optimiser."""
    return isinstance(family, TreeFamily) and not family.signed


def assess(family: Family, order: int, ranking: Ranking) -> tuple[Array, Array]:
    """A member's residuals, and numbers whose sum of squares is its score."""
    errors = residuals(family, order + bool(ranking.error))
    found = [ranking.error * errors[-1]]
    if ranking.stability:
        size = abs(amplification(family))
        found.append(ranking.stability * size[-1:] / 2)
        found.append(ranking.stability * 5 * jnp.maximum(size - _SAFELY_STABLE, 0))
    if ranking.zeros:
        error = step_along_chain(family) - _chain(_EARLY_TIMES + _STEP)
        found.append(ranking.zeros * jnp.arcsinh(error.ravel() / _STEP**2))
    if isinstance(family, TreeFamily):
        weights = family.coefficients().weights
        # No stage should look at the rates after the end of its step.
        found.append(10 * jnp.maximum(weights.sum(axis=1)[:-1] - 1, 0))
        if family.embedded and order > 1:
            seen = estimate_margin(weights, order)
            found.append(jnp.maximum(1 - seen, 0)[None])
    return jnp.concatenate(errors[:order]), jnp.concatenate(found)


def estimate_margin(weights: Array, order: int) -> Array:
    """How well the embedded result sees the error in y' = f(t), where 1 is enough.

    If its quadrature rule is as good as the update's, it sees nothing.
    """
    nodes = jnp.concatenate([jnp.zeros(1), weights.sum(axis=1)[:-1]])
    row = weights[max(len(weights) - 2, 0)]
    return abs(row @ nodes ** (order - 1) - 1 / order) / _LEAST_QUADRATURE_ERROR


def amplification(family: Family) -> Array:
    """R(z) at points along the negative axis, of which the last stands for −∞."""
    if not is_cheap(family):
        return jnp.asarray(stability_function(family.scheme(), _AXIS))
    weights, shares, exponents = family.coefficients()
    nodes = weights.sum(axis=1)
    explicit = weights - nodes[:, None] * (shares[..., None] * exponents).sum(axis=1)

    def solve(factors: Array, row: PyTree[Array]) -> tuple[Array, Array]:
        k, parts, node = row
        factor = (1 + _AXIS * (parts @ factors)) / (1 - _AXIS * node)
        return factors.at[k].set(factor, mode="drop"), factor

    rows = jnp.arange(1, len(nodes) + 1), explicit, nodes
    return jax.lax.scan(solve, jnp.ones((len(nodes), len(_AXIS))), rows)[1][-1]


def _chain(t: np.ndarray) -> np.ndarray:
    """The solution of A → B → C → nothing, with unit rates, from pure A."""
    return np.exp(-t) * np.array([t**0, t, t**2 / 2])


def _chain_flows(t: Array, y: Array, args: None) -> dict[Ends, Array]:
    return {(0, 1): y[0], (1, 2): y[1], (2, None): y[2]}


def step_along_chain(family: Family) -> Array:
    """One step from the exact state at each of several early times."""
    y = _chain(_EARLY_TIMES)
    if not is_cheap(family):
        model = build_model(Flows(_chain_flows).describe(y, None))
        t, h = jnp.zeros(()), jnp.asarray(_STEP)
        return jnp.stack(family.scheme().advance(model, t, model.packing.pack(y), h).y)

    def solve(stages: Array, row: PyTree[Array]) -> tuple[Array, Array]:
        k, (weights, shares, exponents) = row
        logs = jnp.tensordot(exponents, jnp.log(stages + _EMPTY), 1)
        pwd = jnp.tensordot(shares, jnp.exp(jnp.clip(logs, -300, 300)), 1)
        moved = _STEP * jnp.tensordot(weights, stages, 1)
        kept, held = pwd / (pwd + moved), [y[0]]
        for m in range(2):
            held.append(y[m + 1] + held[m] * moved[m] / (pwd[m] + moved[m]))
        stage = jnp.stack(held) * kept
        return stages.at[k].set(stage, mode="drop"), stage

    coefficients = family.coefficients()
    s = len(coefficients.weights)
    start = jnp.broadcast_to(y, (s, *y.shape))
    return jax.lax.scan(solve, start, (jnp.arange(1, s + 1), coefficients))[1][-1]
