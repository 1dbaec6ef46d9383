"""Outputs between adaptive steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxpatankar as jp

from ...catalogue import SCHEMES
from ...models import DECAY, FORCED, NPZD, ROBERTSON, by_scipy
from ..marks import both_defaults

ADAPTIVE = [name for name, scheme in SCHEMES.items() if scheme.embedded_order]


@both_defaults
def test_steps_do_not_depend_on_the_outputs_unless_asked_to(scheme):
    def solve(count, **options):
        ts = np.linspace(0, 10, count)
        return jp.solve(NPZD.system, NPZD.y0, ts, scheme=scheme, rtol=1e-3, **options)

    few, many, landing = solve(2), solve(2001), solve(2001, interpolate=False)
    assert (few.stats.steps, few.stats.rejected) == (
        many.stats.steps,
        many.stats.rejected,
    )
    np.testing.assert_allclose(few.ys[-1], many.ys[-1], rtol=1e-9)
    assert landing.stats.steps >= 2000 > 2 * many.stats.steps


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_stiff_trace_species_is_as_accurate_as_the_steps(rtol):
    def field(t, y):
        slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [back - slow, slow - fast - back, fast]

    ts = np.r_[0, np.geomspace(1e-4, 1e7, 400)]
    exact = solve_ivp(
        field, ts[[0, -1]], [1, 0, 0], "Radau", ts, rtol=1e-10, atol=1e-20
    )
    ys = jp.solve(ROBERTSON.system, ROBERTSON.y0, ts, rtol=rtol).ys
    np.testing.assert_allclose(ys, exact.y.T, rtol=5 * rtol, atol=1e-7 * rtol)
    np.testing.assert_allclose(ys.sum(1), 1, rtol=1e-13)


def test_a_stiff_species_that_is_forced_is_right_between_long_steps():
    system = jp.Flows(
        lambda t, y, k: {(None, 0): k * (2 + jnp.sin(t)), (0, None): k * y[0]}
    )
    ts = np.linspace(0, 100, 301)
    sol = jp.solve(system, [2], ts, 1e9)
    assert sol.stats.steps < 100
    np.testing.assert_allclose(sol.ys[:, 0], 2 + np.sin(ts), rtol=1e-5)


def test_an_output_inside_a_transient_that_a_step_would_skip():
    ts = np.array([0, 1, 1 + 2e-12, 1 + 5e-12, 2])
    sol = jp.solve(DECAY, [0, 1], ts, 1e12, doses=[(1, [1, 0])], atol=1e-4)
    np.testing.assert_allclose(sol.ys[1:, 0], np.exp(-1e12 * (ts[1:] - 1)), atol=1e-3)


CHAIN = jp.Flows(lambda t, y, k: {(j, j + 1): k[j] * y[j] for j in range(4)})


@both_defaults
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=20)
@given(st.lists(st.floats(-2, 7), min_size=4, max_size=4))
def test_any_chain_is_non_negative_conservative_and_right(scheme, dtype, powers):
    k, ts = 10 ** np.array(powers), np.r_[0, np.geomspace(1e-7, 10, 60)]
    ys = jp.solve(CHAIN, np.eye(5, dtype=dtype)[0], ts, k, scheme=scheme).ys
    assert ys.min() >= 0
    np.testing.assert_allclose(ys.sum(1), 1, rtol=200 * np.finfo(dtype).eps)
    matrix = np.diag(k, -1) - np.diag([*k, 0])
    # SciPy's way with triangular matrices fails where two rates nearly agree.
    matrix[0, 4] = 1e-300
    exact = np.array([expm(matrix * t)[:, 0] for t in ts])
    rtol = 1e-5 if dtype == np.float64 else 1e-4
    np.testing.assert_allclose(ys, exact, rtol=30 * rtol, atol=1e-3 * rtol)


@pytest.mark.parametrize("name", ["MPRK43I(1,0.5)", "GeCo4", "RosenbrockPatankar"])
@pytest.mark.parametrize(
    ("derivative", "autodiff"), [(jax.jacrev, "reverse"), (jax.jacfwd, "forward")]
)
def test_derivatives_of_outputs_by_the_state_the_times_and_the_constants(
    name, derivative, autodiff
):
    def found(y0, ts, k):
        options = {"scheme": SCHEMES[name], "rtol": 1e-7, "autodiff": autodiff}
        return jp.solve(CHAIN, y0, ts, k, **options).ys[:, 3]

    def exact(y0, ts, k):
        matrix = jnp.diag(k, -1) - jnp.diag(jnp.append(k, 0))
        return jax.vmap(lambda t: jax.scipy.linalg.expm(matrix * (t - ts[0]))[3] @ y0)(
            ts
        )

    point = np.eye(5)[0], np.array([1, 1.001, 1.3, 2, 2.001, 4]), np.arange(1.0, 5)
    slopes = derivative(found, (0, 1, 2))(*point)
    for own, expected in zip(slopes, jax.jacfwd(exact, (0, 1, 2))(*point)):
        np.testing.assert_allclose(own, expected, atol=2e-5)


def test_derivatives_of_outputs_that_take_a_detour():
    system = jp.Flows(
        lambda t, y, w: {(None, 0): 1e9 * (2 + jnp.sin(w * t)), (0, None): 1e9 * y[0]}
    )
    ts = np.linspace(0, 100, 41)
    by_w, by_ts = jax.grad(lambda *x: jp.solve(system, [2], *x[::-1]).ys.sum(), (0, 1))(
        1.0, ts
    )
    assert by_w == pytest.approx((ts * np.cos(ts)).sum(), rel=1e-4)
    np.testing.assert_allclose(by_ts[1:], np.cos(ts[1:]), atol=1e-4)


def test_a_smooth_pulse_is_seen_whatever_the_outputs():
    bell = jp.Flows(lambda t, y, at: {(None, 0): jnp.exp(-(((t - at) / 0.5) ** 2))})
    centres, call = np.linspace(10, 90, 30), {"in_axes": (None, 0)}
    ys = jp.solve_batch(bell, [1.0], [0, 100], centres, **call).ys
    np.testing.assert_allclose(ys[:, -1, 0], 1 + np.pi**0.5 / 2, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"interpolate": False}, {"dt": 0.01}],
    ids=["between", "on", "fixed"],
)
def test_members_with_times_and_doses_of_unequal_length(options):
    inf = np.inf
    ts = np.array(
        [[0, 1, 2, 3], [0, 0.5, 2, inf], [1, 2, inf, inf], [4, inf, inf, inf]]
    )
    times = np.array([[1.5, 2.5], [0.2, inf], [inf, inf], [inf, inf]])

    def member(k, ts, times):
        doses = [(times, {0: np.array([1.0, 2.0])})]
        sol = jp.solve(DECAY, [1, 0], ts, k, doses=doses, **options)
        return jnp.where(ts < inf, sol.ys[:, 0], 0).sum(), sol

    def exact(k, ts, times):
        since = jnp.where(ts < inf, ts, -1)[:, None] - jnp.append(ts[0], times)
        parts = np.array([1, 1, 2]) * jnp.exp(-k * jnp.maximum(since, 0))
        return jnp.where(since >= 0, parts, 0).sum()

    both = jax.vmap(jax.value_and_grad(member, has_aux=True), (None, 0, 0))
    (totals, sols), slopes = both(0.7, ts, times)
    expected = jax.vmap(jax.value_and_grad(exact), (None, 0, 0))(0.7, ts, times)
    np.testing.assert_allclose([totals, slopes], expected, rtol=1e-4)
    assert (np.isnan(sols.ys[..., 0]) == np.isinf(ts)).all()
    assert sols.t_end.tolist() == [3, 2, 2, 4]


@pytest.mark.parametrize("name", ADAPTIVE)
def test_every_scheme_is_as_accurate_between_steps_as_on_them(name):
    ts = np.linspace(0, 2, 101)
    exact = by_scipy(FORCED, [1.5, 0.5], ts)
    for rtol in (1e-3, 1e-6):
        sol = jp.solve(FORCED, [1.5, 0.5], ts, scheme=SCHEMES[name], rtol=rtol)
        np.testing.assert_allclose(sol.ys, exact, rtol=10 * rtol)
