"""What the releases 94e8ee4 and 2ab211b promised. Never rewrite the files beside this.

An `interface` file has each name in a release's API reference, with the parameters of
whatever can be called as `[name, kind, default]`, and the flags of each command.
"""

import inspect
import json
import os
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.cli import main

HERE = Path(__file__).parent
INTERFACES = {
    release: json.loads((HERE / name).read_text("utf-8"))
    for release, name in (
        ("94e8ee4", "interface.json"),
        ("2ab211b", "interface_2ab211b.json"),
    )
}


def is_same(now, released):
    """An object may have gained fields."""
    return now == released or now.startswith(released.removesuffix(")") + ", ")


def faults(name, released):
    """How a call that the release took could now fail, or mean something else."""
    owner, _, last = name.rpartition(".")
    parent = pkgutil.resolve_name(owner)
    if last in getattr(parent, "__dataclass_fields__", ()):
        return
    found = getattr(parent, last)
    if released is None:
        return
    now = inspect.signature(found).parameters
    for place, (key, kind, default) in enumerate(released):
        if key not in now:
            yield f"{name} has lost {key}"
        elif kind == "POSITIONAL_OR_KEYWORD" and list(now)[place] != key:
            yield f"{name} has moved {key}"
        elif now[key].kind.name not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} takes {key} in another way"
        elif default is not None and not is_same(repr(now[key].default), default):
            yield f"{name} has another default for {key}"
    for key in now.keys() - {key for key, *_ in released}:
        if now[key].default is now[key].empty and "VAR" not in now[key].kind.name:
            yield f"{name} now needs {key}"


@pytest.mark.parametrize("release", INTERFACES)
def test_every_name_takes_the_arguments_that_it_took(release):
    names = INTERFACES[release]["names"]
    assert [fault for pair in names.items() for fault in faults(*pair)] == []
    changed = [["y0", "POSITIONAL_OR_KEYWORD", None], ["h", "KEYWORD_ONLY", None]]
    assert len(list(faults("jaxpatankar.solve", changed))) == 4


@pytest.mark.parametrize(
    ("command", "released"),
    [pair for x in INTERFACES.values() for pair in x["commands"].items()],
)
def test_every_command_has_its_flags(command, released, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    flags = re.findall(r"(?<![\w-])--?[a-z][\w-]*", capsys.readouterr().out)
    assert set(released) <= set(flags)


@pytest.mark.parametrize(
    ("name", "constant", "value"),
    [("reactions", "unset", 0.5), ("formulas", "total", 2.5)],
)
def test_a_reaction_file_opens_whole(name, constant, value):
    model = jp.Reactions.from_file(HERE / f"{name}.txt")
    released = json.loads((HERE / f"{name}.json").read_text("utf-8"))
    assert list(model.species) == released["species"]
    assert (model.y0, model.args) == (released["y0"], released["args"])
    y = jp.solve(model, None, [0, 2], {constant: value}, rtol=1e-9).y_end
    found = [y[name] for name in model.species]
    expected = released[f"at t = 2 with {constant} = {value}"]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_saved_scheme_opens_whole():
    scheme = jp.design.load(HERE / "version_1.json")
    assert scheme.A == ((), (0.75,), (1 / 3, 2 / 3))
    assert scheme.b == (0.5, 0, 0.5)
    pwd = ((0.25, {0: 1}), (0.75, {0: -7 / 9, 1: 16 / 9}))
    assert scheme.denominators == (0, pwd, 2)
    assert (scheme.order, scheme.embedded) == (2, 2)
    assert jp.analysis.order(scheme) == 2


def test_a_saved_scheme_of_version_2_opens_whole():
    scheme = jp.design.load(HERE / "version_2.json")
    assert (scheme.alpha, scheme.b) == (((1,), (0.5, 0.5)), (0, 0.5))
    assert scheme.denominators == (0, ((1, {1: 1}, {0: -1, 1: 1}),))
    assert jp.analysis.order(scheme) == scheme.order == 2
    npzd, guarded = jp.problems.npzd(), jp.design.load(HERE / "version_2_mprk4.json")
    found = [jp.step(x, npzd.system, 0.0, npzd.y0, 0.5).y[0] for x in (scheme, guarded)]
    assert found == pytest.approx([6.900246135172788, 6.831137494797002], rel=1e-13)
    assert type(guarded) is jp.MPRK4


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a path for a pipe")
def test_reactions_come_whole_through_a_pipe():
    reading, writing = os.pipe()
    os.write(writing, b"A -> B : 1\nA(0) = 2")
    os.close(writing)
    assert jp.Reactions.from_file(f"/dev/fd/{reading}").y0 == {"A": 2, "B": 0}
    os.close(reading)
