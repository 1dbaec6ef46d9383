"""Results that are worked out once and then kept, with the warnings that came up."""

import builtins
from collections.abc import Callable, Iterable
from typing import TypeVar, cast

from .._warnings import recorded, warn
from . import plain_data
from .keys import key_of

T = TypeVar("T")
Warnings = list[tuple[str, str]]
"""Each message, and the name of its category."""


def warn_again(warnings: Iterable[tuple[str, str]]) -> None:
    """Give warnings that were recorded."""
    for message, category in warnings:
        warn(message, getattr(builtins, category))


def recalled(*inputs: object) -> object:
    """What was `remembered` for these inputs, with its warnings, or else `None`."""
    return _loaded(key_of(*inputs))


def _loaded(key: bytes | None) -> object:
    if key and isinstance(found := plain_data.load(key), tuple):
        warn_again(found[1])
        return found[0]
    return None


def remembered(work: Callable[[], T], *inputs: object) -> T:
    """The result of some work, which must follow from these `inputs` alone."""
    if (found := _loaded(key := key_of(*inputs))) is not None:
        return cast(T, found)
    with recorded() as warnings:
        result = work()
    if key:
        plain_data.store(key, (result, warnings))
    return result
