"""Formulas as plain data: a number, a name, or an operator with its operands.

Operators have NumPy's names, but for `piecewise`, `factorial` and `snap`. A truth value
is a number: 1 or 0, and true unless 0.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import scipy

MAX_DEPTH = 150
"""The most operators within each other, also through named formulas."""

CHAINED = ("add", "multiply", "minimum", "maximum", "logical_and", "logical_or")
"""These take any number of operands, but at least one."""

SNAPPED_UNITS = 4
"""`snap` takes a number to a whole one that is within so many rounding units."""


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """An operator and its operands, from `call`, which makes equal ones one object.

    Those of `piecewise` are value, condition, ..., and a last value.
    """

    operator: str
    operands: tuple["Formula", ...]
    depth: int

    @staticmethod
    def of_fields(operator: str, operands: tuple["Formula", ...], _: int) -> "Formula":
        """The one object with these fields."""
        return call(operator, *operands)

    def __reduce__(self) -> tuple[Callable[..., "Formula"], tuple["Formula", ...]]:
        return call, (self.operator, *self.operands)


Formula: TypeAlias = float | str | Call

_calls = weakref.WeakValueDictionary[tuple[Formula, ...], Call]()


def call(operator: str, *operands: Formula) -> Formula:
    """An operator on some operands.

    Raises:
        ValueError: If it is nested too deeply.
    """
    if len(operands) == 1 and operator in (*CHAINED[:4], "piecewise"):
        return operands[0]
    depth = 1 + max((x.depth for x in operands if isinstance(x, Call)), default=0)
    require_shallow(depth)
    return _calls.setdefault((operator, *operands), Call(operator, operands, depth))


def require_shallow(depth: int) -> None:
    """Refuse a formula that is nested so deeply."""
    if depth > MAX_DEPTH:
        raise ValueError(
            f"a formula is nested over the limit of {MAX_DEPTH} levels, counting the "
            "formulas that it names. Simplify it."
        )


TIME = call("time")


def total(terms: Iterable[Formula]) -> Formula:
    """The sum of any number of terms."""
    return call("add", *(list(terms) or [0.0]))


def product(*factors: Formula) -> Formula:
    """The product of any number of factors."""
    return call("multiply", *([x for x in factors if x != 1] or [1.0]))


def negated(x: Formula) -> Formula:
    """The formula with the other sign."""
    return -x if isinstance(x, float) else call("negative", x)


def quotient(a: Formula, b: Formula) -> Formula:
    """`a / b`."""
    return call("divide", a, b)


def parts(*formulas: Formula) -> Iterator[Formula]:
    """Everything within some formulas, without looking names up. No call repeats."""
    pending, seen = list(reversed(formulas)), set()
    while pending:
        if (x := pending.pop()) not in seen:
            seen.add(x)
            yield x
            pending += reversed(x.operands) if isinstance(x, Call) else ()


def names_in(*formulas: Formula) -> list[str]:
    """The names that some formulas use, in order."""
    return [x for x in parts(*formulas) if isinstance(x, str)]


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """A formula with some of its names replaced."""

    @functools.cache
    def visit(x: Formula) -> Formula:
        if isinstance(x, Call) and x.operands:
            return call(x.operator, *[visit(operand) for operand in x.operands])
        return values.get(x, x) if isinstance(x, str) else x

    return visit(formula)


def resolved(formula: Formula, definitions: Mapping[str, Formula]) -> Formula:
    """What a formula is if it is a name, or the name of a name, with a definition."""
    while isinstance(formula, str) and formula in definitions:
        formula = definitions[formula]
    return formula


def _snap(x: float) -> float:
    near = abs(np.round(x) - x) <= SNAPPED_UNITS * np.finfo(float).eps * abs(x)
    return np.round(x) if near else x


_OWN = {"snap": _snap, "factorial": lambda x: abs(scipy.special.gamma(x + 1))}


def apply_to_numbers(operator: str, *operands: float) -> float:
    """The value of an operator, other than `piecewise`. It may be infinite or NaN."""
    with np.errstate(all="ignore"):
        if operator in CHAINED:
            return float(getattr(np, operator).reduce(operands))
        return float((_OWN.get(operator) or getattr(np, operator))(*operands))
