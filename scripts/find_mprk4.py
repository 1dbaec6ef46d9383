"""Find MPRK4: order 4 in six solves, with no fractional powers.

Run `python scripts/find_mprk4.py`. Each PWD is a convex combination of earlier results
and of ratios Y_k Y_j / Y_i, with Y_k the latest result. The least leading error leaves
one or two of those in each PWD, with simple fractions for coefficients. Few starts
reach it, so the script uses least squares throughout, which is cheaper for each start
than optax.

One freedom is left. The fifth solve may split its weight of 2/3 at the midpoint in any
way between stages 2 and 4. With `a` on stage 2, R(−∞) is (a − 1)/2, and the leading
error constant changes little. MPRK4 takes a = 1/2. Its second and third PWD also
have their factor Y_1/Y_0 bounded, which changes no condition up to order 4.
"""

import itertools
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from fitting import minimiser, show
from tqdm import tqdm

import jaxpatankar as jp
from jaxpatankar.design.conditions import errors
from jaxpatankar.design.families import TreeFamily
from jaxpatankar.design.series import Coefficients

SOLVES = 6
EARLIER = np.tri(SOLVES, dtype=bool)


def monomials() -> tuple[np.ndarray, np.ndarray]:
    """The exponents of the terms of each PWD, and which entries are not padding."""
    unit = np.eye(SOLVES)
    exponents, used = np.zeros((SOLVES, 21, SOLVES)), np.zeros((SOLVES, 21), bool)
    for k in range(SOLVES):
        pairs = itertools.permutations(range(k + 1), 2)
        ratios = [unit[k] + unit[j] - unit[i] for i, j in pairs if i != k]
        terms = [*unit[: k + 1], *ratios] if k < SOLVES - 1 else [unit[k]]
        exponents[k, : len(terms)], used[k, : len(terms)] = terms, True
    return exponents, used


EXPONENTS, USED = monomials()


class WholePowers(TreeFamily):
    """Free weights, and free shares of the monomials."""

    roots: jax.Array
    embedded: ClassVar[bool] = True

    def coefficients(self) -> Coefficients:
        first, rest = jnp.split(self.roots**2, [EARLIER.sum()])
        weights = jnp.zeros(EARLIER.shape).at[EARLIER].set(first)
        shares = jnp.zeros(USED.shape).at[USED].set(rest)
        shares /= shares.sum(axis=1, keepdims=True)
        return Coefficients(weights, shares, jnp.asarray(EXPONENTS))


def random_start(random: np.random.Generator) -> np.ndarray:
    """Inner nodes in any order, and half of each weight on the latest rates."""
    nodes = [*random.uniform(0.1, 1, SOLVES - 2), 1, 1]
    weights = [
        node * (random.dirichlet(np.ones(k + 1)) + np.eye(k + 1)[k]) / 2
        for k, node in enumerate(nodes)
    ]
    shares = [random.dirichlet(np.full(count, 0.7)) for count in USED.sum(axis=1)]
    return np.sqrt(np.concatenate(weights + shares))


def member(x: np.ndarray | jax.Array) -> WholePowers:
    """The member with these parameters."""
    return WholePowers(jnp.asarray(x))


def conditions(x: jax.Array) -> jax.Array:
    """The 36 residuals of order 4."""
    return jnp.concatenate(errors(member(x), 4))


def traded(x: jax.Array, weight: float) -> jax.Array:
    """The residuals, and the coefficients of the leading error times `weight`."""
    *lower, leading = errors(member(x), 5)
    return jnp.concatenate([*lower, weight * leading])


def candidates(starts: int) -> Iterator[tuple[float, np.ndarray]]:
    """Trade the conditions against the error, then prune and meet them exactly."""
    meet, slide, leading = minimiser(conditions), minimiser(traded), jax.jit(traded)
    random = np.random.default_rng(0)
    for _ in tqdm(range(starts)):
        x, residual = slide(random_start(random), 0.01, stall=0.99)
        if residual > 2.5e-3:
            continue
        x, _ = slide(x, 0.001, stall=0.99)
        x, residual = meet(np.where(x**2 < 1e-3, 0, x), stall=0.9)
        if residual < 1e-9:
            yield float(np.linalg.norm(leading(x, 1.0))), x


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = sorted(candidates(48), key=lambda pair: pair[0])
    print("Leading errors:", *(f"{error:.3f}" for error, _ in found))
    show(member(found[0][1]).scheme())
    print("MPRK4:")
    show(jp.MPRK4())
