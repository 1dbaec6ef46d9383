"""The words of a reaction file: numbers, names, and sums of species."""

import math
import re
import unicodedata
from fractions import Fraction

MAX_TERMS = 100
"""The most terms on one side of a reaction."""

DASHES = "-‐‑‒–—−"
_PLAIN_DASHES = str.maketrans(dict.fromkeys(DASHES, "-"))
_NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[eEdD]([+-]?[0-9]+))?")
_CONSTANT = re.compile(r"[^\W\d][\w.'′-]*")
_COEFFICIENT = re.compile(
    r"(?P<count>[0-9]+/[0-9]+|[0-9]*\.[0-9]+|[0-9]+)(?P<gap> ?[*×] ?| ?)(?P<name>.*)"
)
_LOCANTS = re.compile(r"[0-9]+(?:,[0-9]+)*-[^\W\d_]")  # as in 1,3-butadiene
_PHASE = re.compile(r"\((?:aq|s|l|g)\)")
_NOTHING = ("", "0", "∅", "Ø")
_QUOTE_IT = "If it is one name, put it in double quotes."


class Unreadable(ValueError):
    """A fault in one line. The parser adds which line it is."""


def number(text: str) -> float:
    """Read a non-negative number, with an exponent in E or in Fortran's D."""
    match = _NUMBER.fullmatch(text.translate(_PLAIN_DASHES))
    if not match:
        hint = (
            "Write decimals with a point, and no thousands separator."
            if re.search("[0-9],[0-9]", text)
            else "Write one such as 0.04 or 1.2e-3, with no unit and no arithmetic."
        )
        raise Unreadable(f"{text!r} is not a number. {hint}")
    value = float(f"{match[1]}e{match[2] or 0}")
    if value < 0:
        raise Unreadable(
            f"{text} is negative, which no amount or rate constant can be. To run a "
            "reaction backwards, swap its sides."
        )
    if math.isinf(value) or (value == 0 and match[1].strip("+-.0")):
        raise Unreadable(f"{text} is outside the range of float64. Change the units.")
    return abs(value)


def rate_constant(text: str) -> float | str:
    """Read a rate constant: a number, or the name of one."""
    if _CONSTANT.fullmatch(text) and text.lower() not in ("nan", "inf", "infinity"):
        return text
    return number(text)


def name(text: str) -> str:
    """Read the name of a species, bare or in double quotes."""
    if quoted := re.fullmatch(r'"([^"]*[^" ][^"]*)"', text):
        return quoted[1].strip()
    if " " in text:
        raise Unreadable(f"{text!r} has a space in it. Is a `+` missing? {_QUOTE_IT}")
    first = text[:1]
    starts_well = first.isalpha() or first in tuple("([=@") or _LOCANTS.match(text)
    if not starts_well or not any(map(str.isalnum, text)):
        raise Unreadable(
            f"{text!r} is not a name, which starts with a letter. {_QUOTE_IT}"
        )
    locants = _LOCANTS.match(text)
    if stray := re.search(r'[",;<>“”\ufffd]', text[locants.end() if locants else 0 :]):
        raise Unreadable(f"{text!r} has a stray {stray[0]!r} in it. {_QUOTE_IT}")
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        raise Unreadable(f"{text!r} has an unmatched bracket. {_QUOTE_IT}")
    return text


def appearance(text: str) -> str:
    """A key that is the same for names which a reader would take to be the same."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_DASHES)


def masked(text: str) -> str:
    """Blank out quoted names, so that punctuation can be found by position."""
    return re.sub(r'"[^"]*"', lambda quoted: "x" * len(quoted[0]), text)


def side(text: str) -> dict[str, Fraction]:
    """Read one side of a reaction, such as `2 H+ + CO3--`, as counts by name."""
    counts: dict[str, Fraction] = {}
    if text in _NOTHING:
        return counts
    terms = _split_at_plus(text)
    if len(terms) > MAX_TERMS:
        raise Unreadable(f"one side has more terms than the limit of {MAX_TERMS}.")
    for term in terms:
        species, count = _term(term.strip())
        counts[species] = counts.get(species, Fraction(0)) + count
    return counts


def _split_at_plus(text: str) -> list[str]:
    """Split at each `+` that joins two terms, and at none that is a charge."""
    terms, start, depth = [], 0, 0
    mask = masked(text)
    for i, character in enumerate(mask):
        depth += (character in "([") - (character in ")]")
        if character != "+" or depth:
            continue
        rest = mask[i + 1 :]
        if i > start and mask[i - 1] != " ":
            if not rest or rest.startswith(("+", " +")) or _PHASE.match(rest):
                continue
            if rest[0] == " ":
                raise Unreadable(
                    f"the `+` of {text[start : i + 1].strip()!r} could be a charge or "
                    "a plus. Write `A + B` for a sum, or `A+ + B` for an ion."
                )
        terms.append(text[start:i])
        start = i + 1
    return [*terms, text[start:]]


def _term(text: str) -> tuple[str, Fraction]:
    if not text:
        raise Unreadable("a `+` has no species on one side. Add one, or remove it.")
    match = _COEFFICIENT.fullmatch(text)
    if not match or _LOCANTS.match(text):
        return name(text), Fraction(1)
    count, species = match["count"], match["name"]
    if not species:
        raise Unreadable(
            f"the number {count} has no species after it. Write a charge as in `Ca2+`."
        )
    if re.match(",[0-9]", species):
        raise Unreadable(f"{text!r} has a comma. Write decimals with a point.")
    # `2B` is two of B, but nobody writes `1O2` for one O2, or `14C` for fourteen C.
    if not match["gap"] and count.isdigit() and (count == "1" or len(count) > 1):
        raise Unreadable(
            f"{text!r} could be a count or a name, such as an isotope's. Write "
            f'`{count} {species}` for the count, or `"{text}"` for the name.'
        )
    if len(count) > 24 or not all(part.strip("0.") for part in count.split("/")):
        raise Unreadable(
            f"the coefficient {count} must be above zero, and at most 24 digits long."
        )
    return name(species), Fraction(count)
