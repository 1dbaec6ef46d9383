import math
from fractions import Fraction as F

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import DOP853

import jaxpatankar as jp
from jaxpatankar.analysis import check_order, order
from jaxpatankar.analysis.expansion import Expander

from ..catalogue import SCHEMES
from ..models import DECAY
from .high_precision import RK4, geco_step, local_order, mprk_step, paper_scheme

EVERY = {**SCHEMES, "MPDeC(5)": jp.MPDeC(5), "MPDeC(6)": jp.MPDeC(6)}


def failures(report, kind):
    return {c.name: (c.required, c.observed) for c in report.failed if c.kind == kind}


def one(stages, increment, h):
    return 1


@pytest.mark.parametrize("scheme", EVERY.values(), ids=EVERY)
def test_each_scheme_has_exactly_its_order(scheme):
    assert check_order(scheme, scheme.order).ok
    beyond = check_order(scheme, scheme.order + 1)
    assert not beyond.ok and beyond.conditions[0].observed == scheme.order + 1
    if any(c.kind == "tree" for c in beyond.conditions):
        assert failures(beyond, "tree")


def test_high_orders_stand_out_from_rounding():
    tableau = DOP853.A, DOP853.B
    assert order(jp.GeCo(*tableau, 1)) == 8


def test_the_claimed_order_is_not_read():
    heun = [[0, 0], [1, 0]], [0.5, 0.5]
    assert order(jp.MPRK(*heun, [0, 1], order=7)) == 2
    assert order(jp.MPRK(*heun, [0, 0], order=2)) == 1
    assert order(jp.MPRK(heun[0], [0.5, 0.6], [0, 1], order=2)) == 0


def test_the_papers_scheme_meets_the_needed_conditions_but_not_the_simple_one():
    report = check_order(jp.MPRKord4(), 4)
    assert report.ok and report.weights == (2, 2, 3, 4)
    kinds = [c.kind for c in report.conditions]
    assert [kinds.count(k) for k in ("tree", "reduced", "explicit")] == [8, 5, 5]
    assert [c.ok for c in report.sufficient] == [False, False, True, True]
    assert "update   1 + O(h^4)" in str(report)


@pytest.mark.parametrize(("factor", "exponent"), [(1, 3), (1 / 2, 2)])
def test_the_explicit_condition_needs_the_factor_one(factor, exponent):
    step = Expander(jp.MPRKord4())(5)
    y, line, parabola = (step.exact.up_to(k) for k in range(3))
    h_f, h2_df_f = line - y, 2 * (parabola - line)
    b, c, a_c = (1 / 3, 1 / 3, 1 / 6), (1 / 2, 1 / 2, 1), (0, 1 / 4, 1 / 2)
    rho = [x / weight for x, weight in zip(step.stages[1:], step.weights)]
    total = sum(
        b[i] * c[i] * (y + c[i] * h_f + factor * a_c[i] * h2_df_f) / rho[i]
        for i in range(3)
    )
    assert step.exponent(total - 1 / 2) == exponent


BROKEN = {
    "every denominator is y": (
        (*RK4, [0] * 4),
        1,
        {"γ_n+1 = 1": (4, 1), "Σ b_i c_i γ_i = 1/2": (3, 1)}
        | {f"γ_{i} = 1": (2, 1) for i in (2, 3, 4)},
    ),
    "sigma of order 2": (paper_scheme({9: 3}), 3, {"γ_n+1 = 1": (4, 3)}),
    "sigma off by 1e-4 h": (
        paper_scheme({9: lambda y, h: y[4] * (1 + h / 10_000)}),
        1,
        {"γ_n+1 = 1": (4, 1)},
    ),
    "rho_3 off by 1e-4 h": (
        paper_scheme({7: lambda y, h: y[6] * (1 + h / 10_000)}),
        2,
        {"γ_n+1 = 1": (4, 3), "Σ b_i c_i γ_i = 1/2": (3, 1), "γ_3 = 1": (2, 1)},
    ),
    "rho_4 off by h^2": (
        paper_scheme({8: lambda y, h: y[3] * (1 + h * h)}),
        3,
        {"Σ b_i c_i γ_i = 1/2": (3, 2)},
    ),
    "nothing broken": (paper_scheme(), 4, {}),
}


@pytest.mark.parametrize(("data", "true", "reduced"), BROKEN.values(), ids=BROKEN)
def test_broken_mprk_schemes(data, true, reduced):
    assert local_order(mprk_step, *data) == pytest.approx(true, abs=1e-3)
    report = check_order(jp.MPRK(*data, order=4), 4)
    assert report.ok == (true == 4)
    assert report.conditions[0].observed == true + 1
    assert failures(report, "reduced") == reduced
    assert len(failures(report, "explicit")) >= min(len(reduced), 2)
    assert bool(failures(report, "tree")) == bool(reduced)
    assert str(report).count("FAILS") == len(report.failed)


