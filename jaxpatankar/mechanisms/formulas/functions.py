"""The functions that a formula may call, in terms of its few operators."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..spelling import did_you_mean
from .formula import Formula, call, negated, product, quotient, total


class Function(NamedTuple):
    """What makes the formula of a call, and the numbers of operands that it takes."""

    build: Callable[..., Formula]
    counts: range


def taking(count: int, build: Callable[..., Formula]) -> Function:
    """A function of so many operands."""
    return Function(build, range(count, count + 1))


def called(table: Mapping[str, Function], name: str, *operands: Formula) -> Formula:
    """The formula of a call.

    Raises:
        ValueError: If there is no such function, or it takes other operands.
    """
    if name not in table:
        near = did_you_mean(name, table)
        raise ValueError(
            f"{name!r} is no function that is known here."
            + (near or " Write out its formula, or a `*` if it is a factor.")
        )
    build, counts = table[name]
    if len(operands) not in counts:
        number = counts.start if len(counts) == 1 else f"at least {counts.start}"
        raise ValueError(
            f"{name!r} takes {number} arguments, but has {len(operands)}. Correct it."
        )
    return build(*operands)


def _operator(name: str) -> Callable[..., Formula]:
    return functools.partial(call, name)


def _any_number(build: Callable[..., Formula], fewest: int = 0) -> Function:
    return Function(build, range(fewest, 2**31))


def _all(*conditions: Formula) -> Formula:
    if len(conditions) == 1:
        return call("logical_not", call("logical_not", *conditions))
    return call("logical_and", *conditions) if conditions else 1.0


def _any(*conditions: Formula) -> Formula:
    if len(conditions) < 2:
        return _all(*conditions or [0.0])
    return call("logical_or", *conditions)


def _odd(*conditions: Formula) -> Formula:
    def either(a: Formula, b: Formula) -> Formula:
        no_a, no_b = call("logical_not", a), call("logical_not", b)
        return _any(_all(a, no_b), _all(no_a, b))

    return (
        functools.reduce(either, conditions)
        if len(conditions) > 1
        else _any(*conditions)
    )


def _relation(operator: str, swapped: bool = False) -> Function:
    def build(*operands: Formula) -> Formula:
        ordered = operands[::-1] if swapped else operands
        pairs = [call(operator, *pair) for pair in itertools.pairwise(ordered)]
        return pairs[0] if len(pairs) == 1 else _all(*pairs)

    return _any_number(build)


def _piecewise(*operands: Formula) -> Formula:
    return call("piecewise", *operands, *[math.nan] * (1 - len(operands) % 2))


def logarithm(base: Formula, x: Formula) -> Formula:
    """That of `x`, which is whole at each power of the base."""
    return call("snap", quotient(call("log", x), call("log", base)))


def _trigonometric() -> dict[str, Function]:
    table = {}
    for ending in ("", "h"):
        for name, inverse in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
            own, arc = name + ending, f"arc{name}{ending}"
            table |= {own: taking(1, _operator(own)), arc: taking(1, _operator(arc))}
            table[f"a{own}"] = table[arc]
            table[inverse + ending] = taking(
                1, lambda x, f=own: quotient(1.0, call(f, x))
            )
            table[f"arc{inverse}{ending}"] = taking(
                1, lambda x, f=arc: call(f, quotient(1.0, x))
            )
    return table


def _modulo(a: Formula, b: Formula) -> Formula:
    return total([a, negated(product(b, call("floor", quotient(a, b))))])


def _whole_quotient(a: Formula, b: Formula) -> Formula:
    return quotient(total([a, negated(call("fmod", a, b))]), b)


FUNCTIONS: dict[str, Function] = {
    **{
        name: taking(1, _operator(name))
        for name in ("abs", "ceil", "exp", "floor", "log")
    },
    **_trigonometric(),
    "ln": taking(1, _operator("log")),
    "log2": taking(1, functools.partial(logarithm, 2.0)),
    "log10": taking(1, functools.partial(logarithm, 10.0)),
    "sqrt": taking(1, lambda x: call("power", x, 0.5)),
    "pow": taking(2, _operator("power")),
    "ceiling": taking(1, _operator("ceil")),
    "factorial": taking(1, _operator("factorial")),
    "min": _any_number(_operator("minimum"), 1),
    "max": _any_number(_operator("maximum"), 1),
    "mod": taking(2, _modulo),
    "rem": taking(2, _operator("fmod")),
    "quotient": taking(2, _whole_quotient),
    "piecewise": _any_number(_piecewise),
    "lt": _relation("less"),
    "leq": _relation("less_equal"),
    "gt": _relation("less", swapped=True),
    "geq": _relation("less_equal", swapped=True),
    "eq": _relation("equal"),
    "neq": taking(2, lambda a, b: call("logical_not", call("equal", a, b))),
    "and": _any_number(_all),
    "or": _any_number(_any),
    "xor": _any_number(_odd),
    "not": taking(1, _operator("logical_not")),
    "implies": taking(2, lambda a, b: _any(call("logical_not", a), b)),
}
