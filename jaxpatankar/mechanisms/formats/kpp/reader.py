"""From the files of the Kinetic PreProcessor (KPP) to a `Mechanism`.

KPP ignores the case of a species' name, so each keeps the spelling that it first has.
"""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from ...formulas.formula import call, names_in, product
from ...formulas.infix import read_formula
from ...mechanism import Amounts, Mechanism, Reaction
from ...spelling import did_you_mean
from ...terms import DECIMAL
from ..text.doubts import warn_of
from .arithmetic import Syntax, syntax
from .code import Language
from .inline import Species, Variables
from .program import Program, key_of
from .statements import DECLARATIONS, Statement

_NAME = r"[A-Za-z_]\w*"
_TERM = re.compile(rf"\s*([+-]?)\s*({DECIMAL})?\s*({_NAME})\s*")
_SCALED_TERM = re.compile(
    rf"\s*([+-]?)\s*({DECIMAL}[eEdD][+-]?[0-9]{{1,3}}+)\s*({_NAME})\s*"
)
# KPP reads a coefficient and CFACTOR as C does, and so stops at a `D`.
_LOST_EXPONENT = re.compile(r"[dD][+-]?0*[1-9]")
# The `=` of a further equation is no part of a comparison, and follows no keyword.
_RUNS_ON = re.compile(r"(?<![<>=!/])(?<!KIND)(?<!KIND )=(?!=)|^[^?]*:", re.I)
_DUMMIES = ("HV", "PROD")
_GROUPS = {"VAR_SPEC": [False], "FIX_SPEC": [True], "ALL_SPEC": [False, True]}
"""Whether the members of each are fixed."""
_LANGUAGES = {x.value.upper(): x for x in Language} | {"FORTRAN": Language.F77}

_Side = dict[str, Fraction]


class _Equation(NamedTuple):
    left: _Side
    right: _Side
    constant: Syntax
    source: Statement


def read_kpp(statements: list[Statement]) -> Mechanism:
    """The mechanism of some statements. Fixed species become constants.

    What is not followed, or is probably not meant, gives a `UserWarning`.

    Raises:
        ValueError: With the file, the line and the cause.
    """
    reader = _Reader(any(x.section in DECLARATIONS for x in statements))
    last = ("INITVALUES", "INLINE", "LANGUAGE")
    for sections in (DECLARATIONS, ("EQUATIONS", "FAMILIES"), last):
        for statement in statements:
            if statement.section in sections:
                with _blame(statement):
                    reader.take(statement)
    language, *others = reader.languages()
    mechanism, doubts = reader.mechanism(language)
    for other in others:
        with contextlib.suppress(ValueError):
            if reader.mechanism(other) != (mechanism, doubts):
                doubts.append(
                    f"The inline code for {language.value} is read, and that for "
                    f"{other.value} differs. Choose one with #LANGUAGE."
                )
    warn_of(doubts + reader.doubts)
    return mechanism


@contextlib.contextmanager
def _blame(statement: Statement) -> Iterator[None]:
    try:
        yield
    except ValueError as fault:
        raise ValueError(statement.about(fault)) from None


