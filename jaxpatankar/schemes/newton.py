"""Newton's method with a dense Jacobian, for the stages of an implicit scheme."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._backend import in_any_member

T = TypeVar("T")
Map = Callable[[Array], Array]

# Their Jacobian then takes 200 MB, and seconds to factor.
_MOST_UNKNOWNS = 5000
# As a power series in h, the third iterate is right beyond any order that is checked.
_LEAST_ITERATIONS, _MOST_ITERATIONS = 3, 50


def fixed_point(fn: Callable[[T], T], guess: T) -> tuple[T, Array]:
    """An x with fn(x) = x, and whether the search failed.

    Derivatives are those of the true x, by the implicit function theorem.
    """
    start, unflatten = ravel_pytree(guess)
    if start.size > _MOST_UNKNOWNS:
        raise ValueError(
            f"The implicit stages of `scheme` have {start.size:,} unknowns, and their "
            f"dense Jacobian is limited to {_MOST_UNKNOWNS:,}. Use a smaller system, "
            "or `RosenbrockPatankar()`."
        )

    def residual(x: Array) -> Array:
        return x - ravel_pytree(fn(unflatten(x)))[0]

    def solve_linear(linear: Map, b: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(b)), b)

    x, excess = lax.custom_root(residual, start, _newton, solve_linear, has_aux=True)
    return unflatten(x), ~(excess <= 0)


def _newton(residual: Map, start: Array) -> tuple[Array, Array]:
    """The last iterate, and by how much its correction exceeded the tolerance."""
    eps = float(jnp.finfo(start.dtype).eps)

    def iterate(x: Array) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(x)
        correction = jnp.linalg.solve(jacobian, value)
        size = abs(x - correction) + abs(start)
        # The correction after one of this size would be rounding.
        tolerance = eps**0.5 / 16 * size + 16 * eps * size.max()
        return x - correction, (abs(correction) - tolerance).max()

    def once(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        goes_on = (count < _LEAST_ITERATIONS) | (state[1] > 0)
        new = lax.cond(in_any_member(goes_on), lambda: iterate(state[0]), lambda: state)
        return jax.tree.map(functools.partial(jnp.where, goes_on), new, state)

    # A kernel with a while loop in it has no reverse mode.
    return lax.fori_loop(0, _MOST_ITERATIONS, once, (start, jnp.ones((), start.dtype)))
