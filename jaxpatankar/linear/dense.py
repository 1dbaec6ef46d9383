"""The stage solver of `linear_solver="dense"`, which is there for comparison."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .safe import shares


@jax.custom_batching.custom_vmap
def _lapack_solve(matrix: Array, rhs: Array) -> Array:
    """`jnp.linalg.solve`, a block of systems at a time.

    jaxlib 0.10 spreads a large batch over XLA's thread pool and waits for it, so two
    such calls side by side can take every thread and hang. Blocks stay on one thread.
    """
    if rhs.ndim == 1:
        return jnp.linalg.solve(matrix, rhs)
    n = rhs.shape[-1]
    solved = lax.map(
        lambda system: jnp.linalg.solve(*system),
        (matrix.reshape(-1, n, n), rhs.reshape(-1, n)),
        batch_size=max(1, min(512, 2**15 // n**3)),
    )
    return solved.reshape(rhs.shape)


@_lapack_solve.def_vmap
def _(size: int, batched: Sequence[bool], *operands: Array) -> tuple[Array, bool]:
    matrix, rhs = (
        x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
        for has_axis, x in zip(batched, operands)
    )
    return _lapack_solve(matrix, rhs), True


def solve_by_lu(
    src: np.ndarray,
    dst: np.ndarray,
    amounts: Array,
    flows: Array,
    sinks: Array,
    denominator: Array,
) -> Array:
    """Solve by pivoted LU, which loses positivity and mass on very stiff steps."""
    if amounts.ndim > 1:
        in_cells = jax.vmap(functools.partial(solve_by_lu, src, dst), -1, -1)
        return in_cells(amounts, flows, sinks, denominator)
    flows = jnp.zeros(2 * amounts.shape, amounts.dtype).at[dst, src].add(flows)
    laplacian = jnp.diag(flows.sum(0) + sinks) - flows
    matrix = jnp.eye(len(amounts), dtype=amounts.dtype)
    matrix += shares(laplacian, denominator[None, :])
    return lax.custom_linear_solve(
        lambda x: (matrix * x[None, :]).sum(1),
        amounts,
        solve=lambda _, rhs: _lapack_solve(matrix, rhs),
        transpose_solve=lambda _, rhs: _lapack_solve(matrix.T, rhs),
    )
