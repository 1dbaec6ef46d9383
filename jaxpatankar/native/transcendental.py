"""The exponential, the logarithm and their kin, as vector code for any CPU.

A C library takes one number at a time, and only glibc has vector forms. These are the
classical reductions (Cody and Waite, 1980) with Taylor polynomials, and are right to a
few units in the last place. As in XLA, a subnormal number counts as zero.
"""

import math
from collections.abc import Sequence

import numpy as np

from .conversions import convert, reinterpret
from .values import FLOAT32, FLOAT64, INT32, INT64, Value

_BITS = {FLOAT32: INT32, FLOAT64: INT64}
# The first terms left out are below a tenth of a unit in the last place.
_EXP_DEGREE = {FLOAT32: 7, FLOAT64: 13}
_LOG_TERMS = {FLOAT32: 4, FLOAT64: 10}
# log 2 in two parts, of which the first times any exponent is exact.
_LOG_2 = {
    FLOAT32: (0.693359375, -2.1219444005469058e-4),
    FLOAT64: (0.6931471803691238, 1.9082149292705877e-10),
}


def absolute(x: Value) -> Value:
    """|x|."""
    return x.code.call("llvm.fabs", x.dtype, x)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Estrin's scheme, whose chain of dependent operations is short."""
    terms = [x.code.constant(c, x.dtype) for c in coefficients]
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2])]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _reduced(x: Value) -> tuple[Value, Value, Value]:
    """q and two powers of two, with exp(x) = (1 + q) times both. Neither overflows."""
    code, info = x.code, np.finfo(x.dtype)
    limit = 1.1 * math.log(info.max)
    x = code.select(x < -limit, -limit, x)
    x = code.select(x > limit, limit, x)
    # Adding this rounds to a whole number, and leaves it in the last bits.
    shift = 1.5 * 2.0**info.nmant
    shifted = x * (1 / math.log(2)) + shift
    n = shifted - shift
    high, low = _LOG_2[x.dtype]
    r = x - n * high - n * low
    factors = [1 / math.factorial(k) for k in range(2, _EXP_DEGREE[x.dtype] + 1)]
    q = r + r * r * _polynomial(r, factors)

    exponents = reinterpret(shifted, _BITS[x.dtype]) + 2 * (info.maxexp - 1)
    half = code.binary("lshr", exponents, 1)
    first, second = (
        reinterpret(code.binary("shl", exponent, info.nmant), x.dtype)
        for exponent in (half, exponents - half)
    )
    return q, first, second


def exp(x: Value) -> Value:
    """e to the x."""
    return x.code.applied(_exp, x)


def _exp(x: Value) -> Value:
    q, first, second = _reduced(x)
    return (q * first + first) * second


def expm1(x: Value) -> Value:
    """exp(x) - 1, without cancellation."""
    q, first, second = _reduced(x)
    scale = first * second
    near = x.code.select(x.equals(0), x, q * scale + (scale - 1))
    # Up there the 1 is lost to rounding, and `scale` alone could overflow.
    return x.code.select(x > 50, exp(x), near)


def log(x: Value) -> Value:
    """The natural logarithm."""
    return x.code.applied(_log, x)


def _log(x: Value) -> Value:
    code, info, integer = x.code, np.finfo(x.dtype), _BITS[x.dtype]
    one, root = np.array([1, math.sqrt(0.5)], x.dtype).view(integer).tolist()
    # x = 2^n (1 + f), with 1 + f between √½ and √2.
    bits = reinterpret(x, integer) + (one - root)
    exponent = convert(code.binary("lshr", bits, info.nmant), INT32)
    n = convert(exponent - (info.maxexp - 1), x.dtype)
    f = reinterpret((bits & (2**info.nmant - 1)) + root, x.dtype) - 1
    # log(1 + f) = 2 artanh(s) = f - s (f - tail).
    s = f / (2 + f)
    factors = [2 / (2 * k + 3) for k in range(_LOG_TERMS[x.dtype])]
    tail = s * s * _polynomial(s * s, factors)
    high, low = _LOG_2[x.dtype]
    result = n * high + (f - (s * (f - tail) - n * low))
    result = code.select(x < math.inf, result, x)
    result = code.select(x < float(info.tiny), -math.inf, result)
    return code.select(x < 0, math.nan, result)


def log1p(x: Value) -> Value:
    """log(1 + x), with what rounding took from the sum put back."""
    whole = 1 + x
    usual = (whole > 0) & (whole < math.inf)
    lost = x.code.select(usual, (x - (whole - 1)) / whole, 0)
    return x.code.select(whole.equals(1), x, log(whole) + lost)


def tanh(x: Value) -> Value:
    """The hyperbolic tangent."""
    decay = expm1(-2 * absolute(x))
    return x.code.call("llvm.copysign", x.dtype, decay / (2 + decay), x)


def logistic(x: Value) -> Value:
    """1 / (1 + exp(-x))."""
    return 1 / (1 + exp(-x))
