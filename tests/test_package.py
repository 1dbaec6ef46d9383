"""The layout of the package, and what a stranger installs."""

import ast
import importlib.util
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxpatankar as jp

ROOT = Path(__file__).parent.parent
LAYERS = [
    {"__main__", "__init__", "cli", "plot", "diffrax"},
    {"design"},
    {"analysis"},
    {"problems"},
    {"integrate"},
    {"schemes"},
    {"systems"},
    {"model"},
    {"mechanisms"},
    {"linear"},
    {"_jit"},
    {"native"},
    {"_cache"},
    {"trees"},
    {"_backend", "_collector", "_pytrees", "_types", "_warnings"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
PRIVATE = ("jax._src", "jax.core", "jax.experimental", "jax.extend", "jax.interpreters")
PRIVATE += ("equinox.internal", "equinox._", "diffrax._")


def imports():
    """Every pair of a module of the package and a name that it imports."""
    for path in ROOT.glob("jaxpatankar/**/*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts[1], alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                module = importlib.util.resolve_name(relative, ".".join(parts[:-1]))
                yield from ((parts[1], f"{module}.{x.name}") for x in node.names)


def test_imports_point_down():
    own = [(a, b.split(".")[1]) for a, b in imports() if b.startswith("jaxpatankar.")]
    assert ("schemes", "systems") in own
    assert [(a, b) for a, b in own if DEPTH.get(b, 0) < DEPTH[a]] == []


@pytest.mark.parametrize("place", ["trees", "mechanisms"])
def test_plain_data_is_free_of_jax(place):
    used = {b for a, b in imports() if a == place and b.startswith(("jax", "equinox"))}
    assert {name.split(".")[1] for name in used} - {"_warnings"} == {place}


def test_private_names_stay_in_one_module():
    assert {a for a, b in imports() if b.startswith(PRIVATE)} == {"_backend"}
    sources = (x for x in ROOT.glob("jaxpatankar/**/*.py") if x.stem != "_backend")
    reached = re.compile(rf"(?<![\w`])({'|'.join(map(re.escape, PRIVATE))})\.\w")
    assert [x.name for x in sources if reached.search(x.read_text("utf-8"))] == []


def test_every_export_is_in_the_api_reference():
    page = (ROOT / "docs/api.md").read_text("utf-8").splitlines()
    assert [name for name in jp.__all__ if f"::: jaxpatankar.{name}" not in page] == []


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job_and_a_model_file(source, tmp_path):
    def run(*command, **options):
        done = subprocess.run(command, text=True, capture_output=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "jaxpatankar", project / "jaxpatankar")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, project)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation")
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, project)
        (wanted,) = tmp_path.glob("*.whl")
    else:
        author = ("-c", "user.name=test", "-c", "user.email=test@example.org")
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "copy"]):
            run("git", *step, cwd=project)
        wanted = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", site, wanted)
    assert (site / "jaxpatankar/py.typed").exists()

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = "import jaxpatankar; print(jaxpatankar.__file__)"
    assert run(sys.executable, "-c", where, **outside).startswith(str(site))
    entry = (
        [site / "bin/jaxpatankar"]
        if source == "wheel"
        else [sys.executable, "-m", "jaxpatankar"]
    )
    printed = run(*entry, **outside)
    assert "mass drift" in printed
    assert "native (machine code for" in printed
    assert (tmp_path / "npzd.png").exists()

    shutil.copy(ROOT / "examples/pathway.xml", tmp_path)
    table = run(*entry, "run", "pathway.xml", "--until", "1", **outside).splitlines()
    assert table[0] == "t,A,B,C"
    # Michaelis and Menten's equation has A + km log A fall at the rate vmax.
    left = float(table[-1].split(",")[1])
    assert left + 0.5 * math.log(left / 2) == pytest.approx(2 - 0.8, rel=1e-5)
