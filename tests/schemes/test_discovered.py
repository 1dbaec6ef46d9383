from fractions import Fraction as F

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxpatankar as jp

from ..analysis.high_precision import local_order, mprk_step


def bounded(x):
    return (3 * x**2 + 1) / (x**2 + 3)


def test_mprk4_has_six_solves_and_no_negative_weight():
    scheme = jp.MPRK4()
    assert scheme.linear_solves == 6
    assert min(weight for row in (*scheme.A, scheme.b) for weight in row) == 0


def test_mprk4_and_its_embedded_result_show_their_orders_in_mpmath():
    scheme = jp.MPRK4()
    *A, b = ([F(x).limit_denominator(6) for x in r] for r in (*scheme.A, scheme.b))
    denominators = [
        0,
        lambda y, h: y[1] * bounded(y[1] / y[0]),
        lambda y, h: y[2] ** 2 / y[1] * bounded(y[1] / y[0]),
        lambda y, h: (y[2] + y[0] * y[3] / y[2]) / 2,
        lambda y, h: y[3] * y[4] / y[2],
        5,
    ]
    assert local_order(mprk_step, A, b, denominators) == pytest.approx(4, abs=1e-6)
    embedded = local_order(mprk_step, A[:5], A[5], denominators[:5])
    assert embedded == pytest.approx(3, abs=1e-6)

    problem = jp.problems.npzd()
    written = jp.MPRK(A, b, denominators)
    ours, theirs = (
        jp.step(s, problem.system, 0, problem.y0, 0.7).y for s in (scheme, written)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def test_mprk4_is_stable_on_the_whole_negative_axis():
    z = np.append(-np.logspace(-3, 9, 400), -np.inf)
    factors = jp.analysis.stability_function(jp.MPRK4(), z)
    assert abs(factors).max() < 1
    assert factors[-1] == pytest.approx(-1 / 4)


@pytest.mark.parametrize("problem", [jp.problems.npzd(), jp.problems.brusselator()])
def test_mprk4_beats_the_papers_scheme_at_every_step_count(problem):
    def derivative(t, y):
        change = np.zeros(len(y))
        for (src, dst), rate in problem.system.fn(t, y, None).items():
            change[[src, dst]] += -rate, rate
        return change

    system, y0, span = problem.system, problem.y0, problem.t_span
    truth = solve_ivp(derivative, span, y0, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]

    def errors(scheme):
        def end(dt):
            return jp.solve(system, y0, span, scheme=scheme, dt=dt).ys[-1]

        return abs(jax.lax.map(end, span[1] / np.arange(10, 401)) - truth).max(axis=1)

    assert (errors(jp.MPRK4()) < errors(jp.MPRKord4())).all()


@pytest.mark.parametrize("scheme", [jp.MPRK4(), jp.SteadyMPRK4()])
def test_order_three_from_zeros(scheme):
    chain = jp.Flows(lambda t, y, args: {(k, k + 1): y[k] for k in range(3)})
    exact = np.exp(-1) * np.array([1, 1, 1 / 2, np.e - 5 / 2])
    coarse, fine = (
        jp.solve(chain, [1, 0, 0, 0], [0, 1], scheme=scheme, dt=dt).ys[-1] - exact
        for dt in (1 / 256, 1 / 512)
    )
    assert np.log2(abs(coarse).max() / abs(fine).max()) == pytest.approx(3, abs=0.2)


@settings(max_examples=60)
@given(st.floats(1, 9), st.floats(-1, 3), st.floats(-9, 6), st.booleans())
def test_steady_mprk4_finds_any_equilibrium(log_k, log_c, log_odds, linear):
    k, c, start = 10**log_k, 10**log_c, 1 / (1 + 10**-log_odds)
    steady = 1 / (1 + k) if linear else 2 / (1 + (1 + 4 * k) ** 0.5)
    rates = c * k * linear, c * k * (not linear), c
    y = np.array([start, 1 - start])
    assert settled(y, rates)[0] == pytest.approx(steady, rel=1e-6)


@jax.jit
def settled(y, rates):
    def flows(t, y, k):
        return {(0, 1): (k[0] + k[1] * y[0]) * y[0], (1, 0): k[2] * y[1]}

    scheme = jp.SteadyMPRK4()
    return jp.solve(jp.Flows(flows), y, [0, 1000], rates, scheme=scheme, dt=1).ys[-1]


def test_mprk4_adapts_to_a_source_that_depends_on_time_alone():
    forced = jp.Flows(lambda t, y, args: {(None, 0): 1 + jnp.sin(t)})
    for rtol in (1e-3, 1e-5, 1e-8):
        sol = jp.solve(forced, [1.0], [0, 30], scheme=jp.MPRK4(), rtol=rtol)
        assert sol.ys[-1, 0] == pytest.approx(32 - np.cos(30), rel=rtol)


@pytest.mark.parametrize("scheme", [jp.MPRK4(), jp.SteadyMPRK4()])
@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_the_tolerance_is_met_on_robertson_from_zeros(rtol, scheme):
    problem = jp.problems.robertson()
    sol = jp.solve(problem.system, problem.y0, [0, 100], scheme=scheme, rtol=rtol)
    expected = [0.617234882, 6.15359127e-6, 0.382758964]
    np.testing.assert_allclose(sol.ys[-1], expected, rtol=2 * rtol)
