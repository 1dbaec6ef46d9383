"""Formulas as nested tuples: their values and slopes in plain Python, and their text.

A formula is a number, a name, or `(operator, *operands)`. The package has no part.
"""

import math
from typing import NamedTuple


class Dual(NamedTuple):
    """A value, and its slope by each name that it depends on."""

    value: float
    slopes: dict


def combined(value, *parts):
    slopes = {}
    for factor, x in parts:
        for name, slope in x.slopes.items():
            slopes[name] = slopes.get(name, 0) + factor * slope
    return Dual(value, slopes)


def power(a, b):
    value = math.pow(a.value, b.value)
    by_base = b.value * math.pow(a.value, b.value - 1) if a.slopes else 0
    by_exponent = value * math.log(a.value) if b.slopes else 0
    return combined(value, (by_base, a), (by_exponent, b))


def times(a, b):
    return combined(a.value * b.value, (b.value, a), (a.value, b))


SMOOTH = {
    "exp": (math.exp, math.exp),
    "log": (math.log, lambda x: 1 / x),
    "log10": (math.log10, lambda x: 1 / (x * math.log(10))),
    "sqrt": (math.sqrt, lambda x: 0.5 / math.sqrt(x)),
    "sin": (math.sin, math.cos),
    "tanh": (math.tanh, lambda x: 1 - math.tanh(x) ** 2),
}


def evaluated(x, names, fortran):
    """Raises `ArithmeticError` or `ValueError` where rounding could decide the value.

    In `fortran`, a Python `int` is a whole number, and divides as one.
    """
    if not isinstance(x, tuple):
        return names[x] if isinstance(x, str) else Dual(x if fortran else float(x), {})
    operator, *operands = x
    a, *rest = values = [evaluated(y, names, fortran) for y in operands]
    b = values[-1]
    whole = all(isinstance(y.value, int) for y in values)
    exact = not any(isinstance(y, tuple) for y in operands)

    def apart(gap):
        if abs(gap) < 1e-3 and (a.slopes or b.slopes or not exact):
            raise ArithmeticError("on a jump or a corner")

    match operator:
        case "+" | "-":
            sign = 1 if operator == "+" else -1
            found = combined(a.value + sign * b.value, (1, a), (sign, b))
        case "*":
            found = times(a, b)
        case "/":
            apart(b.value)
            ratio = a.value / b.value
            found = combined(ratio, (1 / b.value, a), (-ratio / b.value, b))
        case "^":
            apart(a.value)
            if a.value < 0 and isinstance(operands[1], tuple):
                raise ArithmeticError("the exponent may not be whole")
            found = power(a, b)
        case "neg":
            found = combined(-a.value, (-1, a))
        case "abs":
            apart(a.value)
            found = combined(abs(a.value), (math.copysign(1, a.value), a))
        case "min" | "max":
            apart(a.value - b.value)
            found = a if (a.value < b.value) == (operator == "min") else b
            found = combined(found.value, (1, found), (0, a), (0, b))
        case "floor":
            apart(a.value - round(a.value))
            found, whole = combined(math.floor(a.value), (0, a)), fortran
        case "mod" | "rem":
            apart(b.value)
            apart((ratio := a.value / b.value) - round(ratio))
            count = math.floor(ratio) if operator == "mod" else math.trunc(ratio)
            found = combined(a.value - count * b.value, (1, a), (-count, b))
        case "<" | ">=" | "==":
            apart(gap := a.value - b.value)
            holds = {"<": gap < 0, ">=": gap >= 0, "==": gap == 0}[operator]
            found = combined(holds, (0, a), (0, b))
        case "piecewise":
            chosen = a if rest[0].value else b
            found = combined(chosen.value, (1, chosen), *((0, y) for y in values))
        case _:
            function, slope = SMOOTH[operator]
            apart(a.value)
            found, whole = combined(function(a.value), (slope(a.value), a)), False
    sizes = [abs(found.value), *map(abs, found.slopes.values())]
    if max(sizes) > 1e4 or 0 < sizes[0] < 1e-4:
        raise ArithmeticError("out of scale")
    return found._replace(value=(int if whole else float)(found.value))


_BINDING = {"<": 0, ">=": 0, "==": 0, "+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


def infix(x, spellings, fortran):
    """With only the brackets that it needs. `spellings` replaces some names."""

    def text(x, least=0):
        if not isinstance(x, tuple):
            if isinstance(x, str):
                return spellings.get(x, x)
            own = f"{x}d0" if fortran and isinstance(x, float) else str(x)
            return f"({own})" if x < 0 else own
        operator, *operands = x
        if operator == "neg":
            return f"(-{text(operands[0], 2)})"
        if operator not in _BINDING:
            name = {"mod": "modulo", "rem": "mod"}.get(operator) if fortran else None
            return f"{name or operator}({', '.join(map(text, operands))})"
        level = _BINDING[operator]
        left, right = {0: (1, 1), 3: (4, 3)}.get(level, (level, level + 1))
        mark = "**" if fortran and operator == "^" else operator
        own = f"{text(operands[0], left)} {mark} {text(operands[1], right)}"
        return f"({own})" if level < least or not level else own

    return text(x)


_ELEMENTS = {"+": "plus", "-": "minus", "neg": "minus", "*": "times", "/": "divide"}
_ELEMENTS |= {"^": "power", "<": "lt", ">=": "geq", "==": "eq", "sqrt": "root"}
_ELEMENTS |= {"log": "ln", "log10": "log"}


def mathml(x):
    if x == "t":
        address = "http://www.sbml.org/sbml/symbols/time"
        return f'<csymbol encoding="text" definitionURL="{address}">t</csymbol>'
    if isinstance(x, str):
        return f"<ci>{x}</ci>"
    if not isinstance(x, tuple):
        return f'<cn type="{"integer" if isinstance(x, int) else "real"}">{x}</cn>'
    operator, *operands = x[0], *map(mathml, x[1:])
    if operator == "piecewise":
        value, test, other = operands
        pieces = f"<piece>{value}{test}</piece><otherwise>{other}</otherwise>"
        return f"<piecewise>{pieces}</piecewise>"
    element = _ELEMENTS.get(operator, operator)
    head = "<ci>modulo</ci>" if operator == "mod" else f"<{element}/>"
    return f"<apply>{head}{''.join(operands)}</apply>"
