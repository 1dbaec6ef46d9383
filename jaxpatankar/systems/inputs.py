"""Checks on a system and its state, made before anything is compiled."""

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import Tracer
from .._types import Args, Species, State
from ..model.packing import is_named, name_of
from .base import System

# NumPy takes longer to start on so many numbers than Python takes to finish.
_MOST_LISTED = 64


class _Table(Protocol):
    axes: Sequence[Iterable[object]]

    def to_numpy(self) -> np.ndarray: ...


def as_numbers(value: object, name: str) -> Array | np.ndarray:
    """Turn a number, list or array into an array, on the host unless it is JAX's."""
    if isinstance(value, float):  # NumPy's scalars serve as arrays, and are quicker.
        return cast(np.ndarray, np.float64(value))
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value if value.ndim else cast(np.ndarray, value[()])
    if isinstance(value, Array):
        return value
    try:
        leaves = (x for x in jax.tree.leaves(value) if not isinstance(x, int | float))
        traced = any(isinstance(x, Tracer) for x in leaves)
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be an array of numbers with rows of one length: {error}"
        ) from None
    if array.dtype.kind not in "fiub":
        raise ValueError(f"`{name}` must hold real numbers, but got {value!r}.")
    return array


def as_state(state: State, name: str) -> State:
    """Make an array of `state`, or of each of its entries if it has names."""
    if state is None:
        return None
    if not is_named(state):
        return as_numbers(state, name)
    if isinstance(state, Mapping):
        entries = {
            k: np.float64(v)
            if isinstance(v, float)
            else as_numbers(v, f"{name}[{k!r}]")
            for k, v in state.items()
        }
        return OrderedDict(entries) if isinstance(state, OrderedDict) else entries
    return type(state)(*(as_numbers(v, name) for v in state))


def by_labels(table: object) -> dict[str, object] | None:
    """A pandas Series or DataFrame as a dict, if its labels are names."""
    if not hasattr(table, "to_numpy") or not hasattr(table, "axes"):
        return None
    table = cast(_Table, table)
    values = table.to_numpy()
    for axis, labels in reversed(list(enumerate(map(list, table.axes)))):
        if all(isinstance(label, str) for label in labels):
            if len(set(labels)) < len(labels):
                raise ValueError(f"The labels {labels} repeat. Give each only once.")
            return dict(zip(map(str, labels), np.moveaxis(values, axis, 0)))
    return None


def as_args(args: Args) -> Args:
    """`args`, with a pandas object as a dict."""
    return by_labels(args) or args


def on_host(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if it is traced or on other hosts."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, Tracer):
        return None
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return None
    return np.asarray(value)


def without_signs(y: State, signed: Iterable[Species]) -> State:
    """A state with the sizes of some components, given by name or else by position."""
    signed = list(signed)
    if is_named(y):
        return jax.tree.map_with_path(
            lambda path, x: abs(x) if name_of(path) in signed else x, y
        )
    flags = np.isin(np.arange(len(y) if y.ndim else 1), signed)
    where = jnp.where if isinstance(y, jax.Array) else np.where
    return where(flags.reshape(-1, *[1] * (y.ndim - 1)), abs(y), y)


def _are_plainly_amounts(amounts: State) -> bool:
    """A quick look at a few numbers on the host."""
    if type(amounts) is np.ndarray and amounts.size <= _MOST_LISTED:
        values = amounts.ravel().tolist()
    else:
        values = jax.tree.leaves(amounts)
    return all([isinstance(x, float | int) and 0 <= x < math.inf for x in values])


def require_amounts(amounts: State, name: str) -> None:
    """Refuse amounts that are known to be negative, infinite or NaN."""
    if _are_plainly_amounts(amounts):
        return
    for path, leaf in jax.tree.leaves_with_path(amounts):
        if (value := on_host(leaf)) is None:
            continue
        good = np.isfinite(value) & (value >= 0)
        if not good.all():
            index = np.argwhere(~np.atleast_1d(good))[0].tolist() if value.ndim else []
            bad = value[tuple(index)]
            cause = "is negative" if bad < 0 else "is not finite"
            raise ValueError(
                f"`{name}` must be finite and non-negative, but "
                f"{name}{jax.tree_util.keystr(path)}{index or ''} = {bad} {cause}. "
                "Correct it; use 0 for a species that is absent."
            )


# In the next two, a method comes from the class: Equinox makes a module of a bound one,
# which would add a third to the cost of a direct call.
def require_start(system: System, y: State, name: str) -> None:
    """`require_amounts`, for those components of a state that are amounts."""
    if not _are_plainly_amounts(y):
        require_amounts(type(system).amounts(system, y), name)


def checked_state(system: object, y: State, name: str, args: Args = None) -> State:
    """Check the kind of `system`, and make arrays of its state."""
    if not isinstance(system, System):
        hint = "Pass its `.system`" if hasattr(system, "system") else "Wrap it in one"
        hint += ": `jp.ODE(f)` if it gives dy/dt" * callable(system)
        raise TypeError(
            "`system` must be an `ODE`, `Flows`, `PDS`, `Reactions` or `SparsePDS`, "
            f"but got a {type(system).__name__}. {hint}."
        )
    state = as_state(y, name)
    if labelled := by_labels(y):
        labelled = as_state(labelled, name)
        state = labelled if system.reads_labels(labelled, state, args) else state
    if is_named(state):
        type(system).inspect(system, state)
    return state
