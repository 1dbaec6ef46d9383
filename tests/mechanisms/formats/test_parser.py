import re
from fractions import Fraction

import pytest

from jaxpatankar.mechanisms.formats import decoding
from jaxpatankar.mechanisms.formats.text import parser
from jaxpatankar.mechanisms.formats.text.parser import parse

from ..reading import read

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "line",
    [
        "A + 2 B -> C : 0.0012",
        "A+2B->C:.0012",
        "\tA\t+\t2\tB\t→\tC\t:\t1.2D-3\t",
        "A + B + B => C : 1.2d-03 # a comment -> with : anything",
        "A +2*B --> C : +12E-4;",
        "C <- A + 2.0 B : 1.2e−3",
        "A\xa0+\xa02 B –> C\u200b : 1.2e-3",
        '\ufeff"A" + 2"B" ⟶ C : 1.2e-3\r\n\r\n\x1a',
        *(f"A + 2 B {x} C : 0.0012" for x in ("⟹", "➜", "➡\ufe0f", "--->", "\uf0e0")),
        "C ⟸ A + 2 B : 0.0012",
        *(
            f"{label}A + 2 B -> C : 0.0012"
            for label in ("R1: ", "r2:", "step 3 : ", "1. ", "(1) ", "4) ", "<R5> ")
        ),
        *(
            f'{mark} note: k = 1;\nA + 2 B -> C : 0.0012{gap}{mark} D -> E : "x'
            for mark in ("//", "%", "!")
            for gap in (" ", ";")
        ),
        "A + 2 B ⟹ C : 0.0012!attached",
        "A + 2 B -> C : 0.0012//attached",
    ],
)
def test_spellings_of_one_reaction(line):
    assert read(line) == [({"A": 1, "B": 2}, {"C": 1}, 0.0012)]


@pytest.mark.parametrize("arrow", ["<->", "<=>", "⇌", "↔", "⇄", "<-->", "⟺", "<--->"])
def test_a_reversible_reaction_is_two(arrow):
    assert read(f"A {arrow} 2B : kf, 3") == [
        ({"A": 1}, {"B": 2}, "kf"),
        ({"B": 2}, {"A": 1}, 3.0),
    ]


@pytest.mark.parametrize("nothing", ["", "0", "∅"])
def test_sources_and_sinks(nothing):
    assert read(f"{nothing} -> A : k_in\nA -> {nothing} : k-1") == [
        ({}, {"A": 1}, "k_in"),
        ({"A": 1}, {}, "k-1"),
    ]


@pytest.mark.parametrize(
    ("side", "counts"),
    [
        ("Tc-99m + NO2 + α", {"Tc-99m": 1, "NO2": 1, "α": 1}),
        ("Ca2+ + 2 Cl-", {"Ca2+": 1, "Cl-": 2}),
        ("2e- + Ca2+", {"e-": 2, "Ca2+": 1}),
        ("Na++Cl-", {"Na+": 1, "Cl-": 1}),
        ("Ca++ + SO4--", {"Ca++": 1, "SO4--": 1}),
        ("H+(aq) + O(1D)+Na(+)", {"H+(aq)": 1, "O(1D)": 1, "Na(+)": 1}),
        ("[Cu(NH3)4]2+ + CH2=CH2", {"[Cu(NH3)4]2+": 1, "CH2=CH2": 1}),
        ("2 1,3-butadiene + 2-butanol", {"1,3-butadiene": 2, "2-butanol": 1}),
        ('"14C" + 14 C + "a + b: #1 -> c"', {"14C": 1, "C": 14, "a + b: #1 -> c": 1}),
        ("2E1 + 2D3", {"E1": 2, "D3": 2}),
        ("0.1 A + 1/3 B", {"A": Fraction(1, 10), "B": Fraction(1, 3)}),
        ("=SUM(A1) + e\u0301", {"=SUM(A1)": 1, "é": 1}),
        ("3Na+(in)+2K+(out)+ATP", {"Na+(in)": 3, "K+(out)": 2, "ATP": 1}),
        ("Fe+2+Ce+4", {"Fe+2": 1, "Ce+4": 1}),
        ("Fe+2 B + A+2C", {"Fe": 1, "B": 2, "A": 1, "C": 2}),
        ("[E]+[s] + (a)+(b)", {"[E]": 1, "[s]": 1, "(a)": 1, "(b)": 1}),
        ("OH+(CH3)2CO+Cl+[CuCl4]2-", {"OH": 1, "(CH3)2CO": 1, "Cl": 1, "[CuCl4]2-": 1}),
        ("2•OH + CO+·OH + *H", {"*H": 1, "•OH": 2, "CO": 1, "·OH": 1}),
        ("2 HI (g) + Na+ (aq) + Fe+3 (aq)", {"HI(g)": 2, "Na+(aq)": 1, "Fe+3(aq)": 1}),
        ("1e-2 A + 1e-2B + 1e-2*C", dict.fromkeys("ABC", Fraction(1, 100))),
        ("2.5E-1 A + 2.5×10^-1 B + ¼C + (1/4) D", dict.fromkeys("ABCD", 0.25)),
        ("1.5E+01 A + 1e+2 B + 2E+2C", {"A": 15, "B": 100, "E": 2, "C": 2}),
        ("6CO2 + 0.5O2", {"CO2": 6, "O2": 0.5}),
    ],
)
def test_names_and_counts(side, counts):
    assert read(f"{side} -> {side} : 1") == [(counts, counts, 1.0)]


