import re
import sys

from jaxpatankar.cli import main


def figure(name, text):
    return float(re.search(rf"{name} +(\S+)", text)[1].replace(",", ""))


def test_the_main_job_prints_its_figures_and_saves_a_plot(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main([]) == 0
    text = capsys.readouterr().out
    assert "4096 members" in text
    assert figure("smallest value", text) > 0
    assert figure("mass drift", text) < 1e-13
    assert figure("throughput", text) > 0
    assert (tmp_path / "npzd.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_it_says_how_to_get_the_plot(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["ensemble", "--members", "8"]) == 0
    text = capsys.readouterr().out
    assert figure("smallest value", text) > 0
    assert "[plot]" in text


def test_a_mistake_is_one_line(capsys):
    assert main(["ensemble", "--members", "0"]) == 1
    assert (
        capsys.readouterr().err
        == "jaxpatankar: --members must be 1 or more, but got 0.\n"
    )
