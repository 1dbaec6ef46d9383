import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxpatankar as jp

from ..catalogue import SCHEMES
from ..models import DECAY, FORCED, NONLINEAR, forced, nonlinear
from . import formulas as f

FORMULAS = {
    "MPE": f.mpe,
    "MPRK22(1)": lambda p: f.mprk22(p, 1),
    "MPRK22(0.5)": lambda p: f.mprk22(p, 0.5),
    "MPRK22(2)": lambda p: f.mprk22(p, 2),
    "MPRK43I(1,0.5)": lambda p: f.mprk43(p, f.first_family(1, 0.5)),
    "MPRK43I(0.5,0.75)": lambda p: f.mprk43(p, f.first_family(0.5, 0.75)),
    "MPRK43II(0.5)": lambda p: f.mprk43(p, f.second_family(0.5)),
    "MPRKord4": lambda p: f.mprk_ord4(p, f.first_family(0.5, 0.75)),
    "MPRKord4(MPRK43II)": lambda p: f.mprk_ord4(p, f.second_family(0.6)),
    "SSPMPRK22": lambda p: f.ssp22(p, 0.5, 1),
    "SSPMPRK43": f.ssp43,
    "MPDeC(2)": lambda p: f.mpdec(p, 2),
    "MPDeC(3,equispaced)": lambda p: f.mpdec(p, 3, "equispaced"),
    "MPDeC(4)": lambda p: f.mpdec(p, 4),
}
START = (0.25, [1.5, 0.5], 0.5)


def expected(formula):
    with mp.workdps(50):
        return [float(x) for x in formula(f.Problem(forced, *START))]


@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_step_matches_its_formula(name, solver):
    out = jp.step(SCHEMES[name], FORCED, *START, linear_solver=solver)
    np.testing.assert_allclose(out.y, expected(FORMULAS[name]), rtol=1e-13)


@pytest.mark.parametrize("nodes", ["gauss-lobatto", "equispaced"])
@pytest.mark.parametrize("order", range(5, 11))
def test_mpdec_of_high_order_matches_a_formula_of_that_order(order, nodes):
    """Such orders show only beyond double precision."""
    with jax.disable_jit():
        out = jp.step(jp.MPDeC(order, nodes), FORCED, *START)
    formula = expected(lambda p: f.mpdec(p, order, nodes))
    np.testing.assert_allclose(out.y, formula, rtol=1e-13)

    def step(flows, t, y, h):
        return f.mpdec(f.Problem(flows, t, y, h), order, nodes)

    def local_error(flows, y, h):
        halves = step(flows, h / 2, step(flows, 0, y, h / 2), h / 2)
        return mp.norm(step(flows, 0, y, h) - halves)

    with mp.workdps(50):
        for flows, y in ((forced, [1.5, 0.5]), (nonlinear, [1.5, 0.5, 0.75])):
            coarse, fine = (local_error(flows, y, mp.mpf(2) ** -k) for k in (11, 12))
            assert float(mp.log(coarse / fine, 2)) - 1 == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("scheme", "solves"),
    [
        (jp.MPE(), 1),
        (jp.MPRK22(), 2),
        (jp.MPRK43II(), 4),
        (jp.MPRKord4(), 10),
        (jp.SSPMPRK43(), 4),
        (jp.MPDeC(4), 7),
        (jp.MPDeC(5), 13),
        (jp.MPDeC(4, "equispaced"), 10),
    ],
)
def test_solves_are_as_published(scheme, solves):
    assert scheme.linear_solves == solves


def test_a_step_reports_its_stages_weights_and_embedded_result():
    out = jp.step(jp.MPRK22(1.0), DECAY, 0, [1, 1], 1, 1.0)
    # The inner stage is MPE, and the new A solves A' = 1 - (1 + 1/2) / 2 * A' / (1/2).
    np.testing.assert_allclose(out.stages, [[1, 1], [0.5, 1.5]])
    np.testing.assert_allclose(out.embedded, [0.5, 1.5])
    np.testing.assert_allclose(out.y, [0.4, 1.6])
    np.testing.assert_allclose(out.weights, [[0.5, 1.5], [0.8, 1.6 / 1.5]])
    assert out.ok
    assert not jp.step(jp.MPRK22(1.0), DECAY, 0, [1, 1], 1, -0.1).ok


