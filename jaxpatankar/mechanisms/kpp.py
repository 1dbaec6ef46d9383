"""From the files of the Kinetic PreProcessor (KPP) to a `Mechanism`.

KPP ignores case, so each name keeps the spelling that it first has. Inline code is
never run: only a plain number for `TEMP` is taken from it.
"""

import re
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from .formula import Formula, call, names_in, product, substituted
from .functions import called
from .infix import read_formula
from .kpp_rates import BUILT_IN, KPP_FUNCTIONS
from .kpp_statements import DECLARATIONS, Statement
from .mechanism import Amounts, Mechanism, Reaction
from .spelling import did_you_mean
from .terms import DECIMAL

_NAME = r"[A-Za-z_]\w*"
_TERM = re.compile(rf"\s*([+-]?)\s*({DECIMAL})?\s*({_NAME})\s*")
_DUMMIES = ("HV", "PROD")
_GROUPS = ("VAR_SPEC", "FIX_SPEC", "ALL_SPEC")
_TEMPERATURE = re.compile(
    r"^\s*TEMP\s*=\s*([0-9.]+(?:[ED][+-]?[0-9]+)?)(?:_[DS]P)?\s*;?\s*(?:[!%/].*)?$",
    re.I | re.M,
)


class _Equation(NamedTuple):
    left: dict[str, Fraction]
    right: dict[str, Fraction]
    constant: Formula
    line: int


def read_kpp(statements: list[Statement]) -> Mechanism:
    """The mechanism of some statements. Fixed species become constants.

    Raises:
        ValueError: With the file, the line and the cause.
    """
    reader = _Reader(any(x.section in DECLARATIONS for x in statements))
    for sections in (DECLARATIONS, ("EQUATIONS",), ("INITVALUES", "INLINE")):
        for statement in statements:
            if statement.section in sections:
                try:
                    reader.take(statement)
                except ValueError as fault:
                    raise ValueError(statement.about(fault)) from None
    return reader.mechanism()


