"""SBML and Antimony files, against closed forms. Antimony writes the SBML."""

import sys

import antimony
import jax
import libsbml
import numpy as np
import pytest

import jaxpatankar as jp

TS = np.array([0, 0.5, 1, 2.5])


def as_sbml(text, write=antimony.getSBMLString):
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
    return write(antimony.getMainModuleName())


@pytest.fixture
def opened(tmp_path):
    def opened(text, name="model.xml", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return jp.Reactions.from_file(tmp_path / name)

    return opened


def observed(model, names, args=None):
    sol = jp.solve(model, None, TS, args, rtol=1e-8)
    return np.array(list(model.observe(sol, names.split(), args).values()))


CELLS = """
function saturating(v, x) v * x / (1 + x) end
compartment cell = 2, bath = 4, bud = 1
species A in cell, B in bath, $S in bath, D in bud, G in bud, R in cell
substanceOnly species N in cell
J0: A -> n B; cell * k * delay(A, 0)
J1: S -> N; saturating(3, S)
A = 3 * k; B = 0; S = 2; N = 1; D = 5; G = 1; k = 0.5; n = 2; first = A
bud' = 1; G' = -G; R := 2 * A; slope := rateOf(A)
"""


def test_compartments_rules_and_functions(opened):
    model = opened(as_sbml(CELLS), encoding="utf-16")
    k, decay = 0.25, np.exp(-0.25 * TS)
    right = {
        "[A]": 3 * k * decay,
        "B": 12 * k * (1 - decay),
        "N": 1 + 2 * TS,
        "S": 8,
        "[D]": 5 / (1 + TS),
        "G": np.exp(-TS) * (1 + TS),
        "R": 12 * k * decay,
        "J0": 6 * k * k * decay,
        "slope": -3 * k * k * decay,
        "first": 3 * k,
    }
    found = observed(model, " ".join(right), {"k": k})
    np.testing.assert_allclose(found, np.broadcast_arrays(*right.values()), rtol=1e-6)
    assert model.unguarded == ()
    with pytest.raises(ValueError, match="Set it in `args`"):
        jp.solve(model, {"S": 1}, TS)


def test_level_2_with_local_parameters_and_stoichiometry_math(opened):
    document = libsbml.readSBMLFromString(
        as_sbml("J: A -> B; k*A; A = 1; B = 0; k = 9")
    )
    assert document.setLevelAndVersion(2, 4, False)
    reaction = document.getModel().getReaction(0)
    local = reaction.getKineticLaw().createParameter()
    local.setId("k"), local.setValue(2)
    math = reaction.getProduct(0).createStoichiometryMath()
    math.setMath(libsbml.parseL3Formula("2 * A"))
    model = opened(libsbml.writeSBMLToString(document))
    assert model.args["J.k"] == 2
    np.testing.assert_allclose(observed(model, "B")[0], -np.expm1(-4 * TS), rtol=1e-6)


def test_submodels_a_conversion_factor_and_a_species_below_zero(opened):
    text = "model sink()\nX -> ; 1; X = 1\nend\nmodel *main()\na: sink(); c = 3\nend"
    document = libsbml.readSBMLFromString(as_sbml(text, antimony.getCompSBMLString))
    document.getModel().setConversionFactor("c")
    model = opened(libsbml.writeSBMLToString(document))
    assert model.unguarded == ("a__X",)
    np.testing.assert_allclose(observed(model, "a__X")[0], 1 - 3 * TS)


def test_events_that_fire_at_the_start_together_and_in_turn(opened):
    model = opened(
        """
        x = 1; y = 2; z = 0; w = 0; v = 0; u = 0
        at (time >= 1): x = y
        at (time >= 1): y = x
        at (x > 1.5 && time < 2): z = z + 1
        at (time > 1): w = 1
        at (time >= 0), t0 = false: v = 7
        at (time >= 1 && x < 1.5), persistent = false: u = 1
        """,
        "swap.ant",
    )
    assert observed(model, "x y z w v u").tolist() == [
        [1, 1, 2, 2],
        [2, 2, 1, 1],
        [0, 0, 1, 1],
        [0, 0, 0, 1],
        [7, 7, 7, 7],
        [0, 0, 0, 0],
    ]


def test_a_batch_of_gradients_reaches_what_is_derived(opened):
    model = opened("A -> ; k*A; k = A/2; A = 2*a; a = 1", "decay.ant")

    def left(a):
        return model.observe(jp.solve(model, None, [0, 1], {"a": a}), "A", {"a": a})[
            "A"
        ][-1]

    a = np.array([0.5, 2])
    slopes = jax.vmap(jax.grad(left))(a)
    np.testing.assert_allclose(slopes, 2 * (1 - a) * np.exp(-a), rtol=1e-4)


_PLAIN = as_sbml("J: A -> B; k*A; A = 1; k = 1")
_REQUIRED = '<sbml xmlns:new="http://www.sbml.org/sbml/level3/version1/new/version1" '


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (as_sbml("x = 0; at 1 after (time > 1): x = 1"), "an event with a delay"),
        (as_sbml("x = 0; at (time > 1), priority = 1: x = 1"), "a priority"),
        (as_sbml("x = 1; x' = delay(x, 1)"), "`delay` function"),
        (as_sbml("var x = 1; 0 = x - 1"), "algebraic rule"),
        (
            _PLAIN.replace("version2", "version1")
            .replace('version="2"', 'version="1"')
            .replace("<reaction ", '<reaction fast="true" '),
            "fast reaction 'J'",
        ),
        (_PLAIN.replace("<sbml ", _REQUIRED + 'new:required="true" '), "package 'new'"),
        (_PLAIN.replace("<sbml ", '<!DOCTYPE a [<!ENTITY b "c">]><sbml '), "DOCTYPE"),
        (_PLAIN.replace("<ci> k </ci>", "<apply>" * 2000), "limit of 1000"),
        (_PLAIN.replace('species="B"', 'species="C"'), "'C' is not defined"),
        (_PLAIN[:-40], "not well formed"),
        ("PK\x03\x04", "archive"),
    ],
    ids=lambda x: x if len(x) < 40 else "",
)
def test_what_is_not_supported_is_refused_by_name(opened, text, cause):
    with pytest.raises(ValueError, match=cause):
        opened(text)


def test_a_missing_extra_is_named(opened, monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxpatankar.mechanisms.sbml", raising=False)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[sbml\]'"):
        opened(_PLAIN)
