"""Following the assignments of KPP's inline code, as formulas. None of it is run.

The last value that a variable gets has the variable's name, so that `args` may replace
it. An earlier one is written out where it is used. A variable that cannot be followed
has no value, so that no solve starts until `args` gives it one.
"""

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from ...formulas.formula import TIME, Call, Formula, apply_to_numbers, names_in, product
from .arithmetic import (
    Arithmetic,
    Procedure,
    Result,
    Syntax,
    Value,
    converted,
    scalar,
    syntax,
)
from .program import BUILT_IN, Assignment, Program
from .rates import CHANNELS, RATE_FUNCTIONS, SUN

# KPP's arrays of amounts, and how the names of their indices start.
_AMOUNTS = {"C": "IND_", "VAR": "IND_", "FIX": "INDF_", "Y": "IND_"}


class Species(NamedTuple):
    """What the rest of the file says of them."""

    amounts: Mapping[str, float]
    """Those of #INITVALUES, before they are multiplied by `factor`."""
    factor: float
    fixed: Collection[str]
    known: Callable[[str], str]
    """The species of a name in any case, or else an error."""


class Definitions(NamedTuple):
    """As in `Mechanism`."""

    constants: dict[str, float]
    formulas: dict[str, Formula]
    initial: dict[str, Formula]
    start: float


