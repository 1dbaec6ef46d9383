"""The arithmetic of KPP's languages, in which whole numbers divide without a rest."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from ...formulas.formula import (
    Call,
    Formula,
    apply_to_numbers,
    call,
    negated,
    product,
    require_shallow,
    total,
)
from ...formulas.functions import FUNCTIONS, Function, called, taking
from ...formulas.infix import read_formula
from ...terms import DECIMAL
from .code import Language

MAX_OPERATIONS = 2_000_000
"""The most in all calls of functions, once those are written out."""

# What stands between the brackets of `f()`, since a call in a formula has an operand.
_NO_OPERAND = " "

Syntax: TypeAlias = Formula
"""A formula as it is written: each number has its type, and no call is looked up."""


class Value(NamedTuple):
    """A formula, and whether its type is that of whole numbers."""

    formula: Formula
    whole: bool = False


Result: TypeAlias = Value | list[Value]


class Procedure(NamedTuple):
    """A function that is a list of assignments. All its names are in capitals."""

    parameters: Sequence[str]
    steps: Sequence[tuple[str, Syntax]]
    results: Sequence[str]
    """With several, it gives an array."""
    whole: Mapping[str, bool]
    """Each of its own variables, and whether that is a whole number."""


class Scope(Protocol):
    """What the names in a formula mean."""

    def variable(self, name: str) -> Result:
        """The value that a variable has now."""
        ...

    def procedure(self, name: str) -> Procedure | None:
        """The function of this name, unless it is one of the language's own."""
        ...

    def hides(self, name: str) -> bool:
        """Whether a name is that of a variable, and so of no function."""
        ...

    def element(self, name: str, index: str | float) -> Value:
        """That of an array, at a named or a numbered index."""
        ...


def syntax(text: str) -> Syntax:
    """Read a formula of any of the languages. KPP drops the spaces in it.

    Raises:
        ValueError: With the cause, if it is not a formula.
    """
    text = re.sub(r"\s|(?<!&)&(?!&)", "", text)
    text = re.sub(r"(?i)(?<=,)KIND=", "", text)
    if mark := re.search(r"\.[A-Za-z]{2,}\.|[%?]|!=|/=", text):
        raise ValueError(
            f"`{mark[0]}` is not followed. Write plain arithmetic here, or a name "
            "whose value `args` gives."
        )
    number = rf"(?<![\w.])({DECIMAL}(?:[eEdD][+-]?[0-9]++)?)"
    text = re.sub(rf"{number}(?:_\w+|[fFlL]\b)", r"\1", text)
    # C counts from zero.
    text = re.sub(r"\bRCONST\[([0-9]+)\]", r"RCONST(\1+1)", text)
    text = re.sub(r"(?<=\w)\[(\w+)\]", r"(\1)", text)
    return read_formula(
        re.sub(r"(?<=\w)\(\)", f'("{_NO_OPERAND}")', text),
        lambda name, *x: call("call", name, *(() if x == (_NO_OPERAND,) else x)),
        lambda digits, value: call("whole" if digits.isdigit() else "real", value),
    )


def _applied(operator: str, *operands: Formula) -> Formula:
    numbers = [x for x in operands if isinstance(x, float)]
    if len(numbers) == len(operands):
        return apply_to_numbers(operator, *numbers)
    return product(*operands) if operator == "multiply" else call(operator, *operands)


def _less_rest(x: Formula, step: Formula) -> Formula:
    return _applied("add", x, negated(_applied("fmod", x, step)))


def _truncated(x: Formula) -> Formula:
    return _less_rest(x, 1.0)


def _with_sign_of(size: Formula, x: Formula) -> Formula:
    sign = total([1.0, product(-2.0, call("less", x, 0.0))])
    return product(call("abs", size), sign)


def _excess(a: Formula, b: Formula) -> Formula:
    return call("maximum", total([a, negated(b)]), 0.0)


