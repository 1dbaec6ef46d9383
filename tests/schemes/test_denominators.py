"""Denominators, and other functions, that users write into a scheme."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpatankar as jp

from ..analysis.high_precision import RK4, local_order, mprk_step, number
from ..models import DECAY, FORCED, NONLINEAR, forced

MIDPOINT = [[], [0.5]], [0, 1]
RING = jp.SparsePDS([0, 1, 2], [1, 2, 0], lambda t, y, args: y**2)
Y = np.array([1.0, 2.0, 0.5])


def midpoint(pwd, **options):
    return jp.MPRK(*MIDPOINT, [0, pwd], **options)


def extrapolated(stages, h):
    return 2 * stages[1] - stages[0]


@pytest.mark.parametrize(
    "pwd",
    [
        lambda s, h: s[1] * s[1].sum() / s[0].sum(),
        lambda s, h: jnp.mean(s[1]),
        lambda s, h: jnp.roll(s[1], 1),
        lambda s, h: s[1][0],
        lambda s, h: jnp.where(s[1].min() > 1, s[0], s[1]),
        lambda s, h, rates: s[1] + h * rates[0].production.max(),
    ],
)
@pytest.mark.parametrize("system", [NONLINEAR, RING], ids=["separate", "stacked"])
def test_a_denominator_that_mixes_species_is_refused(pwd, system):
    with pytest.raises(ValueError, match=r"denominators\[1\]` is not entrywise"):
        jp.step(midpoint(pwd), system, 0, Y, 0.1)


def test_a_function_of_numbers_or_of_arrays_serves_every_layout():
    double = eqx.nn.Linear(2, "scalar", use_bias=False, key=jax.random.key(0))
    double = eqx.tree_at(lambda x: x.weight, double, np.array([[-1.0, 2.0]]))

    def of_numbers(stages, h):
        return jnp.exp(double(jnp.log(jnp.stack(stages))))

    def of_arrays(stages, h):
        return jnp.exp(jax.vmap(double)(jnp.log(jnp.stack(stages, axis=1))))

    def by_table(stages, h):
        ends = jnp.array([0.0, 9.0])
        return stages[1] * jnp.interp(stages[1] / stages[0], ends, ends)

    for pwd, system, y in [
        (by_table, NONLINEAR, Y),
        (of_numbers, RING, Y),
        (of_numbers, NONLINEAR, np.outer(Y, [1, 3])),
        (of_arrays, NONLINEAR, Y),
    ]:
        found, expected = (
            jp.step(midpoint(x), system, 0, y, 0.7).y for x in (pwd, {0: -1, 1: 2})
        )
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_a_negative_denominator_fails_its_step_and_no_other():
    # Y1 = 1 / (1 + k h / 2), so 2 Y1 - Y0 is negative where k h > 2.
    scheme, k = midpoint(extrapolated), jnp.array([1.9, 2.1])
    steps = jax.vmap(lambda k: jp.step(scheme, DECAY, 0, [1, 1], 1, k))(k)
    assert steps.ok.tolist() == [True, False]
    sols = jp.solve_batch(
        DECAY, [1, 1], [0, 1], k, in_axes=(None, 0), scheme=scheme, dt=1, throw=False
    )
    assert sols.status.name.tolist() == ["ok", "negative_denominator"]
    assert "Y1**2 / Y0" in sols.status.message[1]
    np.testing.assert_allclose(sols.ys[0, -1], steps.y[0], rtol=1e-14)


def test_a_denominator_of_zero_fails_unless_the_species_is_empty():
    def ok(y):
        scheme = midpoint(lambda s, h: jnp.maximum(extrapolated(s, h), 0))
        return jp.step(scheme, DECAY, 0, jnp.stack([y, 1.0]), 1, 9.0).ok

    assert jax.vmap(ok)(jnp.array([1, 1e-200, 0])).tolist() == [False, True, True]


def test_adaptive_steps_retry_a_step_with_a_negative_denominator():
    scheme = jp.MPRK([[], [1]], [0.5, 0.5], [0, extrapolated], embedded=1, order=2)
    sol = jp.solve(DECAY, [1, 1], [0, 50], 1.0, scheme=scheme, rtol=0.1)
    # Y1 = y / (1 + h), so no step can be longer than 1.
    assert sol.ok and sol.stats.steps >= 50


def test_a_traced_coefficient_that_turns_a_sum_negative_is_caught():
    def ok(c):
        scheme = midpoint([(1 - c, {1: 1}), (c, {0: 1})])
        return jp.step(scheme, DECAY, 0, [1, 1], 1, 9.0).ok

    assert jax.vmap(ok)(jnp.array([-0.1, -1.0])).tolist() == [True, False]


def by_pwd(p):
    """Each of these takes y to y / (1 + h (1 + h/2)^(p - 1)) on y' = -y."""
    return midpoint(lambda s, h: s[0] * (s[1] / s[0]) ** p)


def by_phi(p):
    return jp.GeCo([[0]], [1], lambda s, d, h: 1 / (h + (1 + h / 2) ** (1 - p)))


