import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpatankar as jp

from ...models import DECAY, ROBERTSON, central_differences
from ..marks import both_modes

HALF = jp.Event(lambda t, y, k: 0.5 - y[0])
REFILL = jp.Event(HALF.when, lambda t, y, k: {0: y[0] + 0.5})
steppings = pytest.mark.parametrize(
    "options",
    [
        {"rtol": 1e-8},
        {"rtol": 1e-8, "interpolate": False},
        {"rtol": 1e-8, "scheme": jp.MPRK4()},
        {"dt": 0.001},
    ],
    ids=["default", "landing", "MPRK4", "fixed"],
)


def at(time, then):
    return jp.Event(lambda t, y, _: t - time, then)


@steppings
@both_modes
def test_an_event_that_ends_the_solve(options, derivative, autodiff):
    def ends(a, k):
        call = {"events": [HALF], "autodiff": autodiff, **options}
        sol = jp.solve(DECAY, [a, 0.0], [0, 0.1, 1, 2], k, **call)
        return jnp.array([sol.t_end, *sol.y_end, sol.ys[1, 0]]), sol

    def exact(a, k):
        return jnp.array([jnp.log(2 * a) / k, 0.5, a - 0.5, a * jnp.exp(-0.1 * k)])

    slopes, sol = derivative(ends, (0, 1), has_aux=True)(1.5, 2.0)
    assert sol.ok
    assert np.isnan(sol.ys).all(1).tolist() == [False, False, True, True]
    np.testing.assert_allclose([sol.t_end, *sol.y_end], exact(1.5, 2.0)[:3], rtol=1e-7)
    np.testing.assert_allclose(slopes, jax.jacfwd(exact, (0, 1))(1.5, 2.0), atol=1e-6)


def sawtooth(k, ts):
    return jnp.exp(-((k * ts) % np.log(2)))


@steppings
@both_modes
def test_an_event_that_repeats_in_each_member(options, derivative, autodiff):
    ts, ks = np.linspace(0, 3, 8), np.array([0.1, 1.0, 4.0])

    def levels(scale):
        call = {"events": [REFILL], "autodiff": autodiff, "in_axes": (None, 0)}
        ys = jp.solve_batch(DECAY, [1.0, 0.0], ts, scale * ks, **call, **options).ys
        return ys[..., 0].sum(), ys[..., 0]

    slope, found = jax.jit(derivative(levels, has_aux=True))(1.0)
    exact = sawtooth(ks[:, None], ts)
    np.testing.assert_allclose(found, exact, rtol=1e-6)
    assert slope == pytest.approx(-float((ks[:, None] * ts * exact).sum()), rel=1e-6)


def test_second_derivatives_through_events():
    def results(k):
        events = [REFILL, jp.Event(lambda t, y, k: t * y[1] - 1)]
        return jp.solve(DECAY, [1.0, 0.0], [0, 9], k, events=events, rtol=1e-10).t_end

    slope = jax.jit(jax.grad(results))
    expected = central_differences(lambda k: slope(k[0]), [1.0], 1e-4)[0]
    assert jax.hessian(results)(1.0) == pytest.approx(expected, rel=1e-5)


ORAL = jp.Flows(
    lambda t, y, p: {("gut", "blood"): p[0] * y["gut"], ("blood", None): y["blood"] / 5}
)


def dosed_by_scipy(p):
    def low(t, y):
        return p[1] - y[1]

    low.terminal, low.direction = True, 1
    t, y = 0, np.array([100.0, 0])
    while t < 60:
        found = solve_ivp(
            lambda t, y: [-p[0] * y[0], p[0] * y[0] - y[1] / 5],
            (t, 60),
            y,
            "DOP853",
            events=low,
            rtol=1e-12,
            atol=1e-12,
        )
        t, y = found.t[-1] + 1e-13, found.y[:, -1] + [p[2] * found.status, 0]
    return y[1]


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 2e-3), (np.float64, 2e-4)])
def test_a_dose_when_a_level_falls_agrees_with_scipy(dtype, rtol):
    dose = jp.Event(
        lambda t, y, p: p[1] - y["blood"], lambda t, y, p: {"gut": y["gut"] + p[2]}
    )

    def blood(p):
        y0 = {"gut": dtype(100), "blood": dtype(0)}
        return jp.solve(ORAL, y0, [0, 60], p, events=dose).y_end["blood"]

    p = np.array([1.2, 5.0, 80.0])
    value, slopes = jax.value_and_grad(blood)(p.astype(dtype))
    assert value == pytest.approx(dosed_by_scipy(p), rel=rtol)
    np.testing.assert_allclose(slopes, central_differences(dosed_by_scipy, p), 5 * rtol)


def test_the_time_at_which_a_stiff_species_falls_has_its_derivative():
    low = jp.Event(lambda t, y, k: 1e-7 - y[1])

    def time(k, rtol=None):
        args = dict(zip(ROBERTSON.args, k))
        call = {"events": low, "rtol": rtol}
        return jp.solve(ROBERTSON.system, ROBERTSON.y0, [0, 1e9], args, **call).t_end

    k = np.array(list(ROBERTSON.args.values()))
    expected = central_differences(lambda k: time(k, 1e-11), k, 1e-4)
    np.testing.assert_allclose(jax.grad(time)(k), expected, rtol=1e-3)


