"""The check for failures, under transformations but outside `jit`."""

import jax
import numpy as np
import pytest

import jaxpatankar as jp

from ...models import DECAY


def end(k):
    return jp.solve(DECAY, [1, 0], [0, 1], k, scheme=jp.MPE(), dt=1).ys[1, 0]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("fn", "k", "exact"),
    [
        (jax.grad(end), 1.0, -0.25),
        (jax.vmap(end), np.ones(3), 0.5),
        (jax.vmap(jax.grad(end)), np.ones(3), -0.25),
    ],
    ids=["grad", "vmap", "both"],
)
def test_a_second_call_compiles_nothing(fn, k, exact, x64, caplog):
    with jax.enable_x64(x64):
        fn(k)
        with jax.log_compiles():
            np.testing.assert_allclose(fn(k), exact, rtol=1e-6)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("x64", [True, False])
def test_a_failure_is_raised(x64):
    with jax.enable_x64(x64):
        with pytest.raises(jp.SolveError, match=r"turned negative at t = 0"):
            jax.grad(end)(-1.0)
        with pytest.raises((RuntimeError, ValueError), match="turned negative"):
            jax.vmap(end)(np.array([1.0, -1, 1])).block_until_ready()
