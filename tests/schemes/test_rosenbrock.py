import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxpatankar as jp

from ..models import NPZD, by_scipy, central_differences

SCHEME = jp.RosenbrockPatankar()
# The most steps that each problem may take at rtol 1e-6.
STIFF = {"pollu": 414, "hires": 764, "robertson": 920, "orego": 2436, "e5": 336}


def flat(state):
    return np.stack(jax.tree.leaves(state), -1) if isinstance(state, dict) else state


@functools.cache
def stiff_run(name, rtol):
    """The solution, and its largest relative error in the species that matter."""
    p = getattr(jp.problems, name)()
    exact = np.asarray(flat(p.reference))
    matters = exact > 1e-12 * exact.max()
    atol = rtol * exact[matters].min()
    sol = jp.solve(p.system, p.y0, p.t_span, p.args, rtol=rtol, atol=atol)
    return sol, abs(flat(sol.ys)[-1] / exact - 1)[matters].max()


@pytest.mark.parametrize("name", STIFF)
def test_the_default_is_accurate_on_stiff_chemistry(name):
    sol, error = stiff_run(name, 1e-6)
    assert error < 1e-4
    assert sol.stats.steps + sol.stats.rejected <= STIFF[name]
    errors = [stiff_run(name, 10.0**-k)[1] for k in range(3, 9)]
    assert all(error < 30 * 10.0**-k for k, error in enumerate(errors, start=3))
    assert errors[-1] < 1e-3 * errors[0]


def test_pollu_keeps_nitrogen_carbon_and_sulphur():
    ys = stiff_run("pollu", 1e-6)[0].ys
    for atoms in (
        {"NO2": 1, "NO": 1, "PAN": 1, "HNO3": 1, "NO3": 1, "N2O5": 2},
        {
            "HCHO": 1,
            "CO": 1,
            "ALD": 2,
            "MEO2": 1,
            "C2O3": 2,
            "CO2": 1,
            "PAN": 2,
            "CH3O": 1,
        },
        {"SO2": 1, "SO4": 1},
    ):
        start, end = sum(n * np.asarray(ys[name]) for name, n in atoms.items())
        assert end == pytest.approx(start, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("problem", "invariants"),
    [
        (jp.problems.stratreac(), [[0, 0, 0, 0, 1, 1], [1, 1, 3, 2, 1, 2]]),
        (jp.problems.minmapk(), [[1, 0, 0, 1, 0, 1], [0, 1, 1, 1, 1, 0]]),
    ],
    ids=["stratreac", "minmapk"],
)
def test_every_linear_invariant_is_kept(problem, invariants):
    ts = np.linspace(*problem.t_span, 13)
    ys = jp.solve(problem.system, problem.y0, ts, rtol=1e-6).ys
    totals = ys @ np.transpose(invariants)
    np.testing.assert_allclose(totals / totals[0], 1, rtol=1e-10)
    assert (ys >= 0).all()


def test_pollu_gradient_by_all_rate_constants():
    p = jp.problems.pollu()

    def ozone(factors):
        args = {name: k * factors[n] for n, (name, k) in enumerate(p.args.items())}
        return jp.solve(p.system, p.y0, p.t_span, args, rtol=1e-9, atol=1e-20).ys["O3"][
            -1
        ]

    assert len(p.args) == 25
    expected = central_differences(ozone, np.ones(25), 1e-4)
    found = jax.grad(ozone)(np.ones(25))
    np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


def test_order_four_from_zero_data():
    chain = jp.Flows(lambda t, y, _: {(k, k + 1): (k + 1 + t) * y[k] for k in range(3)})
    exact = by_scipy(chain, [1, 0, 0, 0], [0, 1])[-1]
    coarse, fine = (
        abs(
            jp.solve(chain, [1, 0, 0, 0], [0, 1], scheme=SCHEME, dt=dt).ys[-1] - exact
        ).max()
        for dt in (1 / 64, 1 / 128)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)
    assert jp.analysis.order(SCHEME) == 4


def test_a_negative_prediction_is_corrected_and_differentiable():
    def stepped(y):
        return jp.step(SCHEME, NPZD.system, 0, y, 2.5)

    out = stepped(NPZD.y0)
    assert abs(out.weights - 1).max() > 0.01
    assert (out.y >= 0).all()
    assert out.y.sum() == pytest.approx(15, rel=1e-15)
    expected = central_differences(lambda y: stepped(y).y, NPZD.y0)
    np.testing.assert_allclose(
        jax.jacrev(lambda y: stepped(y).y)(NPZD.y0), expected, atol=1e-7
    )


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_a_broken_prediction_falls_back_to_mpe(solver):
    # The first makes the pivot 1 - h J / 4 zero, and the second overflows.
    for rate in (lambda y: 2 * y**2, lambda y: jnp.exp(1.2 * y)):
        growth = jp.Flows(lambda t, y, _, rate=rate: {(None, 0): rate(y[0])})
        out = jp.step(SCHEME, growth, 0, [1.0], 1.0, linear_solver=solver)
        assert out.y[0] == pytest.approx(1 + float(rate(1.0)))


def test_the_fallback_notices_a_rate_that_starts_within_the_step():
    dawn = jp.Flows(
        lambda t, y, _: {(None, 0): 2 * y[0] ** 2, (None, 2): jnp.maximum(t - 0.5, 0)}
    )
    out = jp.step(SCHEME, dawn, 0, [1, 1, 0], 1.0)
    assert out.y[2] == 0  # MPE, which misses the true 1/8.
    assert abs(out.y - out.embedded)[2] >= 1 / 8


def test_a_larger_system_in_which_every_species_feeds_every_other():
    rates = np.random.default_rng(0).lognormal(0, 3, (45, 45))
    system = jp.PDS(lambda t, y, k: k * y[None, :])
    y0 = jnp.zeros(45).at[0].set(1)
    sol = jp.solve(system, y0, [0, 0.01], rates, rtol=1e-7)
    exact = expm(0.01 * (rates - np.diag(rates.sum(0))))[:, 0]
    np.testing.assert_allclose(sol.ys[-1], exact, rtol=1e-6)
