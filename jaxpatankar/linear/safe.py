"""Arithmetic that stays in range, with its derivatives, where a species is empty."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Parts = TypeVar("Parts")


def at_least(x: Array, bound: ArrayLike) -> Array:
    """`max(x, bound)` in one instruction. A NaN in `x` stays."""
    return jnp.where(x < bound, bound, x)


def at_most(x: Array, bound: ArrayLike) -> Array:
    """`min(x, bound)` in one instruction. A NaN in `x` stays."""
    return jnp.where(x > bound, bound, x)


def with_value(x: Array, value: Array) -> Array:
    """A number that equals `value` but has the derivatives of `x`."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))


def smallest_denominator(dtype: DTypeLike) -> float:
    """The least number beside which an underflow is no more than a rounding error."""
    info = jnp.finfo(dtype)
    return float(info.tiny) / float(info.eps)


def usable_denominator(denominator: Array, leaving: Array | None) -> Array:
    """Move a vanishing denominator into the range where elimination cannot overflow.

    Any positive denominator gives a positive, conservative stage, and the state
    itself is not touched. `leaving` is the total amount that leaves the species.
    """
    usable = at_least(denominator, smallest_denominator(denominator.dtype))
    if leaving is None:
        return usable
    # What leaves, over the denominator, stays below about 2/3 of the range of
    # exponents, or half in float32. The rest is for the sums and products that follow.
    stiffest = 2.0**-660 if denominator.dtype == jnp.float64 else 2.0**-70
    return at_least(usable, stiffest * leaving)


def _tangent_of_shares(
    shares: Parts, whole: Array, d_parts: Parts, d_whole: Array
) -> Parts:
    # JAX's own rule forms 1 / whole², which overflows for a nearly empty species.
    inverse = 1 / whole
    return jax.tree.map(lambda q, d: (d - q * d_whole) * inverse, shares, d_parts)


@jax.custom_jvp
def shares(parts: Parts, whole: Array) -> Parts:
    """Divide every leaf of `parts` by `whole`, with one division."""
    inverse = 1 / whole
    return jax.tree.map(lambda part: part * inverse, parts)


@jax.custom_jvp
def share(part: Array, whole: Array) -> Array:
    """`part / whole`, correctly rounded, so that a species at rest loses nothing."""
    return part / whole


def _quotient_rule(divide: jax.custom_jvp) -> None:
    @divide.defjvp
    def _(
        primals: tuple[Parts, Array], tangents: tuple[Parts, Array]
    ) -> tuple[Parts, Parts]:
        result = divide(*primals)
        return result, _tangent_of_shares(result, primals[1], *tangents)


_quotient_rule(shares)
_quotient_rule(share)
