"""`jaxpatankar cache`: show or clear the compiled code that is kept on disk."""

import argparse
import os

from .._cache import folder


def register(commands: argparse._SubParsersAction) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "cache", help="show or clear the compiled code on disk"
    )
    parser.add_argument(
        "action",
        nargs="?",
        choices=["show", "clear"],
        default="show",
        help="default: show",
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Clear the cache if asked, and print its folder and size."""
    if (place := folder.location()) is None:
        print(f"The cache is off. To use it, unset {folder.VARIABLE} or name a folder.")
        return 0
    if options.action == "clear":
        folder.shrink(0)
    entries = folder.entries()
    size = sum(x.size for x in entries)
    print(f"folder   {place}")
    print(f"entries  {len(entries)}")
    print(f"size     {size / 1e6:.1f} MB of at most {folder.MOST_BYTES / 1e6:.0f}")
    if place.exists() and not (
        folder.is_private(place.stat()) and os.access(place, os.W_OK) and place.is_dir()
    ):
        print(
            "Nothing can be kept there. It must be a folder of your own, which you "
            f"can write to and not everyone can. {folder.VARIABLE} names another."
        )
    return 0
