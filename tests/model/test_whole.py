"""Whole results of formulas, against Python's whole numbers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxpatankar as jp
from jaxpatankar.mechanisms.formulas.infix import read_formula
from jaxpatankar.model.build import build_model
from jaxpatankar.model.formulas import Evaluation


def evaluated(text, x, dtype=float):
    return Evaluation([read_formula(text)], {}, {"x": x}).each(np.dtype(dtype))[0]


@pytest.mark.parametrize(
    ("text", "pairs"),
    [
        ("factorial(x)", {n: math.factorial(n) for n in range(23)}),
        ("log10(x)", {10**n: n for n in range(-20, 21)}),
        ("log2(x)", {2**n: n for n in range(-60, 61)}),
    ],
)
def test_a_whole_result_is_exact_on_the_host_and_in_jax(text, pairs):
    xs, right = (np.array(list(x), float) for x in (pairs, pairs.values()))
    assert [evaluated(text, x) for x in xs.tolist()] == right.tolist()
    for dtype in (np.float64, np.float32):
        found = jax.jit(evaluated, static_argnums=(0, 2))(text, xs.astype(dtype), dtype)
        np.testing.assert_array_equal(found, right.astype(dtype), strict=True)


def test_its_derivative_is_that_of_the_smooth_function():
    slope = jax.grad(lambda x: evaluated("factorial(x) + log10(x/4)", x))
    for x in (4.0, 2.5):
        right = special.gamma(x + 1) * special.digamma(x + 1) + 1 / (x * math.log(10))
        assert slope(jnp.asarray(x)) == pytest.approx(right, rel=1e-13)


def test_a_solve_sees_the_whole_numbers_and_no_switch():
    model = jp.Reactions(
        "-> A ; floor(factorial(5)) + (factorial(4) == 24) + floor(log10(n))\n"
        "-> B ; log10(1 + t)\nn = 1000"
    )
    sol = jp.solve(model, None, [0, 999])
    assert sol.ys["A"][-1] == pytest.approx(124 * 999)
    assert sol.ys["B"][-1] == pytest.approx(3000 - 999 / math.log(10), rel=1e-5)
    assert (
        build_model(
            model.describe(model.complete(None), None), steps="adaptive"
        ).switches
        is None
    )