def test_a_second_order_sigma_fails_one_condition_of_each_kind():
    report = check_order(jp.MPRK(*paper_scheme({9: 3})), 4)
    assert failures(report, "tree") == {"Σ b_i^[μ] = 1": (4, 3)}
    assert failures(report, "explicit") == {"σ = y(t + h)": (4, 3)}


@pytest.mark.parametrize(
    ("phi", "true", "reduced"),
    [
        ([one, one, one, lambda y, d, h: 1 + d[0] ** 3], 3, {"φ_n+1 = 1": (4, 3)}),
        ([one, one, one, lambda y, d, h: 1 + d[0] ** 4], 4, {}),
        (
            [lambda y, d, h: 1 + h * h, one, one, one],
            3,
            {"Σ b_i c_i φ_i = 1/2": (3, 2)},
        ),
        ([lambda y, d, h: 1 + h * h, lambda y, d, h: 1 - h * h, one, one], 4, {}),
    ],
)
def test_geco_schemes_on_rk4(phi, true, reduced):
    assert local_order(geco_step, *RK4, phi) == pytest.approx(true, abs=1e-3)
    report = check_order(jp.GeCo(*RK4, phi), 4)
    assert report.ok == (true == 4)
    assert report.conditions[0].observed == true + 1
    assert failures(report, "reduced") == reduced


def test_the_sign_of_a_coefficient_can_change_the_order():
    # Kutta's method, with denominators that meet the paper's explicit conditions.
    A, b = [[], [F(1, 2)], [-1, 2], [0, 1, 0]], [F(1, 6), F(2, 3), F(1, 6), 0]
    denominators = [
        0,
        lambda y, h: y[1] ** 4 / y[0] ** 3,
        lambda y, h: y[1] ** 2 / y[0],
        3,
    ]
    scheme = jp.MPRK(A, b, denominators)
    step = Expander(scheme)(4)
    second, third, _ = step.weights
    assert step.exponent(second / 3 + third / 6 - 1 / 2) == 2
    assert [step.exponent(w - 1) for w in step.weights] == [1, 1, 3]

    assert local_order(mprk_step, A, b, denominators) == pytest.approx(2, abs=1e-3)
    report = check_order(scheme, 3)
    assert failures(report, "tree") == {"Σ b_i^[μ] a_ij^[ν] = 1/2": (2, 1)}
    assert report.conditions[0].observed == 3


@settings(max_examples=6)
@given(st.floats(0.2, 2), st.sampled_from([0, 1e-6, 0.3]))
def test_two_stage_schemes_with_any_exponent_and_sign(alpha, miss):
    e = 1 / alpha + miss
    b = [1 - 1 / (2 * alpha), 1 / (2 * alpha)]
    report = check_order(jp.MPRK([[], [alpha]], b, [0, {0: 1 - e, 1: e}]), 2)
    assert report.weights == (1, 1 if miss else 2)
    assert {c.kind for c in report.failed} == (
        {"local error", "tree", "reduced", "explicit"} if miss else set()
    )


def test_the_fourth_order_lemma_fails_where_b2_is_zero():
    england = (
        [[], [F(1, 2)], [F(1, 4), F(1, 4)], [0, -1, 2]],
        [F(1, 6), 0, F(2, 3), F(1, 6)],
    )
    phi = [lambda y, d, h: 1 + h, one, one, one]
    assert local_order(geco_step, *england, phi) == pytest.approx(4, abs=1e-6)
    report = check_order(jp.GeCo(*england, phi), 4)
    assert report.ok and report.weights[0] == 1
    unmet = [c.name for c in report.sufficient if c.kind == "reduced" and not c.ok]
    assert unmet == ["φ_2 = 1"]


@pytest.mark.parametrize(("power", "failed"), [(2, {}), (1, {"Σ b_i^[μ] = 1": (2, 1)})])
def test_a_shu_osher_form_gets_the_tree_conditions(power, failed):
    # Huang and Shu (2019) need the exponent 2 here, where Heun's form needs 1.
    pwds = [0, {0: 1 - power, 1: power}]
    report = check_order(jp.SSPMPRK([[1], [0.5, 0.5]], [[1], [0, 0.5]], pwds), 2)
    assert [c.kind for c in report.conditions] == ["local error", "tree", "tree"]
    assert failures(report, "tree") == failed and report.ok == (not failed)


def heun(pwd):
    return jp.MPRK([[], [1]], [0.5, 0.5], [0, lambda stages, h: pwd(stages[1])])


@pytest.mark.parametrize(
    ("pwd", "amounts"),
    [
        (lambda y: jnp.maximum(y, 3e-2), (1e-18, 1e-2)),
        (lambda y: jnp.maximum(y, 3e-15), (1e-18, 1e-15)),
        (lambda y: jnp.minimum(y, 3e8), (1e9, 1e18)),
        (lambda y: jnp.where(abs(y - 1e3) < 700, 2 * y, y), (1e3, 1e3)),
        (lambda y: y + 1e-50, None),
    ],
)
def test_a_threshold_at_any_magnitude_is_seen(pwd, amounts):
    report = check_order(heun(pwd), 2)
    assert report.ok == (amounts is None)
    assert report.amounts == (amounts and pytest.approx(amounts, rel=0.6, abs=0))
    assert ("only at amounts" in str(report)) == (amounts is not None)


