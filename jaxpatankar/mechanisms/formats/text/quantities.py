"""What stands for a quantity in a reaction text: a number, a name or a formula."""

import re

from ...formulas.formula import Formula
from ...formulas.infix import read_formula
from ...terms import DASHES, VULGAR, NotANumber, Unreadable, masked, number

_CONSTANT = re.compile(
    rf"[^\W\d][\w.'′″’⁺⁻₊₋{DASHES}]*[+*]?|[kK]_?\+[0-9]+[a-z]?"
    r"|[^\W\d]\w*_\{[\w+-]+\}|[jJ]\(\w+\)"
)
# Pasting flattens `3×10⁷` to `3×107`, and `10⁻⁷` to `10-7`; and `2 /s` has a unit.
_MEANT_AS_A_NUMBER = re.compile(
    rf"(?i:[+{DASHES}]?(?:nan|inf|infinity))|.*[×·⋅∙] ?10[{DASHES}]?[0-9].*"
    rf"|10[{DASHES}][0-9]+|[0-9][\w.+{DASHES}]* /\w+"
)


def value(text: str) -> Formula:
    """Read a number, which may be negative, or else a formula."""
    negative = re.match(f"[{DASHES}]", text)
    try:
        return -number(text[1:]) if negative else number(text)
    except NotANumber as fault:
        if _MEANT_AS_A_NUMBER.fullmatch(text):
            raise
        try:
            return read_formula(text)
        except ValueError as error:
            # A number with a comma, a per cent or a unit has the better advice.
            plain = re.fullmatch(r"[^(]*%|[^\w(]*[0-9][^*(]*", text)
            raise (fault if plain else Unreadable(error)) from None


def non_negative(text: str) -> Formula:
    """Read a number that is not negative, or else a formula."""
    found = value(text)
    return number(text) if isinstance(found, float) and found < 0 else found


def rate_constant(text: str, literal: bool) -> Formula:
    """Read a number, a formula or a name, which `½` is only if `literal`."""
    if text.lower() in ("nan", "inf", "infinity") or (text in VULGAR and not literal):
        return number(text)
    return text if _CONSTANT.fullmatch(text) else non_negative(text)


def separated(text: str) -> list[str]:
    """The parts between the commas and semicolons that are in no bracket."""
    parts, depth, start = [], 0, 0
    for mark in re.finditer("[(),;]", masked(text)):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if mark[0] in ",;" and depth <= 0:
            parts.append(text[start : mark.start()])
            start = mark.end()
    return [*parts, text[start:]]
