"""A solve from the cache must be the solve that tracing would have given."""

import collections
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar._cache import folder, keys
from jaxpatankar._jit import compiled
from jaxpatankar.integrate.loop import loop
from jaxpatankar.native import machine, modules, primitive

from ..integrate.random_models import random_model, random_network, solution

pytestmark = pytest.mark.usefixtures("cache")

TS = np.linspace(0, 1, 4)
EULER = {"scheme": jp.MPE(), "dt": 1.0}
DECAY = "A -> B : k\nA(0) = 1\nk = 3"


@pytest.fixture
def anew(monkeypatch):
    """Call a function as a new process would. Gives its result, and what was done."""
    work = set()

    def noting(module, name, word):
        plain = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *xs: work.add(word) or plain(*xs))

    noting(loop, "iterate", "traced")
    noting(modules, "object_code", "compiled")

    def call(fn):
        work.clear()
        compiled._kept.clear()
        return jax.block_until_ready(fn()), set(work)

    return call


def assert_equal(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        np.testing.assert_array_equal(a, b, strict=True)


def decay(rate=lambda y, k: k * y[0]):
    return jp.Flows(lambda t, y, k: {(0, 1): rate(y, k)})


def of_text(k, **options):
    return jp.solve(jp.Reactions(DECAY), None, TS, {"k": k}, **options)


def closed_over(k):
    return jp.solve(decay(lambda y, _: k * y[0]), [1, 0], TS).ys[-1, 0]


def with_event():
    refill = jp.Event(lambda t, y, k: 0.5 - y[0], lambda t, y, k: {0: 1.0})
    return jp.solve(decay(), [1, 0], TS, 1.0, events=refill, doses=[(0.2, {1: 1.0})])


CALLS = {
    "text": lambda: of_text(2.0),
    "text, failing": lambda: of_text(-2.0, throw=False),
    "float32": lambda: jp.solve(jp.Reactions(DECAY), np.float32([1, 0]), TS),
    "rates": lambda: jp.solve(decay(), [1, 0], TS, 2.0),
    "event and dose": with_event,
    "batch": lambda: jp.solve_batch(decay(), np.ones((3, 2)), TS, 2.0, dt=0.01),
    "gradient": lambda: jax.jit(jax.grad(lambda k: of_text(k).ys["A"][-1]))(2.0),
    "closure": lambda: jax.vmap(jax.grad(closed_over))(jnp.ones(3)),
    "jacfwd": lambda: jax.jacfwd(lambda k: of_text(k, autodiff="forward").ys)(2.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_second_process_traces_no_loop_and_gets_the_same_bits(name, anew):
    first, work = anew(CALLS[name])
    assert "traced" in work
    second, work = anew(CALLS[name])
    assert not work
    assert_equal(second, first)
    assert str(getattr(second, "status", "")) == str(getattr(first, "status", ""))


@pytest.mark.parametrize("seed", range(3))
def test_random_models_are_the_same_with_and_without(seed, anew, monkeypatch):
    def solved():
        network = random_network(random := np.random.default_rng(seed))
        return solution(network, random_model(network, random)[0])

    anew(solved)
    kept, work = anew(solved)
    assert not work
    monkeypatch.setenv(folder.VARIABLE, "off")
    plain, work = anew(solved)
    assert "traced" in work
    assert_equal(kept, plain)


def test_what_is_kept_serves_other_values_and_other_large_batches(anew):
    def ends(count):
        ks = 1.0 + np.arange(count)
        call = decay(), [1, 0], [0, 1], ks
        return jp.solve_batch(*call, in_axes=(None, 0), **EULER).ys[:, 1, 0]

    for count in (100, 1, 2, 300):
        found, work = anew(lambda count=count: ends(count))
        np.testing.assert_allclose(found, 1 / (2 + np.arange(count)), rtol=1e-14)
    assert not work


RATE = 3.0


class Halved(jp.RosenbrockPatankar):
    share = 0.5

    def attempt(self, model, t, y, h, *more):
        return super().attempt(model, t, y, type(self).share * h, *more)


@pytest.mark.filterwarnings("ignore:The fixed steps")
def test_every_part_of_a_call_is_in_its_key(anew, monkeypatch):
    """Each call has its own right result, and comes after others that are like it."""

    def left(system=None, y0=(1.0, 0.0), ts=(0, 1), args=3.0, **options):
        def call():
            found = jp.solve(system or decay(), y0, ts, args, **EULER | options).y_end
            return jax.tree.leaves(found)[0]

        return anew(call)[0].ravel()[0]

    def text(source, **options):
        return {"system": jp.Reactions(source, **options), "y0": None, "args": None}

    assert left() == 1 / 4
    assert left(decay(lambda y, k: 5 * k * y[0])) == 1 / 16
    assert left(decay(lambda y, k: 1 * k * y[0])) == 1 / 4
    assert left(ts=(0, 1, 2)) == 1 / 16
    assert left(y0=np.ones((2, 3))) == 1 / 4
    assert left(y0=np.float32([1, 0])).dtype == np.float32
    assert left(doses=[(0.0, {0: 1.0})]) == 1 / 2
    assert left(scheme=jp.MPRK22(1.0)) == pytest.approx(2 / 17)
    assert left(scheme=jp.MPRK22(2.0)) == pytest.approx(1 / (1 + 33 / 14 * 7**0.5))
    assert left(scheme=None, dt=None) == pytest.approx(np.exp(-3), rel=1e-4)
    for level in (0.5, 0.25):
        ends = jp.Event(lambda t, y, k, level=level: level - y[0])
        assert left(events=ends) == pytest.approx(level)
    for rate in (3.0, 7.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert left(decay(lambda y, _: RATE * y[0])) == 1 / (1 + rate)
    for share in (0.5, 1.0):
        monkeypatch.setattr(Halved, "share", share)
        found = left(scheme=Halved(), dt=0.01)
        assert found == pytest.approx(np.exp(-3 * share))
    assert left(**text(DECAY)) == 1 / 4
    assert left(**text(DECAY.replace(": k", ": 5*k"))) == 1 / 16
    demand, adaptive = "A -> B ; 2\nA(0) = 1", {"scheme": None, "dt": None}
    with pytest.warns(RuntimeWarning, match="below zero"):
        assert left(**text(demand), **adaptive) == pytest.approx(-1)
    assert left(**text(demand, when_empty="stop"), **adaptive) == pytest.approx(0)


def test_a_derivative_by_other_inputs_or_by_another_rule_has_another_key(anew):
    def left(y0, k, factor):
        rate = jax.custom_jvp(lambda k: k)
        rate.defjvp(lambda k, dk: (k[0], factor * dk[0]))
        system = decay(lambda y, k: rate(k) * y[0])
        return jp.solve(system, jnp.array([y0, 0]), [0, 1], k, **EULER).ys[1, 0]

    for by, factor, exact in ((0, 1, 1 / 4), (1, 1, -1 / 16), (1, 2, -2 / 16)):
        found, _ = anew(lambda by=by, x=factor: jax.grad(left, by)(1.0, 3.0, x))
        assert found == pytest.approx(exact)


def euler():
    return of_text(3.0, **EULER).ys["A"][-1]


def test_the_cpu_the_settings_and_every_version_are_in_the_key(anew, monkeypatch):
    anew(euler)
    with jax.numpy_rank_promotion("warn"):
        assert "traced" in anew(euler)[1]
    plainest = machine.Processor(machine.host().triple, "", "")
    with monkeypatch.context() as patch:
        for module in (modules, primitive):
            patch.setattr(module, "host", lambda: plainest)
        assert anew(euler)[1] == {"traced", "compiled"}
    assert not anew(euler)[1]
    codes = {keys._CODE}
    assert keys._of_code() in codes
    for name in ("jax", "jaxlib", "equinox", "numpy", "scipy", "llvmlite"):
        monkeypatch.setattr(sys.modules[name], "__version__", "0")
        codes.add(keys._of_code())
    monkeypatch.setattr(sys, "version", "0")
    assert len(codes | {keys._of_code()}) == 8


@pytest.mark.parametrize("harm", [os.remove, lambda path: os.truncate(path, 50)])
def test_the_loss_of_any_entry_costs_only_a_compilation(harm, anew):
    expected, _ = anew(euler)
    for entry in folder.entries():
        harm(entry.path)
        assert anew(euler)[0] == expected
    assert not anew(euler)[1]


def test_a_folder_that_cannot_be_made_costs_only_a_compilation(cache, anew):
    cache.touch()
    for _ in range(2):
        found, work = anew(euler)
        assert found == pytest.approx(1 / 8)
        assert "traced" in work


def test_a_kept_solve_can_still_be_exported_and_differentiated_twice(anew):
    def left(k):
        return jp.solve(decay(), [1, 0], [0, 1], k, throw=False, **EULER).ys[1, 0]

    anew(lambda: jax.grad(left)(3.0))
    assert anew(lambda: jax.hessian(left)(3.0))[0] == pytest.approx(2 / 64)
    exported, _ = anew(lambda: jax.export.export(jax.jit(left))(3.0))
    assert exported.call(3.0) == 1 / 4


def test_a_named_tuple_comes_back_as_its_own_class(anew):
    for _ in range(2):
        kind = collections.namedtuple("State", "A B")
        found, _ = anew(lambda x=kind: jp.solve(jp.Reactions(DECAY), x(1.0, 0.0), TS))
        assert type(found.ys) is kind


def test_a_warning_from_tracing_is_given_again(anew):
    def rate(y, k):
        return jax.lax.fori_loop(0, 2, lambda _, x: x * (1 + (y[0] > 0.5)), k) * y[0]

    def slope():
        return jax.grad(lambda k: jp.solve(decay(rate), [1, 0], TS, k, dt=1).ys[1, 0])

    for _ in range(2):
        with pytest.warns(UserWarning, match="cannot be located"):
            _, work = anew(lambda: slope()(1.0))
    assert not work


SCRIPT = """
import json, sys, jax, jaxpatankar as jp
from jaxpatankar.native import modules
plain, work = modules.object_code, []
modules.object_code = lambda *inputs: work.append(1) or plain(*inputs)
model = jp.Reactions.from_file(sys.argv[1])
left = jp.solve(model, None, [0, 1], scheme=jp.MPE(), dt=1.0).ys["A"][1]
print(json.dumps([float(left), bool(work), "libsbml" in sys.modules]))
"""


def test_real_processes_share_a_file_until_it_or_the_checkout_is_edited(tmp_path):
    antimony = pytest.importorskip("antimony")
    package = shutil.copytree(Path(jp.__file__).parent, tmp_path / "jaxpatankar")

    def write(k):
        antimony.loadAntimonyString(f"A -> B; k*A; A = 1; B = 0; k = {k}")
        (tmp_path / "model.xml").write_text(antimony.getSBMLString())

    def run(count=1):
        command = [sys.executable, "-c", SCRIPT, "model.xml"]
        started = [
            subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE)
            for _ in range(count)
        ]
        return [json.loads(process.communicate()[0]) for process in started]

    write(3)
    assert [left for left, *_ in run(count=2)] == [0.25, 0.25]
    assert run() == [[0.25, False, False]]
    write(7)
    assert run()[0][::2] == [0.125, True]
    source = package / "linear/safe.py"
    source.write_text(
        source.read_text().replace("part / whole\n", "part / whole / 2\n")
    )
    assert run() == [[0.0625, True, True]]
