"""Packed states, and reductions over them."""

import functools
import operator
from collections.abc import Iterable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .safe import at_least, smallest_denominator

Key = TypeVar("Key")

Vector = tuple[Array, ...]
"""A packed state: one leaf a species, or a single leaf that stacks them."""


def accumulate(terms: Iterable[tuple[Key, Array]]) -> dict[Key, Array]:
    """Sum the terms that share a key."""
    sums: dict[Key, Array] = {}
    for key, term in terms:
        sums[key] = sums[key] + term if key in sums else term
    return sums


def largest(y: Vector) -> Array:
    """The largest entry of a packed state."""
    most = functools.reduce(at_least, y)
    return most.max() if most.ndim else most


def everywhere(flags: Iterable[Array]) -> Array:
    """Whether every entry of every flag is true."""
    # Flags of one shape are joined first, so that a grid is passed over only once.
    joined: dict[tuple[int, ...], Array] = {}
    for flag in flags:
        joined[flag.shape] = joined[flag.shape] & flag if flag.shape in joined else flag
    reduced = [flag.all() if flag.ndim else flag for flag in joined.values()]
    return functools.reduce(operator.and_, reduced or [jnp.asarray(True)])


def anywhere(flags: Iterable[Array]) -> Array:
    """Whether some entry of some flag is true."""
    return ~everywhere(~flag for flag in flags)


def least_amount(dtype: DTypeLike) -> float:
    """The least amount that is safe to divide by."""
    return 1e3 * smallest_denominator(dtype)


def negligible(y: Vector) -> Array:
    """An amount far below any that matters in `y`, yet safe to divide by."""
    dtype, scale = y[0].dtype, lax.stop_gradient(largest(y))
    # The fifth power of this, or the square in float32, is still in range.
    fraction = 1e-60 if dtype == jnp.float64 else 1e-18
    amount = fraction * jnp.where(scale > 0, scale, 1)
    return at_least(amount, least_amount(dtype))
