"""SBML and Antimony files, against closed forms. Antimony writes the SBML."""

import pickle
import sys

import antimony
import jax
import libsbml
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.mechanisms.formats.sbml import converting

from ..reading import slopes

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
    assert model.args["J.k"] == 2 and model.args["k"] == 9
    np.testing.assert_allclose(observed(model, "B")[0], -np.expm1(-4 * TS), rtol=1e-6)


def test_a_local_parameter_goes_by_its_own_name_too(opened):
    document = libsbml.readSBMLFromString(as_sbml("J: A -> ; v*A; A = 1; v = 1"))
    document.getModel().removeParameter("v")
    local = document.getModel().getReaction(0).getKineticLaw().createLocalParameter()
    local.setId("v"), local.setValue(2)
    model = opened(libsbml.writeSBMLToString(document))
    assert model.args["v"] == 2
    for name in ("v", "J.v"):
        amount, short, full = observed(model, "A v J.v", {name: 3})
        np.testing.assert_allclose(amount, np.exp(-3 * TS), rtol=1e-6)
        assert short[0] == full[0] == 3
    with pytest.raises(ValueError, match="which are one constant"):
        jp.solve(model, None, TS, {"v": 1, "J.v": 2})


def test_any_value_changes_without_compiling_and_others_follow(opened, caplog):
    text = "compartment c = 2; species A in c = a; A -> ; c*k*A; k = j*A; a = 3; j = 1"
    model = opened(as_sbml(text))
    jp.solve(model, None, TS, rtol=1e-8)
    cases = [
        (None, {"a": 1}, 2, 1),
        (None, {"c": 4.0, "j": 0.5}, 12, 1.5),
        ({"A": 1}, None, 1, 0.5),
        ({"A": 1}, {"k": 2}, 1, 2),
    ]
    for y0, args, first, k in cases:
        with jax.log_compiles():
            found = jp.solve(model, y0, TS, args, rtol=1e-8).ys["A"]
        np.testing.assert_allclose(found, first * np.exp(-k * TS), rtol=1e-6)
    assert not caplog.records
    with jax.log_compiles():
        copied = pickle.loads(pickle.dumps(model))
        found = jp.solve(copied, np.ones(1), TS, rtol=1e-8).ys[:, 0]
    np.testing.assert_allclose(found, np.exp(-TS / 2), rtol=1e-6)
    assert caplog.records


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
        pulse := piecewise(1, time > 0.7 && time < 0.701, 3, time > 2, 2)
        at (pulse == 1): p = p + 1
        at (time == 0.75): q = 1
        p = 0; q = 0
        """,
        "swap.ant",
    )
    assert observed(model, "x y z w v u p q").tolist() == [
        [1, 1, 2, 2],
        [2, 2, 1, 1],
        [0, 0, 1, 1],
        [0, 0, 0, 1],
        [7, 7, 7, 7],
        [0, 0, 0, 0],
        [0, 0, 1, 1],
        [0, 0, 1, 1],
    ]
    with pytest.raises(ValueError, match="Diffrax would leave out"):
        jp.diffrax.PatankarTerm(model)


def test_events_may_crowd_together_until_their_condition_stays_true(opened):
    # Each event halves the time left to 2.2. Two that set each other off never end.
    model = opened("x' = 1; y' = -1; x = 0; y = 2.2; at (x > y): x = 0", "crowd.ant")
    np.testing.assert_allclose(observed(model, "x")[0], [0, 0.5, 1, 0.3], atol=1e-7)
    text = "x = 0; at (time > 1): x = 1; at (x > 0.5): x = -1; at (x < -0.5): x = 1"
    sol = jp.solve(opened(text, "endless.ant"), None, TS, throw=False)
    assert sol.status == "endless_event"


def test_a_batch_of_gradients_reaches_what_is_derived(opened):
    model = opened("A -> ; k*A; k = A/2; A = 2*a; a = 1", "decay.ant")

    def left(a):
        sol = jp.solve(model, None, [0, 1], {"a": a})
        return model.observe(sol, "A", {"a": a})["A"][-1]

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
        (_PLAIN.replace("<ci> k </ci>", "<ci> k </ci>" * 6000), "limit of 5000"),
        (as_sbml("x = 0; at (sin(time) == 0.5): x = 1"), "write it with `>=`"),
        (_PLAIN.replace('species="B"', 'species="C"'), "'C' is not defined"),
        (as_sbml(""), "is empty"),
        (_PLAIN[:-40], "not well formed"),
        ("PK\x03\x04", "archive"),
    ],
    ids=lambda x: x if len(x) < 40 else "",
)
def test_what_is_not_supported_is_refused_by_name(opened, text, cause):
    with pytest.raises(ValueError, match=cause):
        opened(text)


def _importing(source):
    comp = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"'
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" {comp}
    level="3" version="2" comp:required="true"><model id="top"><comp:listOfSubmodels>
    <comp:submodel comp:id="a" comp:modelRef="other"/></comp:listOfSubmodels></model>
    <comp:listOfExternalModelDefinitions><comp:externalModelDefinition comp:id="other"
    comp:source="{source}"/></comp:listOfExternalModelDefinitions></sbml>"""


