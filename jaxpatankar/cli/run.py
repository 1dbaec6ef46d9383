"""`jaxpatankar run`: solve a reaction file, and write the result as CSV."""

import argparse
import contextlib
import csv
import io
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import TextIO

import equinox as eqx
import numpy as np

from ..integrate.single import solve
from ..integrate.solution import Solution, SolveError
from ..mechanisms.terms import number
from ..systems.reactions import Reactions
from .wording import in_own_terms

_LOG_DECADES = 10
_MOST_POINTS = 1_000_000


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser("run", help="solve a reaction file, and write CSV")
    add = parser.add_argument
    add("file", help="reactions, constants and initial amounts, one a line")
    add("--until", type=float, required=True, metavar="T", help="the end time")
    add("--points", type=int, default=101, metavar="N", help="rows (default: 101)")
    add(
        "--log-time",
        action="store_true",
        help=f"spread the rows over the last {_LOG_DECADES} decades of time",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a constant or an initial amount; may be repeated",
    )
    add("--rtol", type=float, help="the relative tolerance")
    add("--atol", type=float, help="the absolute tolerance")
    add("--max-steps", type=int, metavar="N", help="the most steps to try")
    add("--encoding", help="the code page of a file that is not Unicode")
    add("-o", "--output", metavar="FILE", help="default: standard output")
    add("--plot", metavar="FILE", help="also save a plot, such as run.png")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Solve the file, write its table, and save its plot."""
    ts = _times(options.until, options.points, options.log_time)
    for path in filter(None, (options.output, options.plot)):
        if os.path.exists(path) and os.path.samefile(path, options.file):
            raise ValueError(f"{path} is the reaction file. Write to another one.")
    with _noting_warnings(options.file):
        system = Reactions.from_file(options.file, encoding=options.encoding)
    y0, args = _with_settings(system, options.set)
    with _noting_warnings(options.file):
        system.review(y0, args, ())
        solution = solve(
            system,
            list((system.y0 | y0).values()),
            ts,
            args,
            rtol=options.rtol,
            atol=options.atol,
            max_steps=options.max_steps,
            throw=False,
        )
    ys = np.asarray(solution.ys)
    reached = np.isfinite(ys).all(axis=1)
    ts, ys = ts[reached], ys[reached]
    if solution.ok and not ys.any():
        example = f"{system.species[0]}(0) = 1"
        _note(f"every amount stays zero. Give the file a line such as `{example}`.")

    if options.output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write_csv(sys.stdout, system.species, ts, ys)
    else:
        with open(options.output, "w", encoding="utf-8", newline="") as file:
            _write_csv(file, system.species, ts, ys)
    if options.plot:
        _draw(
            eqx.tree_at(lambda x: (x.ts, x.ys), solution, (ts, ys)),
            system.species,
            options.plot,
            options.log_time,
        )
    if not solution.ok:
        raise SolveError(
            f"failed with {solution.status} The table ends at t = {ts[-1]:g}."
        )
    return 0


@contextlib.contextmanager
def _noting_warnings(file: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        try:
            yield
        finally:
            for doubt in doubts:
                _note(f"{file}: {in_own_terms(str(doubt.message))}")


def _note(message: str) -> None:
    print(f"jaxpatankar: {message}", file=sys.stderr)


def _times(end: float, points: int, logarithmic: bool) -> np.ndarray:
    if not 0 < end < math.inf:
        raise ValueError(f"--until must be a finite time above zero, but got {end}.")
    if not 2 <= points <= _MOST_POINTS:
        raise ValueError(f"--points must be 2 to {_MOST_POINTS:,}, but got {points}.")
    if logarithmic:
        return np.append(0, end * np.logspace(0, -_LOG_DECADES, points - 1)[::-1])
    # Dividing last gives 0.6 and 1.8, where a multiple of 0.6 is 1.7999999999999998.
    return np.append(end * np.arange(points - 1) / (points - 1), end)


def _with_settings(
    system: Reactions, settings: Sequence[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """The amounts and the constants that `--set` gives."""
    y0, args = {}, {}
    for setting in settings:
        name, _, value = (part.strip() for part in setting.rpartition("="))
        try:
            if not name:
                raise ValueError("write it as NAME=VALUE, such as k=0.5.")
            species = name if name in system.species else name.removesuffix("(0)")
            if species in system.species:
                y0[species] = number(value)
            else:
                args[name] = number(value)
        except ValueError as error:
            raise ValueError(f"--set {setting}: {error}") from None
    return y0, args


def _write_csv(
    file: TextIO, species: Sequence[str], ts: np.ndarray, ys: np.ndarray
) -> None:
    time = "t"
    while time in species:
        time += "_"
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([time, *map(_as_text, species)])
    writer.writerows(np.column_stack([ts, ys]).tolist())


def _as_text(name: str) -> str:
    """Mark a name as text if a spreadsheet could take it for a formula or a number."""
    # In much of the world, a spreadsheet also starts a new cell at a semicolon.
    return re.sub(r"(^|;)(?= *([-=+@]|[0-9.]+([eE][-+]?[0-9]+)?$))", r"\1'", name)


def _draw(solution: Solution, names: Sequence[str], path: str, log_time: bool) -> None:
    from .. import plot

    figure = plot.new_figure()
    labels = [name.replace("$", r"\$") for name in names]
    axes = plot.solution(solution, labels, ax=figure.add_subplot())
    if log_time:
        axes.set_xscale("log", nonpositive="mask")
    figure.savefig(path, dpi=150)