@settings(max_examples=4)
@given(st.floats(1, 4))
@example(np.log10(50))
@example(2)
def test_large_coefficients_do_not_hide_the_order(log_alpha):
    report = check_order(jp.MPRK22(10**log_alpha), 2)
    assert report.ok and report.conditions[0].observed == 3


def test_a_loop_may_end_sooner_at_some_amounts():
    def rescaled(y):
        def halve(pair):
            return pair[0] / 2, pair[1] * 2

        small, factor = jax.lax.while_loop(lambda x: x[0] > 1e16, halve, (y, 1.0))
        return small * factor

    assert check_order(heun(rescaled), 2).ok


def test_a_check_on_ones_own_system_and_state():
    sir, floored = jp.problems.sir(), heun(lambda y: jnp.maximum(y, 1e-2))
    assert not check_order(floored, 2, system=sir.system, y=sir.y0).ok
    assert order(floored, system=sir.system, y=[0.5, 0.3, 0.2]) == 2
    # Simpson's rule, on a source that is a function of time.
    source = jp.Flows(lambda t, y, k: {(None, "x"): jnp.exp(k * t)})
    assert order(jp.MPRK43I(), system=source, y={"x": 0.0}, args=2.0, t=1) == 4
    stiff = jp.problems.robertson().system
    assert order(jp.MPRK43I(), system=stiff, y=[0.9, 1e-6, 0.1]) == 3


def test_a_coupling_condition_of_an_additive_method_is_named():
    # Heun's method and the midpoint rule each have order 2, but not side by side.
    pair = jp.NSARK([[[], [1]], [[], [0.5]]], [[0.5, 0.5], [0, 1]])
    assert failures(check_order(pair, 2), "tree") == {
        "Σ b_i^[μ] a_ij^[ν] = 1/2": (1, 0)
    }

    def damped(stages, h):
        return 1 / (1 + h * stages[0].sum())

    heun = jp.NSARK([[[], [1]], [[], [damped]]], [[0.5, 0.5]] * 2)
    assert check_order(heun, 2).ok and order(heun) == 2


def test_a_phi_that_is_zero_over_zero_at_the_origin():
    def phi(stages, increment, h):
        x = jnp.sum(increment**2)
        return jnp.where(x > 0, -jnp.expm1(-x) / x, 1)

    assert check_order(jp.GeCo([[], [1]], [0.5, 0.5], phi), 2).weights == (2, 2)


def test_weights_that_are_exactly_one():
    report = check_order(jp.GeCo(*RK4, 1.0), 4)
    assert report.ok and report.weights == (math.inf,) * 4
    assert "1 + o(h^8)" in str(report)
    # A parameter that was fitted to zero is only nearly so.
    assert check_order(jp.GeCo(*RK4, lambda y, d, h: 1 + 1e-15 * h), 4).ok


def test_the_verdict_needs_no_float64():
    with jax.enable_x64(False):
        assert check_order(jp.MPRKord4(), 4).weights == (2, 2, 3, 4)
        assert order(jp.MPRK(*BROKEN["rho_3 off by 1e-4 h"][0])) == 2
        assert order(jp.MPRK43I(jnp.float32(0.6), jnp.float32(0.7))) == 3
        A = jnp.array([[0, 0, 0], [1 / 3, 0, 0], [0, 2 / 3, 0]])
        assert check_order(jp.GeCo(A, jnp.array([0.25, 0, 0.75]), 1), 3).ok
        assert order(jp.GeCo(np.asarray(A), np.float32([0.25, 0, 0.75]), 1)) == 3
        assert not jax.config.jax_enable_x64


def test_the_tolerance_decides_on_rounded_coefficients():
    rounded = jp.GeCo(RK4[0], [0.16667, 0.33333, 0.33333, 0.16667], 1)
    assert (order(rounded), order(rounded, tolerance=1e-4)) == (2, 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: order(jp.MPE), TypeError, r"jp.MPE\(\)"),
        (lambda: check_order(jp.MPE(), 0), ValueError, "`p` must be"),
        (lambda: check_order(jp.MPE(), 12), ValueError, "up to 11"),
        (lambda: check_order(jp.MPE(), 20), ValueError, "12,826,228"),
        (lambda: check_order(jp.MPRK22(1e9), 5), ValueError, "Rounding hides"),
        (lambda: order(jp.MPE(), y=[1.0]), ValueError, "belong to a `system`"),
        (
            lambda: order(jp.MPE(), system=DECAY, y=[0, 1], args=1.0),
            ValueError,
            "steady",
        ),
        (lambda: order(jp.MPE(), system=DECAY, y=[-1, 1], args=1.0), ValueError, "`y`"),
        (lambda: order(jp.MPE(), tolerance=0), ValueError, "`tolerance`"),
        (
            lambda: order(jp.GeCo([[0]], [1], lambda y, d, h: 1 + h**0.5)),
            ValueError,
            "fractional power",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
