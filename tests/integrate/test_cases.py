"""Inputs that break other solvers, with the right values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

from ..models import DECAY, NPZD, ROBERTSON
from .marks import both_defaults, both_modes

ROOT = jp.Flows(lambda t, y, p: {(None, 0): p, (None, 1): jnp.sqrt(y[0])})


@both_defaults
@both_modes
def test_gradient_at_zero(scheme, derivative, autodiff):
    def end(a, k):
        options = {"scheme": scheme, "dt": 0.01, "autodiff": autodiff}
        return jp.solve(DECAY, [a, 0.0], [0, 1], k, **options).ys[-1, 1]

    slope = jax.jit(derivative(end))
    assert slope(0.0, 1.0) == pytest.approx(1 - np.exp(-1), abs=1e-6)
    assert slope(0.0, 1e4) == pytest.approx(1, abs=1e-6)


@both_defaults
@both_modes
def test_a_root_at_zero(scheme, derivative, autodiff):
    def end(p):
        options = {"scheme": scheme, "rtol": 1e-7, "autodiff": autodiff}
        z = jp.solve(ROOT, [0, 0], [0, 1], p, **options).ys[-1, 1]
        return z, z

    slope, value = derivative(end, has_aux=True)(2.0)
    assert value == pytest.approx(2 * 2**0.5 / 3, abs=1e-6)
    assert slope == pytest.approx(2**0.5 / 6, abs=1e-6)


@both_defaults
def test_a_root_at_zero_with_fixed_steps_in_float32(scheme):
    def end(p):
        y0 = np.zeros(2, np.float32)
        return jp.solve(ROOT, y0, [0, 1], p, scheme=scheme, dt=0.01).ys[-1, 1]

    value, slope = jax.value_and_grad(end)(np.float32(2))
    assert (value, slope) == pytest.approx((2 * 2**0.5 / 3, 2**0.5 / 6), rel=1e-3)


@both_defaults
def test_a_fractional_power_never_sees_a_negative_state(scheme):
    seen = []

    def flows(t, y, args):
        jax.debug.callback(lambda x: seen.append(x.min()), y)
        hill = y[0] ** 2.5 / (0.5**2.5 + y[0] ** 2.5)
        return {(0, None): 5 * y[0], (None, 1): hill, (1, None): 0.1 * y[1]}

    sol = jp.solve(jp.Flows(flows), [1, 0], [0, 20], scheme=scheme)
    jax.effects_barrier()
    assert sol.ys[-1, 1] == pytest.approx(0.020784392, rel=1e-4)
    assert min(seen) >= 0


@both_defaults
@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_zero_stays_zero(scheme, solver):
    seir = jp.Flows(
        lambda t, y, _: {
            (0, 1): 2 * y[0] * y[2],
            (1, 2): y[1] / 5,
            (2, 3): y[2] / 7,
            (3, 0): y[3] / 90,
        }
    )
    ts = np.linspace(0, 1000, 11)
    sol = jp.solve(seir, [0.9, 0, 0, 0.1], ts, scheme=scheme, linear_solver=solver)
    assert (sol.ys[:, 1:3] == 0).all()


@both_defaults
def test_extinction_in_finite_time(scheme):
    ts = np.linspace(0, 3, 13)
    system = jp.Flows(lambda t, y, _: {(0, 1): jnp.sqrt(y[0])})
    sol = jp.solve(system, [1, 0], ts, scheme=scheme, rtol=1e-6)
    np.testing.assert_allclose(sol.ys[:, 0], np.maximum(1 - ts / 2, 0) ** 2, atol=1e-5)
    assert (sol.ys >= 0).all()


@both_defaults
def test_stiff_from_zeros(scheme):
    sol = jp.solve(ROBERTSON.system, [1, 0, 0], [0, 100], scheme=scheme, rtol=1e-7)
    exact = [0.617234882, 6.15359127e-6, 0.382758964]
    np.testing.assert_allclose(sol.ys[-1], exact, rtol=1e-6)


@both_defaults
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_huge_steps(scheme, dtype):
    y0, ts = np.array([1, 0, 0], dtype), np.linspace(0, 1e11, 11)
    ys = jp.solve(ROBERTSON.system, y0, ts, scheme=scheme, dt=1e9).ys
    assert ys.dtype == dtype
    assert (ys >= 0).all()
    np.testing.assert_allclose(ys.sum(1), 1, rtol=50 * np.finfo(dtype).eps)


@both_defaults
def test_outputs_between_steps(scheme):
    ts = np.linspace(0, 10, 1000)
    ys = jp.solve(NPZD.system, NPZD.y0, ts, scheme=scheme, rtol=1e-2).ys
    assert (ys >= 0).all()
    np.testing.assert_allclose(ys.sum(1), 15, rtol=1e-13)


@both_defaults
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tiny_units(scheme, dtype):
    def run(amount, time):
        y0 = np.array([amount, 0], dtype)
        sol = jp.solve(DECAY, y0, [0.0, time], 1 / time, scheme=scheme)
        return float(sol.ys[-1, 0]) / amount, sol.stats.steps

    (tiny, steps), (plain, plain_steps) = run(1e-20, 1e-12), run(1.0, 1.0)
    assert tiny == pytest.approx(np.exp(-1), rel=1e-4)
    assert tiny == pytest.approx(plain, rel=1e-5)
    assert abs(steps - plain_steps) <= 1


def test_gradients_in_tiny_units_in_float32():
    def end(k):
        y0 = np.array([1e-20, 0], np.float32)
        return jp.solve(DECAY, y0, [0, 1], k, dt=0.02).ys[-1, 0] * 1e20

    assert jax.grad(end)(np.float32(1)) == pytest.approx(-np.exp(-1), rel=1e-4)


@both_defaults
def test_a_short_pulse(scheme):
    def flows(t, y, args):
        return {(None, 0): 100.0 * ((t >= 50) & (t <= 50.01)), (0, None): 0.1 * y[0]}

    options = {"scheme": scheme, "jump_ts": [50, 50.01], "rtol": 1e-8}
    sol = jp.solve(jp.Flows(flows), [0], [0, 60], **options)
    assert sol.ys[-1, 0] == pytest.approx(0.368063442, rel=1e-7)


@both_defaults
def test_one_bad_member(scheme):
    ks = np.linspace(0.5, 2, 1000)
    ks[123] = np.nan

    def loss(ks, a):
        sols = jp.solve_batch(
            DECAY, [a, 0.0], [0, 1], ks, in_axes=(None, 0), scheme=scheme
        )
        return jnp.where(sols.ok, sols.ys[:, -1, 0], 0).sum(), sols

    (by_k, by_a), sols = jax.grad(loss, (0, 1), has_aux=True)(ks, 1.0)
    good = np.isfinite(ks)
    assert sols.ok.tolist() == good.tolist()
    assert sols.status[123] == "not_finite"
    assert np.isnan(sols.ys[123, 1]).all()
    alone = jp.solve(DECAY, [1.0, 0.0], [0, 1], ks[124], scheme=scheme)
    np.testing.assert_allclose(sols.ys[124], alone.ys, rtol=1e-11)
    np.testing.assert_allclose(by_k[good], -np.exp(-ks[good]), rtol=1e-4)
    assert by_a == pytest.approx(np.exp(-ks[good]).sum(), rel=1e-4)


@both_defaults
def test_batch_or_alone(scheme):
    ks, problem = np.array([0.01, 1, 100]), (DECAY, [1.0, 0.0], [0, 1])
    mapped = jax.vmap(lambda k: jp.solve(*problem, k, scheme=scheme))(ks)
    batch = jp.solve_batch(*problem, ks, in_axes=(None, 0), scheme=scheme)
    for member, k in enumerate(ks):
        alone = jp.solve(*problem, k, scheme=scheme)
        for sols in (mapped, batch):
            assert sols.stats.steps[member] == alone.stats.steps
            assert sols.stats.rejected[member] == alone.stats.rejected
            np.testing.assert_allclose(
                sols.ys[member], alone.ys, rtol=1e-11, atol=1e-20
            )


@both_defaults
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_negative_rate(scheme, dt):
    problem = (jp.Flows(lambda t, y, _: {(0, 1): (1 - t) * y[0]}), [1, 1], [0, 0.5, 2])
    sol = jp.solve(*problem, scheme=scheme, dt=dt, throw=False)
    assert not sol.ok
    assert sol.status == "negative_rate"
    assert np.isfinite(sol.ys[1]).all()
    assert np.isnan(sol.ys[2]).all()
    with pytest.raises(jp.SolveError, match="state the reverse flow"):
        jp.solve(*problem, scheme=scheme, dt=dt)


@both_defaults
def test_a_flow_out_of_nothing(scheme):
    system = jp.Flows(lambda t, y, supply: {(None, 0): supply, (0, 1): 1.0})
    for supply in (0.0, 0.5):
        sol = jp.solve(system, [1, 0], [0, 0.5, 5], supply, scheme=scheme)
        assert (sol.ys >= 0).all()
        np.testing.assert_allclose(sol.ys[-1], [0, 1 + 5 * supply], atol=1e-4)
        assert sol.stats.steps < 2000


def test_typed_by_hand():
    typed = jp.solve(ROBERTSON.system, [1, 0, 0], [0, 10])
    arrays = jp.solve(ROBERTSON.system, jnp.array([1.0, 0, 0]), jnp.array([0.0, 10]))
    assert (typed.ys == arrays.ys).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y0": [1, -1]}, r"y0\[1\] = -1 is negative"),
        ({"y0": [np.nan, 1]}, r"y0\[0\] = nan is not finite"),
        ({"y0": 1.0}, r"write `y0=\[value\]`"),
        ({"y0": [[1, 2], [3]]}, "`y0` must be an array of numbers"),
        ({"y0": ["a", "b"]}, "`y0` must hold real numbers"),
        ({"y0": [1.0]}, "names the species 1, which `y0` lacks"),
        ({"ts": [0, 2, 1]}, r"`ts` must be increasing, but ts\[2\]"),
        ({"ts": 10}, "`ts` must be a list of times"),
        ({"ts": [0, np.inf]}, "`ts` holds a NaN or an infinity"),
        ({"y0": np.ones(2, np.float32), "ts": [1e9, 1e9 + 1]}, "cannot resolve"),
        ({"dt": 0}, "`dt` must be one positive number"),
        ({"dt": -0.1}, "`dt` must be one positive number"),
        ({"dt": 1e-12}, r"would need 1e\+12 steps"),
        ({"rtol": -1e-3}, "`rtol` must be finite and non-negative"),
        ({"atol": [1e-6] * 3}, r"`atol` has the shape \(3,\)"),
        ({"y0": np.ones(2, np.float32), "rtol": 1e-10}, "jax_enable_x64"),
        ({"max_steps": 0}, "`max_steps` must be 1 or more"),
        ({"args": np.ones(3)}, r"flow \(0, 1\) has the shape \(3,\)"),
        ({"scheme": jp.MPE()}, "no error estimate"),
        ({"linear_solver": "qr"}, "'auto' or 'dense'"),
        ({"autodiff": "both"}, "'reverse'"),
        ({"doses": [(0.5, [-1, 0])]}, "`doses` must be finite and non-negative"),
        ({"doses": [(-1, [1, 0])]}, "solve starts at"),
        ({"doses": [(0.5, 1.0)]}, "which species"),
        ({"doses": (0.5, [1, 0])}, "list of pairs"),
        ({"jump_ts": [np.nan]}, "`jump_ts` holds a NaN"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(**{"system": DECAY, "y0": [1, 0], "ts": [0, 1], "args": 1.0} | changes)


def test_the_wrong_kind_of_argument():
    with pytest.raises(TypeError, match=r"Pass its `\.system`"):
        jp.solve(NPZD, NPZD.y0, [0, 1])
    with pytest.raises(TypeError, match=r"Write `jp\.MPRK22\(\)`"):
        jp.solve(NPZD.system, NPZD.y0, [0, 1], scheme=jp.MPRK22)
    with pytest.raises(TypeError, match="autodiff='forward'"):
        jax.jacfwd(lambda k: jp.solve(DECAY, [1, 0], [0, 1], k, dt=1).ys)(1.0)


@pytest.mark.parametrize(
    ("fn", "remedy"),
    [
        (lambda t, y: {}, r"called with `\(t, y, args\)`"),
        (lambda t, y, k: {(0, 1): k * y[0]}, "none were given"),
        (lambda t, y, k: {(0, 1): np.exp(y[0])}, "use `jax.numpy`"),
        (lambda t, y, k: {(0, 1): y[0] if t < 1 else 0}, "`jnp.where`"),
    ],
)
def test_mistakes_in_the_rates_come_with_a_remedy(fn, remedy):
    with pytest.raises(TypeError, match=remedy):
        jp.solve(jp.Flows(fn), [1, 0], [0, 1])
