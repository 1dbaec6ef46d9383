"""`jaxpatankar check`: check the order of a scheme."""

import argparse
import ast
import importlib

from jaxtyping import PyTree

from ..schemes.base import Scheme
from ..schemes.patankar import PatankarScheme


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "check",
        help="check the order conditions of a scheme",
        description="Check the order conditions of a scheme by autodiff in h. The exit "
        "status is 1 if one fails.",
    )
    parser.add_argument(
        "scheme",
        help="a name such as MPRKord4, a call such as 'MPRK43I(0.5, 3/4)', or the "
        ".json file of a saved scheme",
    )
    parser.add_argument(
        "--order", type=int, help="the order to check (default: the one it claims)"
    )
    parser.add_argument(
        "--stiff-order", type=int, help="an order to check in the stiff limit too"
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Print the report."""
    from .. import analysis

    scheme = named_scheme(options.scheme)
    order = options.order
    if order is None:
        order = scheme.order or analysis.order(scheme) or 1
    report = analysis.check_order(scheme, order, stiff_order=options.stiff_order)
    print(report)
    if isinstance(scheme, PatankarScheme):
        try:
            print(f"\nIn the stiff limit it has order {analysis.stiff_order(scheme)}.")
        except ValueError as error:
            print(f"\nIts order in the stiff limit is not known. {error}")
    return 0 if report.ok else 1


def named_scheme(text: str) -> Scheme:
    """The scheme that `text` names. It is parsed, and never run as code."""
    package = importlib.import_module("..", __package__)
    if text.lower().endswith(".json"):
        return package.design.load(text)
    classes: dict[str, type[Scheme]] = {
        name.lower(): value
        for name in package.__all__
        if isinstance(value := getattr(package, name), type)
        and issubclass(value, Scheme)
        and value is not Scheme
    }

    def value_of(node: ast.expr) -> PyTree:
        match node:
            case ast.Name(name) if name.lower() in classes:
                return classes[name.lower()]()
            case ast.Call(ast.Name(name), args, named) if name.lower() in classes:
                keywords = {str(k.arg): value_of(k.value) for k in named}
                return classes[name.lower()](*map(value_of, args), **keywords)
            case ast.List(items):
                return [value_of(item) for item in items]
            case ast.BinOp(top, ast.Div(), bottom):
                return value_of(top) / value_of(bottom)
            case ast.Name() | ast.Call():
                raise SyntaxError
        return ast.literal_eval(node)

    try:
        scheme = value_of(ast.parse(text.strip(), mode="eval").body)
    except SyntaxError:
        scheme = None
    except (TypeError, ZeroDivisionError) as error:
        raise ValueError(
            f"The arguments in {text!r} do not fit: {error}. Give them as in Python, "
            "such as 'MPDeC(4)'."
        ) from None
    if not isinstance(scheme, Scheme):
        known = ", ".join(sorted(kind.__name__ for kind in classes.values()))
        raise ValueError(
            f"{text!r} is not a scheme. Give a .json file, or one of {known}."
        )
    return scheme
