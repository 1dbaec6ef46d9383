"""What is known of a value in traced rates: what it depends on, and its sign."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._backend import JaxprEqn, Tracer, name_of
from .primitives import Trait, has


class Input(enum.Flag):
    """The arguments of the rates on which a value depends."""

    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()


class Sign(enum.IntEnum):
    """What holds of a value's sign, from the least that can be said to the most."""

    ANY = 0
    FIXED = 1
    """Unknown, but it does not change."""
    NON_NEGATIVE = 2
    ZERO = 3


class Tracked(NamedTuple):
    """An array, and what is known of it."""

    array: ArrayLike
    inputs: Input
    sign: Sign
    modes: frozenset[int] = frozenset()
    """The switches that it depends on."""
    terms: Sequence[ArrayLike] = ()
    """Those of which it is the sum or the difference."""


def constant(array: ArrayLike) -> Tracked:
    """A value that depends on neither the time nor the state."""
    sign = Sign.FIXED
    if not isinstance(array, Tracer) and _is_real(array):
        known = np.asarray(array)
        if (known >= 0).all():
            sign = Sign.NON_NEGATIVE if known.any() else Sign.ZERO
    return Tracked(array, Input.NONE, sign)


def _is_real(array: ArrayLike) -> bool:
    dtype = jax.typeof(array).dtype
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def joined(
    array: ArrayLike, operands: Sequence[Tracked], eqn: JaxprEqn | None = None
) -> Tracked:
    """The value that some operands make, by this equation or in any other way."""
    inputs = functools.reduce(operator.or_, (x.inputs for x in operands), Input.NONE)
    least = min((x.sign for x in operands), default=Sign.FIXED)
    sign, name = Sign.ANY if inputs else Sign.FIXED, eqn and name_of(eqn)
    if name in ("broadcast_in_dim", "convert_element_type"):
        sign = operands[0].sign
    elif name in ("mul", "div"):
        sign = min(least, Sign.NON_NEGATIVE)
    elif eqn and has(eqn, Trait.SIGN_OF_FIRST):
        sign = min(operands[0].sign, Sign.NON_NEGATIVE)
    elif eqn and has(eqn, Trait.NON_NEGATIVE | _kept_if(least)):
        sign = Sign.NON_NEGATIVE
    modes = frozenset().union(*(x.modes for x in operands))
    terms = [x.array for x in operands] if name in ("add", "sub") else ()
    return Tracked(array, inputs, sign, modes, terms)


def _kept_if(least: Sign) -> Trait:
    return Trait.KEEPS_SIGN if least >= Sign.NON_NEGATIVE else Trait.NONE


def tests_for_zero(operands: Sequence[Tracked]) -> bool:
    """Whether a comparison is that of an amount with zero."""
    signs = sorted(x.sign for x in operands)
    return signs[-1] == Sign.ZERO and signs[0] != Sign.ANY
