"""Formulas in reaction text, against Python's own arithmetic."""

import math

import pytest
from hypothesis import assume, given, reject
from hypothesis import strategies as st

import jaxpatankar as jp
from jaxpatankar.mechanisms.formulas.bounds import Bounds, bounding
from jaxpatankar.mechanisms.formulas.infix import read_formula


def value(formula):
    text = f"A -> B ; x*A\nx0 = {formula}\nB(0) = 1000 + x0\nx = a + b\na = 2; b = -3"
    return jp.Reactions(text).y0["B"] - 1000


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ("-a^2", -4),
        ("a^b^0.0 ** a", 2),
        ("a^-1 * 4", 2),
        ("12/a/b*a", -4),
        ("a - b - 1", 4),
        ("1.5D1 × a − 1", 29),
        ("log(exp(a)) + log10(100) + sqrt(8*a)", 8),
        ("mod(b, a) + 10*rem(b, a) + 100*quotient(7, a)", 291),
        ("max(a, b, 1) * min(a, b)", -6),
        ("piecewise(1, a < b, 2, b < 0 < a && a >= 2, 3)", 2),
        ("xor(a, b, 1) + not(a == 2) + (a < 0 || b <= -3)", 2),
        ("factorial(4) * cos(pi) + sec(0)", -23),
    ],
)
def test_a_formula_has_its_usual_value(formula, right):
    assert value(formula) == pytest.approx(right)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("k = 2*(a", "unmatched bracket"),
        ("k = a +", "at its end"),
        ("k = expo(a)", "Did you mean 'exp'"),
        ("k = exp(a, a)", "takes 1"),
        ("k = " + "(" * 60 + "a" + ")" * 60, "limit of 50"),
        ("k = " + "/".join(["a"] * 200), "limit of 150"),
        ("k = t % 24", "comment or part of the formula"),
        ("k = 2*j; j = k/2", "circle"),
        ("k = 2*B", "whole rate"),
        ("k = -1", "negative"),
        ("dA/dt = -k*A", "differential equation"),
    ],
)
def test_a_faulty_formula_is_refused(line, cause):
    with pytest.raises(ValueError, match=cause):
        jp.Reactions(f"A -> B : k\n{line}")


def test_names_that_formulas_reserve_are_still_free():
    model = jp.Reactions("A -> pi : t\npi -> ; k*pi\nt = 2\nk = 1\nA(0) = 3*t")
    assert model.y0 == {"A": 6, "pi": 0}


@pytest.mark.parametrize(
    ("text", "unguarded"),
    [
        ("S -> P ; V*S^n/(K^n + S^n)", ()),
        ("S <-> P ; (Vf*S/Ks - Vr*P/Kp)/(1 + S/Ks + P/Kp)", ()),
        ("-> X ; r*X*(1 - X/K)\nX -> Y : k*(1 + sin(t))", ()),
        ("A -> B ; piecewise(1, A > 0.1, 0)", ()),
        ("A -> B ; piecewise(k*(A - c), A > c, 0)", ()),
        ("A -> B ; piecewise(0, A < 2, A - 2)", ()),
        ("-> A ; k*(1 - B^2/(K + B^2))\nB -> : 1", ()),
        ("-> A ; k*(1 - 2*B/(K + B))\nB -> : 1", ("A",)),
        ("A -> B ; piecewise(A - 2, A > 1, 0)", ("B",)),
        ("A -> B ; k", ("A",)),
        ("A -> B ; k\nA -> C : 1\nD -> E : 1", ("A", "C")),
        ("A -> B ; piecewise(1, A > 0, 0)", ("A",)),
        ("A -> B : sin(t)", ("B",)),
    ],
)
def test_a_species_is_guarded_if_its_outflows_vanish_with_it(text, unguarded):
    assert jp.Reactions(text).unguarded == unguarded


_FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "0", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/<"), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["-", "abs", "sin", "tanh"]), inner
        )
        | st.builds("({0}*{1}/({2} + {1}))".format, inner, inner, inner)
        | st.builds("piecewise({0} - {1}, {0} > {1}, {1} - {0})".format, inner, inner)
        | st.builds("({})**{}".format, inner, st.sampled_from([2, 3, -1, -2]))
    ),
    max_leaves=6,
)


@given(_FORMULAS, st.floats(0, 3), st.floats(-2, 1))
def test_bounds_hold_every_value(text, x, y):
    ranges = {"x": Bounds(0, 3), "y": Bounds(-2, 1)}
    low, high = bounding({}, ranges.get)(read_formula(text))
    names = {"x": x, "y": y, "sin": math.sin, "tanh": math.tanh}
    names["piecewise"] = lambda a, holds, b: a if holds else b
    try:
        found = eval(text, names)
    except (ArithmeticError, ValueError):
        reject()
    assume(math.isfinite(found))
    assert low - 1e-12 * abs(low) <= found <= high + 1e-12 * abs(high)


def test_a_formula_may_be_in_as_many_brackets_as_the_limit_says():
    assert value("(-" * 48 + "abs((2^-a^-1))" + ")" * 48) == pytest.approx(2**-0.5)
    with pytest.raises(ValueError, match="limit of 50 brackets"):
        value("(" * 51 + "a" + ")" * 51)
