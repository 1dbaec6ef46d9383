"""Solving a plain dy/dt."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxpatankar as jp

from ..integrate.marks import both_modes

pytestmark = pytest.mark.filterwarnings("error:.*went below zero")

TS = np.linspace(0, 4, 9)
START = {"S": 0.99, "I": 0.01, "R": 0.0}
BELOW = "went below zero"


def sir(t, y, beta):
    new = beta * y["S"] * y["I"]
    return {"S": -new, "I": y["I"] * (y["S"] * beta - 0.5), "R": y["I"] / 2}


SIR = jp.ODE(sir)
FLOWS = jp.Flows(
    lambda t, y, beta: {("S", "I"): beta * y["S"] * y["I"], ("I", "R"): y["I"] / 2}
)
LINEAR = jp.ODE(lambda t, y, matrix: matrix @ y)
DRAIN = jp.ODE(lambda t, y, k: [-k, k])


def by_scipy(slope, y0, ts, args=None):
    own = jax.jit(lambda t, y: jnp.asarray(slope(t, y, args)))
    options = {"t_eval": ts, "rtol": 1e-11, "atol": 1e-14}
    return solve_ivp(own, (ts[0], ts[-1]), y0, "LSODA", **options).y.T


def assert_close(found, right, **tolerances):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(a, b, **tolerances)


@pytest.mark.filterwarnings("ignore:The fixed steps are too long")
@pytest.mark.parametrize(
    "scheme",
    [jp.RosenbrockPatankar(), jp.MPRK43I(), jp.MPDeC(3), jp.SSPMPRK22(), jp.GeCo2()],
    ids=lambda scheme: type(scheme).__name__,
)
def test_a_scheme_gives_what_it_gives_for_the_flows(scheme):
    found, right = (
        jp.solve(x, START, TS, 3.0, scheme=scheme, dt=0.05).ys for x in (SIR, FLOWS)
    )
    assert_close(found, right, rtol=1e-12)


@both_modes
def test_derivatives_with_doses_and_events_are_those_of_the_flows(derivative, autodiff):
    halved = jp.Event(
        lambda t, y, _: y["I"] - 0.2, lambda t, y, _: y | {"S": y["S"] / 2}
    )
    options = {"events": halved, "doses": [(1.0, {"S": 0.1})], "autodiff": autodiff}

    def slopes(system):
        def end(y0, beta):
            return jp.solve(system, y0, TS, beta, rtol=1e-8, **options).ys["R"][-1]

        return derivative(end, (0, 1))(START, 3.0)

    assert_close(slopes(SIR), slopes(FLOWS), rtol=1e-6)


@pytest.mark.parametrize("widen", [True, False])
def test_a_batch_of_named_tuples_in_float32(widen):
    State = collections.namedtuple("State", "a b")
    system = jp.ODE(lambda t, y, k: (-2 * k * y.a**2, k * y.a * y.a))
    with jax.enable_x64(False):
        ks = jnp.linspace(1, 3, 5)
        options = {"in_axes": (None, 0), "widen": widen}
        ys = jp.solve_batch(system, State(1.0, 0.0), TS, ks, **options).ys
    assert ys.a.dtype == np.float32
    np.testing.assert_allclose(ys.a, 1 / (1 + 2 * np.outer(ks, TS)), rtol=1e-3)
    np.testing.assert_allclose(ys.a + 2 * ys.b, 1, rtol=3e-6)


def test_a_switch_is_located():
    system = jp.ODE(
        lambda t, y, k: jnp.array([-1, 1]) * jnp.where(y[0] > 0.5, k, 1) * y[0]
    )
    assert "1 located" in str(jp.explain(system, [1.0, 0], TS, 3.0))
    end = jp.solve(system, [1.0, 0], [0, 2], 3.0, rtol=1e-9).ys[-1, 0]
    np.testing.assert_allclose(end, 0.5 * np.exp(np.log(2) / 3 - 2), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The fixed steps are too long")
@pytest.mark.parametrize(
    "loss",
    [
        lambda a, k: 50 * a**k / (0.01 + a**k),
        lambda a, k: 50 * (1 - k / (k + 100 * a)),
        lambda a, k: 50 * (jax.nn.softplus(30 * a) - math.log(2)),
        lambda a, k: jnp.interp(a, np.array([0, 0.01, 9]), jnp.array([k - 1.5, 9, 50])),
    ],
    ids=["Hill", "a difference", "softplus", "a table"],
)
def test_a_loss_that_vanishes_unseen_keeps_its_species_non_negative(loss):
    system = jp.ODE(lambda t, y, k: [-loss(y[0], k), loss(y[0], k)])
    for options in ({}, {"dt": 0.5}, {"dt": 0.5, "scheme": jp.MPRK22()}):
        ys = jp.solve(system, [1.0, 0], TS, 1.5, **options).ys
        assert ys.min() >= 0 and ys[-1, 0] < 1e-2
        np.testing.assert_allclose(ys.sum(1), 1, rtol=1e-14)


@pytest.mark.filterwarnings("ignore:The fixed steps are too long")
def test_each_member_goes_below_zero_only_if_its_own_constants_say_so():
    decay = np.array([[-1e3, 0, 0], [1e3, -7, 0], [0, 7, 0]])
    turning = np.array([[0, 2, 0], [-2, 0, 0], [0, 0, -1e3]])
    matrices, y0 = np.array([decay, turning]), np.array([1.0, 0, 1])
    with pytest.warns(RuntimeWarning, match=r"y\[0\], y\[1\] went below zero in 1 of"):
        ys = jp.solve_batch(LINEAR, y0, TS, matrices, in_axes=(None, 0), rtol=1e-8).ys
    right = [[expm(t * x) @ y0 for t in TS] for x in matrices]
    np.testing.assert_allclose(ys, right, atol=2e-7)
    assert ys[0].min() >= 0 and ys[1, :, 2].min() >= 0
    assert jp.solve(LINEAR, y0, TS, decay, dt=0.5).ys.min() >= 0


def forced(t, y, k):
    """Each species takes the next below zero, and brings it back."""
    return [
        k * jnp.cos(3 * t) - 0.2,
        y[0] - y[1] ** 3 - jnp.tanh(y[1]),
        y[1] * (1 + y[0]),
    ]


@pytest.mark.filterwarnings("error:The fixed steps are too long")
def test_equations_are_followed_below_zero_and_back():
    y0, right = [0.1, 0, 0], by_scipy(forced, [0.1, 0, 0], TS, 2.0)
    with pytest.warns(RuntimeWarning, match=f"{BELOW}.*list it in `signed`"):
        sol = jp.solve(jp.ODE(forced), y0, TS, 2.0, rtol=1e-8)
    np.testing.assert_allclose(sol.ys, right, atol=2e-8)
    declared = jp.solve(jp.ODE(forced, signed=range(3)), y0, TS, 2.0, rtol=1e-8)
    np.testing.assert_allclose(declared.ys, right, atol=2e-8)
    with pytest.warns(RuntimeWarning, match=BELOW):
        fixed = jp.solve(jp.ODE(forced), y0, TS, 2.0, dt=0.01)
    np.testing.assert_allclose(fixed.ys, right, atol=1e-6)


@both_modes
def test_a_derivative_follows_too(derivative, autodiff):
    def ends(k):
        options = {"rtol": 1e-8, "autodiff": autodiff}
        return jp.solve(jp.ODE(forced), [0.1, 0, 0], TS, k, **options).ys

    up, down = (by_scipy(forced, [0.1, 0, 0], TS, 2 + x) for x in (1e-4, -1e-4))
    np.testing.assert_allclose(
        jax.jit(derivative(ends))(2.0), (up - down) / 2e-4, atol=1e-6
    )


def test_a_drain_is_followed_with_its_mass_or_stopped():
    with pytest.warns(RuntimeWarning, match=BELOW):
        ys = jp.solve(DRAIN, [1.0, 0], TS, 0.6, dt=0.5).ys
    np.testing.assert_allclose(ys, np.c_[1 - 0.6 * TS, 0.6 * TS], atol=1e-14)
    stops = jp.ODE(DRAIN.slope, when_empty="stop")
    ys = jp.solve(stops, [1.0, 0], TS, 0.6).ys
    assert ys.min() >= 0
    np.testing.assert_allclose(ys[:, 1], np.minimum(0.6 * TS, 1), rtol=1e-7)


def test_a_species_that_runs_dry_stops_no_term_of_another():
    system = jp.ODE(lambda t, y, k: [-0.5, 0.3, k, k], when_empty="stop")
    end = jp.solve(system, [1.0, 0, 0.1, 9], [0, 4], -1.0).ys[-1]
    np.testing.assert_allclose(end, [0, 1.2, 0, 5], atol=1e-7)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_scheme_that_cannot_follow_fails_where_it_would_have_to(dt):
    sols = jp.solve_batch(
        DRAIN,
        [1.0, 0],
        TS,
        np.array([0.1, 0.6]),
        in_axes=(None, 0),
        scheme=jp.MPRK43I(),
        dt=dt,
        throw=False,
    )
    assert sols.ok.tolist() == [True, False]
    assert "taking from y[0]" in str(sols.status[1])
    assert "leave `scheme` out" in str(sols.status[1])
    np.testing.assert_allclose(sols.t_end[1], 1 / 0.6, atol=0.1)


@pytest.mark.filterwarnings("ignore:The fixed steps are too long")
@pytest.mark.parametrize("scheme", [None, jp.MPRK22()], ids=["default", "MPRK22"])
def test_diffusion_by_a_stencil(scheme):
    n = 2000
    system = jp.ODE(lambda t, y, d: d * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)))
    wave, rate = np.cos(2 * np.pi * np.arange(n) / n), 4e5 * np.sin(np.pi / n) ** 2
    end = jp.solve(system, 1 + wave / 2, [0, 1], 1e5, scheme=scheme, dt=1e-3).ys[-1]
    np.testing.assert_allclose(end, 1 + np.exp(-rate) * wave / 2, rtol=1e-4)
    spike = jp.solve(system, np.eye(n)[5], [0, 1], 1e5, scheme=scheme, dt=0.5).ys[-1]
    assert spike.min() >= 0 and abs(spike.sum() - 1) < 1e-13


def test_a_step_takes_it():
    found, right = (jp.step(jp.MPRK22(), x, 0, START, 5.0, 3.0).y for x in (SIR, FLOWS))
    assert_close(found, right, rtol=1e-14)


def test_an_explanation_has_the_flows_and_sums_in_the_users_names():
    def slope(t, y, k):
        bound = k * (y["E"] * y["S"] - y["C"])
        made = 2 * y["C"]
        return {"E": made - bound, "S": -bound, "C": bound - made, "P": made, "V": -t}

    y0 = dict.fromkeys("ESCPV", 1.0)
    text = str(jp.explain(jp.ODE(slope, signed="V"), y0, TS, 1.0))
    lines = {line[17:] for line in text.splitlines()}
    assert {"E + S -> C", "C -> E + S", "C -> E + P", "V -> outside"} <= lines
    assert {"C + E", "C + P + S"} <= lines


def test_an_explanation_sums_a_grid_up():
    def slope(t, y, _):
        u, v = y["u"], y["v"]
        return {"u": jnp.roll(u, 1) - u - 2 * u * u, "v": u**2 + jnp.roll(v, -1) - v}

    text = str(jp.explain(jp.ODE(slope), dict.fromkeys("uv", np.ones(500)), TS))
    assert [line[17:] for line in text.splitlines()[-4:]] == [
        "2 u -> v",
        "u between cells",
        "v between cells",
        "u + 2 v, over all cells",
    ]


def _stored(t, y, _):
    slope = np.zeros(2)
    slope[0] = -y[0]
    return slope


@pytest.mark.parametrize(
    "slope",
    [
        lambda t, y, _: np.array([-y[0], y[0]]),
        lambda t, y, _: [-math.exp(y[0]), 0],
        lambda t, y, _: [-y[0] if t > 1 else 0, 0],
        _stored,
    ],
    ids=["NumPy", "math", "if", "assignment"],
)
def test_code_that_cannot_be_traced_is_told_what_to_change(slope):
    with pytest.raises((TypeError, ValueError)) as caught:
        jp.solve(jp.ODE(slope), [1.0, 0], TS)
    assert "`jax.numpy` in place of `numpy`" in str(caught.value)
    assert "`jnp.where` in place of `if`" in str(caught.value)


@pytest.mark.parametrize(
    ("slope", "y0", "message"),
    [
        (lambda t, y, _: [y[0]], [1.0, 0], "1 entries.*2 species"),
        (lambda t, y, _: jnp.ones(3), [1.0, 0], r"shape \(3,\).*2 species"),
        (lambda t, y, _: [y[2], 0], [1.0, 0], "index 2 on an array of length 2"),
        (lambda t, y, _: None, [1.0, 0], "returned nothing"),
        (lambda t, y, _: {"S": 0}, START, "0 for one that is constant"),
        (lambda t, y, _: [0, 0, 0], START, "Return a dict"),
        (lambda t, y, _: {(0, 1): y[0]}, [1.0, 0], "use `Flows`"),
    ],
)
def test_a_result_that_does_not_fit_is_refused(slope, y0, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(jp.ODE(slope), y0, TS)


def test_a_bare_function_is_pointed_to_ode():
    with pytest.raises(TypeError, match=r"jp\.ODE\(f\)"):
        jp.solve(sir, START, TS, 1.0)


def test_only_a_species_that_can_get_below_zero_may_start_there():
    with pytest.raises(jp.SolveError, match=r"negative.*for I.*list it in `signed`"):
        jp.solve(SIR, START | {"I": -0.01}, TS, 3.0)
    ys = jp.solve(DRAIN, [-1.0, 0], TS, 0.5).ys
    np.testing.assert_allclose(ys[:, 0], -1 - TS / 2)
