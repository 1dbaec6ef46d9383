"""Patankar-weight denominators, built from the stages before them."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array

from ..linear.safe import at_least, at_most, share, smallest_denominator
from .entrywise import Budget, Entrywise, Function

Coefficient = float | Array
"""A Python number, which is specialised at trace time, or an array, which is traced."""

Powers = Mapping[int, Coefficient]
Term = tuple[Coefficient, Powers] | tuple[Coefficient, Powers, Powers]
"""A multiple of a product of powers, and perhaps of the `bounded` value of a second."""
Denominator = int | Powers | Sequence[Term] | Function
"""A stage, a product of powers of stages, a sum of terms, or a function."""

# Beyond this, `bounded` is 3 to rounding.
_LARGEST_RATIO = 2.0**30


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
    return {k for _, *products in denominator for powers in products for k in powers}


def has_power_of_y(denominator: Denominator) -> bool:
    """Whether it may hold the old state to a power other than 0 or 1, unbounded."""
    if callable(denominator) or isinstance(denominator, int):
        return False
    terms = [(1, denominator)] if isinstance(denominator, Mapping) else denominator
    return any(_whole_number(term[1].get(0, 0)) not in (0, 1) for term in terms)


def evaluate(
    denominator: Denominator,
    stages: Sequence[Array],
    h: Array,
    rates: Sequence[Budget],
) -> Array:
    """The value of a denominator on one leaf, given the stages so far.

    A function must have been made `Entrywise`. Nothing else reads `rates`.
    """
    if isinstance(denominator, int):
        return stages[denominator]
    if isinstance(denominator, Mapping):
        return product_of_powers(stages, denominator)
    if callable(denominator):
        assert isinstance(denominator, Entrywise)
        # A function such as y2**2 / y1 then needs no care for zeros of its own.
        return _finite(denominator([_divisor(x) for x in stages], h, rates))
    first, *others = (_term(stages, term[0], *term[1:]) for term in denominator)
    return _finite(sum(others, first))


def bounded(x: Array) -> Array:
    """(3x² + 1) / (x² + 3), which is x + O((x − 1)³) and lies between 1/3 and 3."""
    square = at_most(x, _LARGEST_RATIO) ** 2
    return share(3 * square + 1, square + 3)


def _term(
    stages: Sequence[Array],
    size: Coefficient,
    powers: Powers,
    ratio: Powers | None = None,
) -> Array:
    term = in_precision(size, stages[0]) * product_of_powers(stages, powers)
    return term if ratio is None else term * bounded(product_of_powers(stages, ratio))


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
    like, excess = values[0], len(above) - len(below)
    if None not in whole.values() and excess in (0, 1):
        result = values[above.pop()] if excess else jnp.ones_like(like)
        for top, bottom in zip(above, below):
            ratio = _finite(share(_divisor(values[top]), _divisor(values[bottom])))
            result = _finite(result * ratio)
        return result
    exponent = sum(
        (
            in_precision(power, like) * jnp.log(_divisor(values[k]))
            for k, power in powers.items()
            if whole[k] != 0
        ),
        jnp.zeros_like(like),
    )
    return jnp.exp(at_most(exponent, -math.log(smallest_denominator(like.dtype))))
