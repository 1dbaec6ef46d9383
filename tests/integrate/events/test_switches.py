"""Rates that switch: thresholds, pulses, stairs, and demands on an empty species."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln
from scipy.integrate import quad

import jaxpatankar as jp

from ..marks import both_modes, on_the_cpu

steppings = pytest.mark.parametrize(
    "options",
    [{}, {"scheme": jp.MPRK43I(), "rtol": 1e-7}, {"dt": 0.02}],
    ids=["default", "MPRK43I", "fixed"],
)


def epidemic(watched):
    def flows(t, y, args):
        b, c = args
        contact = jnp.where(y[watched] > c, 0.25, 1) * b
        return {(0, 1): contact * y[0] * y[1], (1, 2): 0.1 * y[1]}

    return jp.Flows(flows)


LOCKDOWN, SLIDING = epidemic(2), epidemic(1)
OUTBREAK = np.array([0.999, 0.001, 0])


@steppings
@both_modes
def test_the_gradient_through_a_threshold(options, derivative, autodiff):
    def recovered(args):
        sol = jp.solve(LOCKDOWN, OUTBREAK, [0, 100], args, autodiff=autodiff, **options)
        return sol.ys[-1, 2], sol.ys[-1, 2]

    slopes, value = derivative(recovered, has_aux=True)((0.3, 0.05))
    assert value == pytest.approx(0.26437565, rel=1e-5)
    assert slopes == pytest.approx((1.621319, 3.6355765), rel=1e-4)


def test_an_explanation_counts_switches_and_demands():
    assert "1 located" in str(jp.explain(LOCKDOWN, OUTBREAK, [0, 1], (0.3, 0.05)))
    with on_the_cpu():
        how = jp.explain(TANKS["Flows"], np.ones(4), [0, 1], gradient=True)
    assert how.path == "native"
    assert "2 species may run dry" in str(how)


def test_each_member_meets_its_own_threshold_in_float32():
    def recovered(cs):
        y0, axes = OUTBREAK.astype(np.float32), (None, (None, 0))
        ys = jp.solve_batch(LOCKDOWN, y0, [0, 50, 100], (0.3, cs), in_axes=axes).ys
        return ys[:, -1, 2].sum(), ys[:, -1, 2]

    cs = np.float32([0.01, 0.05, 2])
    slopes, values = jax.grad(recovered, has_aux=True)(cs)
    assert (values[1], slopes[1]) == pytest.approx((0.26437565, 3.6355765), rel=1e-3)
    assert values[0] < values[1] < values[2]
    assert slopes[2] == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sliding_along_a_threshold_is_named_at_once(dtype):
    sol = jp.solve(SLIDING, OUTBREAK.astype(dtype), [0, 100], (0.3, 0.05), throw=False)
    assert sol.status == "chatter"
    assert sol.stats.steps + sol.stats.rejected < 300
    assert sol.y_end[1] == pytest.approx(0.05, rel=1e-4)


def test_fixed_steps_slide_along_a_threshold():
    sol = jp.solve(SLIDING, OUTBREAK, [0, 100], (0.3, 0.05), dt=0.01)
    assert sol.ys[-1, 2] == pytest.approx(0.42534016, rel=1e-3)


def test_the_remedy_for_chatter_gives_the_sliding_solution():
    def flows(t, y, args):
        contact = 0.3 * (1 - 0.75 * jax.nn.sigmoid((y[1] - 0.05) / 1e-7))
        return {(0, 1): contact * y[0] * y[1], (1, 2): 0.1 * y[1]}

    sol = jp.solve(jp.Flows(flows), OUTBREAK, [0, 100])
    assert sol.ys[-1, 2] == pytest.approx(0.42534016, rel=1e-4)


KNOTS = np.array([0, 0.01, 0.02])
TABLE = np.arange(100.0) % 7
# Each source has the integral from 0 to 60, for p = 1, and its derivative by p.
SOURCES = {
    "where": (lambda t, p: jnp.where((t > 50) & (t < 50 + p / 100), 1, 0), 0.01, 0.01),
    "cond": (
        lambda t, p: lax.cond(t < 59 + p / 2, lambda: 0.0, lambda: 1.0),
        0.5,
        -0.5,
    ),
    "heaviside": (lambda t, p: jnp.heaviside(p / 1000 - abs(t - 7), 0.5), 0.002, 0.002),
    "sign": (lambda t, p: 1 - jnp.sign(t - p), 2, 2),
    "remainder": (lambda t, p: t % 24 < p / 100, 0.03, 0.03),
    "floor": (lambda t, p: jnp.floor(t / (25 * p)), 45, -75),
    "ceil": (lambda t, p: jnp.ceil(-t / (25 * p)) + 2, 75, 75),
    "round": (lambda t, p: jnp.round(t / (25 * p)), 70, -50),
    "index": (lambda t, p: jnp.asarray(TABLE)[(t * p + 0.5).astype(int)], 176, 64),
    "array": (lambda t, p: (abs(t - TABLE[1:7] * 9) < p / 1e3).sum(), 0.012, 0.012),
    "tent": (lambda t, p: jnp.maximum(p - 100 * abs(t - 7), 0), 0.01, 0.02),
    "interp": (lambda t, p: jnp.interp(t, 7 + p * KNOTS, np.r_[0, 1.0, 0]), 0.01, 0.01),
    "interp with ends": (
        lambda t, p: jnp.interp(t, 7 + p * KNOTS, np.r_[1.0, 3, 1], left=0, right=0),
        0.04,
        0.04,
    ),
    "searchsorted": (lambda t, p: jnp.searchsorted(7 + p * KNOTS, t) == 1, 0.01, 0.01),
    "wave": (
        lambda t, p: jnp.sin(2 * jnp.pi * t) > jnp.cos(p / 50),
        60 / 50 / np.pi,
        60 / 50 / np.pi,
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_no_pulse_is_stepped_over_and_its_edges_have_derivatives(name):
    source, *exact = SOURCES[name]
    system = jp.Flows(lambda t, y, p: {(None, 0): source(t, p)})
    total = jax.value_and_grad(lambda p: jp.solve(system, [0], [0, 60], p).ys[-1, 0])
    assert total(1.0) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("options", [{}, {"dt": 7.0}], ids=["adaptive", "fixed"])
def test_a_declared_jump_keeps_the_derivative_of_its_switch(options):
    system = jp.Flows(lambda t, y, off: {(None, 0): 3.0 * (t < off)})

    def total(off, declared):
        return jp.solve(system, [0], [0, 9], off, jump_ts=[declared], **options).ys[
            1, 0
        ]

    assert jax.grad(total, (0, 1))(2.0, 2.0) == pytest.approx((3, 0), abs=1e-9)


def test_a_rate_that_would_turn_negative_past_its_switch():
    def flows(t, y, args):
        spill = jnp.where(y[0] > 1, jnp.sqrt(y[0] - 1) + y[0] - 1, 0)
        return {(0, 1): spill, (0, 2): 0.5 * y[0]}

    time = quad(lambda x: 1 / (np.sqrt(x - 1) + 1.5 * x - 1), 1, 2)[0]
    sol = jp.solve(jp.Flows(flows), [2, 0, 0], [0, 5], rtol=1e-7)
    assert sol.ys[-1, 0] == pytest.approx(np.exp(-0.5 * (5 - time)), rel=1e-5)


def test_a_switch_at_an_equilibrium_is_no_chatter():
    def flows(t, y, args):
        gap = y[0] - y[1]
        return {(0, 1): jnp.where(gap > 0, gap, 0), (1, 0): jnp.where(gap > 0, 0, -gap)}

    sol = jp.solve(jp.Flows(flows), [1, 0], [0, 1, 1e6])
    np.testing.assert_allclose(sol.ys[1:, 0], [0.5 + 0.5 * np.exp(-2), 0.5], rtol=1e-5)
    assert sol.stats.steps + sol.stats.rejected < 1000


@pytest.mark.parametrize(
    "guarded", [lambda y, k: y[0], lambda y, k: y.sum(), lambda y, k: k * y[0] ** 2]
)
def test_a_guard_is_no_switch(guarded):
    def flows(t, y, k):
        return {(0, 1): jnp.where(guarded(y, k) > 0, k * y[0], 0)}

    def steps(fn):
        stats = jp.solve(jp.Flows(fn), [1, 0], [0, 200], 2.0).stats
        return stats.steps, stats.rejected

    assert "switches" not in str(jp.explain(jp.Flows(flows), [1, 0], [0, 1], 2.0))
    assert steps(flows) == steps(lambda t, y, k: {(0, 1): k * y[0]})


def transit(t, y, args):
    n, starts = 20.1, np.arange(0.0, 505, 168)
    k = (n + 1) / 0.37
    u = k * jnp.maximum(t - starts, 1e-300)
    pulses = 20 * k * jnp.exp(n * jnp.log(u) - u - gammaln(n + 1))
    return {(None, 0): pulses.sum(), (0, 1): 0.38 * y[0], (1, 2): 17.2 / 45.1 * y[1]}


def test_a_smooth_pulse_just_after_a_jump():
    ts, jumps = np.arange(0, 673, 24), [0, 168, 336, 504]
    ys = jp.solve(jp.Flows(transit), [0, 0, 0], ts, jump_ts=jumps).ys
    assert (ys[-1, 2], ys[8, 1]) == pytest.approx((80, 0.022268859), rel=1e-4)


def absorption(demand):
    def flows(t, y, args):
        k1, k0 = args
        return {
            ("gut", "blood"): k1 * y["gut"] + demand(y["gut"], k0),
            ("blood", None): 0.2 * y["blood"],
        }

    return jp.Flows(flows)


DEMANDS = {
    "plain": absorption(lambda gut, k0: k0),
    "guarded": absorption(lambda gut, k0: jnp.where(gut > 0, k0, 0)),
}
every_demand = pytest.mark.parametrize("system", DEMANDS.values(), ids=DEMANDS)


@every_demand
@pytest.mark.parametrize("scheme", [None, jp.MPRK43I()], ids=["default", "MPRK43I"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_lies_downstream_of_a_demand(system, scheme, dtype):
    y0, ts = {"gut": dtype(100), "blood": dtype(0)}, [0, 12, 24, 48, 72]
    sol = jp.solve(system, y0, ts, (0.1, 10.0), scheme=scheme)
    exact = [18.143591, 1.6459494, 0.013545747, 0.00011147807]
    rtol = 2e-4 if dtype == np.float64 else 2e-3
    np.testing.assert_allclose(sol.ys["blood"][1:], exact, rtol=rtol)
    assert sol.ran_dry == {"gut": True, "blood": False}
    assert scheme or sol.stats.steps < 300


@every_demand
@both_modes
@pytest.mark.parametrize("scheme", [None, jp.MPRK43I()], ids=["default", "MPRK43I"])
def test_the_gradient_downstream_of_a_demand(system, scheme, derivative, autodiff):
    def blood(k1, k0, gut):
        y0, options = (
            {"gut": gut, "blood": 0.0},
            {"scheme": scheme, "autodiff": autodiff},
        )
        return jp.solve(system, y0, [0, 12], (k1, k0), **options).ys["blood"][-1]

    slopes = derivative(blood, (0, 1, 2))(0.1, 10.0, 100.0)
    assert slopes == pytest.approx((-49.457382, -0.90717953, 0.27215386), rel=1e-3)


TANKS = {
    "Flows": jp.Flows(
        lambda t, y, _: {(None, 0): t / 4, (0, 1): 1.0, (1, 2): 2.0, (2, 3): y[2]}
    ),
    "SparsePDS": jp.SparsePDS(
        [0, 1, 2],
        [1, 2, 3],
        lambda t, y, _: jnp.array([1.0, 2.0, y[2]]),
        lambda t, y, _: t / 4 * np.eye(4)[0],
    ),
    "PDS": jp.PDS(
        lambda t, y, _: jnp.diag(jnp.array([1.0, 2.0, y[2]]), -1),
        lambda t, y, _: t / 4 * np.eye(4)[0],
    ),
}


@pytest.mark.parametrize("form", TANKS)
def test_dry_tanks_pass_on_what_arrives_and_fill_again(form):
    def arriving(t):
        return 2 if t < 0.5 else 1 if t < 2 else min(t / 4, 1)

    ts = np.array([0, 1, 3, 4.5, 8])
    sol = jp.solve(TANKS[form], [1.5, 0.5, 0, 0], ts)
    third = [
        quad(lambda s, t=t: arriving(s) * np.exp(s - t), 0, t, points=[0.5, 2, 4])[0]
        for t in ts
    ]
    np.testing.assert_allclose(sol.ys[:, 2], third, rtol=1e-4)
    np.testing.assert_allclose(sol.ys[:, 0], [1.5, 0.625, 0, 1 / 32, 2], atol=1e-5)
    assert sol.ran_dry.tolist() == [True, True, False, False]


def test_a_species_that_lasts_is_not_dry_and_one_that_starts_dry_has_a_gradient():
    def blood(gut):
        sol = jp.solve(
            DEMANDS["plain"], {"gut": gut, "blood": 0.0}, [0, 3], (0.0, 10.0)
        )
        return sol.ys["blood"][-1], sol.ran_dry["gut"]

    slopes, dry = jax.vmap(jax.grad(blood, has_aux=True))(np.array([0.0, 10, 100]))
    np.testing.assert_allclose(slopes, [np.exp(-0.6), np.exp(-0.4), 0], atol=1e-5)
    assert dry.tolist() == [True, True, False]


def test_each_cell_of_a_grid_runs_dry_in_its_own_time():
    system = jp.Flows(lambda t, y, _: {(0, 1): 1.0, (1, None): y[1]})
    stock = np.linspace(0.5, 4, 70)
    sol = jp.solve(system, [stock, 0 * stock], [0, 3])
    lasted = np.minimum(stock, 3)
    np.testing.assert_allclose(sol.ys[-1, 1], np.expm1(lasted) * np.exp(-3), rtol=1e-4)
    assert (sol.ran_dry[0] == (stock < 3)).all()


def test_a_demand_within_a_flow_of_a_large_system():
    """The source holds 2 exp(-t) - 1 until log 2, and then nothing."""

    def sink(t, y, args):
        return y * np.eye(45)[1]

    system = jp.SparsePDS([0], [1], lambda t, y, _: y[:1] + 2 * y[2:3], sink=sink)
    sol = jp.solve(system, np.r_[1, 0, 0.5, np.zeros(42)], [0, 9])
    assert sol.ys[-1, 1] == pytest.approx(2 * np.log(2) * np.exp(-9), rel=1e-4)
    assert np.flatnonzero(sol.ran_dry).tolist() == [0]


@pytest.mark.parametrize("size", [3, 45])
def test_a_demand_that_a_catalyst_drives(size):
    def sink(t, y, args):
        return y * np.eye(size)[1]

    system = jp.SparsePDS([0], [1], lambda t, y, _: 2 * y[2:3], sink=sink)
    sol = jp.solve(system, np.r_[1, 0, 0.5, np.zeros(size - 3)], [0, 9])
    assert sol.ys[-1, 1] == pytest.approx(np.expm1(1) * np.exp(-9), rel=1e-4)
    assert np.flatnonzero(sol.ran_dry).tolist() == [0]


def test_a_demand_that_hides_among_corners_is_reported():
    src, dst = np.arange(49), np.arange(1, 50)

    def rates(t, y, demand):
        return jnp.maximum(y[src], 0) / 10 + demand * y[-1] * (src == 0)

    system, y0 = jp.SparsePDS(src, dst, rates), np.r_[100, np.zeros(48), 1]
    sols = jp.solve_batch(system, y0, [0, 24], np.array([0, 10.0]), in_axes=(None, 0))
    assert sols.status.name.tolist() == ["ok", "overdrawn"]
    assert "from y[0], which is empty at t = 6.9" in sols.status.message[1]


@pytest.mark.parametrize(
    ("factor", "cells", "place"),
    [
        (lambda y: jnp.where(y > 0.5, 1, 2), (65,), "over 64 entries"),
        (jax.checkpoint(lambda y: jnp.where(y > 0.5, 1, 2)), (), "checkpoint"),
    ],
)
def test_a_derivative_warns_of_a_comparison_that_is_not_located(factor, cells, place):
    system = jp.Flows(lambda t, y, k: {(0, None): k * factor(y[0]) * y[0]})

    def end(k):
        return jp.solve(system, np.ones((1, *cells)), [0, 1], k, dt=0.1).ys.sum()

    with pytest.warns(UserWarning, match=place):
        jax.eval_shape(jax.grad(end), 1.0)


def test_a_demand_on_a_species_that_fills_at_once_or_has_a_root():
    def flows(t, y, k):
        return {(None, 0): k[0], (0, 1): 1.0, (0, 2): k[1] * (y[0] / k[2]) ** 0.5}

    def ends(x, k):
        sol = jp.solve(jp.Flows(flows), x[0] * np.eye(3)[0], [0, 2], k * x[1])
        return sol.ys[-1, :2] @ np.array([2, 1]), sol.stats.steps

    both = jax.vmap(jax.grad(ends, has_aux=True), (None, 0))
    constants = np.array([[3, 0, 1.0], [0.5, 1, 1]])
    slopes, steps = both(np.array([0, 1.0]), constants)
    np.testing.assert_allclose(slopes, [[2, 12], [1, 1]], rtol=1e-5)
    assert (steps < 100).all()
