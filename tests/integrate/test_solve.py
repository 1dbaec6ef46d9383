import collections
import inspect
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.integrate.options import Options

from ..models import DECAY, NPZD, by_scipy


@pytest.mark.parametrize(
    ("ts", "dt", "steps"),
    [
        ([0, 1], 0.1, 10),
        ([0, 0.3], 0.1, 3),
        ([0.1, 0.1 + 0.2], 0.1, 2),
        ([1e6, 1e6 + 0.7], 0.1, 7),
        ([0, 1], 0.3, 4),
        ([0, 1], 5, 1),
        ([0, 1], 0.0999, 11),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fixed_steps_are_the_fewest_that_fit(ts, dt, steps, dtype):
    if dtype == np.float32 and ts[0] > 1:
        ts = [100, 100.7]
    sol = jp.solve(DECAY, np.array([1, 0], dtype), ts, 1.0, scheme=jp.MPE(), dt=dt)
    assert (sol.stats.steps, sol.stats.rejected) == (steps, 0)
    implicit_euler = (1 + (ts[1] - ts[0]) / steps) ** -steps
    assert sol.ys[-1, 0] == pytest.approx(implicit_euler, rel=1e-5)


def test_the_default_scheme():
    def ys(**options):
        return jp.solve(DECAY, [1.0, 0.0], [0, 1], 1.0, **options).ys

    assert (ys() == ys(scheme=jp.RosenbrockPatankar())).all()
    assert (ys(dt=0.1) == ys(dt=0.1, scheme=jp.MPRK43I(1.0, 0.5))).all()


def test_tolerances_may_differ_by_species():
    named = jp.Flows(lambda t, y, _: {("a", None): y["a"], ("b", None): 20 * y["b"]})

    def steps(b):
        atol = {"a": 1e-6, "b": b}
        return jp.solve(named, {"a": 1, "b": 1}, [0, 1], rtol=0, atol=atol).stats.steps

    assert 3 * steps(1.0) < steps(1e-9)


def test_default_tolerances_find_the_scale_of_a_start_from_nothing():
    system = jp.Flows(lambda t, y, s: {(None, 0): s * jnp.sqrt(t), (0, 1): y[0]})
    exact = by_scipy(system, [0, 0], [0, 3], 1.0)[-1]
    for size in (1e-30, 1.0, 1e30):
        sol = jp.solve(system, [0, 0], [0, 3], size)
        np.testing.assert_allclose(sol.ys[-1], size * exact, rtol=1e-4)
        assert sol.stats.steps < 200


def test_default_tolerances_resolve_a_tiny_seed():
    logistic = jp.Flows(lambda t, y, _: {(0, 1): y[0] * y[1]})
    sol = jp.solve(logistic, [1, 1e-15], [0, np.log(1e15)])
    assert sol.ys[-1, 1] == pytest.approx(0.5, rel=1e-3)


def test_one_output_or_a_repeated_one():
    assert jp.solve(DECAY, [1, 0], [3], 1.0).ys.tolist() == [[1, 0]]
    sol = jp.solve(DECAY, [1, 0], [0, 1, 1], 1.0, dt=0.5)
    assert (sol.ys[1] == sol.ys[2]).all()
    assert sol.stats.steps == 2


def test_a_named_tuple_comes_back_as_one():
    State = collections.namedtuple("State", "parent daughter")
    system = jp.Flows(lambda t, y, _: {("parent", "daughter"): y.parent})
    sol = jp.solve(system, State(1, 0), [0, 1, 2])
    np.testing.assert_allclose(sol.ys.parent, np.exp([0, -1, -2]), rtol=1e-4)


def test_running_out_of_steps_keeps_the_outputs_before():
    sol = jp.solve(DECAY, [1, 0], [0, 1, 9], 1.0, dt=0.1, max_steps=20, throw=False)
    assert sol.status == "max_steps"
    assert sol.status != "ok"
    assert "max_steps" in str(sol.status)
    assert np.isfinite(sol.ys[:, 0]).tolist() == [True, True, False]
    assert jp.solve(DECAY, [1, 0], [0, 1, 2], 1.0, dt=0.1, max_steps=20).ok


def test_a_blow_up_is_a_failure():
    system = jp.Flows(lambda t, y, _: {(None, 0): y[0] ** 2})
    sol = jp.solve(system, [1], [0, 0.5, 2], throw=False)
    assert sol.status == "step_too_small"
    assert sol.ys[1, 0] == pytest.approx(2, rel=1e-4)


def test_traced_input_is_checked_too():
    def solve(y0=(1.0, 0.0), ts=(0.0, 1.0), rtol=1e-3, dose=1.0, throw=False):
        doses = [(0.5, [dose, 0.0])]
        return jp.solve(DECAY, y0, ts, 1.0, rtol=rtol, doses=doses, throw=throw)

    good = {"y0": (1.0, 0.0), "ts": (0.0, 1.0), "rtol": 1e-3, "dose": 1.0}
    traced = jax.jit(solve, static_argnames="throw")
    for change, name in [
        ({"y0": (-1.0, 0.0)}, "bad_y0"),
        ({"ts": (1.0, 0.0)}, "bad_ts"),
        ({"rtol": 1e-20}, "bad_tolerance"),
        ({"dose": -1.0}, "bad_event"),
    ]:
        sol = traced(**good | change)
        assert sol.status.name == name
        assert np.isnan(sol.ys).all()
    with pytest.raises(RuntimeError, match="`y0` has a negative"):
        jax.block_until_ready(traced(**good | {"y0": (-1.0, 0.0)}, throw=True))
    fixed = jax.jit(lambda dt: jp.solve(DECAY, [1, 0], [0, 1], 1.0, dt=dt, throw=False))
    assert fixed(-0.1).status == "bad_dt"


def test_new_values_do_not_compile_again(caplog):
    def calls(scale):
        problem = jp.problems.npzd()
        y0, ts, args = np.asarray(problem.y0) * scale, [0, scale], {"uptake": scale}
        options = {
            "scheme": jp.MPRK22(),
            "rtol": 1e-3 * scale,
            "max_steps": int(1e4 * scale),
        }
        jp.solve(problem.system, y0, ts, args, **options)
        jp.solve_batch(problem.system, np.tile(y0, (200, 1)), ts, args, **options)
        jitted(y0)

    jitted = jax.jit(lambda y0: jp.solve(NPZD.system, y0, [0, 1], dt=0.1))
    with jax.log_compiles():
        calls(1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        calls(2.0)
    assert "Compiling" not in caplog.text


def test_importing_changes_no_setting_and_float32_is_the_default():
    script = """
import jax
before = dict(jax.config.values)
import jaxpatankar as jp
jp.analysis, jp.design
assert all(jax.config.values[name] == value for name, value in before.items())
p = jp.problems.robertson()
sol = jp.solve(p.system, p.y0, [0, 100])
assert sol.ys.dtype == "float32" and abs(sol.ys[-1, 0] - 0.617234882) < 1e-4
"""
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script], check=True
    )


@pytest.mark.parametrize("entry", [jp.solve, jp.solve_batch])
def test_every_option_reaches_the_settings_with_the_same_default(entry):
    def defaults(fn):
        parameters = inspect.signature(fn).parameters.items()
        return {name: x.default for name, x in parameters if name in options}

    options = entry.__kwdefaults__.keys() - {"in_axes", "throw"}
    assert options == Options.__annotations__.keys()
    assert defaults(entry) == defaults(jp.solve)
