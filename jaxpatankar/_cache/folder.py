"""The folder of entries, which any number of processes may share.

An entry is one file, which appears whole or not at all. It starts with a checksum of
its name and content, and is believed only if no other user could have written it.
Whatever goes wrong, an entry is merely missing.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from pathlib import Path
from typing import NamedTuple

import platformdirs

VARIABLE = "JAXPATANKAR_CACHE"
MOST_BYTES = 500 * 10**6

# One entry may not push out most of the others.
_LARGEST_SHARE = 1 / 4
_BLOCK_BYTES, _CHECKSUM_BYTES = 4096, 32
# Nothing else in the folder is ours. The longer names are those of unfinished files.
_NAME = re.compile(r"[0-9a-f]{64}\.kernel(\.\w+)?")


class Entry(NamedTuple):
    """A file of the cache."""

    last_use: float
    size: int
    path: Path


def location() -> Path | None:
    """The folder, which need not exist, or `None` if the cache is off."""
    given = os.environ.get(VARIABLE, "")
    if given.lower() == "off" or os.name != "posix":
        return None
    found = given or platformdirs.user_cache_dir("jaxpatankar")
    return Path(os.path.expanduser(found))


def is_private(found: os.stat_result) -> bool:
    """Whether a file or a folder is this user's, and not open to all for writing."""
    others = stat.S_IWOTH | (0 if stat.S_ISDIR(found.st_mode) else stat.S_IWGRP)
    return found.st_uid == os.geteuid() and not found.st_mode & others


def _name(key: bytes) -> str:
    return f"{key.hex()}.kernel"


def _checksum(key: bytes, content: bytes) -> bytes:
    return hashlib.sha256(key + content).digest()


def read(key: bytes) -> bytes | None:
    """The content of an entry, if it is there and sound."""
    if (folder := location()) is None:
        return None
    path = folder / _name(key)
    try:
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(path, "rb", opener=lambda name, _: os.open(name, flags)) as file:
            found = os.fstat(file.fileno())
            is_plain = stat.S_ISREG(found.st_mode) and found.st_size <= MOST_BYTES
            if not (is_plain and is_private(found) and is_private(folder.stat())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(key, content) else None


def write(key: bytes, content: bytes) -> None:
    """Keep an entry if that can be done, at the cost of those that are longest idle."""
    if (folder := location()) is None or len(content) > _LARGEST_SHARE * MOST_BYTES:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not is_private(folder.stat()):
            return
        handle, unfinished = tempfile.mkstemp(prefix=f"{_name(key)}.", dir=folder)
        try:
            with open(handle, "wb") as file:
                file.writelines([_checksum(key, content), content])
            os.replace(unfinished, folder / _name(key))
        except BaseException:
            os.unlink(unfinished)
            raise
        shrink(MOST_BYTES)


def entries() -> list[Entry]:
    """Those that there are, from the one that was used longest ago."""
    if (folder := location()) is None:
        return []
    found = []
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        for name in filter(_NAME.fullmatch, os.listdir(folder)):
            with contextlib.suppress(FileNotFoundError):  # Another process took it.
                own = os.lstat(folder / name)
                size = max(own.st_size, _BLOCK_BYTES)
                if not stat.S_ISDIR(own.st_mode):
                    found.append(Entry(own.st_mtime, size, folder / name))
    return sorted(found)


def shrink(most: int) -> None:
    """Remove entries until the rest take no more than so many bytes."""
    found = entries()
    excess = sum(x.size for x in found) - most
    for entry in found:
        if excess > 0:
            entry.path.unlink(missing_ok=True)
            excess -= entry.size
