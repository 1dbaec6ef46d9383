"""Many directions of one solve share its steps, and each is what it would be alone."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm_frechet

import jaxpatankar as jp

from ..marks import on_the_cpu

TS, SIZE = np.linspace(0, 1, 4), 3
CHAIN = jp.PDS(lambda t, y, k: k * y * (1 - np.eye(SIZE)))
RATES = np.random.default_rng(0).uniform(0.5, 2, (SIZE, SIZE))


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """With many cores, each lane would still get only one direction."""
    monkeypatch.setattr(os, "cpu_count", lambda: 1)
    with on_the_cpu():
        yield


def generator(k):
    k = k * (1 - np.eye(SIZE))
    return k - np.diag(k.sum(0))


@pytest.mark.parametrize("count", [1, 19, 150])
def test_each_direction_matches_the_matrix_exponential(count):
    y0 = np.array([1.0, 0, 0])
    directions = np.random.default_rng(count).normal(size=(count, SIZE, SIZE))

    def along(direction):
        def ys(k):
            return jp.solve(CHAIN, y0, TS, k, rtol=1e-9, autodiff="forward").ys

        return jax.jvp(ys, (RATES,), (direction,))[1]

    lowered = jax.jit(jax.vmap(along)).lower(directions)
    assert "stablehlo.while" not in lowered.as_text()
    for found, direction in zip(lowered.compile()(directions), directions, strict=True):
        pairs = ((t * generator(RATES), t * generator(direction)) for t in TS)
        exact = [expm_frechet(*pair)[1] @ y0 for pair in pairs]
        np.testing.assert_allclose(found, exact, atol=1e-7)


def test_with_doses_and_an_event_and_in_a_batch_they_match_reverse_mode():
    refill = jp.Event(lambda t, y, k: 0.6 - y[0], lambda t, y, k: {0: y[0] + k[0, 0]})

    def ys(x, autodiff):
        k, y0, (when, amount) = x[:9].reshape(3, 3), x[9:12], x[12:]
        more = {"events": refill, "doses": [(when, {1: amount})], "rtol": 1e-9}
        return jp.solve(CHAIN, y0, TS, k, autodiff=autodiff, **more).ys

    x = jnp.r_[RATES.ravel(), 1, 0, 0.1, 0.4, 2] * jnp.array([[1.0], [1.1]])
    forward = jax.jit(jax.jacfwd(lambda x: ys(x, "forward")))
    expected = jax.jit(jax.vmap(jax.jacrev(lambda x: ys(x, "reverse"))))(x)
    np.testing.assert_allclose(forward(x[0]), expected[0], atol=1e-7)
    np.testing.assert_allclose(jax.vmap(forward)(x), expected, atol=1e-7)
