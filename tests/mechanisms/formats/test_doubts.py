import re
from pathlib import Path

import pytest

from jaxpatankar.mechanisms.formats.text.doubts import MAX_WARNINGS
from jaxpatankar.mechanisms.formats.text.parser import parse
from jaxpatankar.mechanisms.idle import never_running

from ..reading import read

pytestmark = pytest.mark.filterwarnings("error")
EXAMPLES = sorted((Path(__file__).parents[3] / "examples").glob("*.txt"))


def lines(text):
    return text.replace(" / ", "\n")


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("NO2 + hv -> NO + O : 0.5 / NO2(0) = 1", 1, "never run, because 'hv'"),
        ("X -> O3 : 1 / O3 + hν -> O2 + O : 1", 2, "never run, because 'hν'"),
        ("O + O2 + M -> O3 + M : 1", 1, "never run, because 'M'"),
        ("A + M <-> B + M : 1, 2", 1, "never run, because 'M'"),
        ("ø -> A : 1", 1, "never run, because 'ø'"),
        ("A -> null : 1 / null -> A : 1", 2, "not run as meant, because 'null'"),
        ("A <- None : 1", 1, "'None'"),
        ("Tc-99m -> Tc-99 : 0.115 / Tc99m(0) = 1", 2, "Did you mean 'Tc-99m'?"),
        ('Tc-99m -> Tc-99 : 0.115 / "99mTc"(0) = 1', 2, "Did you mean 'Tc-99m'?"),
        ("glucose -> X : 1 / gluocse(0) = 1", 2, "Did you mean 'glucose'?"),
        ("X -> plasma : 1 / plasm(0) = 1", 2, "Did you mean 'plasma'?"),
        ("ATP -> ADP : 1 / APT(0) = 1", 2, "Did you mean 'ATP'?"),
        ("H2O -> X : 1 / H20(0) = 1", 2, "Did you mean 'H2O'?"),
        ("C -> X : 1 / \u0421(0) = 1", 2, "Did you mean 'C'?"),
        ("Ca2+ -> X : 1 / Ca(0) = 1", 2, "Did you mean 'Ca2+'?"),
        ("Ca2+(cyt) -> X : 1 / Ca2+(0) = 1", 2, "Did you mean 'Ca2+(cyt)'?"),
        ("[A] -> [B] : 1 / A(0) = 1", 2, "Did you mean '[A]'?"),
        ("CD4+T -> X : 1 / CD4+T(0) = 1", 2, "read as a sum"),
        ("Ca2+ + CaM -> Ca2+CaM : 1", 1, "the sum of 'Ca2' and 'CaM'"),
        ("Mg2+ATP -> X : 1", 1, "the sum of 'Mg2' and 'ATP'"),
        ("NAD+E -> X : 1 / X -> NAD+ : 1", 1, "the sum of 'NAD' and 'E'"),
        ("H+(H2O)2 -> X : 1", 1, "'(H2O)2' is read as a species of its own"),
        ("A <-> B : 1,5", 1, "decimal comma"),
        ("A <-> B : 2,5e-3", 1, "decimal comma"),
        ("H+O2(+M)<=>HO2(+M) : 1, 2", 1, "CHEMKIN"),
        ("A -> 2(B+C) : 1", 1, "Multiply out"),
        ("A -> 2.5E-2B : 1", 1, "2.5 of 'E-2B'"),
        ("A -> 2.5E+2B : 1", 1, "the sum of 'E' and 'B'"),
        ("5HT -> X : 1", 1, "5 of 'HT'"),
        ("A -> B*2 : 1", 1, "'B*2' is read as one species"),
        ("gut -> F*blood : 1 / blood -> : 1", 1, "'F*blood' is read as one species"),
        ("A -> 2xA : 1", 1, "2 of 'xA'"),
        ("2 *OH -> X : 1 / OH -> *OH : 1", 1, "2 of 'OH'"),
        ("decay:A -> B : 1", 1, "label's colon"),
        ("A⟹B -> C : 1", 1, "each arrow"),
        ("A -> B : 5 % per day", 1, "Write 5% as 0.05"),
    ],
)
def test_a_suspect_line_is_named_once_with_its_cause(text, line, cause):
    with pytest.warns(UserWarning, match=f"^line {line}, .*{re.escape(cause)}") as seen:
        parse(lines(text))
    assert [warning.filename for warning in seen] == [__file__]


