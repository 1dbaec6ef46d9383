"""Operators of formulas that give a whole number exactly, as `floor` and `==` need.

Each only mends rounding, so its derivative is that of the smooth function.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from ..mechanisms.formulas.formula import SNAPPED_UNITS
from .passes.recognition import Kind, known_as

# The factorials of larger numbers do not fit the digits of float64.
_LARGEST_EXACT = 22


@known_as(Kind.SMOOTH)
def snap(x: Array) -> Array:
    """`x`, or the whole number from which it differs only by rounding."""
    value = lax.stop_gradient(x)
    rest = jnp.round(value) - value
    near = abs(rest) <= SNAPPED_UNITS * jnp.finfo(x.dtype).eps * abs(value)
    return x + jnp.where(near, rest, 0)


def factorial(x: Array) -> Array:
    """|Γ(x + 1)|."""
    smooth = jnp.exp(lax.lgamma(x + 1))
    value, rest = lax.stop_gradient(smooth), jnp.zeros_like(smooth)
    for n in range(_LARGEST_EXACT + 1):
        rest = jnp.where(x == n, float(math.factorial(n)) - value, rest)
    return smooth + rest
