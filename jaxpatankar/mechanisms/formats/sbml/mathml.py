"""From libSBML's tree of a formula to a `Formula`, with its functions written out."""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import libsbml

from ...formulas.formula import (
    TIME,
    Formula,
    call,
    negated,
    product,
    quotient,
    require_shallow,
    total,
)
from ...formulas.functions import FUNCTIONS, called, logarithm, taking

MAX_OPERATIONS = 500_000
"""The most in a model, once its functions are written out."""


def _root(degree: Formula, x: Formula) -> Formula:
    found = call("power", x, quotient(1.0, degree))
    return found if degree == 2 else call("snap", found)


_NUMBERS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
}
_CHAINS = {libsbml.AST_PLUS: lambda *x: total(x), libsbml.AST_TIMES: product}
_MARKS = {
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_MINUS: "minus",
}
_FUNCTIONS = FUNCTIONS | {
    "divide": taking(2, quotient),
    "power": FUNCTIONS["pow"],
    "minus": taking(2, lambda a, b: total([a, negated(b)])),
    "root": taking(2, _root),
    "log": taking(2, logarithm),
}

Scope = Mapping[str, Formula]
WithMath: TypeAlias = (
    libsbml.Rule
    | libsbml.InitialAssignment
    | libsbml.EventAssignment
    | libsbml.Trigger
    | libsbml.KineticLaw
    | libsbml.StoichiometryMath
)


class MathReader:
    """Reads the formulas of one model.

    `symbol` gives the name that an identifier stands for, and `slope` that of its
    rate of change.
    """

    def __init__(
        self,
        model: libsbml.Model,
        symbol: Callable[[str], str],
        slope: Callable[[str], str],
    ) -> None:
        self._model, self._symbol, self._slope = model, symbol, slope
        self._operations = 0
        self._calls: dict[tuple[Formula, ...], Formula] = {}

    def __call__(self, element: WithMath, local: Scope | None = None) -> Formula:
        """The formula of an element, in which the `local` names come first."""
        try:
            return self._formula(element.getMath(), local or {}, 0)
        except ValueError as fault:
            raise ValueError(f"line {element.getLine()}: {fault}") from None

    def _formula(self, node: libsbml.ASTNode, scope: Scope, depth: int) -> Formula:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise ValueError(
                f"the formulas are over the limit of {MAX_OPERATIONS:,} operations, "
                "with their functions written out. Simplify them."
            )
        require_shallow(depth)
        kind, name = node.getType(), node.getName()
        if kind == libsbml.AST_REAL_E:  # libSBML's own value of 3e-1 is not 0.3.
            digits, _, power = f"{node.getMantissa()!r}e0".partition("e")
            return float(
                f"{digits}e{int(power.partition('e')[0]) + node.getExponent()}"
            )
        if node.isNumber():
            return float(node.getValue())
        if kind == libsbml.AST_NAME:
            return scope[name] if name in scope else self._symbol(name)
        if kind == libsbml.AST_NAME_TIME:
            return TIME
        if kind in _NUMBERS:
            return _NUMBERS[kind]
        operands = [self._formula(x, scope, depth + 1) for x in _operands(node)]
        match kind, operands:
            case libsbml.AST_FUNCTION, _:
                if (key := (name, *operands)) not in self._calls:
                    self._calls[key] = self._call(name, operands, depth)
                return self._calls[key]
            case libsbml.AST_PLUS | libsbml.AST_TIMES, _:
                return _CHAINS[kind](*operands)
            case libsbml.AST_MINUS, [only]:
                return negated(only)
            case libsbml.AST_FUNCTION_RATE_OF, [target]:
                return self._slope(target) if isinstance(target, str) else 0.0
            case libsbml.AST_FUNCTION_DELAY, [value, delay]:
                if delay != 0:
                    raise ValueError(
                        "the `delay` function is not supported. Use a solver for "
                        "delay equations, or a chain of species in its place."
                    )
                return value
        return called(_FUNCTIONS, _MARKS.get(kind) or name, *operands)

    def _call(self, name: str, operands: list[Formula], depth: int) -> Formula:
        function = self._model.getFunctionDefinition(name)
        if function is None or (body := function.getBody()) is None:
            raise ValueError(f"the function {name!r} has no definition. Add one.")
        count = function.getNumArguments()
        names = [function.getArgument(k).getName() for k in range(count)]

        def build(*operands: Formula) -> Formula:
            return self._formula(body, dict(zip(names, operands)), depth + 1)

        return called({name: taking(count, build)}, name, *operands)


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children, with those of a sum in a sum, or a product in a product."""
    kind, found, pending = node.getType(), [], [node]
    while pending:
        x = pending.pop()
        if x is node or (kind in _CHAINS and x.getType() == kind):
            pending += [x.getChild(k) for k in reversed(range(x.getNumChildren()))]
        else:
            found.append(x)
    return found