def converted(value: Value, whole: bool) -> Value:
    """What a variable of a type holds, once it is given a value."""
    cut = whole and not value.whole
    return Value(_truncated(value.formula) if cut else value.formula, whole)


def _named(names: str, function: Function) -> dict[str, Function]:
    return dict.fromkeys(names.split(), function)


_REAL = "abs acos asin atan cos cosh exp log log10 sin sinh sqrt tan tanh"
_INTRINSICS: dict[str, Function] = {
    **{f"{d}{x.upper()}": FUNCTIONS[x] for x in _REAL.split() for d in ("", "D")},
    **{x.upper(): FUNCTIONS[x] for x in ("pow", "floor", "ceil", "ceiling", "rem")},
    **{x.upper(): FUNCTIONS[x] for x in ("acosh", "asinh", "atanh", "log2")},
    **_named("DIM DDIM IDIM FDIM", taking(2, _excess)),
    **_named("ALOG", FUNCTIONS["log"]),
    **_named("ALOG10", FUNCTIONS["log10"]),
    **_named("FABS IABS", FUNCTIONS["abs"]),
    **_named("MAX AMAX0 AMAX1 DMAX1 MAX0 FMAX", FUNCTIONS["max"]),
    **_named("MIN AMIN0 AMIN1 DMIN1 MIN0 FMIN", FUNCTIONS["min"]),
    **_named("MOD AMOD DMOD FMOD", FUNCTIONS["rem"]),
    **_named("MODULO", FUNCTIONS["mod"]),
    **_named("SIGN DSIGN ISIGN", taking(2, _with_sign_of)),
    **_named("REAL DBLE FLOAT DFLOAT SNGL", taking(1, lambda x: x)),
    **_named("INT IFIX IDINT AINT DINT TRUNC", taking(1, _truncated)),
    **_named(
        "NINT IDNINT ANINT DNINT ROUND",
        taking(1, lambda x: _truncated(total([x, _with_sign_of(0.5, x)]))),
    ),
}
# In Fortran, these give a whole number; and these do if their arguments are whole.
_GIVE_WHOLE = {"INT", "IFIX", "IDINT", "NINT", "IDNINT", "FLOOR", "CEILING"}
_KEEP_WHOLE = {"ABS", "IABS", "MAX", "MAX0", "MIN", "MIN0", "MOD", "MODULO"}
_KEEP_WHOLE |= {"SIGN", "ISIGN", "DIM", "IDIM"}
_ARITHMETIC = ("add", "negative", "multiply", "divide", "power")

_Local: TypeAlias = Mapping[str, Value | None]