class _Reader:
    def __init__(self, declares: bool) -> None:
        self._declares = declares
        self._species: dict[str, str] = {}
        """By their names in capitals."""
        self._fixed: set[str] = set()
        self._equations: list[_Equation] = []
        self._amounts: dict[str, float] = {}
        self._defaults = {False: 0.0, True: 0.0}
        """The amounts of the other species, by whether they are fixed."""
        self._factor = 1.0
        self._blocks: list[Statement] = []
        self._language: Language | None = None
        self.doubts: list[str] = []

    def take(self, statement: Statement) -> None:
        match statement.section:
            case "EQUATIONS":
                self._equations.append(self._equation(statement))
            case "FAMILIES":
                self._family(statement.text)
            case "INITVALUES":
                self._set(statement)
            case "INLINE" if key_of(statement):
                self._blocks.append(statement)
            case "INLINE":
                remark = "KPP knows no such block, and leaves it out. Is it misspelled?"
                self.doubts.append(statement.about(remark))
            case "LANGUAGE":
                self._language = _LANGUAGES.get(statement.text.upper())
                if not self._language:
                    raise ValueError("write Fortran77, Fortran90, C or Matlab.")
            case section:
                self._declare(statement.text.partition("=")[0].strip(), section)

    def languages(self) -> list[Language]:
        """That of the file, or else all that its inline code is in."""
        used = {key[0] for key in map(key_of, self._blocks) if key}
        found = (
            [self._language] if self._language else [x for x in Language if x in used]
        )
        return found or [Language.F77]

    def _declare(self, name: str, section: str) -> None:
        if not re.fullmatch(_NAME, name):
            raise ValueError(
                f"{name!r} is not the name of a species. Is a `;` missing?"
            )
        if section.startswith("DEF"):
            self._species.setdefault(name.upper(), name)
        if group := section.startswith("SET") and _GROUPS.get(name.upper()):
            names = {x for x in self._species.values() if (x in self._fixed) in group}
        else:
            names = {self._known(name)}
        if section.endswith("FIX"):
            self._fixed |= names
        else:
            self._fixed -= names

    def _known(self, name: str) -> str:
        if name.upper() not in self._species:
            near = did_you_mean(name, self._species.values())
            raise ValueError(
                f"{name!r} is no species.{near or ' Add it under #DEFVAR.'}"
            )
        return self._species[name.upper()]

    def _set(self, statement: Statement) -> None:
        name, text = map(str.strip, statement.text.partition("=")[::2])
        if not isinstance(value := read_formula(text.lower()), float):
            raise ValueError(f"{text!r} is not a number. Write one, such as 1.5E+8.")
        if name.upper() == "CFACTOR":
            self._factor = value
            if _LOST_EXPONENT.search(text):
                remark = f"this is read as {value:g}, but KPP drops the exponent."
                self.doubts.append(statement.about(f"{remark} Write it with an E."))
        elif name.upper() in _GROUPS:
            self._defaults |= dict.fromkeys(_GROUPS[name.upper()], value)
        else:
            self._amounts[self._known(name)] = value

    def _equation(self, statement: Statement) -> _Equation:
        # KPP passes over a stray comma after the last `;`.
        text = re.sub(r"^[,\s]*(?:<[^>]*>)?", "", statement.text)
        reaction, colon, rate = text.partition(":")
        if not colon or reaction.count("=") != 1 or _RUNS_ON.search(rate):
            raise ValueError(
                "write an equation as `A + B = C : rate;`. Is a `;` missing?"
            )
        left, right = map(self._side, reaction.split("="))
        if any(count < 0 for count in left.values()):
            raise ValueError("only a product may have a minus sign.")
        self.doubts += [
            statement.about(
                f"as in KPP, the order in {name} is rounded down to {math.floor(n)}, "
                f"though {float(n):g} of it react. For another order, put a power of "
                f"`C(ind_{name})` into the rate."
            )
            for name, n in left.items()
            if n.denominator > 1
        ]
        return _Equation(left, right, syntax(rate), statement)

    def _side(self, text: str) -> _Side:
        counts, at, text = defaultdict(Fraction), 0, text.strip()
        while at < len(text):
            if not (term := self._term(text, at)) or (at and not term[1]):
                raise ValueError(
                    f"{text[at:].strip()[:30]!r} is not a term such as `+ 2 OH`."
                )
            at, (sign, count, name) = term.end(), term.groups("")
            if _LOST_EXPONENT.search(count):
                raise ValueError(
                    f"KPP drops the exponent of {count}. Write it with an E, or put a "
                    "space before a name that starts with D."
                )
            if name.upper() in _DUMMIES and name.upper() not in self._species:
                continue
            if not self._declares:
                self._species.setdefault(name.upper(), name)
            count = count.upper().replace("D", "E") or "1"
            if math.isinf(float(count)):
                raise ValueError(f"{count[:30]} is too large for float64. Correct it.")
            counts[self._known(name)] += Fraction(sign + count)
        return counts

    def _term(self, text: str, at: int) -> re.Match[str] | None:
        """`2E1X` is twenty of X, unless there is no such species."""
        scaled, plain = _SCALED_TERM.match(text, at), _TERM.match(text, at)
        if scaled and plain and self._declares:
            declared = [x for x in (scaled, plain) if x[3].upper() in self._species]
            return scaled if scaled[3].upper() in _DUMMIES else [*declared, scaled][0]
        return scaled or plain

    def _family(self, text: str) -> None:
        """Add a species that counts what the equations so far make or take of one."""
        name, colon, listed = map(str.strip, text.partition(":"))
        if not colon or not re.fullmatch(r"[PL]\w*", name):
            raise ValueError(
                "write a family as `POx : O3 + 2NO3;`, with P first for its production "
                "or L for its loss."
            )
        members, sign = self._side(listed), 1 if name[0] == "P" else -1

        def size(side: _Side) -> Fraction | int:
            return sum(
                n * members[x] for x, n in side.items() if x in members and n > 0
            )

        for left, right, *_ in self._equations:
            if (gain := sign * (size(right) - size(left))) > 0:
                own = self._species.setdefault(name.upper(), name)
                right[own] = Fraction(gain)

    def mechanism(self, language: Language) -> tuple[Mechanism, list[str]]:
        """With the inline code of one language, and the doubts about that."""
        if not self._equations:
            raise ValueError(
                "the file holds no #EQUATIONS. Open the `.def` or `.kpp` file."
            )
        every = list(self._species.values())
        species = tuple(x for x in every if x not in self._fixed)
        index = {name: k for k, name in enumerate(species)}
        amounts = {x: self._defaults[x in self._fixed] for x in every} | self._amounts
        variables = Variables(
            Program(self._blocks, language),
            Species(amounts, self._factor, self._fixed, self._known),
            names_in(*(x.constant for x in self._equations)),
        )
        rates, reactions = {}, []
        for number, equation in enumerate(self._equations, start=1):
            with _blame(equation.source):
                rates[name := f"RCONST({number})"] = variables.rate(equation.constant)
            reactions.append(_reaction(equation, name, index))
        (constants, formulas, initial, start), doubts = variables.definitions(
            rates.values()
        )
        defaulted = any(amounts[x] for x in every if x not in self._amounts)
        if defaulted and self._language is Language.F90:
            doubts.append(
                "VAR_SPEC, FIX_SPEC and ALL_SPEC hold here as KPP's manual says, but "
                "the Fortran90 of KPP 3.5 starts those species at zero. To agree with "
                "it, give each its own amount."
            )
        mechanism = Mechanism(
            species,
            tuple(reactions),
            {},
            constants,
            formulas | rates,
            initial,
            replaceable=frozenset(formulas),
            start=start,
        )
        return mechanism, doubts


def _reaction(equation: _Equation, constant: str, index: dict[str, int]) -> Reaction:
    """The part of a count that is not whole reacts, but is no part of the order."""

    def free(side: _Side) -> Amounts:
        return {index[name]: n for name, n in side.items() if name in index and n}

    orders = {name: Fraction(math.floor(n)) for name, n in equation.left.items()}
    right = dict(equation.right)
    for name, count in equation.left.items():
        right[name] = right.get(name, Fraction(0)) - (count - orders[name])
    fixed = (call("power", x, float(n)) for x, n in orders.items() if x not in index)
    rate = product(constant, *fixed)
    return Reaction(free(orders), free(right), rate, equation.source.line)
