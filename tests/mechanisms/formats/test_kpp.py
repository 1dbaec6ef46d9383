"""KPP files, against the formulas in KPP's manual."""

import numpy as np
import pytest
from scipy.integrate import quad

import jaxpatankar as jp

from ..reading import slopes

FILES = {
    "air.kpp": "#MODEL air\n#LANGUAGE Fortran90 { as KPP would write it; }",
    "air.def": """#include air.spc
#INCLUDE air.eqn  // #INCLUDE nothing
#MONITOR A; B;
#INITVALUES
CFACTOR = 1.0E+2; BX = 0.5; C = 5D-1; a = 4; Body = 3.0e+0;
#INLINE F90_INIT
  TEMP = 280.0d0  ! { ; #
#ENDINLINE""",
    "air.spc": "#INCLUDE atoms.kpp\n#DEFVAR\nA = 2O; Bx = IGNORE;\n"
    "C = O;\n#DEFFIX Body = N;",
    "air.eqn": """#EQUATIONS { 25 °C }
<J1> A + hv = 2BX + { a yield of }
       .5 C : 1.0e-5*sun;
{2.} C + BODY = PROD : ARR_ab(2.0d-7, 300.0)*scale;
<3> Bx = Bx + 0.1 C - 0.1 C : RCONST(1) + C(ind_Bx)*0;""",
}


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    return tmp_path


def sun(t):
    x = (t / 3600 % 24 - 12) / 7.5
    return (1 + np.cos(np.pi * x**2)) / 2 * (abs(x) <= 1)


def test_two_days_of_a_mechanism(folder):
    model, ts = jp.Reactions.from_file(folder / "air.kpp"), 3600 * np.array([0, 10, 48])
    assert model.y0 == {"A": 400, "Bx": 50, "C": 50}
    assert model.args == {"CFACTOR": 100, "TEMP": 280, "Body": 300}
    with pytest.raises(ValueError, match="'scale', which has no value"):
        jp.solve(model, None, ts)
    args = {"scale": 2.0, "TEMP": 300.0, "CFACTOR": 200.0}
    sol = jp.solve(model, None, ts, args)
    left = 800 * np.exp([-1e-5 * quad(sun, 0, t, limit=200)[0] for t in ts])
    np.testing.assert_allclose(sol.ys["A"], left, rtol=1e-5)
    np.testing.assert_allclose(sol.ys["Bx"], 100 + 2 * (800 - left), rtol=1e-4)
    seen = model.observe(sol, ["SUN", "RCONST(2)", "Body"], args)
    np.testing.assert_allclose(seen["SUN"], sun(ts))
    np.testing.assert_allclose(seen["RCONST(2)"], 4e-7 / np.e)
    assert seen["Body"][0] == 600


def test_equations_alone_find_their_species(folder):
    assert "Body" in jp.Reactions.from_file(folder / "air.eqn").args


_LOW, _HIGH = 2e-3 * np.exp(-1) * (5 / 6) ** -2 * 1e6, 3e3 * np.exp(0.4) * 5 / 6
_RATIO = 2e-3 * 1.2**2 * 1e6 / (3e3 * 1.2)


@pytest.mark.parametrize(
    ("rate", "right"),
    [
        ("ARR(2., 250., -2.)", 2 * np.exp(-1) * 1.44),
        ("ARR2(2., 250.) + ARR_ac(1., 1.)", 2 * np.e + 5 / 6),
        ("EP2(1., 0., 3., 0., 6e-6, 250.)", 1 + 6 / np.e / (1 + 2 / np.e)),
        ("EP3(1., 250., 1e-6, -250.)", 1 / np.e + np.e),
        (
            "FALL(2e-3, 250., -2., 3e3, -100., 1., 0.6)",
            _LOW / (1 + _LOW / _HIGH) * 0.6 ** (1 / (1 + np.log10(_LOW / _HIGH) ** 2)),
        ),
        (
            "k_3rd(temp, 1e6, 2e-3, 2., 3e3, 1., 0.6_dp)",
            2880 / (1 + _RATIO) * 0.6 ** (1 / (1 + np.log10(_RATIO) ** 2)),
        ),
    ],
)
def test_the_standard_rate_functions(tmp_path, rate, right):
    (path := tmp_path / "one.eqn").write_text(f"#EQUATIONS\nA = B : {rate};")
    model = jp.Reactions.from_file(path)
    args = {"TEMP": 250.0}
    constant = model.describe(model.complete(None), args).rates.constants[0]
    assert constant == pytest.approx(right)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("air.eqn", "#INCLUDE air.def", "air.eqn, line 1: air.def includes itself"),
        ("air.eqn", "#INCLUDE lost.eqn", "no file lost.eqn"),
        ("air.eqn", "#EQUATIONS\n\nA = B : 1;", "air.eqn, line 3.*Did you mean 'Bx'"),
        ("air.eqn", "#EQUATIONS A = C : 1\nC = A : 1;", "Is a `;` missing"),
        ("air.eqn", "#EQUATIONS A = C : 1", "no `;` at its end"),
        ("air.eqn", "#EQUATIONS A = C : MINE(1., 2.);", "inline code is not run"),
        ("air.eqn", "#EQUATIONS { A = C : 1;", "has no `}`"),
        ("air.eqn", "#LUMP\nA + C : A;", "#LUMP is not supported"),
    ],
)
def test_a_faulty_file_is_refused_with_its_place(folder, name, text, cause):
    (folder / name).write_text(text)
    with pytest.raises(ValueError, match=cause):
        jp.Reactions.from_file(folder / "air.def")


