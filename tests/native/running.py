"""Running a function as machine code and as plain JAX."""

import jax
import numpy as np

from jaxpatankar.native import in_kernel


def natively(fn, *operands, in_axes=None):
    """`fn(*operands)` as machine code, for each member if `in_axes` is given."""

    def call(*operands):
        return in_kernel(fn, *operands)

    lowered = jax.jit(call if in_axes is None else jax.vmap(call, in_axes)).lower(
        *operands
    )
    assert "@jaxpatankar_kernel" in lowered.as_text(), "The compiler refused this."
    return lowered.compile()(*operands)


def plainly(fn, *operands, in_axes=None):
    return jax.jit(fn if in_axes is None else jax.vmap(fn, in_axes))(*operands)


def assert_same(found, expected, rtol=0.0, label=""):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for k, (a, b) in enumerate(pairs):
        np.testing.assert_allclose(
            a, b, rtol=rtol, err_msg=f"{label} result {k}", strict=True
        )
