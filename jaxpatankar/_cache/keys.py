"""The key of an entry: a digest of what it is made from, and of the code that made it."""

import hashlib
import importlib
import sys
from pathlib import Path

from . import folder
from .digest import digest_of

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "llvmlite")


def _of_code() -> bytes | None:
    """That of this package's files and of the versions of all that it builds on."""
    root, found = Path(__file__).parent.parent, hashlib.sha256(sys.version.encode())
    for name in _LIBRARIES:
        found.update(f"{name} {importlib.import_module(name).__version__}".encode())
    sources = sorted(x for x in root.glob("**/*.[pl][yl]"))
    try:
        for path in sources:
            text = path.read_bytes()
            found.update(f"{path.relative_to(root)} {len(text)}".encode() + text)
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
