"""`jaxpatankar conditions`: print the order conditions."""

import argparse

from .. import trees


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "conditions",
        help="print the order conditions for solution-dependent coefficients",
        description="Print each coloured tree with its symmetry σ, its density γ and "
        "the condition that it sets. Sums run over all stage indices.",
    )
    parser.add_argument("--order", type=int, default=4, help="the order (default: 4)")
    parser.add_argument(
        "--colours",
        "--colors",
        type=int,
        help="the number of terms in the splitting (default: letters for any colour)",
    )
    parser.add_argument("--latex", action="store_true", help="print LaTeX")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Print the conditions."""
    table = trees.conditions(options.order, options.colours)
    if options.latex:
        lines = " \\\\\n".join(condition.latex() for condition in table)
        print(f"\\begin{{gather*}}\n{lines}\n\\end{{gather*}}")
    else:
        print(f"{table}\n\nConditions for order {options.order}: {len(table)}")
    return 0
