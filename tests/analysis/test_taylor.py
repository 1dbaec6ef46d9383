import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxpatankar.analysis.power_series import Series
from jaxpatankar.analysis.taylor import TaylorMode

DEGREE = 7


def expand(fn, degree=DEGREE):
    return TaylorMode(fn, 0.0)(Series.variable(degree)).terms


def solve(h):
    matrix = jnp.array([[h, 2.0], [1 + h, jnp.exp(h)]])
    return jnp.linalg.solve(matrix, jnp.array([1.0, h]))[0]


def scan(h):
    def body(carry, x):
        return carry * (x + h), carry

    last, earlier = lax.scan(body, 1.0, jnp.array([1.0, 2.0, 3.0]), reverse=True)
    return last + earlier[0]


def scatter(h):
    x = jnp.ones(3).at[jnp.array([0, 2, 0])].add(jnp.stack([h, h * h, jnp.exp(h)]))
    return x @ x[::-1] + jnp.max(x) + jnp.arange(3.0) @ x


def scatter_exactly(h):
    first, last = 1 + h + mp.exp(h), 1 + h * h
    return 2 * first * last + 1 + first + 1 + 2 * last


CASES = {
    "powers": (
        lambda h: (2 + h) ** -1.3 * jnp.sqrt(1 + h) + (3 - h) ** 4 + (2 + h) ** h,
        lambda h: (2 + h) ** -1.3 * mp.sqrt(1 + h) + (3 - h) ** 4 + (2 + h) ** h,
    ),
    "logarithms": (
        lambda h: jnp.log(2 + jnp.expm1(h)) / jnp.log1p(1 + h),
        lambda h: mp.log(1 + mp.exp(h)) / mp.log(2 + h),
    ),
    "no rule of its own": (
        lambda h: jnp.sin(1 + h * h) * jnp.tanh(h + 0.3),
        lambda h: mp.sin(1 + h * h) * mp.tanh(h + 0.3),
    ),
    "ties at zero": (
        lambda h: jnp.maximum(h * h, 0) + jnp.minimum(-h, 0) + jnp.abs(-(h**3)),
        lambda h: h * h - h + h**3,
    ),
    "root of a zero": (
        lambda h: jnp.sqrt(h * h + h**4) * h,
        lambda h: h * h * mp.sqrt(1 + h * h),
    ),
    "cond and jvp": (
        lambda h: lax.cond(h > 0, lambda: jax.jvp(jnp.exp, (h,), (h,))[1], lambda: h),
        lambda h: h * mp.exp(h),
    ),
    "while": (
        lambda h: lax.while_loop(lambda x: x < 5, lambda x: x * (2 + h), 1 + h),
        lambda h: (1 + h) * (2 + h) ** 3,
    ),
    "mapped while": (
        lambda h: jax.vmap(
            lambda x: lax.while_loop(lambda x: x < 5, lambda x: x * (2 + h), x + h)
        )(jnp.array([3.0, 1])).sum(),
        lambda h: (3 + h) * (2 + h) + (1 + h) * (2 + h) ** 3,
    ),
    "scan": (scan, lambda h: (3 + h) * (2 + h) * (2 + h)),
    "scatter": (scatter, scatter_exactly),
    "solve": (solve, lambda h: (mp.exp(h) - 2 * h) / (h * mp.exp(h) - 2 - 2 * h)),
    "derivative rules": (
        lambda h: jax.checkpoint(jax.nn.relu)(lax.stop_gradient(h)) * (1 + h),
        lambda h: h + h * h,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_coefficients_match_mpmath(name):
    fn, exact = CASES[name]
    with mp.workdps(40):
        expected = [float(c) for c in mp.taylor(exact, 0, DEGREE)]
    np.testing.assert_allclose(expand(fn), expected, rtol=1e-12, atol=1e-14)


def test_zero_over_zero_cancels_and_says_what_it_lost():
    terms = expand(lambda h: jnp.where(h > 0, jnp.expm1(h) / h, 1.0), 3)
    np.testing.assert_allclose(terms, [1, 1 / 2, 1 / 6, np.nan], rtol=1e-15)


def test_what_has_no_series_is_unknown():
    assert np.isnan(expand(lambda h: 1 / h)).all()
    np.testing.assert_equal(expand(lambda h: 1 + h**1.5, 3), [1, 0, np.nan, np.nan])


@given(st.lists(st.floats(-1, 1), min_size=5, max_size=5), st.floats(0.3, 3))
def test_operations_undo_each_other(terms, e):
    x = Series(np.array([2.0, *terms]))
    for same in (x.log().exp(), (x**e) ** (1 / e), (x * x) / x):
        np.testing.assert_allclose(same.terms, x.terms, atol=1e-11)
