"""Functions and primitives are known by what they compute, whatever their names."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.scipy.special import ndtr

import jaxpatankar as jp
from jaxpatankar._backend import printed, pruned
from jaxpatankar.model.build import build_model
from jaxpatankar.model.passes.recognition import Kind, kind_of
from jaxpatankar.model.signs import both_ways
from jaxpatankar.native import in_kernel

from ..random_rates import KNOTS, NAMES, VALUES, named


def switches(factor):
    system = jp.Flows(lambda t, y, _: {(0, 1): y[0] * factor(t, y).sum()})
    found = build_model(system.describe(np.ones(2), None), steps="adaptive").switches
    return len(found) if found else 0


def test_a_helper_with_the_name_of_one_of_jax():
    @jax.jit
    def remainder(total, used):
        return total - used

    def flows(t, y, args):
        return {(0, 1): jnp.where(t < 5, 1.0, 0.0) * y[0] * remainder(2.0, y[1])}

    # A' = -A (1 + A), so A / (1 + A) falls as exp(-t).
    found = jp.solve(jp.Flows(flows), [0.9, 0.1], [0, 1]).ys[-1, 0]
    assert found == pytest.approx(1 / (np.e * 1.9 / 0.9 - 1), rel=1e-5)


@pytest.mark.parametrize("name", NAMES.split())
def test_no_name_hides_a_comparison(name):
    helper = named(name, lambda x, bound: jnp.where(x < bound, 1.0, 2.0))
    assert switches(lambda t, y: helper(y, 0.5)) == 2


@pytest.mark.parametrize(
    ("fn", "kind"),
    [
        (lambda x: x % 2, Kind.REMAINDER),
        (jax.vmap(lambda x: x // 2), Kind.QUOTIENT),
        (lambda x: divmod(x, 2.0), Kind.QUOTIENT_AND_REMAINDER),
        (lambda x: jnp.searchsorted(KNOTS, x, "right"), Kind.SEARCH),
        (jax.vmap(jax.vmap(lambda x: jnp.searchsorted(KNOTS, x))), Kind.SEARCH),
        (jax.vmap(lambda x: jnp.searchsorted(x, 1.0)), Kind.SEARCH),
        (jax.vmap(lambda x: jnp.interp(x, KNOTS, VALUES)), Kind.CORNERED),
        (lambda x: jax.jvp(jnp.remainder, (x, x), (x, x)), None),
        (lambda x: jax.jit(functools.wraps(jnp.remainder)(lambda a, b: a))(x, x), None),
    ],
)
def test_the_functions_of_jax_are_recognised_unless_changed(fn, kind):
    assert kind_of(jax.make_jaxpr(fn)(np.ones((2, 3))).eqns[-1]) is kind


def test_continuous_functions_of_the_state_are_no_switches():
    names = "celu", "elu", "hard_tanh", "leaky_relu", "selu", "softplus", "sparse_plus"
    every = [*(getattr(jax.nn, x) for x in names), jnp.sinc, jnp.nan_to_num]
    every += [lambda x: jnp.hypot(x, 1), lambda x: jnp.interp(x, KNOTS, VALUES)]
    every += [ndtr] * (jax.__version_info__ >= (0, 12))  # Before, it was not jitted.
    assert switches(lambda t, y: sum(fn(y - 1) for fn in every)) == 0


def test_a_function_is_recognised_when_only_one_of_its_results_is_used():
    closed = pruned(jax.make_jaxpr(both_ways)(1.0), [False, True])
    assert kind_of(*closed.eqns) is Kind.SMOOTH


def test_pruning_leaves_the_text_of_a_loop_as_it_is():
    def halved(x):
        return jax.lax.scan(lambda y, k: (k * y / x, None), x, np.ones(3))[0]

    once = pruned(jax.make_jaxpr(halved)(1.0), [True])
    assert printed(pruned(once, [True])) == printed(once)


@pytest.mark.parametrize("name", ["add", "floor", "cumulative_dose", "scatter_light"])
def test_a_primitive_with_the_name_of_one_of_jax(name):
    own = Primitive(name)
    own.def_abstract_eval(lambda a, b: a)
    mlir.register_lowering(own, mlir.lower_fun(jnp.multiply, multiple_results=False))
    system = jp.Flows(lambda t, y, _: {(0, 1): own.bind(y, np.array([2.0, 0]))[0]})

    def slope(y):
        model = build_model(system.describe(y, None), steps="adaptive")
        return in_kernel(lambda x, y: x.derivative(y[0], y), model, tuple(y))

    assert jax.jit(slope)(np.array([3.0, 1])) == (-6, 6)
