import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpatankar.native import stack, unstack

PARTS = list(np.random.default_rng(0).normal(size=(15, 4, 3)))


def shuffled(native, parts):
    rows = unstack(jnp.sin(stack(parts, 1, native)), 1, native)
    return rows[3] * rows[0] + rows[14]


def some_batched(fn):
    mapped = jax.vmap(lambda own, shared: fn([*own[:4], *shared, *own[4:]]), (2, None))
    return lambda parts: mapped([x[..., None] * np.arange(2) for x in parts], parts)


def gradient(fn):
    return jax.grad(lambda parts: fn(parts).sum())


def by_one_part(fn):
    return lambda parts: jax.hessian(lambda x: fn([x, *parts[1:]]).sum())(parts[0])


@pytest.mark.parametrize(
    "transform", [lambda fn: fn, jax.vmap, some_batched, gradient, by_one_part]
)
def test_stacking_by_machine_code_means_what_jax_means(transform):
    own, plain = (
        jax.jit(transform(functools.partial(shuffled, native)))
        for native in (True, False)
    )
    assert "@jaxpatankar_kernel" in own.lower(PARTS).as_text()
    np.testing.assert_allclose(own(PARTS), plain(PARTS), rtol=1e-14)


def test_an_export_holds_no_machine_code():
    exported = jax.export.export(jax.jit(functools.partial(shuffled, True)))(PARTS)
    np.testing.assert_allclose(exported.call(PARTS), shuffled(False, PARTS), rtol=1e-14)