@pytest.mark.parametrize(
    "name",
    [
        *("Ca2+(cyt)", "Ca2+(ER)", "Ca2+[c]", "Ca++(SR)", "Ca2+_cyt", "Ca2+@er"),
        *("Ca2+i", "H+(in)", "H+out", "NAD+[m]", "TPP+(matrix)", "O+(4S)", "Fe+2(aq)"),
        *("Fe+2", "Fe^{2+}", "Fe^{+2}", "O2+•", "Na+/K+-ATPase", "Ca2+·CaM", "Na(+)"),
        *("•OH", "CO*", "¹⁴C", "5'-AMP", "PI(4,5)P2", "E:S", "C18:1", "Fe(+III)"),
        *("A%", "A!", "A//B", "(1)", "[M+H]+", "(+)-limonene"),
    ],
)
def test_one_species(name):
    mechanism = parse(f"{name} -> 2 {name} + X : 1\n{name}(0) = 3")
    assert mechanism.species == (name, "X")
    assert mechanism.amounts == {name: 3}


@pytest.mark.parametrize(
    ("value", "spellings"),
    [
        (3e7, "3×10^7|3 x 10^7|3*10**7|3·10⁷|3×10^{7}|3.0 E+07|30×10^(6)"),
        (1e-7, "10^-7|10⁻⁷|1×10−7|1/10^7|1/1e7"),
        (1 / 6, "1/6|1 / 6|⅙|1⁄6|0.5/3"),
        (10**-7.21, "10^-7.21"),
    ],
)
def test_spellings_of_a_number(value, spellings):
    for number in spellings.split("|"):
        mechanism = parse(f"A -> B : {number}\nA(0) = {number}")
        found = [mechanism.reactions[0].constant, mechanism.amounts["A"]]
        assert found == pytest.approx([value, value], rel=1e-15, abs=0)


@pytest.mark.parametrize("k", ["k+", "k+1", "k_+", "k₊", "k−1", "k_{on}", "J(NO2)"])
def test_names_of_constants(k):
    assert parse(f"A <-> B : {k}, k-\n{k} = 2!per s").constants == {k: 2}


@pytest.mark.parametrize(
    "target",
    [
        *("[A](0)", "[A]0", "[A]_0", "[A]₀", "[A]o", "[A](t=0)", '["A"](0)'),
        *("A(t=0)", "A (t = 0)", "A(0.0)", "A(t0)", "A[0]", "A0", "A_0", "A₀"),
    ],
)
def test_spellings_of_an_amount(target):
    mechanism = parse(f"A -> B : 1\n{target} = 3")
    assert (mechanism.species, mechanism.amounts) == (("A", "B"), {"A": 3})


def test_values_may_share_a_line():
    mechanism = parse("A <-> B : kf = 2, kr\nA(t=0) = 1, B = 4; kr = 3")
    assert mechanism.constants == {"kf": 2, "kr": 3}
    assert mechanism.amounts == {"A": 1, "B": 4}


def test_a_quoted_name_may_be_set_bare_whatever_it_holds():
    text = '"5 % O2" -> "!x" + A0 + A : 1\n5 % O2 = 1\n[!x] = 2\nA0 = 3'
    assert parse(text).amounts == {"5 % O2": 1, "!x": 2, "A0": 3}


def test_a_numbered_list_is_not_a_list_of_counts():
    assert read("1. A -> B : 1\n2. B -> : 1")[1] == ({"B": 1}, {}, 1)


