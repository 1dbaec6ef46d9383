"""`jaxpatankar run`: solve a model file, and write the result as CSV."""

import argparse
import math
import os
import re
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from ..integrate.batch import solve_batch
from ..integrate.solution import Solution, SolveError
from ..integrate.solve import solve
from ..systems.reactions import Reactions, mechanism_of
from .opening import (
    add_file_options,
    name_and_value,
    note,
    noting_warnings,
    opened,
    signed_number,
    species_named,
)
from .table import write_table

# Enough for the time scales of stiff chemistry, such as Robertson's.
_LOG_DECADES = 10
# About as many rows as a spreadsheet opens.
_MOST_POINTS = 1_000_000
# Ten equal intervals.
_SWEPT = 11

Values = dict[str, float | np.ndarray]


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser("run", help="solve a model file, and write CSV")
    add_file_options(parser)
    add = parser.add_argument
    add("--until", type=float, required=True, metavar="T", help="the end time")
    add(
        "--start",
        type=float,
        metavar="T",
        help="the first (default: 0, or KPP's TSTART)",
    )
    add("--points", type=int, default=101, metavar="N", help="rows (default: 101)")
    add(
        "--log-time",
        action="store_true",
        help=f"spread the rows over the last {_LOG_DECADES} decades of time",
    )
    add(
        "--species",
        action="append",
        metavar="A,[B]",
        help="the columns: amounts, [concentrations], constants, formulas or rates; "
        "put a name with a comma in double quotes",
    )
    add(
        "--sweep",
        metavar="NAME=LOW:HIGH[:N][:log]",
        help=f"solve for N values (default: {_SWEPT}) of a constant or an amount",
    )
    add("--rtol", type=float, help="the relative tolerance")
    add("--atol", type=float, help="the absolute tolerance")
    add("--max-steps", type=int, metavar="N", help="the most steps to try")
    add("-o", "--output", metavar="FILE", help="default, or -: standard output")
    add("--plot", metavar="FILE", help="also save a plot, such as run.png")
    add(
        "--log", action="store_true", help="give the plot a logarithmic axis of amounts"
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Solve the file, write its table, and save its plot."""
    for path in filter(None, (options.output, options.plot)):
        if os.path.exists(path) and os.path.samefile(path, options.file):
            raise ValueError(f"{path} is the model file. Write to another one.")
    system, y0, args = opened(options)
    ts = _times(
        _start(system, options), options.until, options.points, options.log_time
    )
    names = _columns(system, options.species)
    swept = _sweep(options.sweep, len(ts)) if options.sweep else {}
    with noting_warnings(options.file):
        solution, args = _solved(system, dict(y0), ts, dict(args), swept, options)
    columns = system.observe(solution, names, args)
    reached = np.all([np.isfinite(x) for x in solution.ys.values()], axis=0)
    if np.all(solution.ok) and not any(map(np.any, columns.values())):
        example = f"{system.species[0]}(0) = 1"
        note(f"every amount stays zero. Give the file a line such as `{example}`.")

    time = "t"
    while time in (*names, *swept):
        time += "_"
    table = np.broadcast_arrays(
        *(x[:, None] for x in swept.values()), ts, *columns.values()
    )
    header = [*(f"{x}(0)" if x in names else x for x in swept), time, *names]
    write_table(options.output, header, np.stack(table, -1)[reached])
    if options.plot:
        ys = np.stack(list(columns.values()), -1)
        _draw(eqx.tree_at(lambda x: x.ys, solution, ys), names, options)
    if not np.all(solution.ok):
        raise SolveError(_failure(solution, swept, ts, reached))
    return 0


def _solved(
    system: Reactions,
    y0: Values,
    ts: np.ndarray,
    args: Values,
    swept: dict[str, np.ndarray],
    options: argparse.Namespace,
) -> tuple[Solution, Values]:
    """One solve, or a batch for a sweep; and the `args` that it had."""
    settings = {name: getattr(options, name) for name in ("rtol", "atol", "max_steps")}
    if not swept:
        return solve(system, y0, ts, args, throw=False, **settings), args
    ((name, values),) = swept.items()
    species = species_named(system, name)
    (y0 if species else args)[species or name] = values
    axes = tuple(
        {k: 0 if x is values else None for k, x in part.items()} for part in (y0, args)
    )
    return solve_batch(system, y0, ts, args, in_axes=axes, **settings), args


def _failure(
    solution: Solution,
    swept: dict[str, np.ndarray],
    ts: np.ndarray,
    reached: np.ndarray,
) -> str:
    for name, values in swept.items():
        failed = np.flatnonzero(~np.asarray(solution.ok))
        return (
            f"{len(failed)} of {len(values)} runs failed, and lack their last rows. "
            f"With {name}={values[failed[0]]:g}: {solution.status[failed[0]]}"
        )
    last = ts[reached].max(initial=ts[0])
    return f"failed with {solution.status} The table ends at t = {last:g}."


def _start(system: Reactions, options: argparse.Namespace) -> float:
    own = mechanism_of(system).start
    if options.start is not None or not own:
        return options.start or 0.0
    if options.until <= own:
        note(
            f"the file's TSTART of {own:g} is not before --until, so this starts at 0."
        )
        return 0.0
    note(f"this starts at the file's TSTART of {own:g}. --start sets another time.")
    return own


def _times(start: float, end: float, points: int, logarithmic: bool) -> np.ndarray:
    if not 0 < (span := end - start) < math.inf:
        raise ValueError(
            f"--until must be a finite time above {start:g}, but got {end}."
        )
    if not 2 <= points <= _MOST_POINTS:
        raise ValueError(f"--points must be 2 to {_MOST_POINTS:,}, but got {points}.")
    # Dividing last gives 0.6 and 1.8, where a multiple of 0.6 is 1.7999999999999998.
    passed = span * np.arange(points) / (points - 1)
    if logarithmic:
        passed[1:] = span * np.logspace(0, -_LOG_DECADES, points - 1)[::-1]
    return np.append(start + passed[:-1], end)


def _columns(system: Reactions, chosen: Sequence[str] | None) -> list[str]:
    """A comma parts two names, unless it is in double quotes or in a known name."""
    if not chosen:
        return list(mechanism_of(system).results or system.species)
    own = mechanism_of(system)
    known = {*own.species, *own.settable, *own.formulas}
    known |= {f"[{name}]" for name in known}
    whole = sorted((x for x in known if "," in x), key=len, reverse=True)
    name = "|".join([*map(re.escape, whole), r'"[^"]*"', r'\["[^"]*"\]', "[^,]*?"])
    listed = re.findall(rf"\s*({name})\s*,", ",".join(chosen) + ",", re.S)
    return list(dict.fromkeys(x.replace('"', "") for x in listed))


def _sweep(text: str, points: int) -> dict[str, np.ndarray]:
    name, limits = name_and_value(text)
    parts, logarithmic = limits.removesuffix(":log").split(":"), limits.endswith(":log")
    try:
        if not name or len(parts) not in (2, 3):
            raise ValueError("write it as NAME=LOW:HIGH:N, such as k=0.1:2:20.")
        low, high, count = [*map(signed_number, parts), _SWEPT][:3]
        if count % 1 or not 2 <= count <= _MOST_POINTS // points:
            raise ValueError(
                f"N must be a whole number from 2 to {_MOST_POINTS // points:,}."
            )
        if logarithmic and min(low, high) <= 0:
            raise ValueError("a logarithmic range must be above zero.")
    except ValueError as error:
        raise ValueError(f"--sweep {text}: {error}") from None
    return {name: (np.geomspace if logarithmic else np.linspace)(low, high, int(count))}


def _draw(
    solution: Solution, names: Sequence[str], options: argparse.Namespace
) -> None:
    from .. import plot

    figure = plot.new_figure(figsize=(8, 4.8))
    labels = [name.replace("$", r"\$") for name in names]
    axes = plot.solution(solution, labels, log=options.log, ax=figure.add_subplot())
    if options.log_time:
        axes.set_xscale("log", nonpositive="mask")
    figure.savefig(options.plot, dpi=150)
