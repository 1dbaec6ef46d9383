"""The code in the README, the manual and the notebooks runs."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name(path):
    return path.name


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name
)
def test_the_code_on_a_page_runs_in_a_fresh_interpreter(page, tmp_path):
    text, source = page.read_text("utf-8"), ""
    for block in BLOCK.finditer(text):
        # Blank lines make a traceback give the line on the page.
        source += "\n" * (text.count("\n", 0, block.start(1)) - source.count("\n"))
        source += block[1]
    (tmp_path / "page.py").write_text(source, "utf-8")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    own = {k: x for k, x in os.environ.items() if not k.startswith("JAX_ENABLE")}
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "page.py"],
        cwd=tmp_path,
        env=own | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_is_stored_with_its_plots_and_runs(path):
    def plots():
        outputs = (x for cell in notebook.cells for x in cell.get("outputs", ()))
        return sum("image/png" in output.get("data", ()) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = plots()
    resources = {"metadata": {"path": str(path.parent)}}
    nbclient.NotebookClient(notebook, timeout=600, resources=resources).execute()
    assert plots() == stored > 0
