"""What every pass knows of JAX's primitives. One that is not here has no trait."""

import enum
import functools
import operator

from ..._backend import JaxprEqn, name_of


class Trait(enum.Flag):
    """A property of a primitive."""

    NONE = 0
    ENTRYWISE = enum.auto()
    MOVES = enum.auto()
    """It only moves entries."""
    INDEXES = enum.auto()
    """It moves entries of its first operands, as the others say."""
    SCATTERS = enum.auto()
    REDUCES = enum.auto()
    ACCUMULATES = enum.auto()
    LINEAR = enum.auto()
    """In its floats."""
    POLYNOMIAL = enum.auto()
    """In its floats, if any power is not negative."""
    KEEPS_ZERO = enum.auto()
    """It gives zero if all its floats are, and any power is positive."""
    KEEPS_SIGN = enum.auto()
    """It is not negative if none of its operands is."""
    SIGN_OF_FIRST = enum.auto()
    """Likewise, if its first operand is not."""
    NON_NEGATIVE = enum.auto()
    COMPARES = enum.auto()
    ROUNDS = enum.auto()
    JUMPS = enum.auto()
    BENDS = enum.auto()
    """It is continuous, with a corner."""
    ROOT = enum.auto()
    STEEP = enum.auto()
    """Its slope may be infinite at zero."""
    OVERFLOWS = enum.auto()
    PARTIAL = enum.auto()
    """It has no value for some operands."""
    SATURATES = enum.auto()
    """It can make an infinite operand finite."""
    SIGMOID = enum.auto()
    EXPONENTIAL = enum.auto()
    WAVE = enum.auto()
    SUMS = enum.auto()
    """It adds or subtracts, so its result may be a difference."""


_TABLE = """
add add_any                 ENTRYWISE LINEAR KEEPS_ZERO KEEPS_SIGN SUMS
convert_element_type        ENTRYWISE LINEAR KEEPS_ZERO KEEPS_SIGN
sub                         ENTRYWISE LINEAR KEEPS_ZERO SUMS
neg                         ENTRYWISE LINEAR KEEPS_ZERO
select_n stop_gradient      ENTRYWISE LINEAR
mul                         ENTRYWISE POLYNOMIAL
square                      ENTRYWISE POLYNOMIAL KEEPS_ZERO NON_NEGATIVE
integer_pow                 ENTRYWISE POLYNOMIAL KEEPS_ZERO SIGN_OF_FIRST OVERFLOWS
div                         ENTRYWISE OVERFLOWS
pow                      ENTRYWISE KEEPS_ZERO SIGN_OF_FIRST ROOT STEEP OVERFLOWS PARTIAL
sqrt                        ENTRYWISE KEEPS_ZERO KEEPS_SIGN ROOT STEEP PARTIAL
cbrt                        ENTRYWISE KEEPS_ZERO ROOT STEEP
rsqrt log log2              ENTRYWISE STEEP OVERFLOWS PARTIAL
exp                         ENTRYWISE NON_NEGATIVE OVERFLOWS SATURATES EXPONENTIAL
cosh exp2                   ENTRYWISE NON_NEGATIVE OVERFLOWS EXPONENTIAL
expm1 sinh                  ENTRYWISE KEEPS_ZERO OVERFLOWS EXPONENTIAL
asin atanh log1p            ENTRYWISE KEEPS_ZERO PARTIAL
acos acosh                  ENTRYWISE PARTIAL
atan erf tanh               ENTRYWISE KEEPS_ZERO SATURATES SIGMOID
erfc logistic               ENTRYWISE NON_NEGATIVE SATURATES SIGMOID
asinh tan                   ENTRYWISE KEEPS_ZERO
sin                         ENTRYWISE KEEPS_ZERO WAVE
cos                         ENTRYWISE WAVE
abs                         ENTRYWISE KEEPS_ZERO NON_NEGATIVE BENDS
max min                     ENTRYWISE KEEPS_ZERO KEEPS_SIGN BENDS SATURATES
clamp                       ENTRYWISE BENDS SATURATES
ge gt le lt                 ENTRYWISE COMPARES JUMPS
le_to lt_to                 COMPARES JUMPS
ceil floor round            ENTRYWISE ROUNDS JUMPS
rem sign                    ENTRYWISE JUMPS

and eq is_finite ne not or xor nextafter bitcast_convert_type       ENTRYWISE
shift_left shift_right_arithmetic shift_right_logical               ENTRYWISE
atan2 acospi asinpi atan2pi atanpi cospi sinpi tanpi                ENTRYWISE
exp2m1 log2p1 fma fmuladd one_minus_square polynomial               ENTRYWISE
bessel_i0e bessel_i1e digamma erf_inv igamma igammac lgamma         ENTRYWISE
polygamma regularized_incomplete_beta zeta                          ENTRYWISE

concatenate copy pad reshape rev        MOVES LINEAR KEEPS_SIGN
split stack tile transpose unstack      MOVES LINEAR KEEPS_SIGN
broadcast_in_dim slice squeeze          MOVES LINEAR SIGN_OF_FIRST
dynamic_slice gather                    INDEXES LINEAR SIGN_OF_FIRST
dynamic_update_slice                    INDEXES LINEAR
optimization_barrier                    LINEAR
scatter scatter-add                     SCATTERS LINEAR
scatter-max scatter-min scatter-mul scatter-sub     SCATTERS
reduce_sum                              REDUCES LINEAR KEEPS_ZERO KEEPS_SIGN SUMS
reduce_max reduce_min                   REDUCES KEEPS_SIGN BENDS
reduce_and reduce_or reduce_prod reduce_xor         REDUCES
cumsum                                  ACCUMULATES LINEAR SUMS
dot_general                             SUMS
cumlogsumexp cummax cummin cumprod      ACCUMULATES
"""
_TRAITS = {
    name: functools.reduce(operator.or_, (Trait[x] for x in words if x.isupper()))
    for words in map(str.split, _TABLE.splitlines())
    for name in words
    if name.islower()
}


def has(eqn: JaxprEqn, traits: Trait) -> bool:
    """Whether an equation's primitive has any of these traits."""
    return bool(_TRAITS.get(name_of(eqn), Trait.NONE) & traits)
