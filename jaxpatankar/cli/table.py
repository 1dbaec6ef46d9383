"""Results as CSV, in which the names from a file stay text."""

import csv
import io
import re
import sys
from collections.abc import Sequence
from typing import TextIO

import numpy as np


def write_table(path: str | None, names: Sequence[str], rows: np.ndarray) -> None:
    """Write to a file, or to standard output if the path is `None` or `-`."""
    if path in (None, "-"):
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write(sys.stdout, names, rows)
    else:
        with open(path, "w", encoding="utf-8", newline="") as file:
            _write(file, names, rows)


def _write(file: TextIO, names: Sequence[str], rows: np.ndarray) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, names))
    writer.writerows(rows.tolist())


def _as_text(name: str) -> str:
    """Mark a name as text if a spreadsheet could take it for a formula or a number."""
    # In much of the world, a spreadsheet also starts a new cell at a semicolon.
    return re.sub(r"(^|;)(?= *([-=+@]|[0-9.]+([eE][-+]?[0-9]+)?$))", r"\1'", name)
