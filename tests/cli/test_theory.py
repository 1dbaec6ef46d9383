import sys

import pytest

import jaxpatankar as jp
from jaxpatankar.cli import convergence, main


def test_conditions(capsys):
    assert main(["conditions", "--order", "4", "--colours", "2"]) == 0
    assert capsys.readouterr().out.count("Σ") == 2 + 4 + 14 + 52
    assert main(["conditions", "--order", "3", "--latex"]) == 0
    assert capsys.readouterr().out.count(r"\sum") == 4
    assert main(["conditions", "--order", "12", "--colours", "3"]) == 1
    assert "1,000,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["MPRKord4"], 0, "meets the conditions for order 4"),
        (["mprk22(alpha=2/3)", "--order", "3"], 1, "FAILS"),
        (["MPRK([[], [1]], [1/2, 1/2], [0, {1: 1}])"], 0, "for order 2"),
        (["MPRK22(0.1)"], 1, "alpha >= 0.5"),
        (["MPDeC"], 1, "MPDeC(4)"),
        (["Euler"], 1, "MPRK43II"),
        (["print(1)"], 1, "not a scheme"),
        (["MPE("], 1, "not a scheme"),
    ],
)
def test_check(capsys, arguments, status, text):
    assert main(["check", *arguments]) == status
    assert text in "".join(capsys.readouterr())


def test_check_gives_the_stiff_order_and_can_demand_one(capsys):
    assert main(["check", "MPRK22"]) == 0
    assert "In the stiff limit it has order 1." in capsys.readouterr().out
    assert main(["check", "MPRK22", "--stiff-order", "2"]) == 1
    assert "stiff radical" in capsys.readouterr().out


def test_check_reads_a_saved_scheme(capsys, tmp_path):
    path = tmp_path / "scheme.json"
    jp.design.save(jp.MPRK([[], [1]], [0.5, 0.5], [0, 0], order=2), path)
    assert main(["check", str(path)]) == 1
    assert "does not have order 2" in capsys.readouterr().out


def test_mprkord4_tends_to_order_four_on_the_papers_problems(capsys, tmp_path):
    figure = tmp_path / "figure.png"
    assert main(["convergence", "--plot", str(figure)]) == 0
    tables = [t for t in capsys.readouterr().out.split("\n\n") if "steps" in t]
    assert len(tables) == 4
    for table in tables:
        orders = [float(row.split()[-1]) for row in table.splitlines()[-3:]]
        assert orders == sorted(orders) and orders[-1] == pytest.approx(4, abs=0.2)
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_convergence_without_matplotlib_still_prints(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr(convergence, "_RUNS", {"Linear": convergence._RUNS["Linear"]})
    assert main(["convergence"]) == 0
    output = capsys.readouterr().out
    assert "3.95" in output and "`plot` extra" in output
