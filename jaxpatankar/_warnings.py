"""Warnings that point at the user's own line, and that can be given again."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator
from typing import NamedTuple

_INSIDE = ("jaxpatankar.", "equinox.", "jax.", "contextlib")


class _Record(NamedTuple):
    given: list[tuple[str, str]]
    silent: bool


_records = contextvars.ContextVar[tuple[_Record, ...]]("records", default=())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called the package, however deep within it this is."""
    for record in _records.get():
        record.given.append((message, category.__name__))
    if any(record.silent for record in _records.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def recorded(silent: bool = False) -> Iterator[list[tuple[str, str]]]:
    """Note each message of `warn` with the name of its category, in this thread."""
    token = _records.set((*_records.get(), record := _Record([], silent)))
    try:
        yield record.given
    finally:
        _records.reset(token)