def test_solves_that_only_feed_denominators_are_not_reported():
    out = jp.step(jp.MPRKord4(), FORCED, *START)
    assert out.stages.shape == out.weights.shape == (4, 2)


@pytest.mark.parametrize(
    "denominator",
    [{0: -1, 1: 2}, [(0.5, {0: -1, 1: 2})] * 2, lambda u, h: u[1] ** 2 / u[0]],
    ids=["powers", "sum", "function"],
)
def test_every_form_of_denominator_gives_the_same_scheme(denominator):
    scheme = jp.MPRK([[0, 0], [0.5, 0]], [0, 1], [0, denominator])
    out = jp.step(scheme, FORCED, *START)
    np.testing.assert_allclose(out.y, expected(FORMULAS["MPRK22(0.5)"]), rtol=1e-13)
    assert jp.step(scheme, FORCED, 0.25, [0.0, 0.0], 0.5).ok


def test_a_negative_weight_runs_the_flows_backwards_also_when_traced():
    def stepped(alpha):
        late = 1 / (2 * alpha)
        exponents = {0: 1 - 2 * late, 1: 2 * late}
        scheme = jp.MPRK([[], [alpha]], [1 - late, late], [0, exponents])
        return jp.step(scheme, FORCED, *START).y

    formula = expected(lambda p: f.mprk22(p, 0.25))
    np.testing.assert_allclose(stepped(0.25), formula, rtol=1e-13)
    np.testing.assert_allclose(jax.jit(stepped)(0.25), formula, rtol=1e-13)


def test_a_scheme_passes_through_jit_and_keeps_float32():
    scheme = jp.MPRK([[0, 0], [1, 0]], [0.5, 0.5], [0, 1])
    y = jnp.array([1.5, 0.5, 0.75], jnp.float32)
    out = jax.jit(lambda s: jp.step(s, NONLINEAR, 0, y, 0.5).y)(scheme)
    assert out.dtype == jnp.float32
    with mp.workdps(50):
        formula = f.mprk22(f.Problem(nonlinear, 0, y.tolist(), 0.5), 1)
    np.testing.assert_allclose(out, [float(x) for x in formula], rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.MPRK22(0.4), "alpha >= 0.5"),
        (lambda: jp.MPRK22(float("nan")), "finite"),
        (lambda: jp.MPRK22("one"), "must be a number"),
        (lambda: jp.MPRK43I(0.4, 0.7), "alpha >= 0.5"),
        (lambda: jp.MPRK43I(2 / 3, 2 / 3), "MPRK43II"),
        (lambda: jp.MPRK43I(1.0, 0.3), "from 0.333333 to 0.666667"),
        (lambda: jp.MPRK43I(0.5, 0.8), "from 0.666667 to 0.75"),
        (lambda: jp.MPRK43II(0.8), "from 0.375 to 0.75"),
        (lambda: jp.MPRKord4(jp.MPE()), "MPRK43I or MPRK43II"),
        (lambda: jp.SSPMPRK22(0.6, 1.0), "weight is negative"),
        (lambda: jp.MPDeC(11), "from 2 to 10"),
        (lambda: jp.MPDeC(3, "chebyshev"), "equispaced"),
        (lambda: jp.MPRK([[0, 1], [1, 0]], [0.5, 0.5], [0, 1]), "explicit"),
        (lambda: jp.MPRK([[0]], [0.5, 0.5], [0, 1]), "2 by 2"),
        (lambda: jp.MPRK([[], [1]], [0.5, 0.5], [0]), "list of 2"),
        (lambda: jp.MPRK([[], [1]], [0.5, 0.5], [1, 1]), "not known by then"),
        (lambda: jp.MPRK([[], [1]], [0.5, 0.5], [0, [(-1, {1: 1})]]), "positive"),
        (lambda: jp.MPRK([[], [1]], [0.5, 0.5], [0, 1], embedded=1), "`order`"),
    ],
)
def test_bad_coefficients_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
