"""The order conditions of a Patankar scheme, written out over trees.

A componentwise function of the stages, such as a PWD, is held as its derivatives with
respect to the relative increments that the trees stand for: one number a forest.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.power_series import Series
from .forests import Tables, tables


class Coefficients(NamedTuple):
    """A scheme of s solves whose PWDs are sums of m products of powers.

    Row k belongs to solve k + 1, and may use stages 0 to k. Its PWD is the sum over i
    of `shares[k, i] * prod(stage[j] ** exponents[k, i, j])`. The shares of a PWD sum
    to 1, and so do the exponents of a product. With `ratios`, whose rows sum to 0, each
    product has the further factor `bounded(prod(stage[j] ** ratios[k, i, j]))`.
    """

    weights: Array  # (s, s)
    shares: Array  # (s, m)
    exponents: Array  # (s, m, s)
    ratios: Array | None = None  # (s, m, s)


def _product(values: Array, table: np.ndarray) -> Array:
    return functools.reduce(operator.mul, (values[..., column] for column in table.T))


def _compose(derivatives: list[float], series: Array, table: Tables) -> Array:
    """Faà di Bruno's formula, for a function's derivatives at the constant term."""
    outer = np.array(derivatives)[np.count_nonzero(table.blocks, axis=1)]
    inner = _product(series.at[..., 0].set(1), table.blocks)
    return inner @ (outer[:, None] * table.splits)


def _log_bounded(count: range) -> list[float]:
    """The derivatives of log(bounded(exp(u))) at 0."""
    square = (2 * Series.variable(len(count))).exp()
    terms = ((3 * square + 1) / (square + 3)).log().terms
    return [terms[n] * math.factorial(n) for n in count]


def _reciprocal_pwd(solve: Coefficients, products: Array, table: Tables) -> Array:
    _, shares, exponents, ratios = solve
    count = range(table.members.shape[1] + 1)
    inverse = [(-1.0) ** n * math.factorial(n) for n in count]
    log = np.array([0, *inverse])[np.count_nonzero(table.members, axis=1)]
    logs, exp = exponents @ (log * products), [1.0 for _ in count]
    if ratios is not None:
        logs += _compose(_log_bounded(count), ratios @ (log * products), table)
    if len(shares) == 1:
        return _compose(exp, -logs[0], table)
    return _compose(inverse, shares @ _compose(exp, logs, table), table)


def _solve(rates: Array, reciprocal: Array, table: Tables) -> Array:
    """Expand one solve. Each order of the stage gives that order of its weight."""
    stage, weight = jnp.ones(1), jnp.ones(1)
    for n in range(1, table.order[-1] + 1):
        trees, forests = table.order == n, table.forest_order == n
        increment = rates[table.side[trees], table.derivatives[trees]]
        stage = jnp.concatenate([stage, increment * weight[table.weights[trees]]])
        members, without = table.members[forests], table.without[forests]
        leibniz = ((members > 0) * stage[members] * reciprocal[without]).sum(axis=1)
        weight = jnp.concatenate([weight, reciprocal[forests] + leibniz])
    return stage


def defects(coefficients: Coefficients, order: int, signed: bool = False) -> Array:
    """The Taylor coefficients of each solve's result, less those of y(t + h).

    Args:
        coefficients: The scheme.
        order: The highest order of tree.
        signed: Whether any weight may be negative.

    Returns:
        One row a solve and one column a tree of `tables(order, signed)`. The scheme
        has this order if the last row vanishes.
    """
    table = tables(order, signed)
    solves = len(coefficients.weights)

    def expand(products: Array, row: tuple[Array, Coefficients]) -> tuple[Array, Array]:
        k, solve = row
        weights = solve.weights
        sides = [weights]
        if signed:
            sides += [jnp.maximum(weights, 0), jnp.minimum(weights, 0)]
        reciprocal = _reciprocal_pwd(solve, products, table)
        stage = _solve(jnp.stack(sides) @ products, reciprocal, table)
        return products.at[k].set(_product(stage, table.members), mode="drop"), stage

    start = jnp.zeros((solves, len(table.members))).at[0, 0].set(1)
    _, stages = jax.lax.scan(expand, start, (jnp.arange(1, solves + 1), coefficients))
    return (stages[:, 1:] - table.exact) / table.symmetry
