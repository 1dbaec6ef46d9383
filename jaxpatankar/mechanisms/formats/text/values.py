"""The lines that set a value, and the many spellings of an initial amount."""

import re
from collections.abc import Container

from ... import terms
from ...formulas.formula import Formula
from ...terms import Unreadable
from . import quantities

_AT_ZERO = re.compile(r"(?:\( ?(?:t ?= ?)?0(?:\.0*)? ?\)|\(t_?[0₀]\)|\[0\])$")
_NOUGHT = re.compile(r"(?:_?₀|_0|_\{0\}|_init(?:ial)?|(?<![0-9])0|(?<=\])_?[oₒ])$")
_DEFINITION = re.compile(r'((?:"[^"]*"|\(t ?= ?0\)|[^=<>"])+?) ?:?=(?!=)(.+)')


def assignments(content: str) -> list[tuple[str, Formula]]:
    """Read `k = 0.5` or `k = 2*b`, or several such with `;` or `, ` between them."""
    try:
        return list(_numbers(content))
    except Unreadable:
        parts = quantities.separated(content)
        found = [_DEFINITION.fullmatch(part.strip()) for part in parts]
        if not all(x and not re.search("[/:]|'$", terms.masked(x[1])) for x in found):
            raise
        return [(x[1], quantities.value(x[2].strip())) for x in found if x]


def _numbers(content: str) -> list[tuple[str, float]]:
    mask = terms.masked(content)
    at = mask.rfind("=")
    if at <= 0 or re.search(r":(?![^ :=])|(?<![^ ]):", mask) or ":" in mask[at:]:
        raise Unreadable(
            "it has no arrow, and is no value. Write a reaction as `A -> B : k`, a "
            "constant as `k = 0.5`, an amount as `A(0) = 1`, or a comment after `#`. "
            "To read a file, use `Reactions.from_file`."
        )
    last = mask[:at].rstrip().rpartition(" ")
    several = re.search("= ?[0-9.]", mask[:at]) and re.search(
        "[,;]", last[0][-1:] + last[2]
    )
    ends = re.finditer(r";|,(?![0-9])", mask) if several else ()
    found, start = [], 0
    for end in [*(mark.start() for mark in ends), len(mask)]:
        at = mask.rfind("=", start, end)
        if at < 0 or not content[start:at].strip():
            raise Unreadable("it sets several values. Give each a line of its own.")
        value = terms.number(content[at + 1 : end].strip())
        found.append((content[start:at].strip(), value))
        start = end + 1
    return found


def species_set_by(
    target: str, reacting: Container[str], literal: bool
) -> tuple[str, bool]:
    """The name in `A`, `[A]`, `A(0)` or `[A]0`, and whether it may be a new species.

    If `literal`, the brackets of `[A](0)` are part of the name.
    """
    if target in reacting:
        if target.endswith("(0)") and target[:-3] in reacting:
            raise Unreadable(
                f"it could set {target!r} or {target[:-3]!r}. Put the name in "
                "double quotes."
            )
        return target, False
    if _inside(target) in reacting:
        return _inside(target), False
    if literal and target.endswith("(0)"):
        return terms.name(target[:-3].strip()), True
    at_zero = _AT_ZERO.search(target)
    mark = at_zero or _NOUGHT.search(target)
    stem = target[: mark.start()].strip() if mark else target
    bracketed = _inside(stem) != stem
    # `N0` may be a slip for `NO`.
    slip = target == stem + "0" and stem + "O" in reacting and not bracketed
    if not slip:
        for name in (stem, _inside(stem), _inside(stem).strip('"')):
            if name in reacting and (name == stem or bracketed):
                return name, False
    if at_zero or (mark and bracketed):
        return terms.name(stem), True
    return terms.name(target), False


def _inside(text: str) -> str:
    return text[1:-1] if text[:1] + text[-1:] == "[]" else text
