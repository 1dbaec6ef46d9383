"""One side of a reaction: which `+` is a charge, and which digits are a count."""

import re
from fractions import Fraction
from typing import NamedTuple

from ... import terms
from ...terms import DASHES, DOTS, LOCANTS, PHASE, VULGAR, Unreadable

MAX_TERMS = 100
"""The most terms on one side of a reaction."""

METAL_ION = re.compile(
    "(?:Al|Ba|Be|Ca|Cd|Ce|Co|Cr|Cu|Eu|Fe|Gd|Hg|La|Mg|Mn|Ni|Pb|Ra|Sn|Sr|Tb|Zn)[234+]"
)
"""An ion of several charges, up to its last `+`."""

_NOTHING = ("", "0", "∅", "Ø", "⌀", "{}", "\\emptyset", "\\varnothing")
_DECIMAL = r"(?:[0-9]*+\.[0-9]++|[0-9]++)"
_COUNT = re.compile(
    rf"(?P<count>[0-9]++[/⁄][0-9]++|{_DECIMAL}|[{VULGAR}]|\([0-9]++/[0-9]++\)(?= ))"
    r"(?P<gap> ?[*×] ?| ?)(?P<name>.*)"
)
_EXPONENT = f"(?:[eE][+{DASHES}]?|[dD][+{DASHES}])[0-9]++"
_SCIENTIFIC_COUNT = re.compile(
    rf"(?P<count>{_DECIMAL}{_EXPONENT}|{_DECIMAL} ?[×x*·] ?10[\^⁻][{DASHES}]?[^ ]+)"
    r"(?P<gap> ?[*×] ?| )(?P<name>.+)"
)
# `1e` is no count of `e`, so here the name may follow the exponent directly.
_POWER_COUNT = re.compile(f"(?P<count>1[eE][+{DASHES}][0-9]++)(?P<gap>)(?P<name>.+)")
_MANTISSA = re.compile(f"{_DECIMAL}[eEdD]")

_ION = re.compile(f"H|H3O|NH4|Li|Na|K|Rb|Cs|Ag|Cu|Tl|NADP?|{METAL_ION.pattern}")
_PLACE = (
    "(?i:in|out|ext|int|intra|extra|inside|outside|ex|ic|ec|icf|ecf|er|sr|ims|aq|free"
    "|cyt|cyto|cytosol|cytoplasm|mit|mito|matrix|nuc|nucleus|lumen|cell|plasma|blood)"
)
_TERM_END = r"(?= ?\+|$)"
_TAG_END = r"(?= \+|\+[^ +]|$)"  # What has a charge of its own is a species.
_PLAIN_CHARGE = re.compile(
    rf" ?\+|$|{PHASE}| {PHASE}{_TERM_END}|[1-9](?:\}}|{_TERM_END})"
    rf"|[_{{}}^'′]|[/:{DASHES}][^\W\d]|[{DOTS}.]{_TERM_END}"
)
_TAG = re.compile(
    rf"(?:[1-9](?: (?={PHASE}{_TERM_END}))?)?"
    r"(?P<tag>(?:\((?P<round>[\w.'-]+)\)|\[(?P<square>[\w.'-]+)\]|@(?P<at>\w+))"
    rf"(?:\(\w+\)|\[\w+\]|_\w+)*+){_TAG_END}"
)
_BARE_PLACE = re.compile(f"(?P<tag>{_PLACE}|[io]){_TAG_END}")


class Term(NamedTuple):
    """A species on one side, with what could put its reading in doubt."""

    name: str
    coefficient: Fraction
    text: str
    tight: bool
    """Whether a `+` joins it to the next term, with no space on either side."""
    tag: str | None
    """The end of its name, such as `(cyt)`, if that could be a species of its own."""


