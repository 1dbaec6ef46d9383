"""Find MPRK4: order 4 in six solves, with no fractional powers.

Run `python scripts/find_mprk4.py`. Each PWD is a convex combination of earlier results
and of ratios Y_k Y_j / Y_i, with Y_k the latest result. The least leading error leaves one
or two of those in each PWD, with simple fractions for coefficients. Few starts reach it,
so the script uses least squares throughout, which is cheaper for each start than optax.

One freedom is left. The fifth solve may split its weight of 2/3 at the midpoint in any
way between stages 2 and 4. With `a` on stage 2, R(−∞) is (a − 1)/2, and the leading
error constant changes little. MPRK4 takes a = 1/2.
"""

import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from tqdm import tqdm

import jaxpatankar as jp
from jaxpatankar.design.conditions import residuals
from jaxpatankar.design.families import TreeFamily, random_weights
from jaxpatankar.design.optimise import polisher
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

    def randomised(self, key: jax.Array) -> Self:
        keys = jax.random.split(key, 3)
        weights = random_weights(keys[0], EARLIER)
        # Let the inner nodes come in any order.
        nodes = weights.sum(axis=1, keepdims=True)
        weights *= (
            nodes.at[:-2].set(jax.random.permutation(keys[1], nodes[:-2])) / nodes
        )
        shares = jax.random.exponential(keys[2], USED.shape) * USED
        shares /= shares.sum(axis=1, keepdims=True)
        roots = jnp.sqrt(jnp.concatenate([weights[EARLIER], shares[USED]]))
        return eqx.tree_at(lambda family: family.roots, self, roots)


def exactly(x: float) -> str:
    """A number as a simple fraction, if it is one to rounding."""
    simple = Fraction(x).limit_denominator(12)
    return str(simple) if abs(simple - x) < 1e-12 else repr(x)


def show(scheme: jp.MPRK) -> None:
    """Print each solve."""
    rows = [*scheme.A[1:], scheme.b]
    for k, (row, pwd) in enumerate(zip(rows, scheme.denominators), 1):
        if isinstance(pwd, tuple):
            pwd = " + ".join(f"{exactly(share)} {powers}" for share, powers in pwd)
        print(f"  solve {k}: weights {' '.join(map(exactly, row))}; PWD {pwd}")


def member(x: Any) -> WholePowers:
    """The member with these parameters."""
    return WholePowers(jnp.asarray(x))


def conditions(x: jax.Array) -> jax.Array:
    """The 36 residuals of order 4."""
    return jnp.concatenate(residuals(member(x), 4))


@jax.jit
def traded(x: jax.Array, weight: float) -> jax.Array:
    """The residuals, and the coefficients of the leading error times `weight`."""
    *lower, leading = residuals(member(x), 5)
    return jnp.concatenate([*lower, weight * leading])


def candidates(starts: int) -> Iterator[tuple[float, np.ndarray]]:
    """From each start, meet the conditions, and then slide to the least error."""
    polish = polisher(conditions, evaluations=60)
    slope = jax.jit(jax.jacfwd(traded))
    start = eqx.filter_jit(member(np.ones(EARLIER.sum() + USED.sum())).randomised)
    for key in tqdm(jax.random.split(jax.random.key(0), starts)):
        x, residual = polish(start(key).roots)
        if residual > 1e-4:
            continue
        for weight in (0.03, 0.006, 0.001):
            x = least_squares(traded, x, slope, args=(weight,), max_nfev=50).x
        x, residual = polish(np.where(x**2 < 1e-3, 0, x))
        if residual < 1e-13:
            yield float(np.linalg.norm(traded(x, 1.0))), x


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = sorted(candidates(300), key=lambda pair: pair[0])
    print("Leading errors:", *(f"{error:.3f}" for error, _ in found))
    show(member(found[0][1]).scheme())
    print("MPRK4:")
    show(jp.MPRK4())
