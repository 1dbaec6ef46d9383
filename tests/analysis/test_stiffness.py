"""The order in the stiff limit: as analysed, as sought, and as solves show it."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpatankar as jp
from jaxpatankar.design.series import Coefficients
from jaxpatankar.design.stiff import lags, stiff_errors, stiff_residuals

SMALL = 1e-9
# Heun's method, with one more solve that takes the lag out of its second stage.
LAGLESS = [[], [1], [0, 1]], [1 / 2, 0, 1 / 2]


def radical(t, y, power):
    """Species 0 is made from species 1, and catalyses its decay."""
    u = y[0] / SMALL
    return {
        (1, 0): (2 + jnp.sin(3 * t)) * y[1],
        (0, 2): (1 + t + y[2]) * u**power,
        (1, 2): u * y[1],
    }


def exchange(t, y, _):
    return {
        (0, 1): (1 + t) * y[0] / SMALL,
        (1, 0): y[2] * y[1] / SMALL,
        (0, 2): y[0] * y[1],
        (2, 1): (2 + jnp.sin(3 * t)) * y[2],
    }


SYSTEMS = {"radical": jp.Flows(radical), "exchange": jp.Flows(exchange)}


@functools.cache
def ends(kind, power):
    """The first and the last state, by SciPy on the equations of the limit."""

    def whole(t, x):
        if kind == "radical":
            u = ((2 + np.sin(3 * t)) * x[0] / (1 + t + x[1])) ** (1 / power)
            return np.array([SMALL * u, *x])
        return np.array([*(x[0] * np.array([x[1], 1 + t]) / (1 + t + x[1])), x[1]])

    def slope(t, x):
        y, pulse = whole(t, x), 2 + np.sin(3 * t)
        if kind == "radical":
            return np.array([-1, 1]) * (pulse + y[0] / SMALL) * y[1]
        return np.array([-1, 1]) * (y[0] * y[1] - pulse * y[2])

    x = solve_ivp(slope, (0, 1), [1.0, 0.5], "DOP853", rtol=1e-12, atol=1e-14).y
    return whole(0, x[:, 0]), whole(1, x[:, -1])


def observed_order(scheme, kind, power=1.0):
    y0, right = ends(kind, power)
    coarse, fine = (
        jp.solve(SYSTEMS[kind], y0, [0, 1], power, scheme=scheme, dt=1 / steps).ys[-1]
        for steps in (256, 512)
    )
    return np.log2(abs(coarse / right - 1).max() / abs(fine / right - 1).max())


@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.parametrize("scheme", [jp.StiffMPRK3(), jp.StiffMPRK4()], ids=["3", "4"])
def test_the_stiff_schemes_show_a_slope_of_two(scheme, kind):
    assert observed_order(scheme, kind) == pytest.approx(2, abs=0.1)


def test_eight_solves_keep_order_three_in_the_limit():
    path = Path(__file__).parents[2] / "examples/schemes/stiff_order3_8_solves.json"
    scheme = jp.design.load(path)
    assert jp.analysis.stiff_order(scheme) == 3
    slopes = [observed_order(scheme, kind) for kind in SYSTEMS]
    assert slopes == pytest.approx([3, 3], abs=0.1)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (jp.MPRK43I(), 1),
        (jp.SSPMPRK22(0.5, 1), 1),
        (jp.MPDeC(3, "equispaced"), 1),
        (jp.StiffMPRK3(), 2),
        (jp.StiffMPRK4(), 2),
        (jp.MPRK(*LAGLESS, [0, lambda stages, h: stages[1], 2]), 2),
    ],
    ids=["published", "R is -1", "negative weights", "3", "4", "a function"],
)
def test_the_analysis_gives_the_order_that_solves_show(scheme, order):
    assert jp.analysis.stiff_order(scheme) == order
    assert round(observed_order(scheme, "radical")) == order


def test_a_fast_flow_that_is_not_linear_brings_order_one_back():
    assert observed_order(jp.StiffMPRK3(), "radical", 1.2) == pytest.approx(1, abs=0.2)


def test_a_report_names_the_conditions_that_fail():
    report = jp.analysis.check_order(jp.MPRK22(1), 2, stiff_order=2)
    assert "does not have order 2 with stiff order 2" in str(report)
    assert [(x.kind, x.name[:4], x.observed) for x in report.failed] == [
        (f"stiff {kind}", name, power)
        for kind in SYSTEMS
        for name, power in (("slow", 2), ("fast", 1))
    ]


def test_a_scheme_that_is_unstable_in_the_limit_has_no_order_there():
    scheme = jp.MPRK([[], [1 / 4]], [-1, 2], [0, {0: -3, 1: 4}])
    assert jp.analysis.stiff_order(scheme) == 0
    (first, _) = jp.analysis.check_order(scheme, 1, stiff_order=1).failed
    assert first.name.startswith("R(−∞) = ")


def test_what_cannot_be_analysed_is_refused():
    with pytest.raises(ValueError, match="known only for schemes whose stages are"):
        jp.analysis.stiff_order(jp.GeCo2())
    with pytest.raises(ValueError, match="neither above the order, 2"):
        jp.design.residuals(jp.MPRK22(1), 2, stiff_order=3)


def test_the_residuals_vanish_at_the_stiff_order_and_have_a_gradient():
    def misfit(share):
        scheme = jp.MPRK([[], [1], [1 - share, share]], LAGLESS[1], [0, 1, 2])
        return jnp.square(jp.design.residuals(scheme, 2, stiff_order=2)).sum()

    both = jax.jit(jax.value_and_grad(misfit))
    (met, _), (missed, slope) = both(1.0), both(0.9)
    assert met < 1e-28 and missed > 1e-4
    assert slope == pytest.approx(
        float(both(0.9001)[0] - both(0.8999)[0]) / 2e-4, rel=1e-5
    )


def test_the_lag_in_closed_form_is_that_of_a_real_step():
    random, h = np.random.default_rng(0), 1e-4
    weights, powers = random.uniform(0.1, 1, (2, 3, 3)) * np.tri(3)
    powers /= powers.sum(1, keepdims=True)
    weights[-1] /= weights[-1].sum()
    lag, _, factor = lags(Coefficients(weights, np.ones((3, 1)), powers[:, None]))
    rows = [row[: k + 1] for k, row in enumerate(weights.tolist())]
    pwds = [dict(enumerate(row[: k + 1])) for k, row in enumerate(powers.tolist())]
    scheme = jp.MPRK([[], *rows[:-1]], rows[-1], pwds)
    follows = jp.Flows(
        lambda t, y, _: {(None, 0): 1e14 * jnp.exp(t), (0, None): 1e14 * y[0]}
    )
    assert np.log(jp.step(scheme, follows, 0, [1.0], h).y[0]) / h == pytest.approx(
        1 + float(lag), abs=1e-3
    )
    assert jp.analysis.stability_function(scheme, -np.inf) == pytest.approx(
        float(factor)
    )


def test_a_family_has_the_residuals_of_its_scheme_at_a_higher_order():
    member = jp.design.FreeWeights(2, bounded=True).randomised(jax.random.key(0))
    plain = jax.jit(lambda: stiff_residuals(member.scheme(), 3))()
    np.testing.assert_allclose(stiff_errors(member, 3)[:-1], plain[:-2], atol=1e-12)


def test_a_search_keeps_the_stiff_order():
    options = {"starts": 4, "steps": 400, "ranking": None, "progress": False}
    found = jp.design.search(3, solves=4, stiff_order=2, **options)
    assert found.ok and "order 3 with stiff order 2 in 4 solves" in str(found)
    assert observed_order(found.scheme, "exchange") == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("scheme", [jp.StiffMPRK3(), jp.StiffMPRK4()], ids=["3", "4"])
def test_the_stiff_schemes_are_fit_for_long_steps_and_can_be_saved(scheme, tmp_path):
    assert (
        abs(jp.analysis.stability_function(scheme, -np.logspace(-2, 9, 200))).max() < 1
    )
    assert jp.analysis.steady_state_scan(scheme).count == 0
    assert max(map(sum, scheme.A)) <= 1 + 1e-6
    jp.design.save(scheme, tmp_path / "scheme.json")
    assert jp.design.load(tmp_path / "scheme.json") == scheme