class _Reader:
    def __init__(self, declares: bool) -> None:
        self._declares = declares
        self._spellings = {name: name for name in ("TEMP", "CFACTOR", *BUILT_IN)}
        self._species: dict[str, str] = {}
        """By their names in capitals."""
        self._fixed: set[str] = set()
        self._equations: list[_Equation] = []
        self._values: dict[str, float] = {}
        self._constants = {"CFACTOR": 1.0}

    def take(self, statement: Statement) -> None:
        section, text = statement.section, statement.text
        if section == "EQUATIONS":
            self._equations.append(self._equation(text, statement.line))
        elif section == "INLINE":
            if re.match(r"\w+_INIT\b", text, re.I) and (
                found := _TEMPERATURE.findall(text)
            ):
                self._constants.setdefault("TEMP", _number(found[-1]))
        elif section == "INITVALUES":
            self._set(*map(str.strip, text.partition("=")[::2]))
        else:
            self._declare(text.partition("=")[0].strip(), section)

    def _declare(self, name: str, section: str) -> None:
        if not re.fullmatch(_NAME, name):
            raise ValueError(
                f"{name!r} is not the name of a species. Is a `;` missing?"
            )
        if section.startswith("DEF"):
            self._species.setdefault(name.upper(), name)
        (self._fixed.add if section.endswith("FIX") else self._fixed.discard)(
            self._known(name)
        )

    def _known(self, name: str) -> str:
        if name.upper() not in self._species:
            near = did_you_mean(name, self._species.values())
            raise ValueError(
                f"{name!r} is no species.{near or ' Add it under #DEFVAR.'}"
            )
        return self._species[name.upper()]

    def _set(self, name: str, text: str) -> None:
        value, key = _number(text), name.upper()
        if key == "CFACTOR":
            self._constants[key] = value
        else:
            self._values[key if key in _GROUPS else self._known(name)] = value

    def _equation(self, text: str, line: int) -> _Equation:
        reaction, colon, rate = re.sub(r"^<[^>]*>", "", text).partition(":")
        if not colon or reaction.count("=") != 1 or re.search("[:=]", rate):
            raise ValueError(
                "write an equation as `A + B = C : rate;`. Is a `;` missing?"
            )
        left, right = map(self._side, reaction.split("="))
        if any(count < 0 for count in left.values()):
            raise ValueError("only a product may have a minus sign.")
        formula = read_formula(rate.replace("&", " "), self._call)
        return _Equation(left, right, self._respelled(formula), line)

    def _side(self, text: str) -> dict[str, Fraction]:
        counts, at, text = defaultdict(Fraction), 0, text.strip()
        while at < len(text):
            if not (term := _TERM.match(text, at)) or (at and not term[1]):
                raise ValueError(
                    f"{text[at:].strip()[:30]!r} is not a term such as `+ 2 OH`."
                )
            at, name = term.end(), term[3]
            if name.upper() in _DUMMIES and name.upper() not in self._species:
                continue
            if not self._declares:
                self._species.setdefault(name.upper(), name)
            counts[self._known(name)] += Fraction(term[1] + (term[2] or "1"))
        return counts

    def _call(self, name: str, *operands: Formula) -> Formula:
        match name.upper(), operands:
            case "C", (str(index),) if index.upper().startswith("IND_"):
                return f"C({index[4:]})"
            case "RCONST", (float(number),):
                return f"RCONST({number:.0f})"
            case known, _ if known in KPP_FUNCTIONS:
                return called(KPP_FUNCTIONS, known, *operands)
            case _, (str() | float() as index,):  # An array of the inline code's.
                return (
                    f"{name}({index if isinstance(index, str) else format(index, 'g')})"
                )
        raise ValueError(
            f"the function {name!r} is not one of KPP's own, and inline code is not "
            "run. Write out its formula here, or a name whose value `args` gives."
        )

    def _respelled(self, formula: Formula) -> Formula:
        def spelled(name: str) -> str:
            if name.startswith("C("):
                return name
            own = self._spellings.setdefault(name.upper(), name)
            # A bare name is a variable of the inline code, and never a species.
            return f"{own}_" if own.upper() in self._species else own

        return substituted(formula, {name: spelled(name) for name in names_in(formula)})

    def mechanism(self) -> Mechanism:
        if not self._equations:
            raise ValueError(
                "the file holds no #EQUATIONS. Open the `.def` or `.kpp` file."
            )
        species = tuple(x for x in self._species.values() if x not in self._fixed)
        index = {name: k for k, name in enumerate(species)}

        def free(side: dict[str, Fraction]) -> Amounts:
            return {index[name]: n for name, n in side.items() if name in index and n}

        formulas, reactions = dict(BUILT_IN), []
        for number, (left, right, constant, line) in enumerate(
            self._equations, start=1
        ):
            amounts = {
                x: self._known(x[2:-1])
                for x in names_in(constant)
                if x.startswith("C(")
            }
            formulas[name := f"RCONST({number})"] = substituted(constant, amounts)
            fixed = (
                call("power", x, float(n)) for x, n in left.items() if x not in index
            )
            reactions.append(
                Reaction(free(left), free(right), product(name, *fixed), line)
            )
        initial = {
            name: product(self._first(name), "CFACTOR")
            for name in self._species.values()
        }
        return Mechanism(
            species, tuple(reactions), {}, self._constants, formulas, initial
        )

    def _first(self, name: str) -> float:
        group = "FIX_SPEC" if name in self._fixed else "VAR_SPEC"
        keys = (x for x in (name, group, "ALL_SPEC") if x in self._values)
        return next((self._values[key] for key in keys), 0.0)


def _number(text: str) -> float:
    if not isinstance(value := read_formula(text), float):
        raise ValueError(f"{text!r} is not a number. Write one, such as 1.5E+8.")
    return value
