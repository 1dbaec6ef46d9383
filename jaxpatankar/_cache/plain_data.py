"""Values as the content of an entry: JSON, and then the bytes of any arrays.

Reading makes nothing but numbers, text, containers and this package's own records. A
record is made by its class, or by its `of_fields` if it has that.
"""

import dataclasses
import io
import json
import sys
from collections.abc import Iterable
from fractions import Fraction
from typing import cast

import jax
import numpy as np

from . import folder

_Part = bool | int | float | str | list[int] | None
"""A list holds the number of a row."""

_CONTAINERS = {kind.__name__: kind for kind in (tuple, list, frozenset, dict)}
_PACKAGE = __name__.partition(".")[0]


class _NotPlain(Exception):
    """A value has a part that is none of those."""


def store(key: bytes, value: object) -> None:
    """Keep a value, if it is plain data."""
    table = _Table()
    try:
        table.add([value])
    except (_NotPlain, RecursionError):
        return
    text = json.dumps(table.rows).encode()
    folder.write(key, b"".join([text, b"\n", *table.blobs]))


def load(key: bytes) -> object:
    """A value that was kept, or else `None`."""
    if (content := folder.read(key)) is None:
        return None
    stream, values = io.BytesIO(content), []
    for kind, *parts in json.loads(stream.readline()):
        parts = [values[x[0]] if isinstance(x, list) else x for x in parts]
        values.append(_built(kind, parts, stream))
    return values[-1][0]


def _fields(kind: type) -> list[str] | None:
    """Those of a class, if it is one of our records."""
    if kind.__module__.partition(".")[0] != _PACKAGE:
        return None
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return getattr(kind, "_fields", None)


class _Table:
    """A row for each object, after those of its parts: its kind, and then the parts."""

    def __init__(self) -> None:
        self.rows: list[list[_Part]] = []
        self.blobs: list[bytes] = []
        self._seen: dict[int, tuple[int, object]] = {}

    def add(self, x: object) -> _Part:
        if x is None or type(x) in (bool, int, float, str):
            return cast(_Part, x)
        if id(x) not in self._seen:
            kind, parts = self._opened(x)
            self.rows.append([kind, *map(self.add, parts)])
            self._seen[id(x)] = len(self.rows) - 1, x
        return [self._seen[id(x)][0]]

    def _opened(self, x: object) -> tuple[str, Iterable[object]]:
        if isinstance(x, bytes):
            self.blobs.append(x)
            return "bytes", [len(x)]
        if isinstance(x, np.ndarray):
            return "array", [x.tobytes(), str(x.dtype), x.shape]
        if isinstance(x, jax.ShapeDtypeStruct):
            return "shape", [x.shape, str(x.dtype)]
        if isinstance(x, Fraction):
            return "fraction", [hex(x.numerator), hex(x.denominator)]
        if (kind := type(x)) in _CONTAINERS.values():
            return kind.__name__, x.items() if isinstance(x, dict) else cast(list, x)
        if (fields := _fields(kind)) is None:
            raise _NotPlain
        return f"{kind.__module__} {kind.__name__}", [getattr(x, k) for k in fields]


def _built(kind: str, parts: list, blobs: io.BytesIO) -> object:
    match kind:
        case "bytes":
            return blobs.read(*parts)
        case "array":
            return np.frombuffer(*parts[:2]).reshape(parts[2]).copy()
        case "shape":
            return jax.ShapeDtypeStruct(*parts)
        case "fraction":
            return Fraction(*(int(x, 16) for x in parts))
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](parts)
    module, name = kind.split()
    record = getattr(sys.modules[module], name)
    assert _fields(record) is not None
    return getattr(record, "of_fields", record)(*parts)
