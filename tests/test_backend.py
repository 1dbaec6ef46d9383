"""What the package assumes about the insides of JAX, XLA and Equinox."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import jaxpatankar as jp
from jaxpatankar import _backend
from jaxpatankar._kernel import in_kernel
from jaxpatankar._kernel.fusion import fused

from .models import ROBERTSON

CHANGED = "A dependency changed something private. Update jaxpatankar/_backend.py."


def test_eager_calls_are_told_from_traced_ones():
    seen = [_backend.is_eager()]
    for transform in (jax.jit, jax.grad, jax.jacfwd):
        transform(lambda x: (seen.append(_backend.is_eager()), x)[1])(1.0)
    assert seen == [True, False, False, False], CHANGED


def test_reductions_over_members_leave_vmap():
    def reduced(x):
        return _backend.in_any_member(x > 1), _backend.most_in_any_member(x)

    assert jax.vmap(reduced, out_axes=None)(jnp.arange(3)) == (True, 2), CHANGED


def test_a_window_of_one_calls_its_function_once_for_each_entry():
    x, flags = jnp.arange(70.0), jnp.arange(70) % 3 == 0
    mapped = _backend.map_in_one_loop(lambda x, b: (2 * x + b, x > 9), [x, flags])
    assert (mapped[0] == 2 * x + flags).all(), CHANGED
    assert (mapped[1] == (x > 9)).all(), CHANGED


def test_a_kernel_may_ignore_an_operand():
    def kernel(x, ignored, cancelled):
        return [jnp.sin(x) + (cancelled * 0).astype(float)]

    call = jax.jit(lambda *xs: in_kernel(kernel, *xs))
    assert call(0.0, jnp.ones(3), 7) == [0], CHANGED
    assert jax.jit(lambda x: call(x, jnp.ones(3), jnp.int32(7)))(0.0) == [0], CHANGED


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [_backend.MOST_REDUCED, 10_000])
def test_reductions_compile_inside_a_kernel_or_stay_out_of_it(size, dtype):
    def kernel(x):
        return x.sum(), x.max(), x.reshape(-1, 16).sum(1)[0]

    call = jax.jit(lambda x: in_kernel(kernel, x))
    assert call(np.ones(size, dtype)) == (size, 1, 16), CHANGED


@pytest.mark.parametrize("gradient", [False, True])
def test_the_time_loop_compiles_as_one_kernel_of_few_loops(gradient):
    def loss(y0):
        return jp.solve_batch(ROBERTSON.system, y0, [0, 1]).ys[:, 1, 0].sum()

    lowered = jax.jit(jax.grad(loss) if gradient else loss).lower(np.ones((64, 3)))
    assert lowered.as_text().count("reduce_window") >= 3, CHANGED
    text = lowered.compile(_backend.CPU_COMPILER_OPTIONS).as_text()
    kernels = [x for x in text.splitlines() if " call(" in x and "inlineable" in x]
    assert len(kernels) == 1 + gradient, CHANGED


def test_fusion_keeps_the_order_of_products():
    def kernel(tiny, huge, third):
        for _ in range(30):
            huge = jnp.abs(-huge)
        return (tiny / (2 * tiny)) * tiny, (huge * tiny) * tiny, (third - 1 / 3) * 0.1

    inputs = [np.full(64, x, np.float32) for x in (1e-30, 1e30, 1 / 3)]
    found = np.array(jax.jit(lambda *xs: in_kernel(kernel, *xs))(*inputs))[:, 0]
    np.testing.assert_allclose(found, [5e-31, 1e-30, 0], rtol=1e-6, err_msg=CHANGED)


@pytest.mark.parametrize("shape", [(), (24,), (3, 8)])
def test_fusion_changes_no_result(shape):
    def long_program(x, scale):
        count, table = jnp.zeros(shape, int), jnp.zeros((4, *shape))
        for k in range(12):
            x = jnp.where(x > 1, x / (2 + k), jax.nn.relu(x) * scale + 0.3)
            count += x > 0.5
            if k % 5 == 0:
                x = jnp.sin(x) + x.mean()
                table = jax.lax.dynamic_update_index_in_dim(table, x, k // 5, 0)
        return jax.lax.fori_loop(0, 3, lambda _, x: 1 + jnp.exp(-x), x), count, table

    inputs = (np.random.default_rng(0).random(shape), 1.7)
    rewritten = fused(jax.make_jaxpr(long_program)(*inputs))
    assert "reduce_window" in str(rewritten)
    for found, plain in zip(
        jax.jit(jaxpr_as_fun(rewritten))(*inputs), long_program(*inputs)
    ):
        np.testing.assert_allclose(found, plain, rtol=1e-14)
