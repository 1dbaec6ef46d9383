"""`jaxpatankar info`: describe a model file, without solving it."""

import argparse
import textwrap
from collections.abc import Mapping, Sequence

from ..integrate.explanation import explain
from ..mechanisms.spelling import listed
from ..systems.reactions import mechanism_of
from .opening import add_file_options, noting_warnings, opened

# The text lines up with that of `explain`.
_INDENT, _WIDTH = 17, 100


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser("info", help="describe a model file")
    add_file_options(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Print the size of the model, what is guaranteed of it, and how it would run."""
    system, y0, args = opened(options)
    mechanism = mechanism_of(system)
    known = {*system.args, *mechanism.formulas, *mechanism.initial, *args}
    lacking = [name for name in mechanism.settable if name not in known]
    _show("species", _listed(system.species))
    _show("reactions", str(len(mechanism.reactions)))
    _show("events", str(len({x.condition for x in mechanism.resets})))
    _show("constants", _listed([f"{k}={x:g}" for k, x in (system.args | args).items()]))
    _show("needs --set", _listed(lacking))
    for k, weights in enumerate(system.conserved or [{}]):
        _show("" if k else "conserved", _sum(weights))
    free = system.unguarded
    _show("unguarded", f"{len(free)}: {', '.join(free)}" if free else "none")
    with noting_warnings(options.file):
        print(explain(system, y0, [0, 1], dict.fromkeys(lacking, 1.0) | args))
    return 0


def _show(label: str, text: str) -> None:
    first, rest = label.ljust(_INDENT), " " * _INDENT
    print(textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest))


def _listed(names: Sequence[str]) -> str:
    return f"{len(names)}: {listed(names)}" if names else "none"


def _sum(weights: Mapping[str, float]) -> str:
    terms = (name if w == 1 else f"{w:g} {name}" for name, w in weights.items())
    return " + ".join(terms) or "none"
