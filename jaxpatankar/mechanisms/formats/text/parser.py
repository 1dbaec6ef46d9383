"""From reaction text to a `Mechanism`. Nothing in the text is ever evaluated."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ... import terms
from ...formulas.formula import TIME, Formula, names_in, substituted
from ...mechanism import Amounts, Mechanism, Reaction
from ...spelling import did_you_mean
from ...terms import Unreadable
from ..decoding import check_size
from . import foreign
from .doubts import Doubts, warn_of
from .equations import FIRST_ITEM, Equation, equation
from .lines import MAX_LINE, Line, normalised, statements
from .sides import Term
from .values import assignments, species_set_by

MAX_STATEMENTS = 100_000
"""The most lines that hold a reaction or a value."""


def parse(text: str) -> Mechanism:
    """Read reactions, initial amounts and constants, in any order.

    A reading that is probably not the one meant gives a `UserWarning`.

    Raises:
        ValueError: With the line and the cause, if the text is wrong or ambiguous.
    """
    check_size(len(text))
    lines = list(itertools.islice(statements(text), MAX_STATEMENTS + 1))
    if len(lines) > MAX_STATEMENTS:
        raise ValueError(
            f"The reaction text is over the size limit of {MAX_STATEMENTS:,} "
            "reactions and values. Check that this is the right file."
        )
    try:
        mechanism, doubts = _Reader(lines, literal=False).read()
    except ValueError as fault:
        # The text may mean `Ca2+(cyt)` as a sum, or `[A]` as a species besides `A`.
        try:
            mechanism, doubts = _Reader(lines, literal=True).read()
        except ValueError:
            raise fault from None
        doubts.insert(
            0,
            f"{fault} Until then, the text is read to the letter: `Ca2+(cyt)` as a "
            "sum, and `[A](0)` as the amount of a species `[A]`.",
        )
    warn_of(doubts)
    return mechanism


class _Reader:
    """Collect the statements, and see that each name means one thing."""

    def __init__(self, lines: list[Line], literal: bool) -> None:
        self._lines, self._literal = lines, literal
        self._species: dict[str, int] = {}
        self._inert: dict[str, Line] = {}
        self._reactions: list[Reaction] = []
        self._amounts: dict[str, float] = {}
        self._constants: dict[str, float] = {}
        self._formulas: dict[str, Formula] = {}
        self._initial: dict[str, Formula] = {}
        self._named_constants: set[str] = set()
        self._used: set[str] = set()
        """The names in formulas."""
        self._spellings: dict[str, str] = {}
        self._folded: dict[str, str] = {}
        self._not_species: dict[str, tuple[Line, str]] = {}
        self._doubts = Doubts()

    def read(self) -> tuple[Mechanism, list[str]]:
        """The mechanism, and the doubts about it."""
        numbered = any(FIRST_ITEM.match(line.content) for line in self._lines)
        values = []
        for at, line in enumerate(self._lines):
            with _blame(line):
                try:
                    values += [(line, *x) for x in self._statement(line, numbered)]
                except Unreadable as fault:
                    raise Unreadable(foreign.advice(self._lines, at) or fault) from None
        if not self._reactions:
            raise ValueError(
                "The text holds no reaction. Write one a line, as in "
                "`A + B -> C : 0.04`."
            )
        self._used.update(names_in(*(value for *_, value in values)))
        for line, target, value in values:
            with _blame(line):
                self._value(line, target, value)
        for name, (line, fault) in self._not_species.items():
            if name in self._species or name in self._inert:
                raise ValueError(line.about(f"{name!r} is also a species, so {fault}"))
        mechanism = self._mechanism()
        return mechanism, self._doubts.messages(self._lines, mechanism, self._inert)

    def _mechanism(self) -> Mechanism:
        """With `t`, `pi` and `[A]` as usual, unless the text has a use for the name."""
        species = (*self._species, *self._inert)
        own = {*species, *self._named_constants, *self._constants, *self._formulas}
        usual = {"t": TIME, "time": TIME, "pi": math.pi, "π": math.pi}
        usual |= {f"[{name}]": name for name in species}
        usual = {name: usual[name] for name in self._used - own if name in usual}

        def resolved(x: Formula) -> Formula:
            return substituted(x, usual) if usual else x

        reactions = self._reactions
        if usual:
            reactions = [
                dataclasses.replace(x, constant=resolved(x.constant)) for x in reactions
            ]
        mechanism = Mechanism(
            species,
            tuple(reactions),
            self._amounts,
            self._constants,
            {name: resolved(x) for name, x in self._formulas.items()},
            {name: resolved(x) for name, x in self._initial.items()},
        )
        lines = {line.number: line for line in self._lines}
        for reaction in reactions if self._used else ():
            for name in names_in(reaction.constant) if reaction.mass_action else ():
                if mechanism.varying.get(name):
                    raise ValueError(
                        lines[reaction.line].about(
                            f"the constant depends on a species through {name!r}, and "
                            "would be multiplied by the reactants too. Put `;` in "
                            "place of the colon, and write the whole rate after it."
                        )
                    )
        return mechanism

    def _note(self, line: Line, formulas: list[Formula]) -> None:
        """See that no part of a line's formulas was taken for a comment."""
        if (
            any(not isinstance(x, float) for x in formulas)
            and re.fullmatch(
                r"(?:%|//|!=) ?(?:\(.*|[0-9.]+(?: ?[-+*/^<>),].*)?)", line.comment
            )
            and not all(x in self._named_constants for x in formulas)
        ):
            raise Unreadable(
                f"{line.comment!r} could be a comment or part of the formula. Write "
                "`mod(a, b)`, `floor(a/b)` or `neq(a, b)`, or a comment after `#`."
            )

    def _statement(self, line: Line, numbered: bool) -> list[tuple[str, Formula]]:
        """Take in a reaction, or return the values that must wait for all species."""
        if len(line.content) > MAX_LINE:
            raise Unreadable(
                f"it is over the limit of {MAX_LINE:,} characters. Check that this is "
                "the right file, and that each reaction has its own line."
            )
        if not line.content.isprintable():
            raise Unreadable("it holds a control character. Save it as plain text.")
        content = normalised(line.content).removesuffix(";").rstrip()
        if found := equation(content, numbered, self._literal):
            self._reaction(line, found)
            self._doubts.reaction(line._replace(content=content), found)
            self._note(line, found.constants)
            return []
        values = assignments(content)
        self._note(line, [value for _, value in values])
        return values

    def _reaction(self, line: Line, found: Equation) -> None:
        sides = [self._indexed(line, side) for side in (found.left, found.right)]
        if found.leftwards:
            sides.reverse()
        for constant in found.constants:
            if isinstance(constant, str) and found.mass_action:
                self._named_constants.add(constant)
                self._check(constant)
            elif not isinstance(constant, float):
                self._used.update(names_in(constant))
            self._reactions.append(
                Reaction(sides[0], sides[1], constant, line.number, found.mass_action)
            )
            sides.reverse()
        for name, value in found.values:
            self._used.update(names_in(value))
            table = self._constants if isinstance(value, float) else self._formulas
            if table.setdefault(name, value) != value:  # pyright: ignore[reportArgumentType]
                raise Unreadable(f"{name!r} already has another value. Rename one.")
        if (label := found.tight_label) and found.left:
            fault = (
                f"`{label}:` could be a label or start a name. Put a space after a "
                "label's colon, or the name in double quotes."
            )
            for name in (label, f"{label}:{found.left[0].name}"):
                self._not_species.setdefault(name, (line, fault))

    def _value(self, line: Line, target: str, value: Formula) -> None:
        is_number, name = isinstance(value, float), target.strip('"')
        constant = target in self._named_constants
        if constant:
            name = target
        elif name in self._used or not is_number:
            # `A0` is a constant if a formula uses it, and else the amount of `A`.
            meant, is_new = species_set_by(target, self._species, self._literal)
            constant = not is_new and name not in self._species and name[:1] != "["
            constant &= name in self._used or (
                meant not in self._species and name.isidentifier()
            )
        if not constant:
            name = self._amount_of(line, target)
        if (
            isinstance(value, float)
            and value < 0
            and (not constant or name in self._named_constants)
        ):
            terms.number(repr(value))
        numbers = self._constants if constant else self._amounts
        formulas = self._formulas if constant else self._initial
        if name in numbers or name in formulas:
            raise Unreadable(f"{name!r} already has a value. Keep one of the two.")
        if isinstance(value, float):
            numbers[name] = value
        else:
            formulas[name] = value

    def _amount_of(self, line: Line, target: str) -> str:
        name, may_be_new = species_set_by(target, self._species, self._literal)
        if name in self._species or name in self._inert:
            return name
        if not may_be_new:
            near = did_you_mean(name, [*self._named_constants, *self._species])
            raise Unreadable(
                f"no reaction uses {name!r}.{near} Remove the line, or write "
                f"`{target}(0) = ...` to add an inert species."
            )
        if other := self._folded.get(name.casefold()):
            raise Unreadable(
                f"no reaction uses {name!r}. Did you mean {other!r}? If not, add the "
                f"reaction `{name} -> {name} : 0`."
            )
        self._inert[name] = line
        self._check(name)
        return name

    def _indexed(self, line: Line, side: list[Term]) -> Amounts:
        counts: Amounts = {}
        for term in side:
            if term.name not in self._species:
                self._species[term.name] = len(self._species)
                self._folded[term.name.casefold()] = term.name
                self._check(term.name)
            index = self._species[term.name]
            counts[index] = counts.get(index, 0) + term.coefficient
            if term.tag:
                fault = (
                    f"{term.text!r} could be a sum. Put spaces around a plus, or the "
                    "name in double quotes."
                )
                self._not_species.setdefault(term.tag, (line, fault))
        return counts

    def _check(self, name: str) -> None:
        species = name in self._species or name in self._inert
        if species and name in self._named_constants:
            raise Unreadable(
                f"{name!r} is both a species and a rate constant. Rename one; to make "
                "a rate grow with a species, put it on both sides of the arrow."
            )
        other = self._spellings.setdefault(terms.appearance(name), name)
        if other != name:
            raise Unreadable(
                f"{name!r} looks like {other!r}, but has other characters ({name!a} "
                f"and {other!a}). Spell it in one way."
            )


@contextmanager
def _blame(line: Line) -> Iterator[None]:
    try:
        yield
    except Unreadable as fault:
        raise ValueError(line.about(fault)) from None
