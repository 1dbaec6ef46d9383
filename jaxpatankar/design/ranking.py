"""Terms that rank the schemes which meet the order conditions."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.exchanges import Exchange
from .conditions import errors
from .families import Family, TreeFamily
from .trials import amplification, chain, step_along_chain, step_of_exchange

# These constants are judgements. They steer and rank, and decide no scheme's order.
# Points where R(z) may near 1 in size, and one that stands for infinity.
_AXIS = np.array([*-np.logspace(0, 3, 10), -1e9])
# Above this, |R| is charged for, so that a scheme is stable between those points too.
_SAFELY_STABLE = 0.9
# One step along a chain, from times at which its later species are zero or small.
_STEP = 0.1
_EARLY_TIMES = _STEP * np.array([0, 0.01, 0.1, 1])
# With a smaller error constant, an embedded result would pass steps that are too long.
_LEAST_QUADRATURE_ERROR = 0.01
# Distances from an equilibrium, in log(A / B).
_DISTANCES = np.outer([-1, 1], [0.3, 1, 2, 3.5, 6, 12]).ravel()
# Any share above 0 and any overshoot below 1 make a step contract. The margins are for
# the states between those that are tried.
_LEAST_PROGRESS, _MOST_OVERSHOOT = 0.2, 0.95
# The weights of two faults that must outweigh an error constant of about 1.
_INSTABILITY_WEIGHT, _LATE_NODE_WEIGHT = 5, 10
_TINY = 1e-100  # stands for zero under a logarithm


@dataclasses.dataclass(frozen=True)
class Ranking:
    """How much each quality counts among schemes of one order. Zero leaves it out.

    Attributes:
        error: The weight of the leading error constant.
        stability: The weight of |R(−∞)|, and of |R(z)| wherever it nears 1 on the
            negative axis.
        zeros: The weight of the error of a step in which species start at or near
            zero. It vanishes with h only if the scheme keeps order 3 from zero data.
        steady_states: The weight of the risk of a false steady state. From starts near
            and far, on the exchanges of `jp.analysis.steady_state_scan`, a long step
            should bring the state nearer to the equilibrium. It is off by default, and
            needs a weight of about 100 to prevail over the other terms.
    """

    error: float = 1.0
    stability: float = 1.0
    zeros: float = 1.0
    steady_states: float = 0.0

    def __post_init__(self) -> None:
        for name, weight in dataclasses.asdict(self).items():
            if not 0 <= weight < math.inf:
                raise ValueError(
                    f"`{name}` must be a finite weight of at least 0, but got "
                    f"{weight}. Use 0 to leave the term out."
                )


def assess(family: Family, order: int, ranking: Ranking) -> tuple[Array, Array]:
    """A member's residuals, and numbers whose sum of squares is its score."""
    series = errors(family, order + bool(ranking.error))
    found = [ranking.error * series[-1]]
    if ranking.stability:
        size = abs(amplification(family, _AXIS))
        excess = jnp.maximum(size - _SAFELY_STABLE, 0)
        found.append(ranking.stability * size[-1:] / 2)
        found.append(ranking.stability * _INSTABILITY_WEIGHT * excess)
    if ranking.zeros:
        end = step_along_chain(family, chain(_EARLY_TIMES), _STEP)
        error = end - chain(_EARLY_TIMES + _STEP)
        found.append(ranking.zeros * jnp.arcsinh(error.ravel() / _STEP**2))
    if ranking.steady_states:
        found.append(ranking.steady_states * lack_of_progress(family))
    if isinstance(family, TreeFamily):
        weights = family.coefficients().weights
        # No stage should look at the rates after the end of its step.
        found.append(_LATE_NODE_WEIGHT * jnp.maximum(weights.sum(axis=1)[:-1] - 1, 0))
        if family.embedded and order > 1:
            seen = estimate_margin(weights, order)
            found.append(jnp.maximum(1 - seen, 0)[None])
    return jnp.concatenate(series[:order]), jnp.concatenate(found)


def estimate_margin(weights: Array, order: int) -> Array:
    """How well the embedded result sees the error in y' = f(t), where 1 is enough.

    If its quadrature rule is as good as the update's, it sees nothing.
    """
    nodes = jnp.concatenate([jnp.zeros(1), weights.sum(axis=1)[:-1]])
    row = weights[max(len(weights) - 2, 0)]
    return abs(row @ nodes ** (order - 1) - 1 / order) / _LEAST_QUADRATURE_ERROR


def lack_of_progress(family: Family) -> Array:
    """By how much long steps fail to approach the equilibria of A ⇌ B.

    A step should cover a share of the way that implicit Euler does, and land nearer
    than it started if it overshoots. If all steps do, no other state attracts.
    """
    linear = np.meshgrid([10, 1e3, 1e6], [0.5, 1e-2, 1e-5, 1e-8])
    nonlinear = np.meshgrid([10, 1e3, 1e6, 1e9], [0.1, 1, 30, 1000])
    both = zip(Exchange.of_linear(*linear), Exchange.of_nonlinear(*nonlinear))
    rates = Exchange(*(np.repeat(np.append(*x), len(_DISTANCES)) for x in both))
    steady = np.log(rates.equilibrium / (1 - rates.equilibrium))
    distance = np.resize(_DISTANCES, steady.shape)
    y = 1 / (1 + np.exp(np.outer([-1, 1], steady + distance)))

    def covered(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
        return 1 - (jnp.log(a + _TINY) - jnp.log(b + _TINY) - steady) / distance

    euler = rates.implicit_euler(y[0], 1.0)
    way = covered(*step_of_exchange(family, rates, y))
    short = jnp.maximum(_LEAST_PROGRESS - way / covered(euler, 1 - euler), 0)
    far = jnp.maximum(way - 1 - _MOST_OVERSHOOT, 0)
    return jnp.arcsinh(short + far) / math.sqrt(len(steady))