def test_a_submodel_may_be_in_another_file_but_not_in_its_own(opened, tmp_path):
    (tmp_path / "part.xml").write_text(_PLAIN)
    (tmp_path / "libsbml.py").write_text("raise SystemExit(1)")
    assert opened(_importing("part.xml")).species == ("a__A", "a__B")
    with pytest.raises(ValueError, match="cannot flatten"):
        opened(_importing("model.xml"))


def test_a_file_that_crashes_or_hangs_its_library_is_refused(opened, monkeypatch):
    for fault in ("k = = 1", "ké = 1", "\0k = 1"):
        with pytest.raises(ValueError, match="line 2"):
            opened(f"A\xa0-> B; k*A\n{fault}", "faulty.ant")
    with pytest.raises(ValueError, match=r"Antimony crashed|limit of"):
        opened("A -> B; " + "-".join("k" * 60_000), "deep.ant")
    monkeypatch.setattr(converting, "MAX_SECONDS", 1)
    doubling = (f"model m{k + 1}()\na: m{k}(); b: m{k}()\nend" for k in range(40))
    with pytest.raises(ValueError, match="limit of 1 seconds"):
        opened("\n".join(["model m0()\nx = 1\nend", *doubling]), "wide.ant")


@pytest.mark.parametrize(
    ("module", "extra", "text", "name"),
    [("libsbml", "sbml", _PLAIN, "a.xml"), ("antimony", "antimony", "x = 1", "a.ant")],
    ids=["sbml", "antimony"],
)
def test_a_missing_extra_is_named(opened, monkeypatch, module, extra, text, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install '\.\[{extra}\]'"):
        opened(text, name)


def written(rate="<ci>A</ci>", more="", **attributes):
    """A = 3 in a compartment of size 2 is used up, with a value on each line."""
    values = {
        "size": "2",
        "spatialDimensions": "3",
        "initialConcentration": "3",
        "boundaryCondition": "false",
        "stoichiometry": "1",
    }
    own = {name: f'{name}="{x}"' for name, x in (values | attributes).items()}
    return """<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core"
    level="3" version="2"><model name="é"><listOfCompartments>
    <compartment id="c" constant="true" {size} {spatialDimensions}/>
    </listOfCompartments><listOfSpecies>
    <species id="A" compartment="c" {initialConcentration} {boundaryCondition}
    hasOnlySubstanceUnits="false" constant="false"/></listOfSpecies>{more}
    <listOfReactions><reaction id="J" reversible="false"><listOfReactants>
    <speciesReference species="A" {stoichiometry} constant="true"/></listOfReactants>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
    {rate}</math></kineticLaw></reaction></listOfReactions></model></sbml>
    """.format(rate=rate, more=more, **own)


def applied(operator, *operands):
    inner = (x if isinstance(x, str) else f"<cn>{x}</cn>" for x in operands)
    return f"<apply><{operator}/>{''.join(inner)}</apply>"


@pytest.mark.parametrize(
    ("parts", "slope"),
    [
        ({"stoichiometry": "1/2"}, -1.5),
        ({"initialConcentration": "1D1", "size": "5/2"}, -10),
        ({"boundaryCondition": "True"}, None),
        ({"boundaryCondition": "FALSE"}, -3),
        ({"spatialDimensions": "0"}, -3),
        ({"rate": '<cn type="integer">\n30000000000</cn>'}, -3e10),
        ({"rate": '<cn type="integer">1.5</cn>'}, -1.5),
        ({"rate": '<cn type="rational">30000000000 <sep/> -4</cn>'}, 7.5e9),
        ({"rate": '<cn type="e-notation">3 <sep/> -1</cn>'}, -0.3),
        ({"rate": '<cn type="e-notation">1e-7 <sep/> 8</cn>'}, -10),
        ({"rate": "<cn>1/4</cn>"}, -0.25),
        ({"rate": applied("max", 2, "<cn>-INF</cn>")}, -2),
        (
            {
                "rate": applied(
                    "floor", applied("root", "<degree><cn>3</cn></degree>", 64)
                )
            },
            -4,
        ),
        (
            {
                "rate": applied(
                    "floor", applied("log", "<logbase><cn>3</cn></logbase>", 243)
                )
            },
            -5,
        ),
        ({"more": "<annotation><x:cn xmlns:x='x'>3,5</x:cn></annotation>"}, -3),
    ],
)
def test_a_value_has_its_plain_meaning(opened, parts, slope):
    assert slopes(opened(written(**parts))).get("A") == slope


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"initialConcentration": "3,5"}, "line 5: .*decimals with a point"),
        ({"size": "2,5"}, "line 3: in `size`"),
        ({"size": "1e400"}, "line 3: .*outside the range"),
        ({"stoichiometry": "n"}, "line 8: .*not a number"),
        ({"boundaryCondition": "yes"}, "line 5: .*true or false"),
        ({"rate": "<cn>1,5</cn>"}, "line 10: .*decimals with a point"),
        ({"rate": "<cn>1 <sep/> 5</cn>"}, "line 10: .*no number of the type 'real'"),
        ({"rate": '<cn type="e-notation">1<sep/>.5</cn>'}, "no number of the type"),
        ({"rate": '<cn type="integer" base="16">10</cn>'}, "in decimals"),
        ({"rate": applied("minus", 5, 2, 1)}, "takes 2 arguments"),
        ({"rate": "<piecewise><piece><true/></piece></piecewise>"}, "two child"),
    ],
)
def test_a_value_in_doubt_is_refused_with_its_line(opened, parts, cause):
    with pytest.raises(ValueError, match=cause):
        opened(written(**parts))


def test_an_imported_file_is_held_to_the_same(opened, tmp_path):
    (tmp_path / "part.xml").write_text(written("<cn>1/2</cn>"), "utf-8")
    with pytest.raises(ValueError, match=r"part.xml, line 10: write <cn>0.5</cn>"):
        opened(_importing("part.xml"))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (
            written(
                more="<listOfConstraints><constraint><math xmlns="
                '"http://www.w3.org/1998/Math/MathML"><false/></math>'
                "</constraint></listOfConstraints>"
            ),
            "line 6: the constraint is not checked",
        ),
        (
            written().replace("initialC", "initialc"),
            "'initialconcentration'.* left out",
        ),
        (written(more="<listOfRule/>"), "'listOfRule'.* left out"),
    ],
    ids=["constraint", "attribute", "element"],
)
def test_what_is_left_out_is_warned_of(opened, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        opened(text)
