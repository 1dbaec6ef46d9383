import csv
import io

import numpy as np
import pytest

from jaxpatankar.cli import main

TEXT = '=SUM(A1) → "α, free;=1" : k\r\nk = 5D-1\r\n=SUM(A1)(0) = 2\r\n'


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "model.txt"
    path.write_bytes(TEXT.encode("utf-16"))
    return str(path)


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return header, np.array(rows, float).T


def test_the_table_holds_the_solution_under_names_that_stay_text(model, capsys):
    assert main(["run", model, "--until", "60"]) == 0
    header, (t, a, b) = table(capsys.readouterr().out)
    assert header == ["t", "'=SUM(A1)", "α, free;'=1"]
    assert (len(t), t[3], t[-1]) == (101, 1.8, 60)
    np.testing.assert_allclose(a, 2 * np.exp(-t / 2), rtol=1e-3, atol=1e-10)
    np.testing.assert_allclose(a + b, 2, rtol=1e-14)


def test_settings_files_and_plots(model, tmp_path):
    output, plot = tmp_path / "out.csv", tmp_path / "out.png"
    options = ["--set", "k=3", "--set", "=SUM(A1)=4", "--log-time", "--plot", str(plot)]
    assert main(["run", model, "--until", "1", "-o", str(output), *options]) == 0
    _, (t, a, _) = table(output.read_text("utf-8"))
    assert t[[0, 1, -1]] == pytest.approx([0, 1e-10, 1], rel=1e-12, abs=0)
    np.testing.assert_allclose(a, 4 * np.exp(-3 * t), rtol=1e-4)
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--until", "-1"], "--until must be"),
        (["--points", "1"], "--points must be"),
        (["--set", "k"], "NAME=VALUE"),
        (["--set", "k=0,5"], "decimals with a point"),
        (["--set", "K=1"], "Did you mean 'k'?"),
        (["--rtol", "1e-20"], "--rtol 1e-20 is below"),
    ],
)
def test_a_fault_is_one_message_and_no_table(model, capsys, options, cause):
    assert main(["run", model, "--until", "60", *options]) == 1
    output, message = capsys.readouterr()
    assert not output
    assert cause in message


def test_a_failed_run_writes_its_rows_and_advises_in_options(tmp_path, capsys):
    path, plot = tmp_path / "blow.txt", tmp_path / "blow.png"
    path.write_text("2 A -> 3 A : 1\nA + X -> B : 1\nA(0) = 1.01")
    assert main(["run", str(path), "--until", "2", "--plot", str(plot)]) == 1
    output, message = capsys.readouterr()
    _, (t, a, *_) = table(output)
    assert t[-1] == 0.98
    np.testing.assert_allclose(a, 1 / (1 / 1.01 - t), rtol=1e-3)
    assert "t = 0.990" in message and "with A changing" in message
    assert "loosen --rtol or --atol" in message and "`" not in message.splitlines()[-1]
    assert "'X' has no amount" in message
    assert plot.exists()


def test_a_faulty_file_is_named_and_never_overwritten(model, capsys):
    assert main(["run", model, "--until", "1", "-o", model]) == 1
    assert "is the model file" in capsys.readouterr().err
    with open(model, "w") as file:
        file.write("\nA -> B")
    assert main(["run", model, "--until", "1"]) == 1
    assert f"{model}: line 2" in capsys.readouterr().err


def test_a_sweep_of_chosen_columns(tmp_path, capsys):
    (path := tmp_path / "m.ant").write_text(
        "compartment c = 2; species A in c = 1\nJ: A -> ; c*k*A; k = 1"
    )
    plot = tmp_path / "out.png"
    options = "--start 1 --until 2 -o - --sweep k=0.1:10:3:log --species [A],J --log"
    assert main(["run", str(path), *options.split(), "--plot", str(plot)]) == 0
    header, (k, t, a, rate) = table(capsys.readouterr().out)
    assert header == ["k", "t", "[A]", "J"] and set(k) == {0.1, 1, 10}
    np.testing.assert_allclose([a, rate / 2 / k], [np.exp(k - k * t)] * 2, rtol=1e-3)
    assert plot.stat().st_size


def test_info_describes_a_model(tmp_path, capsys):
    (path := tmp_path / "m.txt").write_text("2 A <-> B : 1, 1\nC -> ; demand")
    assert main(["info", str(path)]) == 0
    rows = {
        line[:17].strip(): line[17:] for line in capsys.readouterr().out.splitlines()
    }
    assert rows["species"] == "3: A, B, C" and rows["conserved"] == "A + 2 B"
    assert rows["unguarded"] == "1: C" and rows["needs --set"] == "1: demand"
    assert rows["path"].startswith("native")


@pytest.mark.parametrize(
    "options",
    [
        ["--species", 'B,"1,3-diene",["1,3-diene"]', "--set", '"1,3-diene"=0'],
        ["--species", "B, 1,3-diene", "--species", "[1,3-diene]"],
    ],
)
def test_a_name_may_hold_a_comma(tmp_path, capsys, options):
    (path := tmp_path / "m.txt").write_text('"1,3-diene" -> B : 1\nB(0) = 2')
    assert main(["run", str(path), "--until", "1", *options]) == 0
    header, columns = table(capsys.readouterr().out)
    assert header == ["t", "B", "1,3-diene", "[1,3-diene]"]
    assert columns[:, -1].tolist() == [1, 2, 0, 0]


@pytest.mark.parametrize(
    ("options", "first"),
    [("--until 9", 6), ("--until 9 --start 0", 0), ("--until 2", 0)],
)
def test_a_run_starts_at_kpps_tstart(tmp_path, capsys, options, first):
    (path := tmp_path / "m.kpp").write_text(
        "#EQUATIONS A = B : 0.5;\n#INITVALUES A = 1;\n"
        "#INLINE F90_INIT\nhours = 2\nTSTART = 3 * hours\n#ENDINLINE"
    )
    assert main(["run", str(path), *options.split()]) == 0
    output, message = capsys.readouterr()
    _, (t, a, _) = table(output)
    assert t[0] == first and ("TSTART of 6" in message) == ("start" not in options)
    np.testing.assert_allclose(a, np.exp((first - t) / 2), rtol=1e-4)
