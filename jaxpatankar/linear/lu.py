"""LU factors of I - M for a Rosenbrock step, written out for a small system.

No rows are exchanged. A species that is zero and that nothing feeds then
stays exactly zero, where pivoting would mix rounding errors into it.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .ordering import least_fill
from .vectors import Vector, accumulate

Solver = Callable[[Vector], Vector]
Entries = dict[tuple[int, int], Array]

_Lines = dict[int, dict[int, Array]]


class Factors(Protocol):
    """A pytree that solves with I - M. If a pivot was zero, its results are void."""

    @property
    def singular(self) -> Array: ...

    def solve(self, rhs: Vector, transposed: bool) -> Vector: ...


class UnrolledFactors(eqx.Module):
    """The factors, entry by entry."""

    order: tuple[int, ...] = eqx.field(static=True)
    lower: _Lines
    upper: _Lines
    inverses: dict[int, Array]
    singular: Array

    @classmethod
    def of(cls, size: int, entries: Entries) -> "UnrolledFactors":
        """Factor over the pattern of `entries`, the non-zero M[i, j]."""
        order = least_fill(size, frozenset(entries)).pivots
        rest, lower, upper, inverses = dict(entries), {}, {}, {}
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
        return cls(tuple(order), lower, upper, inverses, singular)

    def solve(self, rhs: Vector, transposed: bool) -> Vector:
        """Solve with I - M, or with its transpose."""
        x, first, second = list(rhs), self.lower, self.upper
        if transposed:
            first, second = second, first

        def divide(k: int, now: bool) -> None:
            if now and k in self.inverses:
                x[k] *= self.inverses[k]

        for k in self.order:
            divide(k, transposed)
            for i, entry in first[k].items():
                x[i] += entry * x[k]
        for k in reversed(self.order):
            x[k] = sum((entry * x[j] for j, entry in second[k].items()), x[k])
            divide(k, not transposed)
        return tuple(x)


def times(entries: Entries, x: Vector) -> Vector:
    """The product of a matrix and a vector."""
    sums = accumulate((i, entry * x[j]) for (i, j), entry in entries.items())
    return tuple(sums[i] if i in sums else 0 * own for i, own in enumerate(x))


def solver(factors: Factors, product: Callable[..., Vector], *matrix: PyTree) -> Solver:
    """Solves with I - M, where `product(*matrix, x)` is M x.

    Derivatives come from that product alone, so the factors need have none.
    """

    def solve(factors: Factors, matrix: tuple[PyTree, ...], rhs: Vector) -> Vector:
        return lax.custom_linear_solve(
            lambda x: tuple(map(jnp.subtract, x, product(*matrix, x))),
            rhs,
            lambda _, b: factors.solve(b, transposed=False),
            lambda _, b: factors.solve(b, transposed=True),
        )

    return functools.partial(jax.jit(solve), factors, matrix)
