"""From the text of a formula to a `Formula`, by recursive descent."""

import math
import re
from collections.abc import Callable

from ..terms import DECIMAL
from .formula import Formula, call, negated, product, quotient, total
from .functions import FUNCTIONS, called

MAX_BRACKETS = 50
"""The most brackets within each other."""

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{DECIMAL}(?:[eEdD][+-]?[0-9]+)?)(?:_[ds]p)?"
    r'|(?P<name>[^\W\d]\w*|"[^"]+"|\[[^\]\s]+\])'
    r"|(?P<mark>\*\*|[<>=]=|&&|\|\||[-+*/^(),<>]))"
)
_PLAIN = str.maketrans("×·⋅∙−–", "****--")
_RELATIONS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq"}

Caller = Callable[..., Formula]
"""Makes the formula of a call from a function's name and its operands."""
Literal = Callable[[str, float], Formula]
"""Makes the formula of a number from its text and its value."""


def _standard(name: str, *operands: Formula) -> Formula:
    return called(FUNCTIONS, name, *operands)


def read_formula(
    text: str, caller: Caller = _standard, literal: Literal = lambda _, value: value
) -> Formula:
    """Read arithmetic with `^` or `**`, comparisons, `&&`, `||` and calls.

    Raises:
        ValueError: With the cause, if it is not a formula.
    """
    reader = _Reader(text, caller, literal)
    formula = reader.either()
    reader.expect("")
    return formula


def _tokens(text: str) -> list[tuple[str, str]]:
    found, at, plain = [], 0, text.translate(_PLAIN).rstrip()
    while at < len(plain):
        if not (match := _TOKEN.match(plain, at)) or not (kind := match.lastgroup):
            raise ValueError(
                f"the formula has a stray {plain[at:].lstrip()[0]!r}. If it is part of "
                "a name, put that in double quotes."
            )
        source = text if kind == "name" else plain
        found.append((kind, source[slice(*match.span(kind))]))
        at = match.end()
    return found


class _Reader:
    """One method for each level of precedence, from the loosest."""

    def __init__(self, text: str, caller: Caller, literal: Literal) -> None:
        self._tokens = [("mark", ""), *reversed(_tokens(text))]
        self._caller, self._literal, self._depth = caller, literal, 0

    def _take(self, *marks: str) -> str | None:
        kind, text = self._tokens[-1]
        return self._tokens.pop()[1] if kind == "mark" and text in marks else None

    def expect(self, mark: str) -> None:
        kind, text = self._tokens[-1]
        if self._take(mark) is not None:
            return
        if kind != "mark" or text == "(":
            raise ValueError(
                f"the formula has no operator before {text!r}. Write a product with "
                "`*`, and leave out any unit."
            )
        if text in ("", ")"):
            raise ValueError("the formula has an unmatched bracket. Add or remove one.")
        raise ValueError(f"the formula has a stray {text!r}. Remove it.")

    def _list(self, mark: str, item: Callable[[], Formula]) -> list[Formula]:
        items = [item()]
        while self._take(mark):
            items.append(item())
        return items

    def either(self) -> Formula:
        first, *rest = self._list("||", self._both)
        return _standard("or", first, *rest) if rest else first

    def _both(self) -> Formula:
        first, *rest = self._list("&&", self._relation)
        return _standard("and", first, *rest) if rest else first

    def _relation(self) -> Formula:
        left, holds = self._sum(), []
        while mark := self._take(*_RELATIONS):
            holds.append(_standard(_RELATIONS[mark], left, left := self._sum()))
        return _standard("and", *holds) if len(holds) > 1 else (holds or [left])[0]

    def _sum(self) -> Formula:
        terms = [self._product()]
        while mark := self._take("+", "-"):
            terms.append(self._product() if mark == "+" else negated(self._product()))
        return total(terms)

    def _product(self) -> Formula:
        factors = [self._power()]
        while mark := self._take("*", "/"):
            if mark == "*":
                factors.append(self._power())
            else:
                factors = [quotient(product(*factors), self._power())]
        return product(*factors)

    def _within(self, part: Callable[[], Formula]) -> Formula:
        self._depth += 1
        if self._depth > MAX_BRACKETS:
            raise ValueError(
                f"the formula is nested over the limit of {MAX_BRACKETS} brackets. "
                "Give a part of it a name."
            )
        found = part()
        self._depth -= 1
        return found

    def _sign(self) -> int:
        sign = 1
        while mark := self._take("+", "-"):
            sign = sign if mark == "+" else -sign
        return sign

    def _power(self) -> Formula:
        """A tower of signed powers, which is worked out from its top."""
        tower = [(self._sign(), self._atom())]
        while self._take("^", "**"):
            tower.append((self._sign(), self._atom()))
        above: list[Formula] = []
        for sign, base in reversed(tower):
            found = call("power", base, *above) if above else base
            above = [found if sign > 0 else negated(found)]
        return above[0]

    def _atom(self) -> Formula:
        if self._take("("):
            inner = self._within(self.either)
            self.expect(")")
            return inner
        kind, text = self._tokens[-1]
        if kind == "mark":
            place = f"before {text!r}" if text else "at its end"
            raise ValueError(f"the formula lacks a number or a name {place}. Add one.")
        self._tokens.pop()
        if kind == "number":
            if math.isinf(value := float(re.sub("[dD]", "e", text))):
                raise ValueError(f"{text} is too large for float64. Change the units.")
            return self._literal(text, value)
        if not self._take("("):
            return text.strip('"')
        operands = self._list(",", lambda: self._within(self.either))
        self.expect(")")
        return self._caller(text, *operands)
