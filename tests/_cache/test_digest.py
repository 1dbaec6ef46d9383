"""Equal digests must mean equal models, in this process and in any other."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar._cache.digest import digest_of
from jaxpatankar.integrate.adjoint.setup import Setup
from jaxpatankar.integrate.options import checked_settings, options_among
from jaxpatankar.integrate.problem import Problem
from jaxpatankar.model.packing import float_type

from ..catalogue import SCHEMES
from ..model.random_rates import random_rates


def digest(system, y=(1.0, 2.0), args=None):
    found, options = [], options_among(jp.solve.__kwdefaults__)

    def describe(y, args):
        settings = checked_settings(float_type(y), [0, 1], options | {"widen": False})
        found.append(digest_of(Setup.trace(Problem(system, settings, y, args).ivp)[0]))

    jax.eval_shape(describe, y if y is None else np.asarray(y), args)
    return found[0]


def flow(rate, pair=(0, 1), **options):
    return jp.Flows(lambda t, y, args: {pair: rate(y, args)}, **options)


def with_slope(factor):
    fn = jax.custom_jvp(lambda x: x * x)
    fn.defjvp(lambda x, v: (fn(*x), factor * x[0] * v[0]))
    return fn


def with_second_slope(factor):
    fn = jax.custom_jvp(lambda x: x**3)
    fn.defjvp(lambda x, v: (fn(*x), 3 * with_slope(factor)(*x) * v[0]))
    return fn


def table(change):
    values = np.ones(5000)
    values[2500] += change
    # At the top of a trace it would be an operand, whose values do not count.
    within = jax.jit(lambda x: jnp.interp(x, np.arange(5000.0), values))
    return lambda y, _: jax.checkpoint(within)(y[0])


def digests():
    """Those of models of which no two are the same."""
    rates = [
        lambda y, _: y[0],
        lambda y, _: y[1],
        lambda y, _: 0.1 * y[0],
        lambda y, _: np.nextafter(0.1, 1) * y[0],
        lambda y, _: y[0] / y[1],
        lambda y, _: y[1] / y[0],
        lambda y, _: y[0] ** 2,
        lambda y, _: y[0] ** 3,
        lambda y, _: jax.lax.fori_loop(0, 2, lambda _, x: x / 2, y[0]),
        lambda y, _: jax.lax.fori_loop(0, 2, lambda _, x: x / 3, y[0]),
        lambda y, _: jax.nn.relu(y[0]),
        *(table(x) for x in (0, 1e-15)),
        *(lambda y, _, k=k: with_slope(k)(y[0]) for k in (2, 3)),
        *(lambda y, _, k=k: with_second_slope(k)(y[0]) for k in (2, 3)),
    ]
    plain, long = (
        rates[0],
        "\n".join(f"A{k} -> A{k + 1} ; A{k}/(1 + A{k})" for k in range(60)),
    )
    texts = [
        "A -> B : 1",
        "A -> B : 2",
        "A -> 2 B : 1",
        "A + B -> 2 B : 1",
        "A -> B ; A/(1 + A)",
        "A -> B ; 1",
        long,
        long.replace("(1 + A30)", "(1 + A31)"),
    ]
    named = ("A -> B : k\nB -> C : k\nC -> A : m", "A -> B : k\nB -> C : m\nC -> A : m")
    return [
        *(digest(flow(rate)) for rate in rates),
        digest(flow(plain, (1, 0))),
        *(digest(flow(plain, (None, 1), signed=x)) for x in ([], [1])),
        digest(flow(plain), np.ones((2, 3))),
        digest(flow(plain), np.ones(2, np.float32)),
        *(digest(jp.Reactions(text), None) for text in texts),
        digest(jp.Reactions("A -> B ; 1", when_empty="stop"), None),
        *(digest(jp.Reactions(text), None, {"k": 1.0, "m": 2.0}) for text in named),
    ]


def test_every_change_of_a_model_changes_its_digest():
    found = digests()
    assert None not in found
    assert len(set(found)) == len(found)


def test_another_process_finds_the_same_digests():
    script = "from tests._cache.test_digest import *; print(digests())"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_ENABLE_X64": "1", "PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.strip() == repr(digests())


def test_the_values_of_args_do_not_count():
    first, second = (digest(flow(lambda y, k: k * y[0]), args=k) for k in (1.0, 2.0))
    assert first == second != digest(flow(lambda y, k: k * y[1]), args=1.0)


def test_random_rates_have_the_same_digest_only_if_they_are_the_same():
    def of(seed):
        _, system, shape, _ = random_rates(seed)
        return digest(system, np.ones(shape), np.ones(shape[-1]))

    found = {seed: x for seed in range(20) if (x := of(seed))}
    assert len(set(found.values())) == len(found) > 15
    assert found == {seed: of(seed) for seed in found}


def calling_back(y, args):
    return jax.pure_callback(np.sqrt, jax.typeof(y[0]), y[0])


def printing(y, args):
    jax.debug.print("{}", y)
    return y[0]


@pytest.mark.filterwarnings("ignore:RosenbrockPatankar needs")
@pytest.mark.parametrize("rate", [calling_back, printing])
def test_rates_that_can_run_python_have_none(rate):
    assert digest(flow(rate)) is None


def test_each_of_our_schemes_has_its_own():
    found = {digest_of(scheme) for scheme in SCHEMES.values()}
    assert None not in found
    assert len(found) == len(SCHEMES)


def test_a_tableau_that_is_set_on_the_class_counts(monkeypatch):
    before, kind = digest_of(jp.RosenbrockPatankar()), jp.RosenbrockPatankar
    monkeypatch.setattr(kind, "tableau", dataclasses.replace(kind.tableau, gamma=0.3))
    assert digest_of(kind()) != before
