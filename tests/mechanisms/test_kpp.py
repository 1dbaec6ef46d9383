"""KPP files, against the formulas in KPP's manual."""

import numpy as np
import pytest
from scipy.integrate import quad

import jaxpatankar as jp

FILES = {
    "air.kpp": "#MODEL air\n#LANGUAGE Fortran90 { as KPP would write it; }",
    "air.def": """#include air.spc
#INCLUDE air.eqn  // #INCLUDE nothing
#MONITOR A; B;
#INITVALUES
CFACTOR = 1.0D+2; ALL_SPEC = 0.5; a = 4; Body = 3.0e+0;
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
    constant = model.describe(model.complete(None), args).constants[0]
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
        ("air.eqn", "#FAMILIES\nPOx : A;", "#FAMILIES is not supported"),
    ],
)
def test_a_faulty_file_is_refused_with_its_place(folder, name, text, cause):
    (folder / name).write_text(text)
    with pytest.raises(ValueError, match=cause):
        jp.Reactions.from_file(folder / "air.def")
