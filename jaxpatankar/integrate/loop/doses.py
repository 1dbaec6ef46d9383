"""A user's list of doses, gathered into a few arrays however long it is."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend import Tracer
from ..._types import Dose, State
from ...linear.vectors import Vector
from ...model.packing import Packing, is_named
from ...systems.inputs import as_numbers, as_state, require_amounts


class Doses(NamedTuple):
    """Groups of doses. A group has its times, and amounts with a row for each time."""

    groups: list[tuple[Array, State]]

    @classmethod
    def gather(cls, doses: Iterable[Dose] | None) -> "Doses | None":
        """Group `[(t, amounts), ...]` by the structure of the amounts."""
        if doses is None:
            return None
        if isinstance(doses, Mapping) or not isinstance(doses, Iterable):
            raise ValueError(_form(doses))
        kinds: dict[Hashable, list[Dose]] = {}
        for dose in doses:
            if not isinstance(dose, tuple | list) or len(dose) != 2:
                raise ValueError(_form(dose))
            t, amounts = as_numbers(dose[0], "doses"), as_state(dose[1], "doses")
            if t.ndim > 1 or amounts is None:
                raise ValueError(_form(dose))
            leaves, tree = jax.tree.flatten(amounts)
            kind = (t.shape, tree, tuple(x.shape for x in leaves))
            kinds.setdefault(kind, []).append((t, amounts))
        groups = [jax.tree.map(_stack, *alike) for alike in kinds.values()]
        for _, amounts in groups:
            require_amounts(amounts, "doses")
        return cls(groups) if groups else None

    def packed(self, packing: Packing) -> tuple[Array, Vector]:
        """All times in one array, and the amounts as packed states along it."""
        times, vectors = [], []
        zeros = tuple(map(jnp.zeros_like, packing.abstract()))

        def spread(amounts: State) -> Vector:
            return packing.spread(amounts, "doses", zeros)

        for t, amounts in self.groups:
            named = is_named(amounts)
            axes = jax.tree.map(
                lambda x, t=t, named=named: _axis_of_times(t, x, packing, named),
                amounts,
            )

            def rows(t: Array, amounts: State, axes: State = axes) -> Vector:
                each = jax.vmap(spread, [axes], axis_size=t.size)
                return each(amounts)

            tables = jax.vmap(rows)(t, amounts)
            times.append(t.ravel().astype(packing.dtype))
            vectors.append(tuple(x.reshape(t.size, *x.shape[2:]) for x in tables))
        return jnp.concatenate(times), tuple(map(jnp.concatenate, zip(*vectors)))


def _axis_of_times(
    t: Array, amount: Array, packing: Packing, named: bool
) -> int | None:
    """0 if some stacked amounts are each a table. One that fits the state is not."""
    shape, whole = amount.shape[1:], (packing.size,) * (not named) + packing.grid
    fits = len(shape) <= len(whole) and all(
        n in (1, size) for n, size in zip(shape[::-1], whole[::-1])
    )
    fits |= not named and shape == (packing.size,)
    return 0 if t.ndim == 2 and shape[:1] == t.shape[1:] and not fits else None


def _form(found: object) -> str:
    return (
        "`doses` must be a list of pairs `(t, amounts)`, such as "
        f"`[(8.0, {{'gut': 100.0}})]`, but has {found!r}."
    )


def _stack(*items: Array | np.ndarray) -> Array | np.ndarray:
    """Stack, at a cost in compile time only for each distinct traced item."""
    traced = {id(x): x for x in items if isinstance(x, Tracer)}
    if not traced:
        return np.stack(items)
    known = [x for x in items if id(x) not in traced]
    table = jnp.stack(list(traced.values()))
    if known:
        table = jnp.concatenate([table, np.stack(known)])
    row = {key: k for k, key in enumerate([*traced, *map(id, known)])}
    return table[np.array([row[id(x)] for x in items])]