def side(text: str, literal: bool) -> list[Term]:
    """Read one side of a reaction, such as `2 H+ + CO3--`.

    If `literal`, whatever can be read as a sum of species is read as one.
    """
    if text in _NOTHING:
        return []
    mask, found, start, depth, tag = terms.masked(text), [], 0, 0, None
    for sign in re.finditer(r"[+()\[\]]", mask):
        depth += (sign[0] in "([") - (sign[0] in ")]")
        if sign[0] != "+" or depth:
            continue
        before, after = text[start : sign.start()].lstrip(), text[sign.end() :]
        attached = bool(before) and before[-1] != " "
        if attached:
            if _is_inside(before, after, literal):
                continue
            if not literal and not tag and (tag := _tag(before, after)):
                continue
            if after[0] == " ":
                raise Unreadable(
                    f"the `+` of {before + '+'!r} could be a charge or a plus. Write "
                    "`A + B` for a sum, or `A+ + B` for an ion."
                )
        found.append(Term(*_counted(before.strip(), literal), attached, tag))
        start, tag = sign.end(), None
        if len(found) == MAX_TERMS:
            raise Unreadable(
                f"one side has more terms than the limit of {MAX_TERMS}. Split the "
                "reaction into steps."
            )
    return [*found, Term(*_counted(text[start:].strip(), literal), False, tag)]


def _is_inside(before: str, after: str, literal: bool) -> bool:
    """Whether a `+` is a charge as in `Fe+2`, or is in an exponent as in `1E+02`."""
    if _MANTISSA.fullmatch(before) and after[:1].isdigit():
        padded = re.match("0[0-9]", after) and not literal
        if padded or before in ("1e", "1E"):
            return True
    if _PLAIN_CHARGE.match(after):
        return True
    # The dot of `Ca2+·CaM` makes a complex, and that of `CO+·OH` a radical.
    dotted = re.match(rf"[{DOTS}.][^\W\d]", after)
    return bool(dotted and METAL_ION.fullmatch(_without_count(before)))


def _tag(before: str, after: str) -> str | None:
    """The compartment or state that follows a charge, as in `Ca2+(cyt)`."""
    stem = _without_count(before)
    if bare := _BARE_PLACE.match(after):
        return bare["tag"] if _ION.fullmatch(stem) else None
    match = _TAG.match(after)
    if not match or '"' in stem:
        return None
    inner = match["round"] or match["square"] or match["at"]
    if stem[:1] + stem[-1:] in ("[]", "()"):
        complex_ion = stem[0] != match["tag"][0] and re.fullmatch(_PLACE, inner)
        return match["tag"] if complex_ion else None
    if METAL_ION.fullmatch(stem):
        return match["tag"]
    if re.search(r"[0-9]\+$", stem):
        return None
    place = re.fullmatch(f"{_PLACE}|[a-z][0-9]?", inner)
    state = not match["square"] and (_ION.fullmatch(stem) or not inner[0].isupper())
    return match["tag"] if place or state else None


def _without_count(text: str) -> str:
    return text.lstrip("0123456789./*× ")


def _counted(text: str, literal: bool) -> tuple[str, Fraction, str]:
    if not text:
        raise Unreadable("a `+` has no species on one side. Add one, or remove it.")
    if re.search(r" \( ?\+ ?[^\W\d]\w* ?\)$", text) and not text[0].isdigit():
        raise Unreadable(
            f"{text!r} is CHEMKIN's notation for a rate that falls off with pressure. "
            "Leave the bracket out, and give the constant at your pressure."
        )
    if re.search(r"^[0-9./*× ]*\([^()]* \+ [^()]*\)$", text):
        raise Unreadable(f"{text!r} is a sum in brackets. Multiply it out.")
    match = None if literal else _SCIENTIFIC_COUNT.fullmatch(text)
    match = match or _POWER_COUNT.fullmatch(text) or _COUNT.fullmatch(text)
    if not match or LOCANTS.match(text):
        return terms.name(text), Fraction(1), text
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
    if not match["gap"] and species[0] in ".·∙⋅_⁰¹²³⁴⁵⁶⁷⁸⁹":
        raise Unreadable(
            f"the {species[0]!r} of {text!r} could belong to the count or to the name. "
            "Put a space between the two."
        )
    return terms.name(species), _count(count), text


def _count(text: str) -> Fraction:
    plain = terms.fraction(text.strip("()"))
    if len(plain) <= 24 and all(part.strip("0.") for part in plain.split("/")):
        if re.fullmatch("[0-9./]+", plain):
            return Fraction(plain)
        if 1e-24 <= (value := terms.number(plain)) <= 1e24:
            return Fraction(repr(value))
    raise Unreadable(
        f"the coefficient {text} must be above zero, and at most 24 digits long."
    )