class Variables:
    """Those of a program, as they stand when KPP works out the rates.

    Each is spelled as it first is in `names`.

    Raises:
        ValueError: With the statement, if one sets a species in every step.
    """

    def __init__(
        self, program: Program, species: Species, names: Iterable[str]
    ) -> None:
        self._program, self._species, self._key = program, species, program.language.key
        self._arithmetic = Arithmetic(program.language, self)
        self._taken = {name.upper() for name in species.amounts}
        assignments = [*program.setup, *program.update]
        names = [*BUILT_IN, *names, *(x.name for x in assignments)]
        self._spellings = {self._key(x): x for x in reversed(names)}
        self._values: dict[str, Result | None] = {}
        self._initial: dict[str, Formula] = {}
        self._formulas: dict[str, Formula] = {}
        self._lost: dict[str, str] = {}
        """Why some names have no value."""
        self._doubts = [
            x.about(
                "this code is not run. If it changes a rate or an amount, write that "
                "as plain assignments, or give the values in `args` and `y0`."
            )
            for x in dict.fromkeys(program.unread)
        ]
        self._doubts += [
            x.about(
                "in KPP this is a second variable of that name, but here both are one. "
                "Rename it, or remove the declaration."
            )
            for x in program.shadowing
        ]
        self._assigned = {self._key(x.name) for x in assignments} - set(_AMOUNTS)
        self._updated = set(map(self._target, program.update))
        self._pending = Counter(filter(None, map(self._target, assignments)))
        """How many assignments are still to come."""
        self._pending.update(["CFACTOR", *["TIME", "SUN"] * 2])
        self._pending.update(map(_amount, species.amounts))
        self._has_rates = False
        self._set_up()
        self._update()
        self._has_rates = True

    def _set_up(self) -> None:
        table = self._initial
        first = {"CFACTOR": self._species.factor, "TIME": 0.0, "SUN": 0.0}
        for key, x in first.items():
            self._assign(key, Value(x), table)
        factor = scalar(self.variable("CFACTOR")).formula
        for name, amount in self._species.amounts.items():
            self._assign(_amount(name), Value(product(amount, factor)), table)
        for assignment in self._program.setup:
            self._follow(assignment, table)
            if self._key(assignment.name) == "SUN":
                self._doubts.append(
                    assignment.source.about(
                        "KPP's day replaces this in every step. To hold `SUN` still, "
                        "set it in the RCONST block or in `args`."
                    )
                )

    def _update(self) -> None:
        # Until it is set again, a variable has its value from the step before.
        self._values |= {key: None for key, count in self._pending.items() if count}
        self._assign("TIME", Value(TIME), self._formulas)
        self._assign("SUN", Value(SUN), self._formulas)
        for assignment in self._program.update:
            if self._changing(self._target(assignment)):
                raise ValueError(
                    assignment.source.about(
                        "this sets a variable species in every step, which no rate can "
                        "do. Put the species under #DEFFIX, or this in the INIT block."
                    )
                )
            self._follow(assignment, self._formulas)

    def _changing(self, key: str | None) -> bool:
        """Whether it is the key of a variable species."""
        return (
            key is not None and key[0] == "[" and key[1:-1] not in self._species.fixed
        )

    def _target(self, assignment: Assignment) -> str | None:
        """The key of what it changes, unless that may be any amount or rate."""
        key = self._key(assignment.name)
        if key not in (*_AMOUNTS, "RCONST") or key in self._program.whole:
            return key
        try:
            return self._species_at(key, assignment.subscript) if key != "Y" else None
        except ValueError:
            return None

    def _species_at(self, array: str, index: str | float) -> str | None:
        start = _AMOUNTS.get(array)
        if (
            not start
            or not isinstance(index, str)
            or not index.upper().startswith(start)
        ):
            return None
        return _amount(self._species.known(index[len(start) :]))

    def _follow(self, assignment: Assignment, table: dict[str, Formula]) -> None:
        about = assignment.source.about
        if (key := self._target(assignment)) is None:
            self._doubts.append(
                about(
                    "this is not followed, so the rates and amounts are as without it. "
                    "Set one amount at a time, as in `C(ind_O3) = 1.0`, and each rate "
                    "in its equation."
                )
            )
            return
        try:
            self._assign(key, self._value(key, assignment), table)
        except ValueError as cause:
            name, last = self._name(key), self._values.get(key)
            if self._changing(key) and isinstance(last, Value):
                self._doubts.append(
                    about(
                        f"{cause} So {name!r} starts as without it, unless `y0` has it."
                    )
                )
                self._assign(key, last, table)
            else:
                self._lost[name] = about(
                    f"{cause} So {name!r} needs a value in `args`."
                )
                self._pending[key] -= 1
                self._values[key] = None

    def _value(self, key: str, assignment: Assignment) -> Result:
        if assignment.text is None:
            raise ValueError("branches and loops are not followed.")
        found = self._arithmetic.result(syntax(assignment.text))
        if key[0] != "[" and assignment.subscript not in ("", ":"):
            raise ValueError("the parts of an array are not followed.")
        if isinstance(found, list) and key[0] != "[":
            return found
        return converted(scalar(found), self._is_whole(key))

    def _is_whole(self, key: str) -> bool:
        # KPP declares a counter `i` for the INIT block.
        counts = key in ("i", "I") and key in self._assigned
        return self._program.whole.get(key, counts)

    def _assign(self, key: str, value: Result, table: dict[str, Formula]) -> None:
        self._pending[key] -= 1
        if not self._pending[key]:
            name = self._name(key)
            self._lost.pop(name, None)

            def defined(name: str, value: Value) -> Value:
                table[name] = value.formula
                return Value(name, value.whole)

            if isinstance(value, list):
                value = [defined(f"{name}({k})", x) for k, x in zip(CHANNELS, value)]
            else:
                value = defined(name, value)
        self._values[key] = value

    def _spelled(self, name: str) -> str:
        return self._spellings.setdefault(self._key(name), name)

    def _name(self, key: str) -> str:
        """A bare name is a variable of the inline code, and never a species."""
        if key[0] == "[":
            return key[1:-1]
        name = own = self._spelled(key)
        while name.upper() in self._taken or (name != own and self.hides(name)):
            name += "_"
        return name

    def _current(self, key: str) -> Result:
        if (value := self._values.get(key)) is not None:
            return value
        if self._pending[key]:
            raise ValueError(f"the value that {self._name(key)!r} has here is unknown.")
        return Value(self._name(key), self._is_whole(key))

    def variable(self, name: str) -> Result:
        """As in `Scope`."""
        if self._program.procedures.get(self._key(name), True) is None:
            raise _not_followed(name)
        return self._current(self._key(self._spelled(name)))

    def hides(self, name: str) -> bool:
        """As in `Scope`."""
        return self._key(name) in self._assigned

    def procedure(self, name: str) -> Procedure | None:
        """As in `Scope`. The file's own come before KPP's."""
        own, key = self._program.procedures, self._key(name)
        if key in own and own[key] is None:
            raise _not_followed(name)
        # Each of KPP's also has a name for each precision, such as `ARR_ab_dp`.
        return own.get(key) or RATE_FUNCTIONS.get(re.sub("_[DS]P$", "", name.upper()))

    def element(self, name: str, index: str | float) -> Value:
        """As in `Scope`."""
        key = self._key(name)
        if key not in self._program.whole and (
            x := self._species_at(name.upper(), index)
        ):
            if key == "Y" and x in self._updated:
                raise ValueError(
                    f"`Y` is a copy from before the RCONST block. Write `C({index})`."
                )
            return scalar(self._current(x))
        if name.upper() == "RCONST" and isinstance(index, float):
            if not self._has_rates:
                raise ValueError("the rate constants are not yet worked out here.")
            return Value(f"RCONST({index:.0f})")
        text = self._spelled(index) if isinstance(index, str) else format(index, "g")
        if isinstance(array := self._current(key), list):
            for number, (channel, value) in enumerate(zip(CHANNELS, array), start=1):
                if text.upper() in (channel, str(number)):
                    return value
        element = f"{self._spelled(name)}({text})"
        if why := self._lost.get(self._name(key)):
            self._lost[element] = why
        return Value(element, self._is_whole(key))

    def rate(self, x: Syntax) -> Formula:
        """The formula of an equation's rate constant."""
        return scalar(self._arithmetic.result(x)).formula

    def definitions(self, rates: Iterable[Formula]) -> tuple[Definitions, list[str]]:
        """All that these rates and the amounts need, and the doubts about it."""
        every = self._initial | self._formulas
        pending = [
            *map(self._name, BUILT_IN),
            *self._species.amounts,
            *names_in(*rates),
        ]
        needed = set(pending)
        while pending:
            new = set(names_in(every.get(pending.pop(), 0.0))) - needed
            pending += new
            needed |= new
        constants = {
            name: x
            for name, x in every.items()
            if name in needed and isinstance(x, float)
            if name in self._species.fixed or name not in self._species.amounts
        }
        formulas, initial = (
            {k: x for k, x in table.items() if k in needed and k not in constants}
            for table in (self._formulas, self._initial)
        )
        doubts = self._doubts + [x for name, x in self._lost.items() if name in needed]
        start = self._start()
        if not math.isfinite(start):
            doubts.append("TSTART is no plain number. Give the first time yourself.")
        found = Definitions(
            constants, formulas, initial, start if math.isfinite(start) else 0.0
        )
        return found, list(dict.fromkeys(doubts))

    def _start(self) -> float:
        @functools.cache
        def number(x: Formula) -> float:
            if isinstance(x, Call):
                return apply_to_numbers(x.operator, *map(number, x.operands))
            return numbers.get(x, math.nan) if isinstance(x, str) else x

        if "TSTART" not in self._assigned:
            return 0.0
        numbers: dict[str, float] = {}
        for name, formula in self._initial.items():
            numbers[name] = number(formula)
        return numbers.get(self._name("TSTART"), math.nan)


def _amount(species: str) -> str:
    """The key of a species, which is that of no variable."""
    return f"[{species}]"


def _not_followed(name: str) -> ValueError:
    return ValueError(
        f"the inline code defines {name!r}, and only a Fortran function of plain "
        "assignments to its own variables is followed. Write out its formula here, or "
        "a name whose value `args` gives."
    )
