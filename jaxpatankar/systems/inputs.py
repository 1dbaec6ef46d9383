"""Checks on a system and its state, made before anything is compiled."""

from typing import Any

import jax
import jax.core
import numpy as np

from .base import System
from .packing import as_state, is_named


def on_host(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if it is traced or on other hosts."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return None
    return np.asarray(value)


def require_amounts(amounts: Any, name: str, signed: bool = False) -> None:
    """Refuse amounts that are known to be negative, infinite or NaN."""
    for path, leaf in jax.tree.leaves_with_path(amounts):
        if (value := on_host(leaf)) is None:
            continue
        good = np.isfinite(value) if signed else np.isfinite(value) & (value >= 0)
        if not good.all():
            index = np.argwhere(~np.atleast_1d(good))[0].tolist() if value.ndim else []
            bad = value[tuple(index)]
            cause = "is negative" if bad < 0 else "is not finite"
            raise ValueError(
                f"`{name}` must be finite and non-negative, but "
                f"{name}{jax.tree_util.keystr(path)}{index or ''} = {bad} {cause}. "
                "Correct it; use 0 for a species that is absent."
            )


def checked_state(system: Any, y: Any, name: str) -> Any:
    """Check the kind of `system`, and make arrays of its state."""
    if not isinstance(system, System):
        hint = "Pass its `.system`" if hasattr(system, "system") else "Wrap it in one"
        raise TypeError(
            "`system` must be a `Flows`, `PDS`, `Reactions` or `SparsePDS`, but got a "
            f"{type(system).__name__}. {hint}."
        )
    state = as_state(y, name)
    if is_named(state):
        system.inspect(state)
    return state