@steppings
def test_events_on_an_output_a_dose_and_each_other(options):
    events = [
        at(0.3, lambda t, y, k: {0: 2 * y[0]}),
        at(0.3, lambda t, y, k: {0: y[0] + 1}),
        jp.Event(lambda t, y, k: y[0] - 10, lambda t, y, k: y[::-1]),
        at(1, lambda t, y, k: 3 * y),
    ]
    call = {"events": events, "doses": [(0.1 + 0.2, {0: 4}), (0.5, {0: 9})], **options}
    sol = jp.solve(DECAY, [1, 0], [0, 0.3, 0.5, 1], 0.0, **call)
    assert sol.ys[1, 0] in (7, 11)
    np.testing.assert_array_equal(sol.ys[2:], [[0, 16], [0, 48]])


@both_modes
def test_events_that_coincide_keep_their_own_derivatives(derivative, autodiff):
    events = [
        jp.Event(lambda t, y, p, k=k: t - p[k], lambda t, y, p, k=k: y + k + 1)
        for k in range(2)
    ]
    system = jp.Flows(lambda t, y, p: {(0, None): y[0]})

    def end(p):
        return jp.solve(system, [0], [0, 2], p, events=events, autodiff=autodiff).y_end

    np.testing.assert_allclose(derivative(end)(np.ones(2)), [[1, 2]] / np.exp(1), 1e-4)


def test_a_brief_excursion_between_long_steps_is_seen():
    spring = jp.Flows(
        lambda t, y, _: {(None, 0): y[1], (None, 1): -y[0]}, signed=[0, 1]
    )
    peak = jp.Event(lambda t, y, _: y[0] - 0.999)
    sol = jp.solve(spring, [0, 1], [0, 20], events=peak, rtol=1e-4, atol=1e-4)
    assert sol.t_end == pytest.approx(np.arcsin(0.999), abs=5e-3)


BALL = jp.Flows(lambda t, y, _: {(None, 0): y[1], (None, 1): -2.0}, signed=[0, 1])
BOUNCE = jp.Event(lambda t, y, kept: -y[0], lambda t, y, kept: {1: -kept * y[1]})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ever_shorter_bounces_end_with_a_status_in_that_member_alone(dtype):
    kept, call = np.array([0.1, 0.5, 1]), {"events": BOUNCE, "in_axes": (None, 0)}
    sols = jp.solve_batch(BALL, np.array([1, 0], dtype), [0, 4.5], kept, **call)
    assert sols.status.name.tolist() == ["endless_event", "endless_event", "ok"]
    np.testing.assert_allclose(sols.t_end, [1.1 / 0.9, 3, 4.5], rtol=1e-4)
    np.testing.assert_allclose(sols.ys[2, -1], [0.75, -1], rtol=1e-4)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    ("event", "status"),
    [
        (jp.Event(HALF.when, lambda t, y, k: {0: y[0] - 1}), "negative_event"),
        (jp.Event(HALF.when, lambda t, y, k: {0: y[0] + 1e-12}), "endless_event"),
        (jp.Event(lambda t, y, k: -1 - jnp.sqrt(y[0] - 0.5)), "not_finite"),
    ],
)
def test_an_event_that_goes_wrong_says_so(event, status, dt):
    sol = jp.solve(DECAY, [1, 0], [0, 0.5, 2], 1.0, events=[event], dt=dt, throw=False)
    assert sol.status == status
    assert np.isfinite(sol.ys[:, 0]).tolist() == [True, True, False]
    assert sol.t_end == pytest.approx(np.log(2), abs=0.2)
    assert sol.y_end.min() >= 0


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: HALF.when, "must be a list of `jp.Event`"),
        (lambda: jp.Event(0.5), "`when` must be a function"),
        (lambda: jp.Event(lambda t, y, k: y[0] < 0.5), "write `a - b`"),
        (lambda: jp.Event(lambda t, y, k: y), "must return one number"),
        (lambda: at(1, lambda t, y, k: None), "returned None"),
        (lambda: at(1, lambda t, y, k: {"A": 1}), "names the species 'A'"),
        (lambda: at(1, lambda t, y, k: 1.0), "which species"),
    ],
)
def test_a_mistake_in_an_event_is_named(event, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.solve(DECAY, [1, 0], [0, 2], 1.0, events=[event()])


def test_an_event_in_a_large_mechanism_on_both_paths():
    chain = jp.Reactions("\n".join(f"A{k} -> A{k + 1} : 1" for k in range(45)))
    refill = jp.Event(lambda t, y, _: 0.5 - y["A0"], lambda t, y, _: {"A0": 1.0})
    ts = np.linspace(0, 2, 5)
    for backend in ("auto", "jax"):
        sol = jp.solve(chain, {"A0": 1}, ts, events=refill, backend=backend)
        np.testing.assert_allclose(sol.ys["A0"], sawtooth(1, ts), rtol=1e-4)
        assert sol.y_end == {name: x[-1] for name, x in sol.ys.items()}


WINDOWS = {
    "minimum": lambda t, y, p: jnp.minimum(t - p, 100.01 - t),
    "min": lambda t, y, p: jnp.array([t - p, 100.01 - t, 2 - y[0]]).min(),
    "abs of the state": lambda t, y, p: 1e-6 - abs(y[0] + 1e-6 - jnp.exp(-p / 1000)),
    "where": lambda t, y, p: jnp.where((t % 300 > p) & (t < 100.01), 1.0, -1.0),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_a_narrow_window_is_not_stepped_over_and_has_a_derivative(name):
    system = jp.Flows(lambda t, y, p: {(0, None): y[0] / 1000})

    def end(p):
        call = {"events": jp.Event(WINDOWS[name]), "autodiff": "forward"}
        return jp.solve(system, [1], [0, 1000], p, **call).t_end

    assert jax.jvp(end, (100.0,), (1.0,)) == pytest.approx((100, 1), rel=1e-5)