@pytest.fixture
def opened(tmp_path):
    """One equation among the species A = 4 and B, and the fixed M and O2 = 1e18."""

    def opened(rate="1.0", rest="", equation="A = B", language="Fortran90"):
        (path := tmp_path / "one.kpp").write_text(
            f"#LANGUAGE {language}\n"
            * bool(language)
            + "#DEFVAR A = IGNORE; B = IGNORE;\n#DEFFIX M = IGNORE; O2 = IGNORE;\n"
            f"# EQUATIONS\n{equation} : {rate};\n#INITVALUES A = 4; O2 = 1e18;\n{rest}"
        )
        return jp.Reactions.from_file(path)

    return opened


def inline(**blocks):
    return "".join(
        f"#INLINE {key}\n{code}\n#ENDINLINE\n" for key, code in blocks.items()
    )


COLD = inline(F90_INIT="TEMP = 250.")
OWN_ARR2 = """
  REAL(kind=dp) FUNCTION ARR2(a, b)  ! with the other sign
    REAL, INTENT(IN) :: a, b
    REAL(dp) :: x
    x = -b / TEMP; ARR2 = a * EXP(x)
  END FUNCTION ARR2"""
OLD_ARR2 = """
      REAL*8 FUNCTION ARR2(a, b)
      INCLUDE 'one_Global.h'
      REAL a, b
C     ARR2 = 1
      ARR2 = a *
     &  EXP(-b / TEMP)
      RETURN
      END"""
_JPL = 4e-11 * 1.2**3, 2e-11 * 1.2
_ACTIVATED = 4e-11 * (298 / 250) ** 3, 2e-11 * 298 / 250
ACTIVATION = "k3rd_jpl_activation(2e19, 2e-30, 3., 2e-11, 1., 1e-12, 250.)"


def fall_off(low, high, fc, width=1):
    return (
        low / (1 + low / high) * fc ** (1 / (1 + (np.log10(low / high) / width) ** 2))
    )


_JOINED = fall_off(*_ACTIVATED, 0.6)
_PARTED = 1e-12 / np.e * (1 - _JOINED / _ACTIVATED[1])