def by_coefficient(p):
    return jp.NSARK([[0]], [lambda s, h: 1 / (h + (1 + h / 2) ** (1 - p))])


@pytest.mark.parametrize(
    ("build", "dtype"),
    [(by_pwd, "f8"), (by_pwd, "f4"), (by_phi, "f8"), (by_coefficient, "f8")],
)
def test_a_gradient_reaches_a_parameter_that_a_function_closes_over(build, dtype):
    def exact(p):
        return 1 / (1 + 0.05 * 1.025 ** (p - 1)) ** np.array([1, 4])

    def found(p):
        scheme, y = build(p), np.array([1, 0], dtype)
        end = jp.solve(DECAY, y, [0, 0.2], 1.0, scheme=scheme, dt=0.05).ys[-1]
        return jnp.stack([jp.step(scheme, DECAY, 0, y, 0.05, 1.0).y[0], end[0]])

    ps, rtol = np.array([2.0, 1.5], dtype), 1e-6 if dtype == "f8" else 1e-3
    with jax.enable_x64(dtype == "f8"):
        slopes = jax.vmap(jax.grad(lambda p: found(p).sum()))(ps)
    expected = [(exact(p + 1e-4) - exact(p - 1e-4)).sum() / 2e-4 for p in (2.0, 1.5)]
    np.testing.assert_allclose(slopes, expected, rtol=rtol)


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_a_denominator_sees_production_and_destruction_at_each_stage(solver):
    def pwd(stages, h, rates):
        return rates[0].production + 2 * rates[1].destruction + rates[1].net / 2

    out = jp.step(midpoint(pwd), FORCED, 1, Y[:2], 0.4, linear_solver=solver)

    def budget(t, y, end):
        flows = forced(t, np.asarray(y), np).items()
        return np.array([sum(x for key, x in flows if key[end] == k) for k in (0, 1)])

    made, used = (budget(1.2, out.stages[1], end) for end in (1, 0))
    expected = budget(1, Y, 1) + 2 * used + (made - used) / 2
    np.testing.assert_allclose(out.y / out.weights[-1], expected, rtol=1e-14)


def four_solves(exp=jnp.exp, convert=float):
    """Classical RK4, with y exp(L(Δ / y)) for the explicit increment Δ of each row."""

    def following(row):
        def pwd(stages, h, rates):
            x = h * sum(convert(a) * r.net for a, r in zip(row, rates) if a) / stages[0]
            u = x / (1 + x**4)
            return stages[0] * exp(u - u**2 / 2 + u**3 / 3)

        return pwd

    return *RK4, [following(row) for row in (*RK4[0][1:], RK4[1])]


FOUR = jp.MPRK(*four_solves())


def test_four_solves_reach_order_four_with_the_rates():
    assert FOUR.linear_solves == jp.analysis.order(FOUR) == 4
    assert jp.analysis.check_order(FOUR, 4).ok
    exact = four_solves(mp.exp, number)
    assert local_order(mprk_step, *exact) == pytest.approx(4, abs=1e-6)


@settings(max_examples=30)
@given(st.lists(st.floats(0, 1e3), min_size=3, max_size=3), st.floats(-3, 9))
def test_those_four_solves_are_positive_and_conservative(y, log_h):
    out = jp.step(FOUR, NONLINEAR, 0, np.array(y), 10**log_h)
    assert out.ok and out.y.min() >= 0
    assert out.y.sum() == pytest.approx(sum(y), rel=1e-14, abs=1e-290)


def test_float64_arrays_in_a_scheme_outlive_that_setting():
    # A search leaves such arrays behind.
    scheme = midpoint({0: -1, 1: jnp.array(2.0)})
    with jax.enable_x64(False):
        y = jp.step(scheme, DECAY, 0, [1, 0], 2, 1.0).y
    np.testing.assert_allclose(y, [0.2, 0.8], rtol=1e-6)


def test_a_third_argument_with_a_default_is_not_the_rates():
    scheme = midpoint(lambda s, h, power=2: s[0] * (s[1] / s[0]) ** power)
    assert jp.analysis.order(scheme) == 2


def test_a_shu_osher_form_of_ones_own_is_the_published_scheme():
    own = jp.SSPMPRK([[1, 0], [0.5, 0.5]], [[1, 0], [0, 0.5]], [0, {0: -1, 1: 2}])
    found, expected = (
        jp.step(scheme, FORCED, 1, Y[:2], 0.4).y for scheme in (own, jp.SSPMPRK22())
    )
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("alpha", "beta", "message"),
    [
        ([[1], [0.5, 0.6]], [[1], [0, 1]], "sum to 1"),
        ([[1], [1.5, -0.5]], [[1], [0, 1]], "non-negative shares"),
        ([[1]], [[1], [0, 1]], "1 rows"),
        ([[1], [0, 1]], [[1, 1], [0, 1]], "only zeros"),
    ],
)
def test_a_bad_shu_osher_form_is_explained(alpha, beta, message):
    with pytest.raises(ValueError, match=message):
        jp.SSPMPRK(alpha, beta, [0, 1])
