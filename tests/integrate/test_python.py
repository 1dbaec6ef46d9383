"""Python's values and JAX's functions, as users put them into a model."""

import collections
import functools
import gc
import pickle
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpatankar as jp

from ..models import DECAY

CONFIG = types.ModuleType("config")
RATE = CONFIG.rate = 1.0


def left(rate, args=None, y0=(1.0, 0.0), **options):
    """What is left of A → B after one unit of time."""
    system = rate if isinstance(rate, jp.Flows) else flow(rate)
    return jp.solve(system, y0, [0, 1], args, **{"dt": 0.02} | options).ys[-1, 0]


def flow(rate):
    return jp.Flows(lambda t, y, args: {(0, 1): rate(y, args)})


def after(k):
    return pytest.approx(np.exp(-k), rel=1e-4)


def test_integers_are_as_in_python_and_compile_once():
    traces = []

    def rate(y, a):
        traces.append(a)
        return 1e7 * 10 ** -a["pH"] * y[a["index"]]

    system = flow(rate)
    assert left(system, {"pH": 7, "index": 0}) == after(1)
    count = len(traces)
    assert left(system, {"pH": 8, "index": -2}) == after(0.1)
    assert len(traces) == count
    args = {"pH": np.array([7, 8]), "index": 0}
    axes = (None, {"pH": 0, "index": None})
    sols = jp.solve_batch(system, [1, 0], [0, 1], args, in_axes=axes, dt=0.02)
    assert sols.ys[:, -1, 0].tolist() == [after(1), after(0.1)]


def test_an_integer_power_does_not_wrap_round():
    def hill(y, a):
        return y[0] * 2 * a["K"] ** a["n"] / (1e10 + a["K"] ** a["n"])

    with jax.enable_x64(False):
        assert left(hill, {"K": 100, "n": 5}) == after(1)
        found = jp.step(jp.MPE(), flow(hill), 0, [1, 0], 1, {"K": 100, "n": 5})
    assert found.y[0] == pytest.approx(0.5)
    assert left(lambda y, n: n * 1e-23 * y[0], 10**23) == after(1)


@pytest.mark.parametrize(
    "rate",
    [
        lambda y, n: sum(y[0] / 4 for _ in range(n)),
        lambda y, n: y[n % 2] * n * 2**-n * 2**n / 4,
    ],
    ids=["a count", "an index and an exponent"],
)
def test_an_integer_whose_value_is_needed(rate):
    system = flow(rate)
    assert [left(system, n) for n in (2, 4, 2)] == [after(0.5), after(1), after(0.5)]


class Model:
    shared = 1.0

    def __init__(self):
        self.k, self.table, self.calls = 1.0, {"k": np.ones(1)}, 0

    @property
    def constant(self):
        return self.k * self.shared * self.table["k"][0]

    def rates(self, t, y, args):
        self.calls += 1
        return {(0, 1): self.constant * y[0]}


def test_a_changed_attribute_is_seen_and_nothing_else_compiles(monkeypatch):
    model = Model()
    assert left(jp.Flows(model.rates)) == after(1)
    model.result, model.calls = "unrelated", 0
    assert left(jp.Flows(model.rates)) == after(1)
    assert model.calls == 0
    model.table["k"][0] = 2
    assert left(jp.Flows(model.rates)) == after(2)
    monkeypatch.setattr(Model, "shared", 0.25)
    assert left(jp.Flows(model.rates)) == after(0.5)

    system = flow(lambda y, model: model.k * y[0])
    assert left(system, model) == after(1)
    model.k = 2.0
    assert left(system, model) == after(2)


def test_a_changed_global_or_closure_is_seen(monkeypatch):
    @jax.jit
    def helper(x):
        return RATE * x

    k = 1.0
    system = jp.Flows(
        functools.partial(
            lambda _, t, y, a: {(0, 1): k * CONFIG.rate * helper(y[0])}, 0
        )
    )
    assert left(system) == after(1)
    k = 2.0
    assert left(system) == after(2)
    monkeypatch.setattr(CONFIG, "rate", 0.25)
    assert left(system) == after(0.5)
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert left(system) == after(1.5)


def test_a_table_that_tracing_fills_is_still_watched():
    table = collections.defaultdict(lambda: 1.0, k=1.0)
    system = flow(lambda y, _: table["k"] * table["factor"] * y[0])
    assert left(system) == after(1)
    table["k"] = 2.0
    assert left(system) == after(2)
    table["factor"] = 0.25
    assert left(system) == after(0.5)


def test_a_module_with_a_standard_name_is_the_users(monkeypatch, tmp_path):
    module = types.ModuleType("profile")
    module.__file__, module.k = str(tmp_path / "profile.py"), 1.0
    monkeypatch.setitem(sys.modules, "profile", module)
    system = flow(lambda y, _: module.k * y[0])
    assert left(system) == after(1)
    module.k = 2.0
    assert left(system) == after(2)


def test_a_value_set_in_a_copy_counts_only_if_it_is_passed(recwarn):
    model = jp.Reactions("A -> B : k\nk = 1\nA = 1")
    args = model.args
    args["k"] = 2.0
    assert jp.solve(model, None, [0, 1], args, dt=0.02).ys["A"][-1] == after(2)
    assert jp.solve(model, None, [0, 1], {"k": 1.0}, dt=0.02).ys["A"][-1] == after(1)
    assert not recwarn.list
    model.args["k"] = model.y0["A"] = 5
    assert jp.solve(model, None, [0, 1], dt=0.02).ys["A"][-1] == after(1)


