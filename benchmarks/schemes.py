"""The table in docs/schemes.md."""

import math

import numpy as np

import jaxpatankar as jp
from jaxpatankar.schemes.base import Scheme
from jaxpatankar.schemes.patankar import PatankarScheme

SCHEMES = {
    "MPE()": jp.MPE(),
    "MPRK22(1)": jp.MPRK22(1),
    "SSPMPRK22(0.5, 1)": jp.SSPMPRK22(0.5, 1),
    "MPRK43I(1, 0.5)": jp.MPRK43I(1, 0.5),
    "MPRK43I(0.5, 0.75)": jp.MPRK43I(0.5, 0.75),
    "MPRK43II(0.5)": jp.MPRK43II(0.5),
    "SSPMPRK43()": jp.SSPMPRK43(),
    "MPRK4()": jp.MPRK4(),
    "SteadyMPRK4()": jp.SteadyMPRK4(),
    "StiffMPRK3()": jp.StiffMPRK3(),
    "StiffMPRK4()": jp.StiffMPRK4(),
    "MPRKord4()": jp.MPRKord4(),
    "MPDeC(4)": jp.MPDeC(4),
    "MPDeC(5)": jp.MPDeC(5),
    "RosenbrockPatankar()": jp.RosenbrockPatankar(),
    "GeCo1()": jp.GeCo1(),
    "GeCo2()": jp.GeCo2(),
    "GeCo3()": jp.GeCo3(),
    "GeCo4()": jp.GeCo4(),
}

CHAIN = jp.Flows(lambda t, y, args: {(k, k + 1): y[k] for k in range(3)})
BINDING = jp.Reactions("A + B <-> C : 3, 1")


def order_from_zeros(scheme: Scheme) -> float:
    """The slope of the error from 128 to 256 steps, on A → B → C → D from pure A."""
    exact = np.exp(-1) * np.array([1, 1, 1 / 2, math.e - 5 / 2])
    coarse, fine = (
        abs(jp.solve(CHAIN, [1, 0, 0, 0], [0, 1], scheme=scheme, dt=dt).ys[-1] - exact)
        for dt in (1 / 128, 1 / 256)
    )
    return math.log2(coarse.max() / fine.max())


def drift(scheme: Scheme) -> float:
    """The change in A − B, a second invariant of A + B ⇌ C, over one step of 0.1."""
    y = jp.step(scheme, BINDING, 0, {"A": 1.0, "B": 0.5, "C": 0.25}, 0.1).y
    return abs(float(y["A"] - y["B"]) - 0.5)


def run() -> None:
    print(
        "| Scheme | Order | Stiff order | Solves | R(−∞) | Order from zeros "
        "| False steady states | No overshoot | Invariants | Adapts |"
    )
    print("|---" * 10 + "|")
    for name, scheme in SCHEMES.items():
        scans = (
            jp.analysis.steady_state_scan(scheme, x) for x in ("linear", "nonlinear")
        )
        cells = (
            f"`{name}`",
            jp.analysis.order(scheme),
            jp.analysis.stiff_order(scheme)
            if isinstance(scheme, PatankarScheme)
            else "–",
            scheme.linear_solves,
            f"{jp.analysis.stability_function(scheme, -math.inf):.3f}",
            f"{order_from_zeros(scheme):.1f}",
            ", ".join(str(scan.count) for scan in scans),
            f"{jp.analysis.overshoot_limit(scheme):g}",
            "all" if drift(scheme) < 1e-14 else "one sum",
            "yes" if scheme.embedded_order else "no",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
