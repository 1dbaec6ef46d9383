"""`jaxpatankar ensemble`: solve thousands of plankton models at once."""

import argparse
import time

import jax
import numpy as np

from .. import problems
from ..integrate.batch import solve_batch
from ..integrate.explanation import explain
from ..integrate.solution import Solution
from ..schemes.classic import MPRK43I

_END, _OUTPUTS, _DT = 10.0, 101, 0.01


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "ensemble", help="solve an ensemble of NPZD models (the default)"
    )
    parser.add_argument("--members", type=int, default=4096, help="default: 4096")
    parser.add_argument(
        "--plot", default="npzd.png", metavar="FILE", help="default: npzd.png"
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Solve the ensemble, print its figures, and save its plot."""
    count = options.members
    if count < 1:
        raise ValueError(f"--members must be 1 or more, but got {count}.")
    problem = problems.npzd()
    random = np.random.default_rng(0)
    y0 = np.asarray(problem.y0) * random.lognormal(0, 0.2, (count, 4))
    args = {k: v * random.lognormal(0, 0.2, count) for k, v in problem.args.items()}
    ts = np.linspace(0, _END, _OUTPUTS)

    def timed() -> tuple[Solution, float]:
        start = time.perf_counter()
        solution = solve_batch(
            problem.system,
            y0,
            ts,
            args,
            in_axes=0,
            scheme=MPRK43I(),
            dt=_DT,
            throw=True,
        )
        return jax.block_until_ready(solution), time.perf_counter() - start

    _, first = timed()
    solution, seconds = timed()
    ys, steps = np.asarray(solution.ys), int(np.sum(solution.stats.steps))
    drift = np.abs(ys.sum(2) / y0.sum(1, keepdims=True) - 1).max()
    print(f"NPZD with MPRK43I: {count} members, {steps // count} steps each")
    member = {name: values[0] for name, values in args.items()}
    how = explain(problem.system, y0[0], ts, member, scheme=MPRK43I(), dt=_DT)
    print(f"path            {how.path} ({how.reason})")
    print(f"smallest value  {ys.min():.2e}")
    print(f"mass drift      {drift:.1e} (largest, relative)")
    print(f"compile time    {max(first - seconds, 0):.1f} s")
    print(
        f"throughput      {count / seconds:,.0f} trajectories/s "
        f"({1e9 * seconds / steps:.0f} ns a step)"
    )
    try:
        _draw(solution, problem.names, options.plot)
    except ImportError as error:
        print(f"no plot         {error}")
    else:
        print(f"plot            {options.plot}")
    return 0


def _draw(solution: Solution, names: tuple[str, ...], path: str) -> None:
    from .. import plot

    figure = plot.new_figure()
    ax = plot.solution(solution, names, ax=figure.add_subplot())
    ax.set_title(f"{len(solution.ok)} NPZD members: median, middle 90% and range")
    figure.savefig(path, dpi=150)
