import random
import re
from fractions import Fraction

import pytest

from jaxpatankar.mechanisms import decoding, parser
from jaxpatankar.mechanisms.parser import parse


def read(text):
    mechanism = parse(text)

    def named(side):
        return {mechanism.species[index]: count for index, count in side.items()}

    return [
        (named(r.reactants), named(r.products), r.constant) for r in mechanism.reactions
    ]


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
    ],
)
def test_spellings_of_one_reaction(line):
    assert read(line) == [({"A": 1, "B": 2}, {"C": 1}, 0.0012)]


@pytest.mark.parametrize("arrow", ["<->", "<=>", "⇌", "↔", "⇄", "<-->"])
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
    ],
)
def test_names_and_counts(side, counts):
    assert read(f"{side} -> {side} : 1") == [(counts, counts, 1.0)]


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
        ("R1: A -> B : 1", "one colon"),
        ("A = B : 1", "no arrow"),
        ("My model", "no arrow"),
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
        ("A -> B : 2*k", "no arithmetic"),
        ("A -> B : __import__('os').getcwd()", "no arithmetic"),
        ("A -> B : X", "both a species and a rate constant"),
        ("A B -> C : 1", "`+` missing"),
        ("A + -> C : 1", "no species on one side"),
        ("H+ OH- -> C : 1", "charge or a plus"),
        ("Cl-->C : 1", "could be a charge"),
        ("Fe+3 -> C : 1", "`Ca2+`"),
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
        ("rate = 1, Y = 2", "several values"),
        ("A" * 2001 + " -> B : 1", "limit of 2,000"),
        ("A+" * 101 + "A -> B : 1", "limit of 100"),
    ],
    ids=lambda text: text[:24],
)
def test_a_faulty_line_is_named_with_its_cause(line, cause):
    with pytest.raises(ValueError, match=f"^line 4, .*{re.escape(cause)}"):
        parse(f"X -> Y : rate\r\nX(0) = 1\r\n\r\n{line}\r\n")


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


@pytest.mark.filterwarnings("error")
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
    with pytest.warns(UnicodeWarning, match="line 2 .* Windows-1252: 'Säure"):
        assert parse(decoding.read_text(path)).species == ("Säure", "B")
    path.write_bytes("\nα -> B : 2".encode("cp1253"))
    assert parse(decoding.read_text(path, "cp1253")).species == ("α", "B")
    with pytest.raises(ValueError, match="line 2: the bytes are not valid utf-8"):
        decoding.read_text(path, "utf-8")
    with pytest.raises(ValueError, match="`encoding` is 'ansii'"):
        decoding.read_text(path, "ansii")
    path.write_bytes("\nA → B : 2".encode("gbk"))
    with pytest.raises(ValueError, match="line 2: the bytes are neither UTF-8 nor"):
        decoding.read_text(path)


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
def test_fuzzed_files_are_read_or_refused_by_line(tmp_path):
    rng = random.Random(0)
    seed = 'Ca2+ + 2 α <-> "x y" : kf, 1.2D-3\n-> 0.5 B : 3 # c\nkf = 2\nB(0) = 1\n'
    pieces = [*'+-><=:,;#"()[]*/. 0019eD\n\t\x00→⇌²٣', "(0)", "1e400", "9" * 30]
    path, accepted, refused = tmp_path / "model.txt", 0, 0
    for _ in range(3000):
        text = list(seed)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 3)] = rng.choices(pieces, k=rng.randint(0, 2))
        data = bytearray("".join(text).encode(rng.choice(["utf-8", "utf-16"])))
        if rng.random() < 0.2:
            data[rng.randrange(len(data))] = rng.randrange(256)
        path.write_bytes(data)
        try:
            accepted += bool(parse(decoding.read_text(path)).reactions)
        except ValueError as error:
            assert type(error) is ValueError
            assert re.match(r"line \d+[,:] |The text holds no reaction", str(error))
            refused += 1
    assert accepted > 100 and refused > 100
