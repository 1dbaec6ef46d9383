"""Order 4 in four solves, with PWDs that see the rates: a stable scheme, and its race.

Each PWD of classical RK4 blends the explicit stage, on short steps, with a product of
powers of the earlier stages, on long ones. Every member has order 4, so the search only
has to make it stable.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from races import race

import jaxpatankar as jp

ROWS = [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]
AXIS = -np.geomspace(0.5, 1e6, 40)


class Blended(jp.design.Family):
    """The stiffness at which each PWD turns over, and its powers beyond that."""

    sharpness: jax.Array
    powers: Sequence[jax.Array]

    def scheme(self) -> jp.MPRK:
        pwds = list(map(blend, ROWS, self.sharpness, self.powers))
        return jp.MPRK([[], *ROWS[:-1]], ROWS[-1], pwds)


def blend(row: Sequence[float], sharpness: jax.Array, powers: jax.Array) -> Callable:
    """The PWD of one solve."""

    def pwd(stages: Sequence[jax.Array], h: jax.Array, rates: Sequence) -> jax.Array:
        y, used = stages[0], [(h * a, r) for a, r in zip(row, rates) if a]
        x = jnp.clip(sum(a * r.net for a, r in used) / y, -1e9, 1e9)
        stiffness = jnp.minimum(sum(a * r.destruction for a, r in used) / y, 1e9)
        u = x / (1 + x**4)
        short = u - u**2 / 2 + u**3 / 3
        long = sum(e * (jnp.log(s) - jnp.log(y)) for e, s in zip(powers, stages[1:]))
        return jnp.exp(
            jnp.log(y) + long + (short - long) / (1 + (sharpness * stiffness) ** 4)
        )

    return pwd


def instability(scheme: jp.MPRK) -> jax.Array:
    """How far |R(z)| passes 0.7 on the negative axis."""
    size = abs(jp.analysis.stability_function(scheme, AXIS))
    return 1e3 * jnp.sum(jnp.log(jnp.maximum(size / 0.7, 1)) ** 2)


def run() -> None:
    family = Blended(jnp.ones(4), [jnp.ones(k) / max(k, 1) for k in range(4)])
    found = jp.design.search(4, family=family, loss=instability, progress=False)
    print(found, *jax.tree.leaves(found.family), sep="\n")
    factors = jp.analysis.stability_function(
        found.scheme, -np.geomspace(1e-3, 1e9, 999)
    )
    print(f"|R| ≤ {abs(factors).max():.3f}, and R(−∞) = {factors[-1]:.3f}")
    for exchange in ("linear", "nonlinear"):
        print(jp.analysis.steady_state_scan(found.scheme, exchange))
    race(found.scheme, jp.MPRK4())
