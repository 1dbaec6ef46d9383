"""A module on its way from text to memory, which the cache on disk may cut short."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._cache import plain_data
from .._cache.remembering import recalled, remembered
from .compiler import Source
from .machine import host, object_code


class Module(NamedTuple):
    """A `Source`, with a digest of its text and the CPU in the place of that text."""

    digest: bytes
    members: int
    scratch_bytes: int
    constants: dict[str, np.ndarray]

    @classmethod
    def of(cls, source: Source) -> "Module":
        """That of a source, for this CPU."""
        identity = f"{host()}{source.members} {source.scratch_bytes}{source.text}"
        return cls(hashlib.sha256(identity.encode()).digest(), *source[1:])


class Compilable(NamedTuple):
    """A module, and what gives its object code if that is not in memory yet."""

    module: Module
    code: Callable[[], bytes]


def compilable(source: Source, key: bytes | None = None) -> Compilable:
    """The module for a source, which `kept` will find by this key."""
    module = Module.of(source)

    def code() -> bytes:
        return remembered(lambda: object_code(source.text, host()), module.digest)

    if key is None:
        return Compilable(module, code)
    found = code()
    plain_data.store(key, module)
    return Compilable(module, lambda: found)


def kept(key: bytes | None) -> Compilable | None:
    """A module from the cache, if its code is there too."""
    if not isinstance(module := key and plain_data.load(key), Module):
        return None
    code = recalled(module.digest)
    return Compilable(module, lambda: code) if isinstance(code, bytes) else None
