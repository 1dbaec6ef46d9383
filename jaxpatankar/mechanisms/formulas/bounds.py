"""Bounds on the value of a formula, by interval arithmetic."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .formula import TIME, Call, Formula, apply_to_numbers, negated, resolved, total


class Bounds(NamedTuple):
    """The least and the greatest value."""

    low: float
    high: float


Assumptions = frozenset[Formula]
"""What is not negative where a piece of a `piecewise` counts."""

ANY, NON_NEGATIVE = Bounds(-math.inf, math.inf), Bounds(0, math.inf)
ZERO, _TRUE, _EITHER = Bounds(0, 0), Bounds(1, 1), Bounds(0, 1)
_RISING = {"exp", "log", "floor", "ceil", "sinh", "tanh", "arctan", "arcsinh"}
_RISING |= {"add", "minimum", "maximum", "snap"}
_RANGES = {"sin": Bounds(-1, 1), "cos": Bounds(-1, 1), "cosh": Bounds(1, math.inf)}
_RANGES["factorial"] = NON_NEGATIVE
_RANGES |= dict.fromkeys(("equal", "logical_and", "logical_or", "logical_not"), _EITHER)


def bounding(
    definitions: Mapping[str, Formula], given: Callable[[str], Bounds]
) -> Callable[[Formula], Bounds]:
    """A function for the bounds of formulas. Other names have the `given` ones."""

    @functools.cache
    def bounds(x: Formula, assumed: Assumptions = frozenset()) -> Bounds:
        low, high = of_parts(resolved(x, definitions), assumed)
        low = max(low, 0) if x in assumed else low
        return Bounds(low, high) if low <= high else ANY

    def of_parts(x: Formula, assumed: Assumptions) -> Bounds:
        if isinstance(x, str):
            return given(x)
        if isinstance(x, float | int):
            # A `piecewise` with no last value has NaN there, which is never meant.
            return ZERO if math.isnan(x) else Bounds(x, x)
        if x is TIME:
            return NON_NEGATIVE
        if x.operator == "piecewise":
            return of_pieces(x.operands)
        found = _applied(x.operator, [bounds(inner, assumed) for inner in x.operands])
        if x.operator != "divide":
            return found
        low, high = of_saturating(x.operands[0], x.operands[1], assumed)
        return Bounds(max(low, found.low), min(high, found.high))

    def of_pieces(operands: Sequence[Formula]) -> Bounds:
        ends, before = [], Assumptions()
        for value, condition in zip(operands[::2], [*operands[1::2], 1.0]):
            if (holds := bounds(condition)) != ZERO:
                ends += bounds(value, before | assumed_if(condition, True))
            if holds.low > 0:
                break
            before = assumed_if(condition, False)
        return _hull(ends)

    @functools.cache
    def assumed_if(condition: Formula, holds: bool) -> Assumptions:
        match resolved(condition, definitions):
            case Call("less" | "less_equal", sides):
                small, large = sides if holds else sides[::-1]
                terms = [large, negated(small)]
                return Assumptions(
                    [total(terms), total(terms[::-1]), *[large] * (not small)]
                )
            case Call("logical_not", (inner,)):
                return assumed_if(inner, not holds)
            case Call("logical_and", operands) if holds:
                return Assumptions().union(*(assumed_if(x, True) for x in operands))
        return Assumptions()

    def of_saturating(above: Formula, below: Formula, assumed: Assumptions) -> Bounds:
        """`v * x / (k + x)` is below v, which its two sides alone do not show."""
        factors, terms = (
            list(x.operands) if isinstance(x, Call) and x.operator == kind else [x]
            for x, kind in ((above, "multiply"), (resolved(below, definitions), "add"))
        )
        shared = next((x for x in factors if x in terms), None)
        if shared is None or any(bounds(x, assumed).low < 0 for x in terms):
            return ANY
        factors.remove(shared)
        return functools.reduce(
            _product, (bounds(x, assumed) for x in factors), _EITHER
        )

    return bounds


def _applied(operator: str, operands: list[Bounds]) -> Bounds:
    first, last = operands[0], operands[-1]
    if operator in ("less", "less_equal"):
        # One that is decided only at its edge is a jump, and not a rate that fades.
        if first.high < last.low:
            return _TRUE
        return ZERO if first.low > last.high else _EITHER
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
