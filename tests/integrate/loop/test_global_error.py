"""The estimate of a whole solve's error, and the passes that follow from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxpatankar as jp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TS = np.linspace(0, 1, 21)
PAIRS = [(i, j) for i in range(3) for j in range(3) if i != j]
EXCHANGE = jp.Flows(lambda t, y, k: {(i, j): k[i, j] * y[i] for i, j in PAIRS})
PREDATION = jp.Reactions("A -> 2 A : k\nA + B -> 2 B : 1\nB -> : 1\nk = 1")
LIFE = 25550
EPIDEMIC = jp.Reactions(
    f"S + I -> 2 I : 0.005\nI -> R : 0.1\nI -> S : k\nR -> S : k\nk = 1/{LIFE}"
)
OUTBREAK = np.array([99.0, 1, 0])
# y' = y (y - 1) (2 - y) has a balance at 1 that is unstable.
BALANCE = jp.Flows(
    lambda t, y, _: {(None, 0): 3 * y[0] ** 2, (0, None): 2 * y[0] + y[0] ** 3}
)


def tried(sol):
    return np.asarray(sol.stats.steps + sol.stats.rejected)


def off_by(ys, right):
    return (abs(ys - right) / abs(right).max(0)).max()


@np.errstate(all="ignore")
def in_logarithms(slope, y0, ts, **options):
    """DOP853 on the logarithms of the amounts, to which no trough is deep."""
    tolerances = {"rtol": 1e-12, "atol": 1e-12}
    return solve_ivp(
        lambda t, x: slope(*np.exp(x)),
        (ts[0], ts[-1]),
        np.log(y0),
        "DOP853",
        ts,
        **tolerances | options,
    )


def predation(y0, ts, k=1.0):
    return np.exp(in_logarithms(lambda a, b: [k - b, a - 1], y0, ts).y.T)


def epidemic(s, i):
    return [(100 - s) / (LIFE * s) - 0.005 * i, 0.005 * s - 0.1 - 1 / LIFE]


@given(st.integers(0, 2**32), st.sampled_from([1e-3, 1e-5, 1e-8]), st.booleans())
def test_the_estimate_bounds_the_error_of_linear_exchanges(seed, rtol, has_atol):
    random = np.random.default_rng(seed)
    k, y0 = 10 ** random.uniform(-1, 3, (3, 3)), random.uniform(0.1, 1, 3)
    matrix = k.T - np.diag(k.sum(1))
    atol = {"atol": 1e-3 * rtol} if has_atol else {}
    # Outputs from the first instants on show the largest error, and every peak.
    ts = np.r_[0, np.geomspace(1e-5, 1, 200)]
    sol = jp.solve(EXCHANGE, y0, ts, k, rtol=rtol, **atol)
    error = off_by(sol.ys, np.array([expm(t * matrix) @ y0 for t in ts]))
    assert error <= sol.stats.global_error <= 30 * error


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5])
def test_errors_that_add_up_over_cycles_are_seen_and_mended(rtol):
    y0, ts = np.array([4.0, 1.0]), 400 * TS
    right = predation(y0, ts)
    once, mended = (
        jp.solve(PREDATION, y0, ts, rtol=rtol, atol=atol) for atol in (1e-20, None)
    )
    assert off_by(once.ys, right) > 100 * rtol
    assert off_by(mended.ys, right) < 100 * rtol
    for sol in (once, mended):
        assert 1 < sol.stats.global_error / off_by(sol.ys, right) < 100
    assert mended.stats.rejected >= once.stats.steps


def test_there_is_no_estimate_for_other_steps_or_after_a_failure():
    call = PREDATION, np.array([4.0, 1.0]), 400 * TS
    assert jp.solve(*call, dt=0.01).stats.global_error is None
    assert jp.solve(*call, scheme=jp.MPRK43I(), rtol=1e-2).stats.global_error is None
    assert np.isnan(jp.solve(*call, max_steps=9, throw=False).stats.global_error)


def test_a_stricter_pass_that_runs_out_of_steps_leaves_the_first():
    call = PREDATION, np.array([4.0, 1.0]), 400 * TS
    first = tried(jp.solve(*call, atol=1e-20))
    with pytest.warns(RuntimeWarning, match="asks: `stats.global_error` estimates"):
        sol = jp.solve(*call, max_steps=3.02 * first)
    assert sol.ok and sol.stats.steps <= first < sol.stats.rejected / 4
    assert 1e-3 < off_by(sol.ys, predation(*call[1:])) < sol.stats.global_error


def test_derivatives_follow_the_pass_that_counts():
    y0, ts = np.array([2.0, 1.0]), np.array([0, 300.0])

    def end(k, autodiff):
        return jp.solve(PREDATION, y0, ts, {"k": k}, autodiff=autodiff).ys[-1, 0]

    ends = [predation(y0, ts, 1 + x)[-1, 0] for x in (-1e-6, 1e-6)]
    right = pytest.approx((ends[1] - ends[0]) / 2e-6, rel=3e-4)
    assert jax.grad(end)(1.0, "reverse") == right
    assert jax.jacfwd(end)(1.0, "forward") == right


def test_a_species_that_never_comes_back_is_not_followed_down():
    steps = [
        tried(jp.solve(EPIDEMIC, OUTBREAK, [0, t], {"k": 0.0})) for t in (500, 9e3)
    ]
    assert steps[1] < steps[0] + 30


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-5, 1e-7])
def test_one_that_comes_back_is_followed(rtol):
    ts = np.array([0, 14999.0])
    right = np.exp(in_logarithms(epidemic, OUTBREAK[:2], ts).y[0, -1])
    sol = jp.solve(EPIDEMIC, OUTBREAK, ts, {"k": 1 / LIFE}, rtol=rtol)
    assert sol.ys[-1, 0] == pytest.approx(right, rel=rtol)


def test_a_pass_with_no_digit_right_is_nothing_to_fall_back_on():
    call = EPIDEMIC, OUTBREAK, np.array([0, 14999.0]), {"k": 1 / LIFE}
    assert jp.solve(*call, atol=1e-12, max_steps=1000).stats.global_error > 1e-3
    assert jp.solve(*call, max_steps=1000, throw=False).status == "max_steps"


def test_a_return_that_ends_the_solve_is_on_time():
    def returns(t, x):
        return x[1] - np.log(1e-3)

    returns.direction = 1
    right = in_logarithms(epidemic, OUTBREAK[:2], [0, 15000], events=returns)
    event = jp.Event(lambda t, y, _: jnp.where(t > 500, y[1] - 1e-3, -1.0))
    sol = jp.solve(EPIDEMIC, OUTBREAK, [0, 15000], events=event)
    assert sol.t_end == pytest.approx(right.t_events[0][0], rel=1e-5)


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_each_member_takes_the_passes_that_it_would_alone(backend):
    ks, ts = np.array([0, 1 / LIFE, 0.01, np.nan]), [0, 14999]
    sols = jp.solve_batch(
        EPIDEMIC, OUTBREAK, ts, {"k": ks}, in_axes=(None, 0), backend=backend
    )
    assert sols.ok.tolist() == [True, True, True, False]
    assert sols.stats.steps[1] > 5 * sols.stats.steps[0]
    for member, k in enumerate(ks[:3]):
        alone = jp.solve(EPIDEMIC, OUTBREAK, ts, {"k": float(k)})
        assert tried(sols)[member] == pytest.approx(tried(alone), rel=0.02)
        np.testing.assert_allclose(sols.ys[member], alone.ys, rtol=1e-4, atol=1e-9)


def test_the_slightest_push_off_an_unstable_balance_is_not_damped():
    push, ts = 2.0**-30, np.array([0, 10, 20, 21, 25, 1e6])
    rise = push**2 / (1 - push**2) * np.exp(np.minimum(2 * ts, 100))
    sol = jp.solve(BALANCE, [1 + push], ts)
    np.testing.assert_allclose(sol.ys[:, 0], 1 + np.sqrt(rise / (1 + rise)), rtol=1e-3)


def test_one_that_is_lost_in_rounding_is_warned_of():
    with pytest.warns(RuntimeWarning, match="at an unstable balance"):
        sol = jp.solve(BALANCE, [1 + 2.0**-49], 50 * TS)
    assert sol.ok and sol.stats.global_error > 1e-3


def test_two_faint_species_that_grow_alike_are_not_passed_over():
    system = jp.Flows(
        lambda t, y, _: {(None, 0): y[0], (None, 1): y[1], (2, None): y[2] / 1e3}
    )
    sol = jp.solve(system, [1e-80, 1e-80, 1], [0, 180])
    np.testing.assert_allclose(sol.ys[-1, :2], 1e-80 * np.exp(180), rtol=1e-3)


def test_what_does_not_grow_costs_no_steps():
    """An exact balance, and a stable one of an activator with its inhibitor."""
    assert tried(jp.solve(BALANCE, [1.0], [0, 1e12])) < 20
    activator = jp.Reactions("-> X : 3\nX -> Y : 5\n2 X + Y -> 3 X : 1\nX -> : 1")
    sol = jp.solve(activator, np.ones(2), [0, 1e12])
    assert tried(sol) < 150
    np.testing.assert_allclose(sol.ys[-1], [3, 5 / 3], rtol=1e-9)


def test_chaos_is_warned_of_unless_the_tolerances_are_the_users_own():
    def lorenz(t, y, rho):
        return {
            (None, 0): 10 * (y[1] - y[0]),
            (None, 1): y[0] * (rho - y[2]) - y[1],
            (None, 2): y[0] * y[1] - 8 / 3 * y[2],
        }

    call = jp.Flows(lorenz, signed=range(3)), np.ones(3), [0, 50], np.array([5, 28.0])
    with pytest.warns(RuntimeWarning, match="asks in 1 of 2 members.* chaos"):
        sols = jp.solve_batch(*call, in_axes=(None, 0))
    own = jp.solve_batch(*call, in_axes=(None, 0), atol=1e-9)
    for x in (sols, own):
        assert (
            x.ok.all() and x.stats.global_error[0] < 1e-3 < 1 < x.stats.global_error[1]
        )
    assert tried(own)[1] < sols.stats.steps[1] / 2


def test_a_stiff_oscillator_is_no_chaos():
    """Van der Pol's, whose period is Dorodnitsyn's to a millionth."""
    system = jp.Flows(
        lambda t, y, _: {
            (None, 0): y[1],
            (None, 1): 1e3 * (1 - y[0] ** 2) * y[1] - y[0],
        },
        signed=[0, 1],
    )
    period = (
        1e3 * (3 - np.log(4)) + 3 * 2.33811 / 10 - (2 / 3 * np.log(1e3) + 1.3246) / 1e3
    )
    sol = jp.solve(system, [2.0, 0], np.r_[0, period * (np.arange(1, 12) + 0.25)])
    assert np.ptp(sol.ys[1:, 0]) < 1e-4 and sol.stats.global_error < 1e-3


def test_an_event_takes_the_error_with_it():
    """A cell that halves at twice its size would otherwise double its error."""
    divides = jp.Event(lambda t, y, _: y[0] - 2, lambda t, y, _: y / 2)
    growth, ts = jp.Flows(lambda t, y, _: {(None, 0): y[0]}), np.log(2) * np.r_[0, 40.5]
    sol = jp.solve(growth, [1.0], ts, events=divides)
    error = abs(sol.ys[-1, 0] - np.sqrt(2)) / 2
    assert (
        error < sol.stats.global_error < 1e-3 and sol.stats.rejected < sol.stats.steps
    )


def test_a_species_with_no_guarantee_does_not_slip_below_zero():
    """What might regrow is followed down if the plain pass lets it cross."""
    system = jp.Reactions("A -> ; A + drain\nA + C -> 2 A : 0.1\ndrain = 0")
    assert system.unguarded == ("A",)
    call = system, {"A": 1, "C": 1}, 100 * TS
    assert (jp.solve(*call).ys["A"] > 0).all()
    with pytest.warns(RuntimeWarning, match="A went below zero"):
        jp.solve(*call, atol=1e-13)


def test_under_jit_the_estimate_is_there_for_a_program_that_reads_it(cache):
    def solve(k):
        return jp.solve(PREDATION, np.array([3.0, 1.0]), 5 * TS, {"k": k}, atol=1e-9)

    ys = jax.jit(lambda k: solve(k).ys)(2.0)
    error = jax.jit(lambda k: solve(k).stats.global_error)(2.0)
    direct = solve(2.0)
    np.testing.assert_allclose(ys, direct.ys, rtol=1e-12)
    np.testing.assert_allclose(error, direct.stats.global_error, rtol=1e-6)
