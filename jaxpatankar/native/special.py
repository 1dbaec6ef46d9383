"""The functions of the C library, and rarer ones that are built on them."""

import functools
import math
from collections.abc import Callable

from .conversions import convert
from .transcendental import absolute, expm1, log, log1p
from .values import FLOAT32, Value

C_FUNCTIONS = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2
    lgamma log2 nextafter pow sin sinh tan""".split()  # noqa: SIM905

# B₂, B₄ and so on. From `_ASYMPTOTIC` on, the next term is below a rounding unit.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ASYMPTOTIC = 10


def _from_c(name: str, x: Value, *others: Value) -> Value:
    def call(*numbers: Value) -> Value:
        return x.code.call(name + "f" * (x.dtype == FLOAT32), x.dtype, *numbers)

    return x.code.each_lane(call, x, *(convert(y, x.dtype) for y in others))


def _horner(x: Value, *coefficients: Value, unroll: int | None = None) -> Value:
    """A polynomial, whose constant term is first."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _within_a_turn(x: Value) -> Value:
    """x less the nearest even number, which is exact."""
    return x - 2 * x.code.call("llvm.rint", x.dtype, x * 0.5)


def _sinpi(x: Value) -> Value:
    code, rest = x.code, _within_a_turn(x)
    size = absolute(rest)
    size = code.select(size > 0.5, 1 - size, size)
    sign = code.select(size.equals(0), x, rest)
    return code.call("llvm.copysign", x.dtype, _from_c("sin", math.pi * size), sign)


def _cospi(x: Value) -> Value:
    return _from_c("sin", math.pi * (0.5 - absolute(_within_a_turn(x))))


def _in_half_turns(name: str, *operands: Value) -> Value:
    return _from_c(name, *operands) / math.pi


def _exp2m1(x: Value) -> Value:
    near = absolute(x) < 1
    return x.code.select(near, expm1(x * math.log(2)), _from_c("exp2", x) - 1)


def _log2p1(x: Value) -> Value:
    near = absolute(x) < 0.5
    return x.code.select(near, log1p(x) / math.log(2), _from_c("log2", 1 + x))


def _digamma(x: Value) -> Value:
    """By reflection, ψ(z) = ψ(z + 1) - 1/z, and the asymptotic series."""
    code = x.code
    z = code.select(x < 0, 1 - x, x)
    far = z + _ASYMPTOTIC
    square = 1 / (far * far)
    terms = (code.constant(b / (2 * k), x.dtype) for k, b in enumerate(_BERNOULLI, 1))
    result = log(far) - (0.5 / far + square * _horner(square, *terms))
    for k in reversed(range(_ASYMPTOTIC)):
        result -= 1 / (z + k if k else z)  # A sum would lose -0.
    sine = _sinpi(x)
    result = code.select(x < 0, result - math.pi * _cospi(x) / sine, result)
    return code.select((x < 0) & sine.equals(0), math.nan, result)


RULES: dict[str, Callable[..., Value]] = {
    "cospi": _cospi,
    "digamma": _digamma,
    "exp2m1": _exp2m1,
    "log2p1": _log2p1,
    "polynomial": _horner,
    "sinpi": _sinpi,
    "tanpi": lambda x: _sinpi(x) / _cospi(x),
    **{name: functools.partial(_from_c, name) for name in C_FUNCTIONS},
    **{
        f"{name}pi": functools.partial(_in_half_turns, name)
        for name in ("acos", "asin", "atan", "atan2")
    },
}
