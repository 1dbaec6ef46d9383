"""What the commands that take a model file share."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator

from ..mechanisms.formats.text.quantities import value
from ..mechanisms.terms import number
from ..systems.reactions import Reactions
from .wording import in_own_terms


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """Add the file, and what changes how it is read."""
    add = parser.add_argument
    add("file", help="SBML, Antimony, KPP, or reactions one a line")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a constant or an initial amount; may be repeated",
    )
    add("--encoding", help="the code page of a file that is not Unicode")


def opened(
    options: argparse.Namespace,
) -> tuple[Reactions, dict[str, float], dict[str, float]]:
    """The model, and the amounts and the constants that `--set` gives."""
    with noting_warnings(options.file):
        system = Reactions.from_file(options.file, encoding=options.encoding)
    y0, args = {}, {}
    for setting in options.set:
        name, text = name_and_value(setting)
        try:
            if not name:
                raise ValueError("write it as NAME=VALUE, such as k=0.5.")
            species = species_named(system, name)
            (y0 if species else args)[species or name] = signed_number(text)
        except ValueError as error:
            raise ValueError(f"--set {setting}: {error}") from None
    return system, y0, args


def name_and_value(setting: str) -> tuple[str, str]:
    """The two sides of `NAME=VALUE`. A name may be in double quotes, as in a file."""
    name, _, text = (part.strip() for part in setting.rpartition("="))
    return name.replace('"', ""), text


def species_named(system: Reactions, name: str) -> str | None:
    """The species that `A` or `A(0)` means, if any."""
    return next(
        (x for x in (name, name.removesuffix("(0)")) if x in system.species), None
    )


def signed_number(text: str) -> float:
    """A number of either sign, in any spelling that a reaction file may have."""
    return found if isinstance(found := value(text), float) else number(text)


@contextlib.contextmanager
def noting_warnings(file: str) -> Iterator[None]:
    """Print warnings as notes on a file."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        try:
            yield
        finally:
            for doubt in doubts:
                note(f"{file}: {in_own_terms(str(doubt.message))}")


def note(message: str) -> None:
    """Tell the user something, apart from the results."""
    print(f"jaxpatankar: {message}", file=sys.stderr)
