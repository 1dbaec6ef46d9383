"""Values as the content of an entry: JSON, and then the bytes of any arrays.

Reading makes nothing but numbers, text, containers and this package's own records.
"""

import dataclasses
import json
import sys
from typing import TypeAlias

import jax
import numpy as np

from . import folder

Json: TypeAlias = "bool | int | float | str | list[Json] | None"

_CONTAINERS = {kind.__name__: kind for kind in (tuple, list, frozenset, dict)}
_PACKAGE = __name__.partition(".")[0]


class _NotPlain(Exception):
    """A value has a part that is none of those."""


def store(key: bytes, value: object) -> None:
    """Keep a value, if it is plain data."""
    blobs: list[bytes] = []
    try:
        text = json.dumps([_encoded(value, blobs), list(map(len, blobs))])
    except _NotPlain:
        return
    folder.write(key, b"".join([text.encode(), b"\n", *blobs]))


def load(key: bytes) -> object:
    """A value that was kept, or else `None`."""
    if (content := folder.read(key)) is None:
        return None
    text, _, rest = content.partition(b"\n")
    value, sizes = json.loads(text)
    ends = np.cumsum(sizes, dtype=int)
    return _decoded(value, [rest[end - n : end] for end, n in zip(ends, sizes)])


def _fields(kind: type) -> list[str] | None:
    """Those of a class, if it is one of our records."""
    if kind.__module__.partition(".")[0] != _PACKAGE:
        return None
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return getattr(kind, "_fields", None)


def _encoded(x: object, blobs: list[bytes]) -> Json:
    if x is None or type(x) in (bool, int, float, str):
        return x  # pyright: ignore[reportReturnType]
    if isinstance(x, bytes | np.ndarray):
        blobs.append(x if isinstance(x, bytes) else x.tobytes())
        like = [] if isinstance(x, bytes) else [str(x.dtype), [*x.shape]]
        return ["bytes", len(blobs) - 1, *like]
    if isinstance(x, jax.ShapeDtypeStruct):
        return ["shape", [*x.shape], str(x.dtype)]
    if (
        isinstance(x, tuple | list | frozenset | dict)
        and type(x) in _CONTAINERS.values()
    ):
        name, parts = type(x).__name__, x.items() if isinstance(x, dict) else x
    elif (fields := _fields(type(x))) is not None:
        name = f"{type(x).__module__} {type(x).__qualname__}"
        parts = (getattr(x, field) for field in fields)
    else:
        raise _NotPlain
    return [name, *(_encoded(part, blobs) for part in parts)]


def _decoded(x: Json, blobs: list[bytes]) -> object:
    match x:
        case ["bytes", int(k)]:
            return blobs[k]
        case ["bytes", int(k), str(dtype), list(shape)]:
            return np.frombuffer(blobs[k], dtype).reshape(shape).copy()  # pyright: ignore[reportArgumentType, reportCallIssue]
        case ["shape", shape, dtype]:
            return jax.ShapeDtypeStruct(shape, dtype)
        case [str(name), *parts]:
            values = [_decoded(part, blobs) for part in parts]
            if name in _CONTAINERS:
                return _CONTAINERS[name](values)
            module, name = name.split()
            kind = getattr(sys.modules[module], name)
            assert _fields(kind) is not None
            return kind(*values)
    return x
