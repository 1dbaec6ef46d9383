"""The benchmark: `python benchmarks [PART ...]`, on an idle machine with Linux.

With no part it runs those of docs/performance.md. Each has a fresh process, in which
every solver works in float64 on the same single core. The `bench` extra has the peers;
its numbalsoda builds with gfortran and cmake, and the part `fixed` needs a C compiler.
"""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
from measure import use_cores

HERE = Path(__file__).parent


class Part(NamedTuple):
    """`module.function`, what it measures, and the options that it takes."""

    function: str
    about: str
    options: tuple[str, ...] = ()


_FILES = ("models", "every")
SPEED = {
    "accuracy": Part("adaptive.every", "time to an accuracy", ("only", "plots")),
    "first": Part("first_call.run", "first calls and gradients", ("only",)),
    "ode": Part("plain_slopes.run", "a plain dy/dt against flows", ("only",)),
    "compilation": Part("limits.compilation", "that new values compile nothing"),
    "fixed": Part("limits.fixed_steps", "fixed steps, against C"),
    "growth": Part("limits.growth", "ten times the members or the steps"),
    "long": Part("waiting.long_gradients", "gradients over millions of steps"),
    "direct": Part("waiting.direct_calls", "the cost of a direct call"),
    "cores": Part("limits.cores", "two cores over one"),
    "mechanism": Part("large.mechanism", "against CVODE and MICM", ("mechanism",)),
    "enzyme": Part("large.enzyme", "a stiff column, against SciPy"),
    "sizes": Part("large.growth", "ten times the cells or the species"),
    "cliff": Part("large.cliff", "one more reaction, where the layout changes"),
    "largest": Part("large.largest", "the memory of the largest models"),
    "diffusion": Part("diffusion.run", "up to 100,000 cells"),
}
FILES = {
    "kpp": Part("model_files.kpp", "KPP's mechanisms", ("models",)),
    "biomodels": Part("model_files.biomodels", "against libroadrunner", _FILES),
    "gradients": Part("waiting.gradients", "gradients over their solves", ("models",)),
    "command": Part("waiting.command", "a second `jaxpatankar run`", ("models",)),
    "cache": Part("waiting.first_calls", "first calls", ("models", "code", "only")),
    "steps": Part("tolerances.steps", "the default atol against the best", ("models",)),
    "continued": Part("tolerances.continued", "a day in 96 calls", ("models",)),
    "equal": Part("tolerances.equal_errors", "at equal errors", ("models", "code")),
    "suite": Part("model_files.suite", "the SBML Test Suite", _FILES),
}
OTHERS = {
    "schemes": Part("schemes.run", "the table of docs/schemes.md"),
    "stiff": Part("stiff.run", "the table of docs/stiff.md"),
    "race": Part("races.run", "MPRK4 and SteadyMPRK4, or a saved one", ("scheme",)),
    "stiff-race": Part("stiff_races.run", "StiffMPRK3 and StiffMPRK4"),
    "four-solves": Part("four_solves.run", "a stable scheme of order 4 in four solves"),
    "search": Part("search.run", "the time and memory of searches", ("only",)),
    "gpu": Part("gpu.run", "large batches on a GPU, against Diffrax", ("only",)),
    "versus": Part(
        "versus.run", "another installation", ("python", "code", "cores", "only")
    ),
}
PARTS = SPEED | FILES | OTHERS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python benchmarks",
        description=__doc__,
        epilog="\n".join(f"{name:<13}{part.about}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="those listed below")
    add("--only", nargs="+", default=[""], help="the cases with one of these in a name")
    add("--plots", type=Path, default=HERE / "results", help="where they go")
    add("--mechanism", type=Path, help="one-way reactions in molecules, cm and s")
    add("--models", type=Path, help="the folder that model_files.py describes")
    add("--every", type=int, default=1, help="take one of its files in so many")
    add("--scheme", type=Path, help="a saved scheme, to race against MPDeC")
    add("--python", type=os.path.abspath, default=sys.executable, help="for `versus`")
    add("--code", type=Path, default=HERE.parent, help="the checkout that it runs")
    add("--cores", type=int, default=1, help="those that both sides get")
    return parser


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    names = options.parts or [*SPEED, *(FILES if options.models else ())]
    for name in names:
        if name not in PARTS:
            parser.error(f"there is no part {name!r}. Choose from {', '.join(PARTS)}.")
        if name in FILES and options.models is None:
            parser.error(f"{name} needs --models.")
    if len(names) > 1:
        print(f"jax {jax.__version__}, Python {platform.python_version()}", flush=True)
        rest = sys.argv[1 + len(options.parts) :]
        commands = ([sys.executable, HERE, name, *rest] for name in names)
        return max(subprocess.run(command).returncode for command in commands)
    os.environ["JAXPATANKAR_CACHE"] = "off"  # A first call is to compile.
    jax.config.update("jax_enable_x64", True)
    if names[0] not in ("gpu", "versus"):
        use_cores(1)
    part = PARTS[names[0]]
    module, function = part.function.split(".")
    run = getattr(importlib.import_module(module), function)
    run(*(getattr(options, name) for name in part.options))
    return 0


if __name__ == "__main__":
    sys.exit(main())
