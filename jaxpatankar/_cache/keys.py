"""The key of an entry: a digest of what it is made from, and of the code for that."""

import hashlib
import importlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from . import folder
from .digest import digest_of

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "llvmlite")


def _sources(place: str) -> Iterator[str]:
    for entry in sorted(os.scandir(place), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".ll")):
            yield entry.path
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _sources(entry.path)


def _of_code() -> bytes | None:
    """That of this package's files and of the versions of all that it builds on."""
    root, found = str(Path(__file__).parents[1]), hashlib.sha256(sys.version.encode())
    for name in _LIBRARIES:
        found.update(f"{name} {importlib.import_module(name).__version__}".encode())
    try:
        for path in (sources := list(_sources(root))):
            with open(path, "rb", buffering=0) as file:
                text = file.read()
            found.update(f"{path.removeprefix(root)} {len(text)}".encode() + text)
    except OSError:
        return None
    return found.digest() if sources else None


# Read now, since a checkout may be edited while the old code runs on.
_CODE = _of_code()


def key_of(*parts: object) -> bytes | None:
    """It is `None` if the cache is off, or the content of a part cannot be known."""
    if _CODE is None or folder.location() is None:
        return None
    return digest_of((_CODE, *parts))
