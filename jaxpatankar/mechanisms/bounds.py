"""Bounds on the value of a formula, by interval arithmetic."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .formula import TIME, Formula, apply_to_numbers


class Bounds(NamedTuple):
    """The least and the greatest value."""

    low: float
    high: float


ANY, NON_NEGATIVE = Bounds(-math.inf, math.inf), Bounds(0, math.inf)
ZERO, _TRUE, _EITHER = Bounds(0, 0), Bounds(1, 1), Bounds(0, 1)
_RISING = {"exp", "log", "floor", "ceil", "sinh", "tanh", "arctan", "arcsinh"}
_RISING |= {"add", "minimum", "maximum"}
_RANGES = {"sin": Bounds(-1, 1), "cos": Bounds(-1, 1), "cosh": Bounds(1, math.inf)}
_RANGES |= dict.fromkeys(("equal", "logical_and", "logical_or", "logical_not"), _EITHER)


def bounding(
    definitions: Mapping[str, Formula], given: Callable[[str], Bounds]
) -> Callable[[Formula], Bounds]:
    """A function for the bounds of formulas. Other names have the `given` ones."""

    @functools.cache
    def bounds(x: Formula) -> Bounds:
        if isinstance(x, str):
            return bounds(definitions[x]) if x in definitions else given(x)
        if isinstance(x, float | int):
            # A `piecewise` with no last value has NaN there, which is never meant.
            return ZERO if math.isnan(x) else Bounds(x, x)
        if x is TIME:
            return NON_NEGATIVE
        low, high = _applied(x.operator, [bounds(operand) for operand in x.operands])
        return Bounds(low, high) if low <= high else ANY

    return bounds


def _applied(operator: str, operands: list[Bounds]) -> Bounds:
    first, last = operands[0], operands[-1]
    if operator in ("less", "less_equal"):
        # One that is decided only at its edge is a jump, and not a rate that fades.
        return (
            _TRUE
            if first.high < last.low
            else ZERO
            if first.low > last.high
            else _EITHER
        )
    if operator == "piecewise":
        return _piecewise(operands)
    if operator == "multiply":
        return functools.reduce(_product, operands)
    if operator == "divide":
        return _product(first, _reciprocal(last))
    if operator in _RISING or all(low == high for low, high in operands):
        return Bounds(*(apply_to_numbers(operator, *ends) for ends in zip(*operands)))
    if operator == "negative":
        return Bounds(-first.high, -first.low)
    if operator == "abs":
        return _size(first)
    if operator == "power":
        return _power(first, last)
    if operator == "fmod" and first.low >= 0:
        return Bounds(0, _size(last).high)
    return _RANGES.get(operator, ANY)


def _hull(values: list[float]) -> Bounds:
    return Bounds(min(values), max(values))


def _product(a: Bounds, b: Bounds) -> Bounds:
    return _hull([x * y if x and y else 0 for x in a for y in b])


def _reciprocal(x: Bounds) -> Bounds:
    if x.low < 0 <= x.high:
        return ANY
    return _hull([1 / end if end else math.inf for end in x])


def _size(x: Bounds) -> Bounds:
    return Bounds(max(x.low, -x.high, 0), max(-x.low, x.high))


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    if base.low < 0:
        if exponent.low != exponent.high or exponent.low % 2 == 1:
            return ANY
        # An even power drops the sign, and a root has no value below zero.
        base = _size(base)
    return _hull([apply_to_numbers("power", x, n) for x in base for n in exponent])


def _piecewise(operands: list[Bounds]) -> Bounds:
    ends = []
    for value, condition in zip(operands[::2], [*operands[1::2], _TRUE]):
        ends += value if condition != ZERO else ()
        if condition.low > 0:
            break
    return _hull(ends)
