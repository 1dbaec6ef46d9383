"""The argument `signed`: the components of a state that are no amounts."""

import dataclasses
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from .._types import Species, State, WhenEmpty
from ..model.packing import Packing, is_named
from .inputs import without_signs


def checked_signed(signed: Species | Iterable[Species]) -> tuple[Species, ...]:
    """The names that it holds."""
    if isinstance(signed, bool):
        raise TypeError(
            f"`signed` is {signed}, but must name the components that may be "
            "negative, as in `signed=['V']`."
        )
    return (signed,) if isinstance(signed, str | int | np.integer) else tuple(signed)


def packing_with(y: State, signed: Sequence[Species]) -> Packing:
    """That of a state with these signed components."""
    packing = Packing.of(y)
    found = {packing.index(name, "`signed`") for name in signed}
    return dataclasses.replace(packing, signed=tuple(sorted(found)))


def amounts_of(y: State, signed: Sequence[Species], when_empty: WhenEmpty) -> State:
    """As in `System.amounts`."""
    if when_empty == "follow":
        return jax.tree.map(abs, y)
    if not signed or y is None:
        return y
    if is_named(y):
        return without_signs(y, signed)
    return without_signs(y, packing_with(y, signed).signed) if y.ndim else y
