"""KPP's standard rate functions and its day, by the formulas in its library."""

import math

from ...formulas.formula import TIME, substituted
from ...formulas.infix import read_formula
from .arithmetic import Procedure, syntax


def _function(parameters: str, *results: str, **steps: str) -> Procedure:
    """A function with a formula for each result, whose `steps` are named parts."""
    names, last = parameters.upper().split(), {f"{k}": x for k, x in enumerate(results)}
    formulas = [(name.upper(), syntax(x)) for name, x in (steps | last).items()]
    own = [*names, *(name for name, _ in formulas)]
    return Procedure(names, formulas, list(last), dict.fromkeys(own, False))


def _arrhenius(a: str, b: str, c: str) -> str:
    return f"{a} * exp(-{b} / TEMP) * (TEMP / 300)^{c}"


_AIR = "1e6 * CFACTOR"
_FALL_OFF = "low / (1 + ratio) * fc^(1 / (1 + (log10(ratio) / width)^2))"
_IUPAC_WIDTH = "0.75 - 1.27 * log10(fc)"


def _third_body(width: str, heat: str) -> Procedure:
    """One of KPP 2 has the temperature as its first argument."""
    return _function(
        f"{heat.replace('TEMP', '')} air k0 n k1 m fc",
        _FALL_OFF,
        low=f"k0 * (300 / {heat})^n * air",
        ratio=f"low / (k1 * (300 / {heat})^m)",
        width=width,
    )


RATE_FUNCTIONS: dict[str, Procedure] = {
    "ARR": _function("a b c", _arrhenius("a", "b", "c")),
    "ARR_ABC": _function("a b c", _arrhenius("a", "b", "c")),
    "ARR_AB": _function("a b", "a * exp(-b / TEMP)"),
    "ARR_AC": _function("a c", "a * (TEMP / 300)^c"),
    "ARR2": _function("a b", "a * exp(b / TEMP)"),
    "EP2": _function(
        "a0 c0 a2 c2 a3 c3",
        "a0 * exp(-c0 / TEMP) + k3 / (1 + k3 / (a2 * exp(-c2 / TEMP)))",
        k3=f"a3 * exp(-c3 / TEMP) * {_AIR}",
    ),
    "EP3": _function(
        "a1 c1 a2 c2", f"a1 * exp(-c1 / TEMP) + a2 * exp(-c2 / TEMP) * {_AIR}"
    ),
    "FALL": _function(
        "a0 b0 c0 a1 b1 c1 fc",
        _FALL_OFF,
        low=f"{_arrhenius('a0', 'b0', 'c0')} * {_AIR}",
        ratio=f"low / ({_arrhenius('a1', 'b1', 'c1')})",
        width="1",
    ),
    "K_3RD": _third_body("1", "heat"),
    "K_3RD_IUPAC": _third_body(_IUPAC_WIDTH, "heat"),
    "K3RD_JPL": _third_body("1", "TEMP"),
    "K3RD_IUPAC": _third_body(_IUPAC_WIDTH, "TEMP"),
    "K3RD_JPL_ACTIVATION": _function(
        "air k0 n k1 m a b",
        "joined",
        "a * exp(-b / TEMP) * (1 - joined / high)",
        low="k0 * (298 / TEMP)^n * air",
        high="k1 * (298 / TEMP)^m",
        ratio="low / high",
        fc="0.6",
        width="1",
        joined=_FALL_OFF,
    ),
    "K_ARR": _function("k slope heat", "k * exp(slope * (1 / heat - 3.3540e-3))"),
}

CHANNELS = ("ASSOC", "DISSOC")
"""The indices of the two results of `k3rd_jpl_activation`."""

_FROM_NOON = substituted(read_formula("(mod(t / 3600, 24) - 12) / 7.5"), {"t": TIME})
SUN = substituted(
    read_formula("piecewise((1 + cos(pi * x^2)) / 2, -1 <= x <= 1, 0)"),
    {"x": _FROM_NOON, "pi": math.pi},
)
"""It rises at 4:30 and sets at 19:30."""
