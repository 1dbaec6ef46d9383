"""A few of the random rates that `random_rates` runs by the hundred."""

import jax
import numpy as np
import pytest

import jaxpatankar as jp

from .random_rates import newton_sqrt, trial


@pytest.mark.parametrize(
    ("seed", "steps"),
    [
        (3, ("mapped while", "remainder")),
        (1, ("mapped interp",)),
        (12, ("searchsorted", "mapped cond")),
        (2, ("scan", "switch")),
        (3, ("apply", "own rule")),
    ],
)
def test_rewritten_rates_agree_with_the_users_function(seed, steps):
    label, is_native, faults = trial(seed, steps)
    assert not faults, label
    assert is_native or "apply" in steps


def test_a_while_loop_with_a_test_for_each_cell():
    def flows(t, y, args):
        return {("A", "B"): jax.vmap(newton_sqrt)(y["E"]) * y["A"]}

    y0 = {"A": np.ones(3), "B": np.zeros(3), "E": np.array([1.0, 4, 9])}
    roots = np.array([newton_sqrt(x) for x in y0["E"]])
    np.testing.assert_allclose(roots, [1, 2, 3], rtol=5e-4)
    found = jp.solve(jp.Flows(flows), y0, [0, 1]).ys["A"][-1]
    np.testing.assert_allclose(found, np.exp(-roots), rtol=1e-5)
