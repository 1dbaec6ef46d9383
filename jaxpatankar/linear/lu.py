"""LU factors of I - M for a Rosenbrock step, written out for a small system.

No rows are exchanged. A species that is zero and that nothing feeds then
stays exactly zero, where pivoting would mix rounding errors into it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .ordering import least_fill
from .vectors import Vector

Solver = Callable[[Vector], Vector]

_Line = dict[int, Array]
_Lines = dict[int, _Line]


def factor_unrolled(
    size: int, entries: dict[tuple[int, int], Array]
) -> tuple[Solver, dict[int, Array]]:
    """Factor I - M over the pattern of `entries`, the non-zero M[i, j].

    Returns:
        A solver, and the pivots other than 1. A zero makes its results meaningless.
    """
    order = least_fill(size, frozenset(entries)).pivots
    rest = dict(entries)
    inverses: _Line = {}
    lower: _Lines = {}
    upper: _Lines = {}
    pivots: _Line = {}
    for k in order:
        if (k, k) in rest:
            pivot = pivots[k] = 1 - rest.pop((k, k))
            inverses[k] = 1 / jnp.where(pivot == 0, 1, pivot)
        upper[k] = {j: rest.pop((k, j)) for i, j in list(rest) if i == k}
        lower[k] = {i: rest.pop((i, k)) for i, j in list(rest) if j == k}
        for i, below in lower[k].items():
            multiplier = below * inverses[k] if k in inverses else below
            lower[k][i] = multiplier
            for j, right in upper[k].items():
                update = multiplier * right
                rest[i, j] = rest[i, j] + update if (i, j) in rest else update

    @jax.jit
    def solve(lower: _Lines, upper: _Lines, inverses: _Line, rhs: Vector) -> Vector:
        x = list(rhs)
        for k in order:
            for i, multiplier in lower[k].items():
                x[i] += multiplier * x[k]
        for k in reversed(order):
            total = sum((right * x[j] for j, right in upper[k].items()), x[k])
            x[k] = total * inverses[k] if k in inverses else total
        return tuple(x)

    return functools.partial(solve, lower, upper, inverses), pivots
