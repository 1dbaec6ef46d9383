"""Stiff chemistry from the Test Set for IVP Solvers (Bari and CWI).

Constants and published values are as in the R package deTestSet 1.1.7.4.
"""

from ..systems.reactions import Reactions
from .base import Problem

_TEST_SET = "Test Set for IVP Solvers"

_POLLU = """
    NO2 -> NO + O3P : k1
    NO + O3 -> NO2 : k2
    HO2 + NO -> NO2 + OH : k3
    HCHO -> 2 HO2 + CO : k4
    HCHO -> CO : k5
    HCHO + OH -> HO2 + CO : k6
    ALD -> MEO2 + HO2 + CO : k7
    ALD + OH -> C2O3 : k8
    C2O3 + NO -> NO2 + MEO2 + CO2 : k9
    C2O3 + NO2 -> PAN : k10
    PAN -> C2O3 + NO2 : k11
    MEO2 + NO -> CH3O + NO2 : k12
    CH3O -> HCHO + HO2 : k13
    NO2 + OH -> HNO3 : k14
    O3P -> O3 : k15
    O3 -> O1D : k16
    O3 -> O3P : k17
    O1D -> 2 OH : k18
    O1D -> O3P : k19
    SO2 + OH -> SO4 + HO2 : k20
    NO3 -> NO : k21
    NO3 -> NO2 + O3P : k22
    NO2 + O3 -> NO3 : k23
    NO3 + NO2 -> N2O5 : k24
    N2O5 -> NO3 + NO2 : k25

    k1 = 0.35
    k2 = 26.6
    k3 = 12300
    k4 = 8.6e-4
    k5 = 8.2e-4
    k6 = 15000
    k7 = 1.3e-4
    k8 = 24000
    k9 = 16500
    k10 = 9000
    k11 = 0.022
    k12 = 12000
    k13 = 1.88
    k14 = 16300
    k15 = 4.8e6
    k16 = 3.5e-4
    k17 = 0.0175
    k18 = 1e8
    k19 = 4.44e11
    k20 = 1240
    k21 = 2.1
    k22 = 5.78
    k23 = 0.0474
    k24 = 1780
    k25 = 3.12

    NO(0) = 0.2
    O3(0) = 0.04
    HCHO(0) = 0.1
    CO(0) = 0.3
    ALD(0) = 0.01
    SO2(0) = 0.007
"""

_HIRES = """
    -> Pr : o_ks
    Pr <-> Pfr : k1, k2
    Pfr -> PfrX : k3
    PrX -> Pr : k6
    PrX <-> PfrX : k1, k2
    PfrX -> PfrX2 : k4
    PrX2 -> PrX : k5
    PrX2 <-> PfrX2 : k1, k2
    PfrX2 + E <-> PfrX2E : k_plus, k_minus
    PfrX2E -> PrX2 + E : k2
    PfrX2E -> E : k_star

    o_ks = 0.0007
    k1 = 1.71
    k2 = 0.43
    k3 = 8.32
    k4 = 0.69
    k5 = 0.035
    k6 = 8.32
    k_plus = 280
    k_minus = 0.69
    k_star = 0.69

    Pr(0) = 1
    E(0) = 0.0057
"""

_OREGO = """
    y2 -> y2 + y1 : s
    y1 -> 2 y1 : s
    y1 + y2 -> y2 : s
    2 y1 -> y1 : s_times_q
    y3 -> y3 + y2 : one_over_s
    y2 -> : one_over_s
    y1 + y2 -> y1 : one_over_s
    y1 -> y1 + y3 : w
    y3 -> : w

    s = 77.27
    s_times_q = 6.4713625e-4   # q = 8.375e-6
    one_over_s = 0.012941633234114146
    w = 0.161

    y1(0) = 1
    y2(0) = 2
    y3(0) = 3
"""

_E5 = """
    y1 -> y2 + y3 : k1
    y1 + y3 -> y4 : k2
    y2 + y3 -> : k3
    y4 -> y3 : k4

    k1 = 7.89e-10
    k2 = 1.1e7
    k3 = 1.13e9
    k4 = 1130

    y1(0) = 1.76e-3
"""


def _problem(
    text: str, end: float, source: str, reference: dict[str, float]
) -> Problem:
    system, names = Reactions(text), tuple(reference)
    y0 = {name: system.y0[name] for name in names}
    return Problem(system, y0, (0.0, end), system.args, names, source, reference)


def pollu() -> Problem:
    """Air pollution: 20 species and 25 reactions, in ppm and minutes.

    It keeps nitrogen, carbon and sulphur. The constants are `k1` to `k25`.
    """
    reference = {
        "NO2": 0.05646255480022769,
        "NO": 0.1342484130422339,
        "O3P": 4.139734331099427e-09,
        "O3": 0.005523140207484359,
        "HO2": 2.018977262302196e-07,
        "OH": 1.464541863493966e-07,
        "HCHO": 0.07784249118997964,
        "CO": 0.3245075353396018,
        "ALD": 0.007494013383880406,
        "MEO2": 1.622293157301561e-08,
        "C2O3": 1.135863833257075e-08,
        "CO2": 0.002230505975721359,
        "PAN": 0.000208716288279863,
        "CH3O": 1.396921016840158e-05,
        "HNO3": 0.008964884856898295,
        "O1D": 4.352846369330103e-18,
        "SO2": 0.006899219696263405,
        "SO4": 0.0001007803037365946,
        "NO3": 1.772146513969984e-06,
        "N2O5": 5.682943292316392e-05,
    }
    source = f"Verwer (1994); reference values from the {_TEST_SET}"
    return _problem(_POLLU, 60.0, source, reference)


def hires() -> Problem:
    """The high-irradiance response of a plant's phytochrome: 8 species, with a source.

    It keeps the enzyme, E + PfrX2E.
    """
    reference = {
        "Pr": 0.0007371312573325668,
        "Pfr": 0.0001442485726316185,
        "PrX": 5.888729740967575e-05,
        "PfrX": 0.001175651343283149,
        "PrX2": 0.002386356198831331,
        "PfrX2": 0.006238968252742796,
        "PfrX2E": 0.002849998395185769,
        "E": 0.002850001604814231,
    }
    source = f"Schäfer (1975); reference values from the {_TEST_SET}"
    return _problem(_HIRES, 321.8122, source, reference)


def orego() -> Problem:
    """The Oregonator, a relaxation oscillator, with one formal reaction for each term.

    The variables are the dimensionless ones of the Test Set. It has no invariant.
    """
    reference = {
        "y1": 1.000814870318523,
        "y2": 1228.178521549917,
        "y3": 132.0554942846706,
    }
    source = f"Field and Noyes (1974); reference values from the {_TEST_SET}"
    return _problem(_OREGO, 360.0, source, reference)


def e5() -> Problem:
    """A badly scaled pyrolysis, whose accuracy hangs on the invariant y2 - y3 - y4.

    It ends at t = 1e5. By the Test Set's own end, 1e13, the rounding error in that
    invariant is larger than the answer.
    """
    reference = {
        "y1": 7.481320822429082e-06,
        "y2": 2.373478156120878e-12,
        "y3": 2.2123586689584304e-12,
        "y4": 1.6111948716244733e-13,
    }
    source = (
        f"Enright, Hull and Lindberg (1975), as in the {_TEST_SET}; reference values "
        "from SciPy's Radau at rtol 1e-12, with y2 = y3 + y4 substituted"
    )
    return _problem(_E5, 1e5, source, reference)
