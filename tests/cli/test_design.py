import jaxpatankar as jp
from jaxpatankar.cli import main

QUICK = ["--starts", "2", "--steps", "100", "--unranked"]


def test_the_scheme_that_is_printed_is_the_one_that_is_saved(tmp_path, capsys):
    path = tmp_path / "found.json"
    options = ["--bounded", "--steady-states=100", f"--out={path}", *QUICK]
    assert main(["design", "--order=2", "--solves=3", *options]) == 0
    summary, code, _ = capsys.readouterr().out.split("\n\n")
    assert summary.startswith("Found order 2 in 3 solves")
    printed, saved = eval(code, {"jp": jp}), jp.design.load(path)
    assert (printed.A, printed.b) == (saved.A, saved.b)
    assert printed.denominators == saved.denominators
    assert len(saved.denominators[1][0]) == 3
    assert jp.analysis.order(saved) == 2


def test_a_failed_search_saves_nothing(tmp_path, capsys):
    path = tmp_path / "found.json"
    assert main(["design", "--order=2", "--solves=1", f"--out={path}", *QUICK]) == 1
    assert "best residual" in capsys.readouterr().out
    assert not path.exists()


def test_a_missing_folder_is_noticed_before_the_search(tmp_path, capsys):
    path = tmp_path / "missing" / "found.json"
    assert main(["design", "--order=4", "--solves=6", f"--out={path}"]) == 1
    assert "folder that exists" in capsys.readouterr().err
