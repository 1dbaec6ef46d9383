"""Machine code against plain JAX, and which of them a model gets."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpatankar as jp

from ..catalogue import SCHEMES
from ..compiling import DEFAULT_OPTIONS
from ..models import DECAY, FORCED, ROBERTSON
from .marks import both_defaults, on_the_cpu

RING = np.arange(30)
KNOTS = np.linspace(0, 1, 40)
NET = eqx.nn.MLP(3, 3, 20, 2, jax.nn.gelu, jax.nn.softplus, key=jax.random.key(0))


def with_branches(t, y, k):
    slow = lax.cond(y[0] > y[1], lambda: k * y[0], lambda: jnp.sqrt(1 + y[0]) * y[0])
    fast = lax.switch((3 * y[1]).astype(int), [jnp.sin, jnp.tanh, jnp.abs], y[1])
    return {(0, 1): slow, (1, 2): lax.fori_loop(0, 3, lambda _, x: x / (1 + x), fast)}


def with_a_table(t, y, k):
    return {(0, 1): jnp.interp(t * y[1], KNOTS, k + np.sin(9 * KNOTS) ** 2) * y[0]}


def with_a_network(t, y, k):
    return {(j, (j + 1) % 3): rate * y[j] for j, rate in enumerate(NET(k * y))}


def chain(size):
    lines = (f"A{j} + A{j + 1} -> 2 A{j + 1} : {j + 1}" for j in range(size - 1))
    return jp.Reactions("\n".join(["A0 -> A1 : k", *lines]))


def matrix(t, y, k):
    return k * jnp.outer(1 / (1 + y), y) / len(y)


SYSTEMS = {
    "branches": (jp.Flows(with_branches), (3,), {"dt": 0.1}),
    "table": (jp.Flows(with_a_table), (2,), {"dt": 0.1}),
    "network": (jp.Flows(with_a_network), (3,), {"dt": 0.1}),
    "grid": (jp.Flows(lambda t, y, k: {(0, 1): k * y[0] * y[1]}), (2, 3, 19), {}),
    "small PDS": (jp.PDS(matrix, sink=lambda t, y, k: y**2), (3,), {"dt": 0.1}),
    "large PDS": (jp.PDS(matrix), (41,), {"dt": 0.1}),
    "small Reactions": (chain(3), (3,), {}),
    "large Reactions": (chain(45), (45,), {}),
    "SparsePDS": (
        jp.SparsePDS(RING, np.roll(RING, 1), lambda t, y, k: k * y**2),
        (30,),
        {},
    ),
    "Split": (jp.Split(lambda t, y, k: [y, -k * y**2]), (20,), {"scheme": jp.GeCo3()}),
}


def on_both_paths(fn, *operands, xla_options=None):
    """`fn(backend, *operands)` as machine code, and as JAX on the default device."""
    results = []
    for backend, place in (("auto", on_the_cpu), ("jax", contextlib.nullcontext)):
        with place():
            lowered = jax.jit(fn, static_argnums=0).lower(backend, *operands)
            results.append(lowered.compile(xla_options)(*operands))
        text = lowered.as_text()
        assert ("@jaxpatankar_kernel" in text) == (backend == "auto")
        # The loop would show if even one kernel had fallen back.
        assert ("stablehlo.while" in text) == (backend == "jax")
    return results


def assert_close(results, rtol):
    for found, expected in zip(*map(jax.tree.leaves, results), strict=True):
        atol = rtol * np.abs(expected).max()
        np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("name", SCHEMES)
def test_every_scheme_agrees_on_both_paths(name):
    def solve(backend, y0):
        options = {"scheme": SCHEMES[name], "dt": 0.25, "backend": backend}
        return jp.solve_batch(FORCED, y0, [0, 0.3, 1], **options)

    y0 = np.array([[1.5, 0.5], [0, 1], [2, 0], [1e-9, 3], [0, 0]])
    results = on_both_paths(solve, y0)
    assert results[0].ok.all()
    assert_close(results, 1e-13)


@both_defaults
def test_xlas_fastest_code_keeps_the_guarantees_on_stiff_steps(scheme):
    def solve(backend, y0):
        options = {"scheme": scheme, "dt": 1e6, "backend": backend}
        return jp.solve_batch(ROBERTSON.system, y0, [0, 1e6, 1e8], **options).ys

    y0 = np.array([[1, 0, 0], [0.5, 1e-9, 0.5], [0, 1, 0], [1e-200, 0, 1]])
    for ys in on_both_paths(solve, y0, xla_options=DEFAULT_OPTIONS):
        assert ys.min() >= 0
        np.testing.assert_allclose(ys.sum(-1) / y0.sum(-1, keepdims=True), 1, 1e-13)


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_kind_of_system_and_its_gradient_agree_on_both_paths(name):
    system, shape, options = SYSTEMS[name]
    y0 = np.random.default_rng(0).uniform(0.1, 1, (5, *shape))

    def loss(backend, y0, k):
        args = {"k": k} if isinstance(system, jp.Reactions) else k
        sols = jp.solve_batch(system, y0, [0, 0.4, 1], args, backend=backend, **options)
        return (sols.ys**2).sum(), sols.ys

    results = on_both_paths(jax.grad(loss, (1, 2), has_aux=True), y0, 0.7)
    assert np.isfinite(results[0][1]).all()
    # The controller works in float32, so adaptive steps differ in their last digits.
    assert_close(results, 1e-12 if "dt" in options else 1e-8)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_forward_derivatives_agree_through_a_loop_in_the_rates(dtype, rtol):
    def halved(t, y, k):
        rate = lax.while_loop(lambda x: x > 1, lambda x: x / 2, k * y[0])
        return {(0, 1): rate}

    def slope(backend, ks):
        def ys(ks):
            options = {"dt": 0.1, "autodiff": "forward", "backend": backend}
            y0 = np.array([1, 0], dtype)
            return jp.solve_batch(
                jp.Flows(halved), y0, [0, 1], ks, in_axes=(None, 0), **options
            ).ys

        return jax.jvp(ys, (ks,), (jnp.ones_like(ks),))

    assert_close(on_both_paths(slope, np.array([0.5, 3.3, 47.0], dtype)), rtol)


@on_the_cpu()
def test_a_plain_model_is_native_and_says_what_was_chosen():
    how = jp.explain(DECAY, [1, 0], [0, 1], 1.0, gradient=True)
    assert how.path == "native"
    for words in ("machine code for", "RosenbrockPatankar", "unrolled"):
        assert words in str(how)
    assert "over a narrow band" in str(
        jp.explain(SYSTEMS["SparsePDS"][0], np.ones(30), [0, 1], 1.0)
    )


def test_an_explanation_follows_the_chosen_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu, call = jax.devices("cpu")[0], (DECAY, [1, 0], [0, 1])
    assert jp.explain(*call, 1.0, dt=1.0).reason == "the solve runs on a GPU"
    assert jp.explain(*call, jax.device_put(1.0, cpu), dt=1.0).path == "native"
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            assert jp.explain(*call, 1.0, dt=1.0).path == "native"


def printing(t, y, k):
    jax.debug.print("a step")
    return {(0, 1): k * y[0]}


@pytest.mark.parametrize(
    ("rates", "options", "reason"),
    [
        (DECAY.fn, {"backend": "jax"}, "backend='jax'"),
        (DECAY.fn, {"linear_solver": "dense"}, "linear_solver='dense'"),
        (lambda t, y, k: {(0, 1): k * jnp.sort(y)[1]}, {}, "primitive `sort`"),
        (lambda t, y, k: {(0, 1): (k * y[0] * 1j).imag}, {}, "type complex128"),
        (printing, {}, "side effects"),
    ],
)
@on_the_cpu()
def test_what_is_not_native_says_why_and_is_solved(rates, options, reason):
    call = (jp.Flows(rates), [1, 0], [0, 1], 3.0)
    options = options | {"scheme": jp.MPE(), "dt": 1.0}
    how = jp.explain(*call, **options)
    assert how.path == "jax"
    assert reason in how.reason
    assert jp.solve(*call, **options).ys[1].tolist() == [0.25, 0.75]


@on_the_cpu()
def test_a_gradient_may_need_another_path_than_the_values():
    @jax.custom_jvp
    def rate(y):
        return y[0]

    rate.defjvp(lambda y, dy: (rate(*y), dy[0][0] * jnp.sign(jnp.sort(*y)[1])))
    call = (
        jp.Flows(lambda t, y, _: {(0, 1): rate(jnp.stack(list(y)))}),
        [1.0, 0.0],
        [0, 1],
    )
    assert jp.explain(*call, dt=0.1).path == "native"
    assert "`sort`" in jp.explain(*call, dt=0.1, gradient=True).reason


def test_an_unknown_backend_is_refused():
    with pytest.raises(ValueError, match="`backend` must be 'auto' or 'jax'"):
        jp.solve(DECAY, [1, 0], [0, 1], 1.0, backend="llvm")
