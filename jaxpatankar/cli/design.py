"""`jaxpatankar design`: search for a scheme."""

import argparse
from pathlib import Path

import jax

from ..schemes.mprk import MPRK


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "design",
        help="search for a new scheme",
        description="Search for a positive, conservative scheme with optax, and print "
        "it as Python. The exit status is 1 if none is found.",
    )
    add = parser.add_argument
    add("--order", type=int, required=True, help="the order to reach")
    add("--stiff-order", type=int, help="an order to keep in the stiff limit")
    add("--solves", type=int, required=True, help="linear solves in a step")
    add("--terms", type=int, default=1, help="products of powers in a denominator")
    add("--bounded", action="store_true", help="give each product a bounded ratio")
    add(
        "--steady-states",
        type=float,
        default=0.0,
        metavar="WEIGHT",
        help="rank and steer against false steady states (try 100)",
    )
    add("--starts", type=int, default=32, help="random starts (default: 32)")
    add("--steps", type=int, default=2000, help="optimiser steps (default: 2000)")
    add("--seed", type=int, default=0, help="the seed of the starts (default: 0)")
    add("--unranked", action="store_true", help="take any scheme of that order")
    add("--out", type=Path, help="a .json file to save the scheme in")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Search, and print what came of it."""
    from .. import analysis, design
    from ..design.searching import allows_embedded

    out = options.out
    if out is not None and (out.is_dir() or not out.parent.is_dir()):
        raise ValueError(
            f"`--out` is {out}, but must name a file in a folder that exists."
        )
    ranking = design.Ranking(steady_states=options.steady_states)
    if options.unranked:
        ranking = design.Ranking(0, 0, 0, options.steady_states)
    found = design.search(
        options.order,
        stiff_order=options.stiff_order,
        family=design.FreeWeights(
            options.solves,
            terms=options.terms,
            embedded=allows_embedded(options.stiff_order),
            bounded=options.bounded,
        ),
        key=jax.random.key(options.seed),
        ranking=None if ranking == design.Ranking(0, 0, 0) else ranking,
        starts=options.starts,
        steps=options.steps,
    )
    print(found)
    if not found.ok:
        return 1
    assert isinstance(found.scheme, MPRK)
    limit = analysis.stability_function(found.scheme, -float("inf"))
    print(f"R(-inf) = {limit:.3f}\n\n{_as_python(found.scheme)}")
    if out is not None:
        design.save(found.scheme, out)
        print(f"\nSaved to {out}. Read it with `jp.design.load`.")
    return 0


def _as_python(scheme: MPRK) -> str:
    rows = "".join(f"        {list(row)},\n" for row in scheme.A)
    pwds = "".join(f"        {pwd},\n" for pwd in scheme.denominators)
    return (
        f"jp.MPRK(\n    A=[\n{rows}    ],\n    b={list(scheme.b)},\n"
        f"    denominators=[\n{pwds}    ],\n"
        f"    embedded={scheme.embedded},\n    order={scheme.order},\n)"
    )
