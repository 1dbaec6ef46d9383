"""LU factors of I - M for a Rosenbrock step.

Neither form exchanges rows. A species that is zero and that nothing feeds then
stays exactly zero, where pivoting would mix rounding errors into it.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .ordering import least_fill
from .vectors import Vector

Solver = Callable[[Vector], Vector]


def factor_unrolled(
    size: int, entries: dict[tuple[int, int], Array]
) -> tuple[Solver, Array]:
    """Factor I - M over the pattern of `entries`, the non-zero M[i, j].

    Returns:
        A solver, and whether a pivot was zero, which makes its results meaningless.
    """
    order = least_fill(size, frozenset(entries)).pivots
    rest = dict(entries)
    inverses: dict[int, Array] = {}
    lower: dict[int, dict[int, Array]] = {}
    upper: dict[int, dict[int, Array]] = {}
    singular = jnp.asarray(False)
    for k in order:
        if (k, k) in rest:
            pivot = 1 - rest.pop((k, k))
            singular |= pivot == 0
            inverses[k] = 1 / jnp.where(pivot == 0, 1, pivot)
        upper[k] = {j: rest.pop((k, j)) for i, j in list(rest) if i == k}
        lower[k] = {i: rest.pop((i, k)) for i, j in list(rest) if j == k}
        for i, below in lower[k].items():
            multiplier = below * inverses[k] if k in inverses else below
            lower[k][i] = multiplier
            for j, right in upper[k].items():
                update = multiplier * right
                rest[i, j] = rest[i, j] + update if (i, j) in rest else update

    def solve(rhs: Vector) -> Vector:
        x = list(rhs)
        for k in order:
            for i, multiplier in lower[k].items():
                x[i] += multiplier * x[k]
        for k in reversed(order):
            total = sum((right * x[j] for j, right in upper[k].items()), x[k])
            x[k] = total * inverses[k] if k in inverses else total
        return tuple(x)

    return solve, singular


def factor_dense(entries: Array) -> tuple[Callable[[Array], Array], Array]:
    """Factor I - M for a full matrix M. Returns what `factor_unrolled` does."""
    index = jnp.arange(len(entries), dtype=jnp.int32)
    matrix = jnp.eye(len(entries), dtype=entries.dtype) - entries

    def eliminate(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = jnp.where(rest[k, k] == 0, 1, rest[k, k])
        column = jnp.where(index > k, rest[:, k] / pivot, 0)
        row = jnp.where(index >= k, rest[k], 0)
        return rest - column[:, None] * row[None, :], (column, row)

    _, (columns, upper) = lax.scan(eliminate, lax.stop_gradient(matrix), index)
    vanishes = jnp.diag(upper) == 0
    factors = columns.T + upper + jnp.diag(vanishes.astype(upper.dtype))
    forwards = functools.partial(
        solve_triangular, factors, lower=True, unit_diagonal=True
    )
    backwards = functools.partial(solve_triangular, factors)

    def solve(rhs: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: (matrix * x[None, :]).sum(1),
            rhs,
            solve=lambda _, b: backwards(forwards(b)),
            transpose_solve=lambda _, b: forwards(backwards(b, trans=1), trans=1),
        )

    return solve, vanishes.any()
