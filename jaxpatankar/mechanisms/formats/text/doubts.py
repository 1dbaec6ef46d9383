"""Readings that are allowed, but are probably not what the writer meant."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...._warnings import warn
from ... import idle
from ...mechanism import Mechanism
from ...spelling import misspellings
from ...terms import DASHES, QUOTE_IT, written
from .equations import RARE_ARROW, Equation
from .lines import Line
from .sides import METAL_ION, Term

MAX_WARNINGS = 10
"""The most warnings about one text."""

_FALL_OFF = re.compile(r".+\(\+(?![IVX]+\))[^\W\d]\w*\)")
_BRACKETED_SUM = re.compile(r"[(\[][^+]+\+[^+)\]].*[)\]](?:[*/×][0-9.]+)?")
_ARITHMETIC = re.compile(rf".+[*×^/][0-9](?:\.[0-9]+)?|\(1[{DASHES}]\w+\).+")
_EXPONENT = re.compile(
    rf"[0-9.]+(?:[eEdD][{DASHES}]|e)[0-9]|[0-9]*\.[0-9]+E[0-9]|[0-9.]+x10\^"
)
_NUMBERED_NAME = re.compile(
    "[23]PGA?|6PG[LC]?|2[DOH]G|3HB|4HNE|5(?:HTP?|HIAA|FU|ASA|h?mC|ALA)|6(?:MP|TG)|7DHC"
    "|8(?:oxo|OH)d?G|[34]He|7Be|[2-9][αβ]-.+"
)
_COMMA = re.compile(r": ?([0-9]+,[0-9]+(?![0-9.]))[^,;:]*$")


class _Suspicion(NamedTuple):
    """A doubt about a name, which a plain use of that name or an amount settles."""

    cause: str
    rival: str | None = None
    """Another name, which must be a species for the doubt to hold."""
    lasting: bool = False
    """Whether nothing settles it."""


class Doubts:
    """Collect doubts line by line, and drop those that the rest of the text settles."""

    def __init__(self) -> None:
        self._found: list[tuple[int, str]] = []
        self._suspects: dict[tuple[str, str | None], tuple[Line, _Suspicion]] = {}
        self._plain: set[str] = set()

    def reaction(self, line: Line, equation: Equation) -> None:
        """Look over a reaction that has been read."""
        if comma := _COMMA.search(line.content):
            self._add(
                line,
                f"{comma[1]!r} is read as two constants, but could hold a decimal "
                "comma. Write decimals with a point, and a space between constants.",
            )
        for side in (equation.left, equation.right):
            for before, term, after in zip([None, *side], side, [*side[1:], None]):
                found = list(_suspicions(line, before, term, after))
                if not found:
                    self._plain.add(term.name)
                for doubt in found:
                    self._suspects.setdefault((term.name, doubt.rival), (line, doubt))

    def messages(
        self, lines: list[Line], mechanism: Mechanism, inert: dict[str, Line]
    ) -> list[str]:
        """What is still in doubt, in the order of the lines."""
        for line in lines:
            if line.per_cent:
                self._add(
                    line,
                    "the `%` is read as the start of a comment. Write 5% as 0.05, or "
                    "start the comment with `#`.",
                )
        self._amounts(mechanism, inert)
        species, settled = set(mechanism.species), self._plain | set(mechanism.amounts)
        said = set()
        for (name, rival), (line, doubt) in self._suspects.items():
            holds = rival is None or rival in species
            if holds and (doubt.lasting or name not in settled) and line not in said:
                said.add(line)
                self._add(line, doubt.cause)
        by_number = {line.number: line for line in lines}
        for number, cause in idle.placeholders(mechanism).values():
            self._add(by_number[number], cause)
        return [message for _, message in sorted(self._found)]

    def _add(self, line: Line, cause: str) -> None:
        self._found.append((line.number, line.about(cause)))

    def _amounts(self, mechanism: Mechanism, inert: dict[str, Line]) -> None:
        if not inert:
            return
        names, reactions = mechanism.species, mechanism.reactions
        reacting = [name for name in names if name not in inert]
        unset = [name for name in reacting if name not in mechanism.amounts]
        given = (k for k, name in enumerate(names) if name in mechanism.amounts)
        used = {index for reaction in reactions for index in reaction.reactants}
        empty = [names[k] for k in sorted(used - idle.reachable(mechanism, given))]
        near, known = dict(misspellings(inert, reacting, unset, empty)), set(reacting)
        for name, line in inert.items():
            parts = re.split(r"\+(?=[^+])", name)
            if len(parts) > 1 and parts[0] in known:
                hint = "In a reaction it is read as a sum, unless it is in quotes."
            elif name in near:
                hint = f"Did you mean {near[name]!r}?"
            else:
                continue
            own = written(name)
            self._add(
                line,
                f"no reaction uses {name!r}, so it is an inert species. {hint} If it "
                f"is meant to be inert, add the reaction `{own} -> {own} : 0`.",
            )


def warn_of(messages: list[str]) -> None:
    """Issue the first few messages as warnings."""
    shown = messages[:MAX_WARNINGS]
    if more := len(messages) - len(shown):
        shown[-1] += f" There are {more:,} more doubts on later lines."
    for message in shown:
        warn(message)


def _suspicions(
    line: Line, before: Term | None, term: Term, after: Term | None
) -> Iterator[_Suspicion]:
    if term.text.endswith('"'):
        return
    if not term.name.isalnum():
        yield from _of_name(term.name, first=line.content.startswith(term.name))
    if term.text != term.name:
        yield from _of_count(term)
    if after and term.tight:
        both = f"{term.text}+{after.text}"
        cause = (
            f"{both!r} is read as the sum of {term.name!r} and {after.name!r}. Put "
            f"spaces around a plus. {QUOTE_IT}"
        )
        exponent = re.match(r"[0-9]*\.[0-9]+[eEdD]\+[0-9]+(?![0-9./])", both)
        if exponent:
            yield _Suspicion(f"{cause} Write a count as a plain decimal.")
        elif METAL_ION.fullmatch(term.name) and term.name[-1] != "+":
            yield _Suspicion(cause)
        elif " + " in line.content or "++" not in line.content:
            yield _Suspicion(cause, rival=term.name + "+")
    tag = before and before.tight and re.fullmatch(r"[(\[][\w-]+[)\]][0-9]*", term.name)
    if before and tag and before.name[0] != term.name[0] and before.name[-1] != "+":
        yield _Suspicion(
            f"{term.name!r} is read as a species of its own, and not as the end of "
            f"{before.text + '+' + term.text!r}. Put spaces around a plus. {QUOTE_IT}"
        )


def _of_name(name: str, first: bool) -> Iterator[_Suspicion]:
    read = f"{name!r} is read as one species."
    if _FALL_OFF.fullmatch(name):
        yield _Suspicion(
            f"{read} If it is CHEMKIN's notation for a rate that falls off with "
            "pressure, leave the bracket out, and give the constant at your pressure."
        )
    elif _BRACKETED_SUM.fullmatch(name):
        yield _Suspicion(f"{read} Multiply out a sum in brackets. {QUOTE_IT}")
    elif RARE_ARROW.search(name):
        yield _Suspicion(f"{read} Give each arrow a line of its own. {QUOTE_IT}")
    elif first and ":" in name:
        yield _Suspicion(f"{read} Put a space after a label's colon. {QUOTE_IT}")
    else:
        count = f"{read} Write a count as a number before the name, as in `0.5 B`."
        if _ARITHMETIC.fullmatch(name):
            yield _Suspicion(f"{count} {QUOTE_IT}")
        elif factor := re.fullmatch(r"(?:[a-z]\w*|F)[*×](\w+)", name):
            yield _Suspicion(f"{count} {QUOTE_IT}", rival=factor[1])


def _of_count(term: Term) -> Iterator[_Suspicion]:
    read = f"{term.text!r} is read as {float(term.coefficient):g} of {term.name!r}."
    count = term.text.removesuffix(term.name)
    if _EXPONENT.match(term.text) and re.fullmatch("[0-9.]+", count):
        yield _Suspicion(f"{read} Put a space between a count and its name.")
    elif _NUMBERED_NAME.fullmatch(term.text):
        yield _Suspicion(f"{read} Put a space after a count. {QUOTE_IT}")
    elif count[-1] == "*":
        rival = "*" + term.name
        yield _Suspicion(f'{read} Write `"{rival}"` for that species.', rival, True)
    elif count[-1].isdigit() and term.name[0] == "x":
        yield _Suspicion(f"{read} Put a space, not `x`, after a count.", term.name[1:])
