"""From reaction text to a `Mechanism`. Nothing in the text is ever evaluated."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction

from . import terms
from .decoding import check_size, normalised, statements
from .mechanism import Amounts, Mechanism, Reaction
from .terms import DASHES, Unreadable

MAX_LINE = 2_000
"""The most characters in a line, not counting its comment."""
MAX_STATEMENTS = 100_000
"""The most lines that hold a reaction or a value."""

_SHAFT = f"(?:[{DASHES}]{{1,2}}|={{1,2}})"
_ARROW = re.compile(
    f"(?P<both><{_SHAFT}>|[⇌⇋⇄⇆↔⟷⇔])|(?P<right>{_SHAFT}>|[→⟶⇒➔])|<{_SHAFT}|[←⟵]"
)


def parse(text: str) -> Mechanism:
    """Read reactions, initial amounts and constants, in any order.

    Raises:
        ValueError: With the line and the cause, if the text is wrong or ambiguous.
    """
    check_size(len(text))
    lines = []
    for line in statements(text):
        lines.append(line)
        if len(lines) > MAX_STATEMENTS:
            raise ValueError(
                f"The reaction text is over the size limit of {MAX_STATEMENTS:,} "
                "reactions and values. Check that this is the right file."
            )
    reader, values = _Reader(), []
    for number, content in lines:
        with _blame(number, content):
            if len(content) > MAX_LINE:
                raise Unreadable(f"it is over the limit of {MAX_LINE:,} characters.")
            if not content.isprintable():
                raise Unreadable("it holds a control character. Save it as plain text.")
            content = normalised(content).removesuffix(";").rstrip()
            if _ARROW.search(terms.masked(content)):
                reader.reaction(number, content)
            else:
                values.append((number, content, *_assignment(content)))
    if not reader.reactions:
        raise ValueError(
            "The text holds no reaction. Write one a line, as in `A + B -> C : 0.04`."
        )
    for number, content, target, value in values:
        with _blame(number, content):
            reader.value(target, value)
    return Mechanism(
        tuple(reader.species), tuple(reader.reactions), reader.amounts, reader.constants
    )


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_folded = {other.casefold(): other for other in known}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


@contextmanager
def _blame(number: int, content: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as fault:
        shown = content if len(content) <= 80 else content[:77] + "..."
        raise ValueError(f"line {number}, {shown!r}: {fault}") from None


def _assignment(content: str) -> tuple[str, float]:
    at = terms.masked(content).rfind("=")
    if at <= 0 or ":" in terms.masked(content):
        raise Unreadable(
            "it has no arrow, and is no value. Write a reaction as `A -> B : k`, a "
            "constant as `k = 0.5`, an amount as `A(0) = 1`, or a comment after `#`. "
            "To read a file, use `Reactions.from_file`."
        )
    if re.search("[,;] ?[^ ]+ ?$", content[:at]) and "=" in content[1:at]:
        raise Unreadable("it sets several values. Give each a line of its own.")
    return content[:at].strip(), terms.number(content[at + 1 :].strip())


def _rate_constants(text: str, expected: int) -> list[float | str]:
    parts = [part.strip() for part in re.split("[,;]", text)]
    if len(parts) != expected or re.fullmatch("0,[0-9].*|[0-9]+,0[0-9].*", text):
        needs = (
            "a one-way reaction takes one rate constant, as in `A -> B : 0.04`."
            if expected == 1
            else "a reversible reaction takes two rate constants, as in "
            "`A <-> B : 0.5, 2`."
        )
        comma = re.search("[0-9],[0-9]", text)
        raise Unreadable(needs + (" Write decimals with a point." if comma else ""))
    return [terms.rate_constant(part) for part in parts]


class _Reader:
    """Collect the statements, and see that each name means one thing."""

    def __init__(self) -> None:
        self.species: dict[str, int] = {}
        self.reactions: list[Reaction] = []
        self.amounts: dict[str, float] = {}
        self.constants: dict[str, float] = {}
        self._named_constants: set[str] = set()
        self._spellings: dict[str, str] = {}
        self._reacting: dict[str, str] = {}

    def reaction(self, number: int, content: str) -> None:
        mask = terms.masked(content)
        arrow, *others = _ARROW.finditer(mask)
        if others:
            raise Unreadable("it has several arrows. Give each reaction its own line.")
        colon = mask.find(":")
        if colon < arrow.end() or mask.count(":") > 1 or mask.endswith(":"):
            raise Unreadable(
                "a reaction ends in one colon and its rate constant, as in "
                "`A -> B : 0.04`."
            )
        left, right = content[: arrow.start()], content[arrow.end() : colon]
        if re.fullmatch(f"[{DASHES}]{{2}}>", arrow[0]) and left[-1:].strip():
            raise Unreadable(
                "the first `-` of `-->` could be a charge. Put a space before the "
                "arrow."
            )
        sides = [self._indexed(terms.side(text.strip())) for text in (left, right)]
        if not any(sides):
            raise Unreadable("it names no species. Write one on either side.")
        if arrow.lastgroup is None:
            sides.reverse()
        directions = 2 if arrow.lastgroup == "both" else 1
        for constant in _rate_constants(content[colon + 1 :].strip(), directions):
            if isinstance(constant, str):
                self._named_constants.add(constant)
                self._check(constant)
            self.reactions.append(Reaction(sides[0], sides[1], constant, number))
            sides.reverse()

    def value(self, target: str, value: float) -> None:
        table = self.constants if target in self._named_constants else self.amounts
        name = target if table is self.constants else self._amount_of(target)
        if name in table:
            raise Unreadable(f"{name!r} already has a value. Keep one of the two.")
        table[name] = value

    def _amount_of(self, target: str) -> str:
        """The species that `A`, `[A]` or `A(0)` stands for. The last may be new."""
        if target in self.species:
            if target.endswith("(0)") and target[:-3] in self.species:
                raise Unreadable(
                    f"it could set {target!r} or {target[:-3]!r}. Put the name in "
                    "double quotes."
                )
            return target
        if target[0] + target[-1] == "[]" and target[1:-1] in self.species:
            return target[1:-1]
        name = terms.name(target.removesuffix("(0)").strip())
        if name in self.species:
            return name
        if not target.endswith("(0)"):
            raise Unreadable(
                f"no reaction uses {name!r}."
                f"{did_you_mean(name, [*self.species, *self._named_constants])} Remove "
                f"the line, or write `{target}(0) = ...` to add an inert species."
            )
        if other := self._reacting.get(name.casefold()):
            raise Unreadable(
                f"no reaction uses {name!r}. Did you mean {other!r}? If not, add the "
                f"reaction `{name} -> {name} : 0`."
            )
        self.species[name] = len(self.species)
        self._check(name)
        return name

    def _indexed(self, counts: dict[str, Fraction]) -> Amounts:
        for name in counts:
            if name not in self.species:
                self.species[name] = len(self.species)
                self._reacting[name.casefold()] = name
                self._check(name)
        return {self.species[name]: count for name, count in counts.items()}

    def _check(self, name: str) -> None:
        if name in self.species and name in self._named_constants:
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