def test_values_stand_anywhere_and_may_add_an_inert_species():
    mechanism = parse("k = 2\nN2(0) = 78\nA + B -> C+ : k\nA = 1\n[B]=2\nC+(0) = 3D0")
    assert mechanism.species == ("A", "B", "C+", "N2")
    assert mechanism.constants == {"k": 2.0}
    assert mechanism.amounts == {"A": 1.0, "B": 2.0, "C+": 3.0, "N2": 78.0}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("A -> B", "colon and its rate constant"),
        ("A -> B :", "colon and its rate constant"),
        ("R1: A -> B", "one colon"),
        ("A -> B : k : 1", "one colon"),
        ("R1:L -> R1 + L : 1", "could be a label"),
        ("2. A -> B : 1", "space"),
        ("2·B -> A : 1", "to the count or to the name"),
        ("A -> 2 (B + C) : 1", "Multiply it out"),
        ("A -> 1e-99 B : 1", "24 digits"),
        ("A -> B : 5%", "Write 5% as 0.05"),
        ("Y(0) = 21 %", "Write 5% as 0.05"),
        ("A -> B : 1//2", "not a number"),
        ("A -> B : 1/0", "divides by zero"),
        ("A -> B : 1/2×10^3", "grouped in two ways"),
        ("A -> B : 3×107", "not a number"),
        ("A -> B : 10-7", "not a number"),
        ("A -> B : 10^999", "outside the range"),
        ("A -> B : 1e-300/1e300", "outside the range"),
        ("A -> B : k1 k2", "no operator"),
        ("A <-> B : k = 1, k = 2", "another value"),
        ("A = B : 1, 2", "no arrow"),
        ("My model", "no arrow"),
        ("dX/dt = -rate*X", "differential equation"),
        ("H + O2 (+M) -> HO2 (+M) : 1", "CHEMKIN"),
        ("A -> B -> C : 1", "several arrows"),
        ("-> : 1", "no species"),
        ("A -> B : 0,04", "decimals with a point"),
        ("A <-> B : 0,5", "decimals with a point"),
        ("A <-> B : 1,000", "decimals with a point"),
        ("A <-> B : 1,5, 2,5", "decimals with a point"),
        ("A -> 0,5 B : 1", "decimals with a point"),
        ("Y(0) = 1,5", "decimals with a point"),
        ("A <-> B : 1", "two rate constants"),
        ("A -> B : -1", "negative"),
        ("A -> B : nan", "not a number"),
        ("A -> B : 1e999", "outside the range"),
        ("A -> B : 1e-999", "outside the range"),
        ("A -> B : 1_000", "not a number"),
        ("A -> B : 2 /s", "no unit"),
        ("A -> B : 2*A", "whole rate"),
        ("A -> B : __import__('os').getcwd()", "stray"),
        ("A -> B : X", "both a species and a rate constant"),
        ("A B -> C : 1", "`+` missing"),
        ("A + -> C : 1", "no species on one side"),
        ("H+ OH- -> C : 1", "charge or a plus"),
        ("Cl-->C : 1", "could be a charge"),
        ("Fe + 3 -> C : 1", "`Ca2+`"),
        ("14C -> N : 1", "count or a name"),
        ("1O2 -> O2 : 1", "count or a name"),
        ("0 A -> B : 1", "above zero"),
        ("1/0 A -> B : 1", "above zero"),
        ("-2 A -> B : 1", "space"),
        ("A,B -> C : 1", "stray ','"),
        ("(A+B -> C : 1", "unmatched bracket"),
        ("A\x00 -> B : 1", "control character"),
        ("Tc-99 -> Tc‑99 : 1", "Spell it in one way"),
        ("µ -> μ : 1", "Spell it in one way"),
        ("X = 2", "already has a value"),
        ("rat = 2", "Did you mean 'rate'?"),
        ("y(0) = 2", "Did you mean 'Y'?"),
        ("rate = 1, 2, Y = 2", "several values"),
        ("A" * 2001 + " -> B : 1", "limit of 2,000"),
        ("A+" * 101 + "A -> B : 1", "limit of 100"),
    ],
    ids=lambda text: text[:24],
)
def test_a_faulty_line_is_named_with_its_cause(line, cause):
    with pytest.raises(ValueError, match=f"^line 4, .*{re.escape(cause)}"):
        parse(f"X -> Y : rate\r\nX(0) = 1\r\n\r\n{line}\r\n")


