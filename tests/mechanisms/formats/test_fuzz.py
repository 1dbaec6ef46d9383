import math
import random
import re
import time

import pytest

from jaxpatankar.mechanisms.formats.decoding import read_text
from jaxpatankar.mechanisms.formats.text.parser import parse
from jaxpatankar.mechanisms.idle import never_running

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::UnicodeWarning")
SEEDS = [
    'Ca2+ + 2 α <-> "x y" : kf, 1.2D-3\n-> 0.5 B : 3 # c\nkf = 2\nB(0) = 1\n',
    "R1: Ca2+(cyt)+Fe+2 ⟹ 1e-2 •OH + E:S : k+ = 3×10^7 // c\n[Fe+2]0 = 1/6; X(0) = 1",
    "1. A + hv + M -> ½ B (g) + M : 10⁻⁷ % c\n2. null -> A : 1\nA(t=0) = 3 ! c",
    "(kf, kr), A + B <--> C",
    "REACTIONS\nH+O2(+M)=HO2(+M) 4.6E12 0.4 0",
    "J0: A -> B; k*A\n<R1> A = B : k;",
]
PIECES = [
    *'+-><=:,;#"()[]{}*/.^_%!@ 0019eDM\n\t\x00→⇌⟹²⁻٣½×·−',
    *("(0)", "(in)", "//", "1e400", "9" * 30, "10^", " + "),
]


def fuzz(path, rounds, seed):
    """How many damaged files were read, and how many refused."""
    rng, accepted = random.Random(seed), 0
    for _ in range(rounds):
        text = list(rng.choice(SEEDS))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 3)] = rng.choices(PIECES, k=rng.randint(0, 2))
        data = bytearray("".join(text).encode(rng.choice(["utf-8", "utf-16"])))
        if rng.random() < 0.2:
            data[rng.randrange(len(data))] = rng.randrange(256)
        path.write_bytes(data)
        try:
            mechanism = parse(read_text(path))
        except ValueError as error:
            assert type(error) is ValueError, data
            assert re.match(r"line \d+[,:] |The text holds no reaction", str(error))
            continue
        accepted += 1
        assert all(0 <= x < math.inf for x in mechanism.amounts.values())
        assert all(x.startswith("line ") for x in never_running(mechanism, ()))
    return accepted, rounds - accepted


def test_fuzzed_files_are_read_or_refused_by_line(tmp_path):
    assert min(fuzz(tmp_path / "model.txt", 3000, seed=0)) > 100


def test_near_names_are_found_in_bounded_time():
    rng = random.Random(0)
    names = [
        "".join(rng.choices("abcdef", k=size)) for size in [30] * 1900 + [1900] * 100
    ]
    text = "".join(f"{x} -> : 1\n{x[::-1]}z(0) = 1\n" for x in names)
    start = time.process_time()
    assert len(parse(text).species) == 4000
    assert time.process_time() - start < 20
