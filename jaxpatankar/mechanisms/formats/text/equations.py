"""The parts of a reaction's line: its label, sides, arrow and rate constants."""

import re
from typing import NamedTuple

from ... import terms
from ...formulas.formula import Formula
from ...terms import DASHES, Unreadable
from . import quantities
from .sides import Term, side

_SHAFT = f"(?:[{DASHES}]{{1,2}}|={{1,2}})"
_LONG = f"(?:[{DASHES}]{{3,9}}|={{3,9}})"
ARROW = re.compile(
    f"(?P<both><{_SHAFT}>|(?<![^ ])<{_LONG}>|[⇌⇋⇄⇆↔⟷⇔])"
    f"|(?P<right>{_SHAFT}>|(?<![^ ]){_LONG}>|[→⟶⇒➔])"
    f"|(?<![^ ])<{_LONG}(?= )|<{_SHAFT}|[←⟵]"
)
RARE_ARROW = re.compile(
    "(?P<both>[⟺⥂⥄⥨⥩⥦⥧⇿⬌⭤⮂⮀🡘])|(?P<right>[⟹↦⟼⇀⇁⇾⇨⇢↣➙➛➜➝➞➟➡⭢⮕🠆🠒🡒🡢🡪￫])|[⟸⇐⇽⇦↤⬅⭠🡐🡨]"
)
"""These are arrows only in a line that has no other, since a name may hold them."""

_NUMBERED = r"(?:[Rr]|[Jv]|[Rr]xn|[Rr]eaction)?_?[0-9]+[a-z]?"
_ITEM = re.compile(
    rf"(?:{_NUMBERED}\)|<\w+>|\{{[\w.]+\}}|[Rr][0-9]+\.|[(\[][Rr][0-9]+[a-z]?[)\]]"
    r"|(?P<count>[0-9]+\.|[(\[][0-9]+[a-z]?[)\]])) (?![+:])"
)
FIRST_ITEM = re.compile(r"(?:1\.|[(\[]1a?[)\]]) ")
"""Only in a text that has such a line is `2. A` an item in a list, and not two A."""


class Equation(NamedTuple):
    """A reaction as it is written."""

    left: list[Term]
    right: list[Term]
    constants: list[Formula]
    """One for each direction, or else the whole rate."""
    values: list[tuple[str, Formula]]
    """The constants that the line also sets, as in `A -> B : k = 0.5`."""
    tight_label: str | None
    """A label with no space after its colon, which could be the start of a name."""
    leftwards: bool
    mass_action: bool


def equation(content: str, numbered: bool, literal: bool) -> Equation | None:
    """Read a line as a reaction, unless it has no arrow."""
    mask = _without_comparisons(terms.masked(content))
    if (law := _start_of_law(mask)) is not None:
        mask = mask[:law] + ":" + "x" * (len(mask) - law - 1)
    arrows = list(ARROW.finditer(mask))
    if not arrows and (":" in mask or "=" not in mask):
        arrows = list(RARE_ARROW.finditer(mask))
    if not arrows:
        return None
    if len(arrows) > 1:
        raise Unreadable("it has several arrows. Give each reaction its own line.")
    (arrow,), colon = arrows, mask.rfind(":")
    start, tight_label = _label(mask[: arrow.start()], numbered)
    if colon < arrow.end() or mask.endswith(":") or _stray_colon(mask, start, arrow):
        raise Unreadable(
            "a reaction ends in one colon and its rate constant, as in "
            "`A -> B : 0.04`, or in a semicolon and its whole rate."
        )
    left, right = content[start : arrow.start()], content[arrow.end() : colon]
    if re.fullmatch(f"[{DASHES}]{{2}}>", arrow[0]) and left[-1:].strip():
        raise Unreadable(
            "the first `-` of `-->` could be a charge. Put a space before the arrow."
        )
    # An emoji's selector may follow an arrow, and cannot be seen.
    sides = [side(text.lstrip("\ufe0f").strip(), literal) for text in (left, right)]
    if not any(sides):
        raise Unreadable("it names no species. Write one on either side.")
    directions = 2 if arrow.lastgroup == "both" else 1
    text = content[colon + 1 :].strip()
    rates = (
        ([quantities.value(text)], [])
        if law is not None
        else _rates(text, directions, literal)
    )
    leftwards = arrow.lastgroup is None
    return Equation(sides[0], sides[1], *rates, tight_label, leftwards, law is None)


def _without_comparisons(mask: str) -> str:
    """Blank out each `<=` or `<-` that is in a formula, and so is no arrow."""

    def blanked(mark: re.Match[str]) -> str:
        before, after = mask[: mark.start()], mask[mark.end() :]
        inside = before.count("(") > before.count(")") or "=" in before
        return "xx" if inside and ":" not in after else mark[0]

    return re.sub("<[-=](?![-=]?>)", blanked, mask)


def _start_of_law(mask: str) -> int | None:
    """The place of a semicolon that stands for the colon, before a whole rate."""
    head, semicolon, _ = mask.partition(";")
    arrow = ARROW.search(head) or RARE_ARROW.search(head)
    return len(head) if semicolon and arrow and ":" not in mask[arrow.end() :] else None


def _label(left: str, numbered: bool) -> tuple[int, str | None]:
    """Where the species start, and the label if no space ends it."""
    label, colon, rest = left.partition(":")
    if colon and label and " + " not in label:
        if label[-1] == " " or rest[:1] in ("", " "):
            return len(label) + 1, None
        if re.fullmatch(_NUMBERED, label):
            return len(label) + 1, label
    item = _ITEM.match(left)
    if item and (numbered or not item["count"]):
        # With no species after it, `(1)` is itself a name.
        return (item.end() if left[item.end() :] or left[0] not in "([Rr" else 0), None
    return 0, None


def _stray_colon(mask: str, start: int, arrow: re.Match[str]) -> bool:
    """Whether any colon but the last is not inside a name, as that of `E:S` is."""
    head, _, tail = mask[start:].rpartition(":")
    if re.search(r"(?<![^ :+]):(?<!\+:)|:(?![^ :])", head):
        return True
    return mask.count(":", arrow.end()) > 1 and " " not in head[-1:] + tail[:1]


def _rates(
    text: str, expected: int, literal: bool
) -> tuple[list[Formula], list[tuple[str, Formula]]]:
    parts = [part.strip() for part in quantities.separated(text)]
    if len(parts) != expected or re.fullmatch("0,[0-9].*|[0-9]+,0[0-9].*", text):
        needs = (
            "a one-way reaction takes one rate constant, as in `A -> B : 0.04`."
            if expected == 1
            else "a reversible reaction takes two rate constants, as in "
            "`A <-> B : 0.5, 2`."
        )
        comma = re.search("[0-9],[0-9]", text)
        raise Unreadable(needs + (" Write decimals with a point." if comma else ""))
    constants, values = [], []
    for part in parts:
        name, equals, value = (word.strip() for word in part.partition("="))
        if name.endswith(("<", ">")) or value.startswith("="):
            name, equals = part, ""
        constants.append(quantities.rate_constant(name, literal))
        if equals:
            if not isinstance(constants[-1], str):
                raise Unreadable(f"{part!r} sets a number. Write it as in `k = 0.5`.")
            values.append((name, quantities.non_negative(value)))
    return constants, values
