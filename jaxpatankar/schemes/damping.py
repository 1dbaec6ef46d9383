"""The scalar factors φ by which GeCo schemes shorten an increment."""

import functools
import math
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from ..linear.safe import at_least, at_most, share, smallest_denominator
from ..linear.vectors import Vector

# Any power from the scheme's order upwards would do. A high one leaves the accuracy of
# the Runge–Kutta method alone until a species is close to running out.
_POWER = 8


def _total(leaves: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, (x.sum() if x.ndim else x for x in leaves))


def _fraction(amount: Array, y: Array) -> Array:
    """The positive part of `amount` over y, and 0 where there is nothing to take."""
    counts = (amount > 0) & (y > 0)
    fraction = share(jnp.where(counts, amount, 0), jnp.where(counts, y, 1))
    return at_most(fraction, 1 / smallest_denominator(y.dtype))


def room(y: Vector, increment: Vector) -> Array:
    """The largest φ up to 1 for which no rounding can make y + φ increment negative."""
    info = jnp.finfo(y[0].dtype)

    def of_leaf(x: Array, dx: Array) -> Array:
        available = (1 - 4 * float(info.eps)) * x
        short = (-dx > available) & (x >= 0)
        limit = share(jnp.where(short, available, 1), jnp.where(short, -dx, 1))
        return limit.min() if limit.ndim else limit

    least = functools.reduce(at_most, map(of_leaf, y, increment))
    return jnp.where(least < float(info.tiny), 0, least)


def exponential(y: Vector, taken: Vector, increment: Vector) -> Array:
    """(1 − e^(−x)) / x, for x = Σ taken⁺ / y."""
    x = _total(map(_fraction, taken, y))
    # The quotient's derivative cancels near 0, where the series is exact to rounding.
    small = x < 0.05
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = jnp.zeros_like(x)
    for k in range(9, 0, -1):
        series = 1 / math.factorial(k) - near * series
    phi = jnp.where(small, series, share(-jnp.expm1(-far), far))
    return at_most(phi, room(y, increment))


def algebraic(y: Vector, increment: Vector) -> Array:
    """(1 + Σ (increment⁻ / y)^8)^(−1/8), which is 1 + O(h^8)."""
    # Scaled by the room, the largest term of the sum is 1, so that none overflows.
    scale = room(y, increment)
    terms = (_fraction(-scale * dx, x) ** _POWER for x, dx in zip(y, increment))
    norm = at_least(scale**_POWER + _total(terms), 1)
    for _ in range(int(math.log2(_POWER))):
        norm = jnp.sqrt(norm)
    return scale / norm
