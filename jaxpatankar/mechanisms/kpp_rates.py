"""KPP's standard rate functions and its day, by the formulas in its library."""

import math

from .formula import TIME, Formula, substituted
from .functions import FUNCTIONS, Function, taking
from .infix import read_formula


def _function(parameters: str, text: str, **steps: str) -> Function:
    """A function with a formula, whose `steps` are named parts of it, in order."""
    names, formula = parameters.split(), read_formula(text)
    for name, step in reversed(steps.items()):
        formula = substituted(formula, {name: read_formula(step)})
    return taking(len(names), lambda *xs: substituted(formula, dict(zip(names, xs))))


def _arrhenius(a: str, b: str, c: str = "0") -> str:
    return f"{a} * exp(-{b} / TEMP) * (TEMP / 300)^{c}"


_AIR = "1e6 * CFACTOR"
_FALL_OFF = "low / (1 + ratio) * fc^(1 / (1 + (log10(ratio) / width)^2))"


def _third_body(width: str) -> Function:
    return _function(
        "heat air k0 n k1 m fc",
        _FALL_OFF,
        low="k0 * (300 / heat)^n * air",
        ratio="low / (k1 * (300 / heat)^m)",
        width=width,
    )


_FORTRAN = (
    "abs acos asin atan cos cosh exp log log10 max min sin sinh sqrt tan tanh pow"
)

KPP_FUNCTIONS: dict[str, Function] = {
    **{name.upper(): FUNCTIONS[name] for name in _FORTRAN.split()},
    **{f"D{name.upper()}": FUNCTIONS[name] for name in ("exp", "log", "log10", "sqrt")},
    "MOD": FUNCTIONS["rem"],
    "DBLE": _function("x", "x"),
    "ARR": _function("a b c", _arrhenius("a", "b", "c")),
    "ARR_ABC": _function("a b c", _arrhenius("a", "b", "c")),
    "ARR_AB": _function("a b", _arrhenius("a", "b")),
    "ARR_AC": _function("a c", _arrhenius("a", "0", "c")),
    "ARR2": _function("a b", "a * exp(b / TEMP)"),
    "EP2": _function(
        "a0 c0 a2 c2 a3 c3",
        f"{_arrhenius('a0', 'c0')} + k3 / (1 + k3 / ({_arrhenius('a2', 'c2')}))",
        k3=f"{_arrhenius('a3', 'c3')} * {_AIR}",
    ),
    "EP3": _function(
        "a1 c1 a2 c2", f"{_arrhenius('a1', 'c1')} + {_arrhenius('a2', 'c2')} * {_AIR}"
    ),
    "FALL": _function(
        "a0 b0 c0 a1 b1 c1 fc",
        _FALL_OFF,
        low=f"{_arrhenius('a0', 'b0', 'c0')} * {_AIR}",
        ratio=f"low / ({_arrhenius('a1', 'b1', 'c1')})",
        width="1",
    ),
    "K_3RD": _third_body("1"),
    "K_3RD_IUPAC": _third_body("0.75 - 1.27 * log10(fc)"),
    "K_ARR": _function("k slope heat", "k * exp(slope * (1 / heat - 3.3540e-3))"),
}

_SUN = _function(
    "t pi",
    "piecewise((1 + cos(pi * x^2)) / 2, -1 <= x <= 1, 0)",
    x="(mod(t / 3600, 24) - 12) / 7.5",
)

BUILT_IN: dict[str, Formula] = {"TIME": TIME, "SUN": _SUN.build(TIME, math.pi)}
"""The sun rises at 4:30 and sets at 19:30."""
