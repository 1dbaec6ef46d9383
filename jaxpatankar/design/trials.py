"""Single steps on the small problems that rank a scheme.

A built-in family takes them in closed form, in a loop over its solves, which compiles
fast enough to steer an optimiser. Any other family takes real steps.
"""

import functools
from collections.abc import Callable
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.exchanges import Exchange
from ..analysis.stability import response
from ..model.model import Model
from ..schemes.base import Scheme
from ..schemes.denominators import bounded
from ..systems.flows import Ends, Flows
from .families import Family, TreeFamily
from .series import Coefficients

_EMPTY = 1e-60  # stands for zero under a logarithm


def is_cheap(family: Family) -> TypeGuard[TreeFamily]:
    """Whether the closed forms hold."""
    return isinstance(family, TreeFamily) and not family.signed


def amplification(family: Family, z: np.ndarray) -> Array:
    """R(z) at points on the negative axis."""
    if not is_cheap(family):
        column = functools.partial(response, family.scheme(), 2)
        rate = jnp.asarray(-z / 4)
        return jax.vmap(column)(rate, rate) @ np.array([1.0, -1.0])

    def solve(row: Coefficients, factors: Array) -> Array:
        slopes = row.exponents if row.ratios is None else row.exponents + row.ratios
        node = row.weights.sum()
        explicit = row.weights - node * (row.shares @ slopes)
        return (1 + (explicit @ factors) * z) / (1 - node * z)

    return in_turn(family, solve, np.ones_like(z))


def chain(t: np.ndarray) -> np.ndarray:
    """The solution of A → B → C → nothing, with unit rates, from pure A."""
    return np.exp(-t) * np.array([t**0, t, t**2 / 2])


def _chain_flows(t: Array, y: Array, args: None) -> dict[Ends, Array]:
    return {(0, 1): y[0], (1, 2): y[1], (2, None): y[2]}


def step_along_chain(family: Family, y: np.ndarray, h: float) -> Array:
    """A step on that chain, from each column of `y`."""
    if not is_cheap(family):
        scheme, system = family.scheme(), Flows(_chain_flows)

        def step(y: Array) -> Array:
            return _step(scheme, scheme.model_of(system.describe(y, None)), y, h)

        return jax.vmap(step, -1, -1)(jnp.asarray(y))

    def solve(row: Coefficients, stages: Array) -> Array:
        pwd, moved = pwd_of(row, stages), h * jnp.tensordot(row.weights, stages, 1)
        kept, held = pwd / (pwd + moved), [y[0]]
        for m in range(2):
            held.append(y[m + 1] + held[m] * moved[m] / (pwd[m] + moved[m]))
        return jnp.stack(held) * kept

    return in_turn(family, solve, y)


def step_of_exchange(family: Family, rates: Exchange, y: np.ndarray) -> Array:
    """A step of size 1 on each exchange, from its column of `y`."""
    if not is_cheap(family):
        scheme = family.scheme()

        def step(rates: Exchange, y: Array) -> Array:
            return _step(scheme, rates.model(scheme, y), y, 1.0)

        return jax.vmap(step, -1, -1)(rates, jnp.asarray(y))

    def solve(row: Coefficients, stages: Array) -> Array:
        moved = jnp.tensordot(row.weights, jax.vmap(rates.flows)(stages), 1)
        speeds = moved / pwd_of(row, stages)
        return (speeds[::-1] + y) / (1 + speeds.sum(axis=0))

    return in_turn(family, solve, y)


def _step(scheme: Scheme, model: Model, y: Array, h: float) -> Array:
    trial = scheme.advance(model, jnp.zeros(()), model.packing.pack(y), jnp.asarray(h))
    return model.packing.unpack(trial.y)


def in_turn(
    family: TreeFamily, solve: Callable[[Coefficients, Array], Array], y: np.ndarray
) -> Array:
    """The last of the stages, each of which `solve` finds from those before it."""

    def advance(stages: Array, row: tuple[Array, Coefficients]) -> tuple[Array, Array]:
        stage = solve(row[1], stages)
        return stages.at[row[0]].set(stage, mode="drop"), stage

    coefficients = family.coefficients()
    s = len(coefficients.weights)
    start = jnp.broadcast_to(y, (s, *y.shape))
    return jax.lax.scan(advance, start, (jnp.arange(1, s + 1), coefficients))[1][-1]


def pwd_of(row: Coefficients, stages: Array) -> Array:
    logs = jnp.log(stages + _EMPTY)

    def products(exponents: Array) -> Array:
        return jnp.exp(jnp.clip(jnp.tensordot(exponents, logs, 1), -300, 300))

    terms = products(row.exponents)
    if row.ratios is not None:
        terms *= bounded(products(row.ratios))
    return jnp.tensordot(row.shares, terms, 1)
