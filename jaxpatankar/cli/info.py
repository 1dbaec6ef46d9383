"""`jaxpatankar info`: describe a model file, without solving it."""

import argparse
import textwrap
from collections.abc import Collection, Mapping

from ..integrate.explanation import explain
from ..systems.reactions import mechanism_of
from .opening import add_file_options, noting_warnings, opened

_MOST_LISTED = 30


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
    for label, weights in zip(
        ["conserved", *[""] * _MOST_LISTED], system.conserved or [{}]
    ):
        _show(label, _sum(weights))
    _show("unguarded", _listed(system.unguarded))
    with noting_warnings(options.file):
        print(explain(system, y0, [0, 1], dict.fromkeys(lacking, 1.0) | args))
    return 0


def _show(label: str, text: str) -> None:
    print(
        textwrap.fill(
            text, 100, initial_indent=f"{label:<17}", subsequent_indent=" " * 17
        )
    )


def _listed(names: Collection[str]) -> str:
    shown = [*names][:_MOST_LISTED] + ["..."] * (len(names) > _MOST_LISTED)
    return f"{len(names)}: {', '.join(shown)}" if names else "none"


def _sum(weights: Mapping[str, float]) -> str:
    terms = (name if w == 1 else f"{w:g} {name}" for name, w in weights.items())
    return " + ".join(terms) or "none"