def test_pandas_objects_are_read_by_their_labels():
    y0, args = pd.Series({"B": 0.0, "A": 1.0}), pd.Series({"k": 1.0})
    named = jp.Flows(lambda t, y, a: {("A", "B"): a["k"] * y["A"]})
    reactions = jp.Reactions("A -> B : k")
    for system in (named, reactions):
        assert jp.solve(system, y0, [0, 1], args, dt=0.02).ys["A"][-1] == after(1)
    frame = pd.DataFrame({"B": [0.0, 0.0], "A": [1.0, 2.0]})
    sols = jp.solve_batch(reactions, frame, [0, 1], args, dt=0.02)
    assert sols.ys["A"][1, -1] / 2 == after(1)
    # Where the order is right, or the rates count, it is an array.
    assert jp.solve(reactions, y0[::-1], [0, 1], args, dt=0.02).ys[-1, 0] == after(1)
    assert left(DECAY, 1.0, y0[::-1]) == after(1)


def test_a_harmless_nan_keeps_the_gradient_and_a_harmful_one_stays_in_its_member():
    system = flow(lambda y, a: a[0] * jnp.nanmean(a[1]) * jnp.sqrt(a[2]) * y[0])
    table, factors = np.array([1, np.nan]), np.array([1, np.nan, -1])

    def total(k):
        axes = (None, (None, None, 0))
        args = k, table, factors
        sols = jp.solve_batch(system, [1, 0], [0, 1], args, in_axes=axes, dt=0.02)
        return jnp.where(sols.ok, sols.ys[:, -1, 0], 0).sum()

    assert -jax.grad(total)(1.0) == after(1)


def test_products_are_not_regrouped():
    with jax.enable_x64(False):
        for options in ({}, {"widen": False}, {"widen": False, "backend": "jax"}):
            found = left(
                lambda y, k: (y[0] / k) ** 1 * y[0], 1e-22, [1e-22, 0], **options
            )
            assert found / 1e-22 == pytest.approx(0.5, rel=1e-4)


@jax.custom_vjp
def same(x):
    return x


same.defvjp(lambda x: (x, None), lambda _, bar: (bar,))


def test_a_custom_vjp_has_its_gradient_also_at_rest():
    def end(x):
        system = jp.Flows(lambda t, y, _: {(None, 0): same(y[0])})
        return jp.solve(system, x[None], [0, 8]).ys[-1, 0]

    with pytest.warns(UserWarning, match="custom_vjp"):
        assert jax.grad(end)(jnp.zeros(())) == pytest.approx(np.exp(8), rel=1e-3)


def test_a_while_loop_solves_and_names_the_mode_for_its_derivative():
    def root(y, k):
        def far(x):
            return abs(x * x - k) > 1e-14

        return jax.lax.while_loop(far, lambda x: (x + k / x) / 2, k + y[0]) * y[0]

    system = flow(root)
    assert left(system, 4.0, dt=None) == after(2)
    with pytest.raises(ValueError, match=r"while_loop.*autodiff='forward'"):
        jax.grad(lambda k: left(system, k))(4.0)
    assert -4 * jax.jacfwd(lambda k: left(system, k, autodiff="forward"))(4.0) == after(
        2
    )


def test_printing_in_a_rate(capsys):
    def rate(y, k):
        jax.debug.print("hi")
        return k * y[0]

    assert left(rate, 1.0, dt=None) == after(1)
    with jax.enable_x64(False):
        assert -jax.grad(lambda k: left(rate, k))(1.0) == after(1)
        jax.effects_barrier()
    assert "hi" in capsys.readouterr().out


def test_a_key_error_is_blamed_on_the_right_dict():
    own = {"k": 1.0}
    with pytest.raises(KeyError, match="kk"):
        left(lambda y, a: own["kk"] * y[0], {"k": 1.0})
    with pytest.raises(ValueError, match="asks for 'kk'"):
        left(lambda y, a: a["inner"]["kk"] * y[0], {"inner": own})


def test_results_print_and_pickle():
    problem = pickle.loads(pickle.dumps(jp.problems.npzd()))
    sol = jp.solve(problem.system, problem.y0, problem.t_span, problem.args)
    np.testing.assert_allclose(sol.ys[-1], problem.reference, rtol=1e-3)
    copy = pickle.loads(pickle.dumps(sol))
    assert (
        str(copy.stats)
        == f"Stats(steps={sol.stats.steps}, rejected={sol.stats.rejected})"
    )


def test_machine_code_keeps_its_own_copy_of_an_array():
    def over(w):
        helper = jax.jit(lambda x: (w * x).mean())
        return flow(lambda y, _: jax.lax.cond(y[0] > -1, helper, jnp.sin, y[0]))

    first = over(w := np.ones(40))
    assert left(first) == after(1)
    w *= 3
    assert left(over(np.ones(40))) == after(1)


def test_no_tracer_is_leaked(request):
    # JAX collects garbage after each trace, and would look over all that tests left.
    gc.freeze()
    request.addfinalizer(gc.unfreeze)
    with jax.checking_leaks():
        assert left(lambda y, k: k * y[0], 1.0) == after(1)
        assert -jax.grad(lambda k: left(lambda y, _: k * y[0]))(1.0) == after(1)


def test_times_that_are_changed_in_place_count_in_the_next_call():
    decay, ts = jp.Flows(lambda t, y, _: {(0, None): y[0]}), np.array([0, 1.0])
    for end in (1.0, 2.0, 1.0):
        ts[1] = end
        assert jp.solve(decay, [1.0], ts).ys[1, 0] == pytest.approx(np.exp(-end), 1e-4)
    ts[1] = -1
    with pytest.raises(ValueError, match="must be increasing"):
        jp.solve(decay, [1.0], ts)
