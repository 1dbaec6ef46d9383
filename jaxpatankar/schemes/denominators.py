"""Patankar-weight denominators, built from the stages before them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array

from ..linear.guards import at_least, at_most, share, smallest_denominator
from ..linear.vectors import Vector

Coefficient = float | Array
"""A Python number, which is specialised at trace time, or an array, which is traced."""

Powers = Mapping[int, Coefficient]
Formula = (
    Powers
    | Sequence[tuple[Coefficient, Powers]]
    | Callable[[Sequence[Array], Array], Array]
)
"""A product of powers of stages, a sum of such products, or a function."""
Denominator = int | Formula
"""A stage, or a formula in the stages."""


def is_fixed(coefficient: Coefficient) -> TypeGuard[float]:
    """Whether a coefficient is known at trace time."""
    return isinstance(coefficient, int | float)


def in_precision(coefficient: Coefficient, like: Array) -> Coefficient:
    """A coefficient that will not change the precision of what it multiplies."""
    if is_fixed(coefficient):
        return coefficient
    return jnp.asarray(coefficient).astype(like.dtype)


def stages_used(denominator: Denominator) -> set[int]:
    """The stages that a denominator names. A function names none."""
    if callable(denominator):
        return set()
    if isinstance(denominator, int):
        return {denominator}
    if isinstance(denominator, Mapping):
        return set(denominator)
    return {stage for _, powers in denominator for stage in powers}


def evaluate(denominator: Denominator, stages: Sequence[Vector], h: Array) -> Vector:
    """The value of a denominator, given the stages so far."""
    if isinstance(denominator, int):
        return stages[denominator]
    return tuple(_evaluate(denominator, values, h) for values in zip(*stages))


def _evaluate(denominator: Formula, values: Sequence[Array], h: Array) -> Array:
    like = values[0]
    if isinstance(denominator, Mapping):
        return product_of_powers(values, denominator)
    if callable(denominator):
        # A function such as y2**2 / y1 then needs no care for zeros of its own.
        result = jnp.asarray(denominator([_divisor(x) for x in values], h))
    else:
        result = sum(
            in_precision(c, like) * product_of_powers(values, powers)
            for c, powers in denominator
        )
    return _finite(jnp.broadcast_to(result, like.shape).astype(like.dtype))


def _divisor(x: Array) -> Array:
    return at_least(x, smallest_denominator(x.dtype))


def _finite(x: Array) -> Array:
    return at_most(x, 1 / smallest_denominator(x.dtype))


def _whole_number(exponent: Coefficient) -> int | None:
    if is_fixed(exponent) and abs(exponent - round(exponent)) < 1e-14:
        return round(exponent)
    return None


def product_of_powers(values: Sequence[Array], powers: Powers) -> Array:
    """The product of `values[k] ** powers[k]`, kept finite where values are zero."""
    whole = {k: _whole_number(exponent) for k, exponent in powers.items()}
    above = [k for k, n in whole.items() if n for _ in range(n)]
    below = [k for k, n in whole.items() if n for _ in range(-n)]
    if None not in whole.values() and len(above) == len(below) + 1:
        result = values[above.pop()]
        for top, bottom in zip(above, below):
            ratio = _finite(share(_divisor(values[top]), _divisor(values[bottom])))
            result = _finite(result * ratio)
        return result
    like = values[0]
    exponent = sum(
        (
            in_precision(power, like) * jnp.log(_divisor(values[k]))
            for k, power in powers.items()
            if whole[k] != 0
        ),
        jnp.zeros_like(like),
    )
    return jnp.exp(at_most(exponent, -math.log(smallest_denominator(like.dtype))))