@pytest.mark.parametrize(
    "text",
    [
        "A + B -> C : k",
        "O + O2 + M -> O3 + M : 1 / M(0) = 2.5e19",
        "M -> M + P : 1 / 2 M -> D : 1",
        "M + L -> ML : 1",
        "A -> null + hv : 1",
        "NO2 -> NO + O : 1 / N2(0) = 78 / CO2(0) = 1 / O2(0) = 1 / H2O(0) = 1",
        "X100 -> X101 : 1 / X102(0) = 1",
        "Tc-99m -> X : 1 / Tc99m(0) = 1 / Tc99m -> Tc99m : 0",
        "H+O2->HO2:1 / H+ + e- -> H : 1",
        "Na+Cl->Na++Cl-:1",
        "E+[S] -> X : 1 / [S](0) = 1",
        '"Ca2+CaM" -> Ca2+ + "(B+C)" + "5HT" : 1',
        "2E-4P -> X : 1 / E-4P(0) = 1",
        "A <-> B : 1, 5 / A <-> C : 1.0,5 / A <-> D : 1,0.5 / A <-> E : k1,5",
        "% rates / A -> B : 5 % per day",
        *(path.read_text("utf-8") for path in EXAMPLES),
    ],
    ids=lambda text: text[:24],
)
def test_an_ordinary_text_gives_no_warning(text):
    assert read(lines(text))


@pytest.mark.parametrize(
    ("text", "amounts"),
    [
        ("A -> B : 1 / A(0) = 1 / [A](0) = 3", {"A": 1, "[A]": 3}),
        ("Ca2+(cyt) -> X : 1 / Ca2 = 2", {"Ca2": 2}),
        ("A+(b) -> X : 1 / (b)(0) = 2", {"(b)": 2}),
    ],
)
def test_a_text_that_needs_the_literal_reading_gets_it(text, amounts):
    with pytest.warns(UserWarning) as seen:
        mechanism = parse(lines(text))
    assert re.match(r"line \d, .* Until then", str(seen[0].message))
    assert (len(mechanism.species), mechanism.amounts) == (3, amounts)


def test_warnings_are_few():
    with pytest.warns(UserWarning) as seen:
        parse("A <-> B : 1,5\n" * (MAX_WARNINGS + 7))
    assert len(seen) == MAX_WARNINGS
    assert "7 more" in str(seen[-1].message)


@pytest.mark.parametrize(
    ("text", "present", "causes"),
    [
        ("A -> B : 1 / B -> C : 1", [], [(1, "A")]),
        ("B -> C : 1 / A -> B : 1", [], [(2, "A")]),
        ("A -> B : 1 / B -> C : 1", ["A"], []),
        ("A -> B : 1 / B -> C : 1 / A(0) = 0", [], []),
        ("-> A : 1 / A -> B : 1", [], []),
        ("E + S <-> ES : 1, 1 / ES -> E + P : 1 / P -> : 1", ["S"], [(1, "E")]),
        ("S + I -> 2 I : 1 / I -> R : 1", ["S"], [(1, "I")]),
        ("A + E -> B + E : 1 / C -> D : 1", ["A"], [(1, "E"), (2, "C")]),
        ("A -> B : 0 / X -> X : 1", [], []),
    ],
)
def test_only_the_root_causes_of_idle_reactions_are_named(text, present, causes):
    messages = never_running(parse(lines(text)), present)
    found = [re.match(r"line (\d+): .*? '(\w+)'", message) for message in messages]
    assert [(int(match[1]), match[2]) for match in found] == causes


def test_a_placeholder_is_not_named_twice():
    with pytest.warns(UserWarning, match="'hv'"):
        mechanism = parse("NO2 + hv -> NO + O : 1\nO + O2 -> O3 : 1")
    assert never_running(mechanism, ["NO2", "O2"]) == []
    (message,) = never_running(mechanism, ["NO2"])
    assert message.startswith("line 2: the reaction can never run, because 'O2'")


def test_idle_reactions_get_few_messages_and_a_near_name():
    text = "-> H2O : 1\nH20 -> : 1\n" + "".join(f"A{k} -> : 1\n" for k in range(9))
    first, _, last = never_running(parse(text), [])
    assert "Did you mean 'H2O'?" in first
    assert "7 more such causes, from line 5" in last