@pytest.mark.parametrize(
    ("language", "rate", "rest", "constant"),
    [
        ("Fortran90", "3/2*1.0", "", 1),
        ("Fortran90", "1.0*3/2 + 10**(-3) + 2**3/3 + (-7)/2", "", 0.5),
        ("Fortran90", "MAX(3, 1)/2 + NINT(2.5)/2 + 3_dp/2_dp + REAL(3, dp)/2", "", 4.5),
        ("Fortran90", "1.5_DP + DMAX1(1d0, 2d0) + ALOG10(100.) + 1.0 E - 3", "", 5.501),
        ("Fortran90", "MOD(-1, 3) + 2*MODULO(-1, 3) + SIGN(1., -2.)", "", 2),
        ("C", "3/2*1.0 + pow(2, -1) + abs(-1.5) + fabs(-0.25)", "", 2.75),
        ("Fortran90", "DIM(7, 4)/2 + AMAX0(1, 3)/2 + REAL(3, KIND = dp)/2", "", 4),
        ("Fortran90", "ARR_ab_dp(2., 250.) * ASINH(0.75)", COLD, np.log(4) / np.e),
        (
            "Fortran90",
            "f() * TEMP",
            COLD + inline(F90_RATES="FUNCTION f() RESULT(k)\nREAL :: k\nk = 2\nEND"),
            500,
        ),
        ("C", "round(2.5)/2 + trunc(1.9) + log2(8) + (SUN >= 0)", "", 6.5),
        ("Matlab", "3/2 + mod(-1, 3)", "", 3.5),
        (
            "Fortran90",
            "k3rd_jpl(2e19, 2e-30, 3., 2e-11, 1., .6)",
            COLD,
            fall_off(*_JPL, 0.6),
        ),
        (
            "Fortran90",
            "k3rd_iupac(2e19, 2e-30, 3., 2e-11, 1., .1)",
            COLD,
            fall_off(*_JPL, 0.1, 2.02),
        ),
        ("Fortran90", f"SUM({ACTIVATION})", COLD, _JOINED + _PARTED),
        (
            "Fortran90",
            "k(ASSOC) + 3*k(2)",
            COLD + inline(F90_RCONST=f"k = {ACTIVATION}"),
            _JOINED + 3 * _PARTED,
        ),
        ("Fortran90", "TEMP", inline(F90_INIT="TEMP = 540./1.8"), 300),
        ("Fortran90", "TEMP", inline(F77_INIT="  TEMP=220", F90_INIT="TEMP=300"), 300),
        ("Fortran90", "TEMP", COLD + inline(F90_INIT="TEMP = TEMP + 50"), 300),
        ("Fortran90", "SUN", inline(F90_RCONST="SUN = 1."), 1),
        ("Fortran90", "SUN", inline(F90_RCONST="SUN = SUN + TIME + 2"), 2),
        (
            "Fortran90",
            "ARR2(1.0, 1500.0)",
            inline(F90_RATES=OWN_ARR2, F90_INIT="TEMP = 300"),
            np.exp(-5),
        ),
        (
            "",
            "ARR2(1.0, 1500.0)",
            inline(F77_RATES=OLD_ARR2, F77_INIT="      TEMP = 300"),
            np.exp(-5),
        ),
        (
            "Fortran90",
            "n/2 * k * Y(ind_A)",
            inline(
                F90_GLOBAL="INTEGER :: n\nREAL(dp), PARAMETER :: k = 2., J(2) = 0",
                F90_INIT="n = 7.9\nDO i = 1, NVAR\n ATOL(i) = 1\nEND DO\nPRINT *, ';!'",
            ),
            24,
        ),
        (
            "Fortran90",
            "early + TEMP",
            COLD + inline(F90_INIT="early = ARR_ac(6., 1.) + &\n ! c\n & 1; TEMP = 1"),
            7,
        ),
        (
            "C",
            "TEMP * temp * C[ind_M]",
            inline(
                C_GLOBAL="#include <math.h>\ndouble temp;",
                C_INIT="TEMP = 3; /* TEMP = 1;\n */ temp = 7/2; TEMP *= 2; // c\n"
                "FIX[indf_M] = 2; for (i = 0; i < NVAR; i++) { ATOL[i] = 1; }",
            ),
            36,
        ),
        (
            "Matlab",
            "TEMP",
            inline(MATLAB_INIT="global TEMP\nTEMP = 1/ ...\n2; % c"),
            0.5,
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_rate_means_what_it_does_in_its_language(
    opened, language, rate, rest, constant
):
    found = slopes(opened(rate, rest, language=language))
    assert found["B"] == pytest.approx(4 * constant, rel=1e-12, abs=0)


def test_an_order_is_rounded_down_and_the_whole_count_reacts(opened):
    with pytest.warns(UserWarning, match="order in O2 is rounded down to 0"):
        assert slopes(opened(equation="A + 0.5 O2 = B")) == {"A": -4, "B": 4}
    with pytest.warns(UserWarning, match="order in A is rounded down to 2"):
        assert slopes(opened(equation="A + 1.5A = B")) == {"A": -40, "B": 16}


def test_a_coefficient_may_have_an_exponent(opened):
    assert slopes(opened(equation="A = 1.0e-3 B"))["B"] == pytest.approx(0.004)
    assert slopes(opened(equation="A = 2E+1B"))["B"] == 80
    assert slopes(opened(rest="#DEFVAR D2O;", equation="A = 2D2O"))["D2O"] == 8


@pytest.mark.filterwarnings("error")
def test_inline_code_sets_amounts_in_its_order(opened):
    model = opened(rest=inline(F90_INIT="C(ind_M) = 2.5"), equation="A + M = B")
    assert slopes(model)["B"] == 10
    code = "C(ind_B) = C(ind_A) + 1\nC(ind_A) = 2*C(ind_A)\nCFACTOR = 5"
    model = opened("CFACTOR", "CFACTOR = 2;" + inline(F90_INIT=code))
    assert model.y0 == {"A": 16, "B": 9} and slopes(model)["B"] == 80
    code = "M = 3 * C(ind_A)\nC(ind_M) = M + 1"
    model = opened(rest=inline(F90_RCONST=code), equation="A + M = B")
    assert slopes(model)["B"] == 52 and slopes(model, {"M_": 1.0})["B"] == 8


@pytest.mark.parametrize(
    ("values", "b", "m"),
    [
        ("VAR_SPEC = 1; ALL_SPEC = 2;", 2, 2),
        ("ALL_SPEC = 2; VAR_SPEC = 1;", 1, 2),
        ("FIX_SPEC = 1; B = 3; ALL_SPEC = 2;", 3, 2),
    ],
)
def test_the_last_default_amount_holds(opened, values, b, m):
    model = opened(rest=values, language="C")
    assert (model.y0, model.args["M"]) == ({"A": 4, "B": b}, m)


def test_groups_of_species_are_freed_and_fixed(opened):
    assert opened(rest="#SETVAR ALL_SPEC; #SETFIX B;").species == ("A", "M", "O2")
    assert opened(rest="#SETFIX VAR_SPEC; #SETVAR B;").species == ("B",)


def test_a_family_counts_its_net_production_or_loss(opened):
    families = "#FAMILIES PAB : A + 2B; LAB : A + 2B; LA : A;"
    found = slopes(opened(rest=families, equation="A = 3B"))
    assert found == {"A": -4, "B": 12, "PAB": 20, "LA": 4}


def test_a_model_is_found_under_kpp_home(folder, monkeypatch):
    (mine := folder / "mine").mkdir()
    (folder / "models").mkdir()
    for name in FILES:
        (folder / name).rename(
            (mine if name == "air.kpp" else folder / "models") / name
        )
    monkeypatch.delenv("KPP_HOME", raising=False)
    with pytest.raises(ValueError, match="set KPP_HOME"):
        jp.Reactions.from_file(mine / "air.kpp")
    monkeypatch.setenv("KPP_HOME", str(folder))
    assert jp.Reactions.from_file(mine / "air.kpp").y0["A"] == 400
    (mine / "air.eqn").write_text("#EQUATIONS A = C : 1;")
    assert "1 one-way" in repr(jp.Reactions.from_file(mine / "air.kpp"))


@pytest.mark.parametrize(
    ("language", "rest"),
    [
        ("Fortran90", COLD + inline(F90_INIT="IF (TIME > 0) TEMP = 2")),
        ("Fortran90", COLD + inline(F90_INIT="IF (x) THEN\nELSE\nTEMP = 2\nEND IF")),
        ("Fortran90", COLD + inline(F90_INIT="a: DO i = 1, 2\nTEMP = 2\nEND DO a")),
        ("Fortran90", COLD + inline(F90_RCONST="TEMP = TEMP + 1")),
        ("Fortran90", COLD + inline(F90_RCONST="TEMP = x\nx = TIME")),
        ("Fortran90", COLD + inline(F90_RCONST="TEMP = MERGE(1., 2., TIME .GT. 0)")),
        ("Fortran90", inline(F90_INIT="IF (x) z = 1\nTEMP = z\nz = 2")),
        ("C", inline(C_INIT="TEMP = 1; if (x) y = 1; else TEMP = 2;")),
        ("C", inline(C_INIT="TEMP = 1; while (x) { y = 1; TEMP = 2; }")),
        ("Matlab", inline(MATLAB_INIT="TEMP = 1;\nif x, TEMP = 2; end")),
    ],
)
def test_a_variable_that_is_not_followed_has_no_value(opened, language, rest):
    with pytest.warns(UserWarning, match=r"line \d+.*'TEMP' needs a value in `args`"):
        model = opened("TEMP", rest, language=language)
    with pytest.raises(ValueError, match="'TEMP', which has no value"):
        slopes(model)
    assert slopes(model, {"TEMP": 2.0})["B"] == 8


@pytest.mark.parametrize(
    ("language", "rest", "doubt"),
    [
        ("Fortran90", inline(F90_RCONST="\nCALL light()"), "line 9, 'CALL light"),
        ("Fortran90", inline(F90_RCONST_USE="USE laws"), "is not run"),
        ("Fortran90", inline(F90_GLOBAL='#include "more.H"'), "is not run"),
        ("Fortran90", inline(F90_INIT="IF (x) READ(*, *) TEMP"), "is not run"),
        ("Fortran90", inline(F90_INIT="WHERE (C > 1) C(:) = 1"), "is not run"),
        ("Fortran90", inline(F90_INIT="TEMP = 1\nEND IF"), "is not run"),
        ("Fortran90", inline(F90_INIT="C(:) = 1"), "amounts are as without it"),
        ("Fortran90", inline(F90_RCONST="RCONST(1) = 2"), "are as without it"),
        ("Fortran90", inline(F90_INIT="IF (x) C(ind_A) = 1"), "'A' starts as without"),
        ("Fortran90", inline(F90_INIT="SUN = 1"), "KPP's day replaces this"),
        ("Fortran90", inline(F90_INIT="TSTART = noon"), "TSTART is no plain number"),
        ("Fortran90", inline(F90_INITS="TEMP = 1"), "no such block"),
        ("Fortran90", "ALL_SPEC = 1;", "starts those species at zero"),
        ("Fortran90", "CFACTOR = 1D2;", "KPP drops the exponent"),
        (
            "Fortran90",
            inline(
                F90_RATES="FUNCTION f(x)\nREAL :: f, x\nTEMP = x\nf = x\nEND",
                F90_INIT="unused = f(1.)",
            ),
            "is not run",
        ),
        ("C", inline(C_INIT="x = TEMP = 1;"), "is not run"),
        ("C", inline(C_INIT="TEMP = 1; double TEMP = 3;"), "a second variable"),
        (
            "Fortran90",
            inline(F90_GLOBAL="REAL :: k = 1", F90_RCONST_USE="REAL :: K"),
            "a second variable",
        ),
        (
            "",
            inline(F77_INIT="  TEMP = 1", F90_INIT="TEMP = 2"),
            "Choose one with #LAN",
        ),
    ],
)
def test_other_code_that_may_matter_is_warned_of(opened, language, rest, doubt):
    with pytest.warns(UserWarning, match=doubt):
        opened(rest=rest, language=language)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"equation": "A = 1.0d-3 B"}, "KPP drops the exponent"),
        ({"rate": "1/(1/2)"}, "divided by zero"),
        ({"rate": ACTIVATION}, "gives two constants"),
        ({"rest": inline(F90_RCONST="C(ind_A) = 1")}, "in every step"),
        ({"rest": "#FAMILIES Ox : A;"}, "with P first"),
        ({"rate": "2^3^2", "language": "Matlab"}, "a power of a power"),
        ({"rate": "2^3", "language": "C"}, "no operator for a power"),
        ({"rate": "SUN > 0 ? 1 : 2", "language": "C"}, r"`\?` is not followed"),
        ({"rate": "MERGE(1., 2., SUN .GT. 0)"}, "`.GT.` is not followed"),
        ({"rate": "ERF(0.5)"}, "the function 'ERF'"),
        (
            {"rate": "Y(ind_M)", "rest": inline(F90_RCONST="C(ind_M) = 7")},
            "a copy from before",
        ),
        ({"language": "Python"}, "write Fortran77"),
        (
            {
                "rate": "ARR2(1., 2.)",
                "rest": inline(F90_RATES=OWN_ARR2.replace("; ", "; IF (x > 0) ")),
            },
            "the inline code defines 'ARR2'",
        ),
        (
            {
                "rate": "ARR2(1., 2.)",
                "rest": inline(F90_RATES=OWN_ARR2.replace("EXP(x)", "ARR2(a, b)")),
            },
            "has the array 'ARR2'",
        ),
        (
            {
                "rate": "ARR2(1., 2.)",
                "rest": inline(C_RATES="double ARR2(double a, double b) { return a; }"),
                "language": "C",
            },
            "the inline code defines 'ARR2'",
        ),
    ],
)
def test_what_cannot_have_kpps_meaning_is_refused(opened, parts, cause):
    with pytest.raises(ValueError, match=f"one.kpp, line .*(?:{cause})"):
        opened(**parts)
