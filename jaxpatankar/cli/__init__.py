"""The command line. It works in float64."""

import argparse
import sys
from collections.abc import Sequence

import jax

from .. import __version__
from ..integrate.solution import SolveError
from . import cache, check, conditions, convergence, design, ensemble, info, run
from .wording import in_own_terms

_COMMANDS = (ensemble, run, info, convergence, conditions, check, design, cache)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="jaxpatankar",
        description="Time integrators that never go negative and never lose mass. "
        "With no command, runs `ensemble`.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    options = parser.parse_args(
        list(sys.argv[1:] if argv is None else argv) or ["ensemble"]
    )
    try:
        with jax.enable_x64(True):
            return options.run(options)
    except (ValueError, OSError, ImportError, SolveError) as error:
        print(f"jaxpatankar: {in_own_terms(str(error))}", file=sys.stderr)
        return 1
