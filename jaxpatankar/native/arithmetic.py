"""JAX's primitives on single numbers, with the cases that XLA defines and LLVM not."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax import lax

from . import special, transcendental
from .conversions import convert, reinterpret
from .transcendental import absolute
from .values import BOOL, Operand, Value


def maximum(x: Value, y: Operand) -> Value:
    """The greater, or NaN if either is. 0 is greater than -0."""
    a, b = x.code.aligned(x, y)
    if a.dtype.kind == "f":
        return x.code.call("llvm.maximum", a.dtype, a, b)
    return x.code.select(a > b, a, b)


def minimum(x: Value, y: Operand) -> Value:
    """The lesser, or NaN if either is. -0 is less than 0."""
    a, b = x.code.aligned(x, y)
    if a.dtype.kind == "f":
        return x.code.call("llvm.minimum", a.dtype, a, b)
    return x.code.select(a < b, a, b)


def add(x: Value, y: Value) -> Value:
    """The sum. That of flags is their union."""
    return x | y if x.dtype == BOOL else x + y


def _divided(name: str, x: Value, y: Value) -> Value:
    code = x.code
    if x.dtype.kind == "f":
        return code.binary(name, x, y)
    traps = y.equals(0)
    if x.dtype.kind == "i":
        traps |= x.equals(int(np.iinfo(x.dtype).min)) & y.equals(-1)
    result = code.binary(name, x, code.select(traps, 1, y))
    return code.select(y.equals(0), -1 if name == "div" else x, result)


def _shifted(name: str, x: Value, count: Value) -> Value:
    code, bits = x.code, 8 * x.dtype.itemsize
    within = (count >= 0) & (count < bits)
    result = code.binary(name, x, code.select(within, count, bits - 1))
    return result if name == "ashr" else code.select(within, result, 0)


def _sign(x: Value) -> Value:
    select = x.code.select
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _integer_pow(x: Value, *, y: int) -> Value:
    if y < 0:
        return 1 / _integer_pow(x, y=-y)
    if y < 2:
        return x if y else x.code.constant(1, x.dtype)
    rest = _integer_pow(x * x, y=y // 2)
    return x * rest if y % 2 else rest


def _select_n(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.code.select(which, cases[-1], cases[0])
    result = cases[0]
    for k, case in enumerate(cases[1:], start=1):
        result = which.code.select(which >= k, case, result)
    return result


def _in_total_order(relation: str, x: Value, y: Value) -> Value:
    """Compare as a sort does: -NaN < -∞ < -0 < 0 < ∞ < NaN."""

    def rank(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        bits = reinterpret(x, np.dtype(f"i{x.dtype.itemsize}"))
        return x.code.select(bits < 0, bits ^ int(np.iinfo(bits.dtype).max), bits)

    return x.code.compare(relation, rank(x), rank(y))


def _intrinsic(name: str, x: Value) -> Value:
    return x.code.call(f"llvm.{name}", x.dtype, x)


def _round(x: Value, *, rounding_method: lax.RoundingMethod) -> Value:
    away = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    return _intrinsic("round" if away else "rint", x)


def _mul(x: Value, y: Value, *, out_dtype: np.dtype | None = None) -> Value:
    x, y = (convert(factor, out_dtype or x.dtype) for factor in (x, y))
    return x & y if x.dtype == BOOL else x * y


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    "abs": lambda x: absolute(x) if x.dtype.kind == "f" else maximum(x, -x),
    "add": add,
    "add_any": add,
    "and": operator.and_,
    "bitcast_convert_type": lambda x, *, new_dtype: reinterpret(x, new_dtype),
    "ceil": functools.partial(_intrinsic, "ceil"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "convert_element_type": lambda x, *, new_dtype: convert(x, new_dtype),
    "div": functools.partial(_divided, "div"),
    "eq": Value.equals,
    "eq_to": functools.partial(_in_total_order, "eq"),
    "exp": transcendental.exp,
    "expm1": transcendental.expm1,
    "floor": functools.partial(_intrinsic, "floor"),
    "fma": lambda x, y, z: x.code.call("llvm.fma", x.dtype, x, y, z),
    "fmuladd": lambda x, y, z: x * y + z,
    "ge": operator.ge,
    "gt": operator.gt,
    "integer_pow": _integer_pow,
    "is_finite": lambda x: absolute(x) < math.inf,
    "le": operator.le,
    "le_to": functools.partial(_in_total_order, "le"),
    "log": transcendental.log,
    "log1p": transcendental.log1p,
    "logistic": transcendental.logistic,
    "lt": operator.lt,
    "lt_to": functools.partial(_in_total_order, "lt"),
    "max": maximum,
    "min": minimum,
    "mul": _mul,
    "ne": Value.differs,
    "neg": Value.__neg__,
    "not": Value.__invert__,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "or": operator.or_,
    "rem": functools.partial(_divided, "rem"),
    "round": _round,
    "rsqrt": lambda x: 1 / _intrinsic("sqrt", x),
    "select_n": _select_n,
    "shift_left": functools.partial(_shifted, "shl"),
    "shift_right_arithmetic": functools.partial(_shifted, "ashr"),
    "shift_right_logical": functools.partial(_shifted, "lshr"),
    "sign": _sign,
    "sqrt": functools.partial(_intrinsic, "sqrt"),
    "square": lambda x: x * x,
    "sub": operator.sub,
    "tanh": transcendental.tanh,
    "xor": operator.xor,
    **special.RULES,
}