class Arithmetic:
    """Gives formulas the meaning that they have in the code that KPP writes."""

    def __init__(self, language: Language, scope: Scope) -> None:
        self._language, self._scope, self._operations = language, scope, 0

    def result(self, x: Syntax, local: _Local | None = None, depth: int = 0) -> Result:
        """The value or the array. Within a function, its `local` names come first.

        Raises:
            ValueError: With the cause, if it cannot be followed.
        """
        require_shallow(depth)
        self._operations += local is not None
        if self._operations > MAX_OPERATIONS:
            raise ValueError(
                f"the formulas are over the limit of {MAX_OPERATIONS:,} operations, "
                "with their functions written out. Simplify them."
            )
        match x:
            case str() if local and x.upper() in local:
                if (value := local[x.upper()]) is None:
                    raise ValueError(f"a function uses {x!r} before it sets it.")
                return value
            case str():
                return self._scope.variable(x)
            case Call("whole" | "real" as kind, (number,)):
                return Value(number, kind == "whole")
            case Call("call", (str(name), *operands)):
                return self._called(name, operands, local, depth + 1)
            case Call("power", (_, Call("power"))) if self._language is Language.MATLAB:
                raise ValueError("a power of a power is in doubt. Name a part of it.")
            case Call(operator, operands):
                values = [scalar(self.result(y, local, depth + 1)) for y in operands]
                return self._operated(operator, values)
        raise TypeError(x)

    def _operated(self, operator: str, values: list[Value]) -> Value:
        formulas = [x.formula for x in values]
        whole = operator not in _ARITHMETIC or all(x.whole for x in values)
        whole &= self._language is not Language.MATLAB
        match whole and operator, formulas:
            case "divide", [_, 0.0]:
                raise ValueError("a whole number is divided by zero. Correct it.")
            case "divide", [above, below]:
                formulas = [_less_rest(above, below), below]
            case "power", _ if self._language is Language.C:
                raise ValueError("C has no operator for a power. Write `pow(a, b)`.")
            case "power", [_, power] if not isinstance(power, float) or power < 0:
                return converted(Value(_applied(operator, *formulas)), True)
        return Value(_applied(operator, *formulas), whole)

    def _called(
        self, name: str, operands: list[Syntax], local: _Local | None, depth: int
    ) -> Result:
        def values(some: list[Syntax]) -> list[Value]:
            return [scalar(self.result(x, local, depth)) for x in some]

        key = name.upper()
        if local and key in local:
            raise ValueError(f"a function has the array {name!r}. Write it out.")
        if not self._scope.hides(name):
            if procedure := self._scope.procedure(name):
                return self._run(name, procedure, values(operands), depth)
            if key in _INTRINSICS:
                # The second argument of a conversion is a kind, such as `dp`.
                converts = key == "REAL" or key in _GIVE_WHOLE
                return self._intrinsic(
                    key, values(operands[:1] if converts else operands)
                )
            if key == "SUM" and len(operands) == 1:
                if isinstance(array := self.result(operands[0], local, depth), list):
                    return self._operated("add", array)
                return self._element(name, operands[0], local, depth)
        if len(operands) == 1:
            return self._element(name, operands[0], local, depth)
        raise _unknown(name)

    def _element(
        self, name: str, index: Syntax, local: _Local | None, depth: int
    ) -> Value:
        if not isinstance(index, str) or index.upper() in (local or ()):
            index = scalar(self.result(index, local, depth)).formula
            if not isinstance(index, float) or not index.is_integer():
                raise _unknown(name)
        return self._scope.element(name, index)

    def _intrinsic(self, key: str, values: list[Value]) -> Value:
        language = self._language
        if language is Language.MATLAB and key == "MOD":
            key = "MODULO"
        whole = key in _GIVE_WHOLE or (
            key in _KEEP_WHOLE and all(x.whole for x in values)
        )
        found = called(_INTRINSICS, key, *(x.formula for x in values))
        if language is Language.C and key == "ABS":  # It is for whole numbers.
            return converted(Value(found), True)
        return Value(found, whole and language.is_fortran)

    def _run(
        self, name: str, procedure: Procedure, values: list[Value], depth: int
    ) -> Result:
        parameters, steps, results, whole = procedure
        if len(values) != len(parameters):
            raise ValueError(
                f"{name!r} takes {len(parameters)} arguments, but has {len(values)}. "
                "Correct it."
            )
        local: dict[str, Value | None] = dict.fromkeys(whole)
        local |= {k: converted(x, whole[k]) for k, x in zip(parameters, values)}
        for key, step in steps:
            local[key] = converted(scalar(self.result(step, local, depth)), whole[key])
        found = [scalar(self.result(key, local, depth)) for key in results]
        return found if len(found) > 1 else found[0]


def scalar(result: Result) -> Value:
    """A result that must not be an array."""
    if isinstance(result, list):
        raise ValueError(
            "`k3rd_jpl_activation` gives two constants. Take their `SUM`, or assign "
            "them to an array `k` in F90_RCONST, and use `k(ASSOC)` or `k(DISSOC)`."
        )
    return result


def _unknown(name: str) -> ValueError:
    return ValueError(
        f"the function {name!r} is not one of KPP's own, and inline code is not "
        "run. Write out its formula here, or a name whose value `args` gives."
    )