@pytest.mark.parametrize("target", ["N0", "H20"])
def test_a_zero_for_an_o_is_not_an_initial_amount(target):
    with pytest.raises(ValueError, match=f"Did you mean '{target[:-1]}O'"):
        parse(f"N + H2O -> NO + H2 : 1\n{target} = 1")


@pytest.mark.parametrize(
    ("text", "tool", "ours"),
    [
        ("k1, A + B --> C", "Catalyst", "A + B -> C : k1"),
        ("(kf, 2.0), 2A <--> C", "Catalyst", "2A <-> C : kf, 2.0"),
        ("hill(X,v,K,n), ∅ --> P", "Catalyst", "∅ -> P : k"),
        ("rn = @reaction_network begin\n d, X --> 0\nend", "Catalyst", "X -> 0 : d"),
        ("2O=>O2  1.2E17 0 0.0 ! a", "CHEMKIN", "2O -> O2 : 1.2E17"),
        ("H+O2(+M)<=>HO2(+M) 4.65E12 .44 0", "CHEMKIN", "H + O2 <-> HO2 : kf, kr"),
        (
            "ELEMENTS H\nEND\nO+H2=H+OH 3.9E4 2.7 6260",
            "CHEMKIN",
            "O + H2 <-> H + OH : kf, kr",
        ),
        ("- equation: A + B => C", "Cantera", "A + B -> C : k"),
        ("<R1> NO2 + hv = NO + O : 1e-2;", "KPP", "NO2 -> NO + O : 1e-2"),
        ("% 1.0D-3 : A + B = C ;", "FACSIMILE", "A + B -> C : 1.0D-3"),
        ("A + B <-> C kf, kr", "BioNetGen", "A + B <-> C : kf, kr"),
    ],
)
def test_the_line_of_another_tool_is_shown_as_ours(text, tool, ours):
    with pytest.raises(ValueError, match=f"^line 1, .*{tool}.*`{re.escape(ours)}`"):
        parse(text)
    assert read(ours)


def test_an_empty_text_is_refused():
    with pytest.raises(ValueError, match="no reaction"):
        parse("# nothing yet\n")


def test_size_limits(tmp_path):
    with pytest.raises(ValueError, match="100,000 reactions"):
        parse("A -> B : 1\n" * (parser.MAX_STATEMENTS + 1))
    with pytest.raises(ValueError, match="10 MB"):
        parse("#" * (decoding.MAX_SIZE + 1))
    with open(tmp_path / "huge.txt", "wb") as file:
        file.truncate(2 * decoding.MAX_SIZE)
    with pytest.raises(ValueError, match="10 MB"):
        decoding.read_text(tmp_path / "huge.txt")


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_files(tmp_path, encoding, newline, mark):
    path = tmp_path / "model.txt"
    path.write_bytes(f"{mark}# à{newline}α → β : 2{newline}".encode(encoding))
    assert read(decoding.read_text(path)) == [({"α": 1}, {"β": 1}, 2.0)]


@pytest.mark.parametrize(
    ("comment", "encoding"),
    [("25 °C… µM", "cp1252"), ("реакция", "cp1251"), ("反応", "cp932")],
)
def test_a_code_page_does_not_matter_in_comments(tmp_path, comment, encoding):
    path = tmp_path / "model.txt"
    path.write_bytes(f"A -> B : 2 # {comment} C -> D : 1\r\n".encode(encoding))
    assert read(decoding.read_text(path)) == [({"A": 1}, {"B": 1}, 2.0)]


def test_a_code_page_in_a_name_is_never_guessed_silently(tmp_path):
    path = tmp_path / "model.txt"
    path.write_bytes("\nSäure -> B : 2".encode("cp1252"))
    with pytest.warns(UnicodeWarning, match="line 2 .* Windows-1252: 'Säure") as seen:
        assert parse(decoding.read_text(path)).species == ("Säure", "B")
    assert [warning.filename for warning in seen] == [__file__]
    path.write_bytes("\nα -> B : 2".encode("cp1253"))
    assert parse(decoding.read_text(path, "cp1253")).species == ("α", "B")
    with pytest.raises(ValueError, match="line 2: the bytes are not valid utf-8"):
        decoding.read_text(path, "utf-8")
    with pytest.raises(ValueError, match="`encoding` is 'ansii'"):
        decoding.read_text(path, "ansii")
    path.write_bytes("\nA → B : 2".encode("gbk"))
    with pytest.raises(ValueError, match="line 2: the bytes are neither UTF-8 nor"):
        decoding.read_text(path)
