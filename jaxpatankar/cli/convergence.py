"""`jaxpatankar convergence`: the paper's figure for MPRKord4."""

import argparse

from .. import problems
from ..schemes.classic import MPRKord4

# NPZD turns stiff as its nutrient runs out, and shows its order only late.
_RUNS = {
    "Linear": (problems.linear, [10 * 2**k for k in range(7)]),
    "NPZD": (problems.npzd, [40 * 2**k for k in range(11)]),
    "Brusselator": (problems.brusselator, [40 * 2**k for k in range(9)]),
    "SIR": (problems.sir, [160 * 2**k for k in range(8)]),
}


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "convergence",
        help="redraw the paper's convergence figure",
        description="Solve the paper's four problems with MPRKord4 at ever smaller "
        "steps, print the errors and observed orders, and save the figure.",
    )
    parser.add_argument(
        "--plot",
        default="convergence.png",
        metavar="FILE",
        help="default: convergence.png",
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Print a table for each problem, and save the figure."""
    from .. import analysis, plot

    print("MPRKord4: the error at the end, relative to the largest value there.\n")
    studies = {}
    for name, (make, steps) in _RUNS.items():
        problem = make()
        title = f"{name}, to t = {problem.t_span[1]:g}"
        studies[title] = analysis.convergence(MPRKord4(), problem, steps)
        print(f"{title}\n{studies[title]}\n", flush=True)
    try:
        figure = plot.new_figure(figsize=(9, 7))
    except ImportError as error:
        print(error)
        return 0
    for ax, (title, study) in zip(figure.subplots(2, 2).flat, studies.items()):
        plot.convergence(study, order=4, ax=ax).set_title(title)
    figure.savefig(options.plot, dpi=150)
    print(f"Saved the figure to {options.plot}")
    return 0
