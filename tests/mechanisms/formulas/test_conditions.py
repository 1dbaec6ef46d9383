"""The triggers of a model file: windows, instants, and their logic."""

import antimony
import jax
import numpy as np
import pytest

import jaxpatankar as jp

from ..random_events import trial


@pytest.fixture
def opened(tmp_path):
    def opened(text):
        antimony.clearPreviousLoads()
        assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
        path = tmp_path / "model.xml"
        path.write_text(antimony.getSBMLString(antimony.getMainModuleName()))
        return jp.Reactions.from_file(path)

    return opened


def counting(opened, conditions, rest=""):
    """A model in which `nk` counts how often condition k turns true."""
    lines = (f"n{k} = 0; at {x}: n{k} = n{k} + 1" for k, x in enumerate(conditions))
    return opened("\n".join([*lines, rest]))


def counts(sol, conditions):
    return {x: sol.y_end[f"n{k}"].item() for k, x in enumerate(conditions)}


@pytest.mark.parametrize("seed", [8, 24])
def test_random_events_agree_with_an_exact_simulation(seed):
    text, verdicts = trial(seed, 20)
    assert {x for _, x in verdicts} == {"right"}, text


def test_a_window_of_time_and_its_derivative(opened):
    model = opened(
        "species X = 0; X -> ; 0.001*X; T = 100\n"
        "at (time > T) && (time < 105): X = X + 1"
    )

    def end(start):
        return jp.solve(model, None, [0, 1000], {"T": start}).y_end["X"]

    right = np.exp(-0.9) * np.array([1, 0.001])
    np.testing.assert_allclose(jax.value_and_grad(end)(100.0), right, rtol=1e-5)


@pytest.mark.parametrize(
    "condition", ["(S > low) && (S < 0.181)", "2 * inside > 1"], ids=["plain", "rule"]
)
def test_a_window_of_the_state_and_its_derivative(opened, condition):
    model = opened(
        f"S = 0; S' = 0.4; low = 0.18; at {condition}: S = 0.3\n"
        "inside := piecewise(1, S > low && S < 0.181, 0)"
    )

    def end(low):
        return jp.solve(model, None, [0, 1], {"low": low}).y_end["S"]

    lows = np.array([0.18, *np.linspace(0.01, 0.17, 15)])
    values, slopes = jax.vmap(jax.value_and_grad(end))(lows)
    np.testing.assert_allclose(values, 0.7 - lows)
    np.testing.assert_allclose(slopes, -1)


INSTANTS = {
    "time == T, t0=false": 1,
    "time == past, t0=false": 0,
    "time == moved": 0,
    "mode == 2 && time == T": 1,
    "mode == 1 && time == T": 0,
    "time == 0 || 3 * time - 1e-3 == 0 || time == 9, t0=false": 3,
    "time < T || time >= T": 0,
    "time == T && time > T": 0,
    "time != T": 1,
    "seen == 1": 1,
    "rem(time, 0.7) == 0.1": 13,
}


@pytest.mark.parametrize(
    ("start", "dtype", "options"),
    [
        (0, np.float64, {}),
        (-0.5, np.float64, {"dt": 0.37}),
        (0, np.float32, {"widen": False}),
    ],
    ids=["default", "fixed steps from before zero", "float32"],
)
def test_an_equality_with_the_time_holds_for_an_instant(opened, start, dtype, options):
    rest = "T = 0.3; past = -1; mode = 2; moved = 5; at time > 2: moved = 1"
    rest += "; seen = 0; at time >= 0.7: seen = piecewise(1, time == 0.7, 2)"
    model = counting(opened, INSTANTS, rest)
    y0 = {name: dtype(x) for name, x in model.y0.items()}
    assert counts(jp.solve(model, y0, [start, 9], **options), INSTANTS) == INSTANTS


def test_windows_that_repeat_are_counted_and_follow_args(opened):
    right = {
        "rem(time, 24) > 8 && rem(time, 24) < 8.001": 42,
        "sin(time / 10) > 0.9999 && time > 500": 8,
        "floor(time) == 700": 1,
        "abs(time - 300) < 1e-6 || pulse > 0": 2,
        "A / A > 0": 1,
        "floor(A / A) > 0 || time > 0.5": 1,
    }
    rest = "pulse := piecewise(1, time == 400, 0); A = 0; at time > 1: A = 1"
    model = counting(opened, right, rest)
    assert counts(jp.solve(model, None, [0, 1000]), right) == right
    assert jp.solve(model, None, [0, 1000], {"pulse": 0}).y_end["n3"] == 1


@pytest.mark.parametrize(
    "condition", ["(time - 1)^2 == 0", "time == ceil(time)", "S * time == 1 && k > 0"]
)
def test_an_equality_that_could_pass_unseen_is_refused(opened, condition):
    with pytest.raises(ValueError, match="write it with `>=`"):
        counting(opened, [condition], "S = 0; S' = 1; k = 1")


def test_a_smooth_pulse_is_seen_with_the_derivative_of_its_time(opened):
    model = opened("x = 0; w = 0.1; at 2 * exp(-((time - 300) / w)^2) > 1: x = time")

    def fired(width):
        return jp.solve(model, None, [0, 1000], {"w": width}).y_end["x"]

    half = np.sqrt(np.log(2))
    np.testing.assert_allclose(jax.value_and_grad(fired)(0.1), [300 - half / 10, -half])


def test_a_window_may_open_smoothly_and_close_by_a_jump(opened):
    model = opened(
        "S = 0; S' = 0.4; low = 0.18; n = 0; at S > low && open > 0.5: n = n + 1\n"
        "open := piecewise(1, S < low + 1e-5, 0)"
    )
    lows = {"low": np.linspace(0.01, 0.39, 32)}
    sols = jp.solve_batch(model, None, [0, 1], lows, in_axes=(None, 0))
    assert sols.y_end["n"].tolist() == [1] * 32
