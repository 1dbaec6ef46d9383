"""Derivatives across a threshold that has no event."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad

import jaxpatankar as jp
from jaxpatankar.model.passes.thresholds import has_soft_threshold

STEEP = {
    "sigmoid": lambda x: jax.nn.sigmoid(2000 * (2 * x - 1)),
    "written out": lambda x: 1 / (1 + jnp.exp(-2000 * (2 * x - 1))),
    "ramp": lambda x: jnp.clip(10 * (2 * x - 1), 0, 1),
    "cap": lambda x: jnp.minimum(x, 0.5),
}
ALSO_STEEP = {
    "tanh": jnp.tanh,
    "excess": lambda x: jnp.maximum(x - 1, 0),
    "least": lambda x: jnp.stack([x, x**2]).min(),
    "bump": lambda x: jnp.exp(-((x - 1) ** 2)),
    "of a signed quantity": lambda x: 1 / (1 + jnp.exp(1000 * x)),
    "in a loop": lambda x: lax.fori_loop(0, 3, lambda _, x: jnp.exp(1 - x), x),
    "in a branch": lambda x: lax.cond(x > 1, jnp.tanh, jnp.square, x),
}
GENTLE = {
    "Hill": lambda x: x**2.5 / (1 + x**2.5),
    "Ivlev": lambda x: 1 - jnp.exp(-1.21 * x**2),
    "Arrhenius": lambda x: jnp.exp(-5000 / x),
    "guarded": lambda x: jnp.maximum(x, 0) + 1,
    "of a constant": lambda x: x * jnp.tanh(jnp.ones(()) - 2),
}


@pytest.mark.parametrize("name", STEEP | ALSO_STEEP | GENTLE)
def test_only_a_rate_that_may_be_steep_costs_a_derivative_more(name):
    jaxpr = jax.make_jaxpr((STEEP | ALSO_STEEP | GENTLE)[name])(1.0).jaxpr
    assert has_soft_threshold(jaxpr) == (name not in GENTLE)


@pytest.mark.parametrize("name", STEEP)
def test_a_derivative_by_when_a_threshold_is_passed(name):
    system = jp.Flows(
        lambda t, y, k: {(0, None): k * y[0], (None, 1): STEEP[name](y[0])}
    )
    slope = jax.grad(lambda k: jp.solve(system, [1, 10], [0, 3], k).ys[-1, 1])
    rate, ks = jax.jit(lambda s: STEEP[name](jnp.exp(-s))), np.geomspace(0.5, 3, 16)

    def exact(k):
        """What is fed is the integral of the rate over s = k t, divided by k."""
        fed = quad(rate, 0, 3 * k, points=np.log([2 / 1.1, 1.98, 2, 2.02]))[0]
        return 3 * rate(3 * k) / k - fed / k**2

    np.testing.assert_allclose(jax.vmap(slope)(ks), list(map(exact, ks)), rtol=1e-3)
