"""Mass-action rates: one by one, or all at once in code of a fixed length."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.network import Rates
from ..linear.vectors import Vector
from .description import Constant, Factors, MassAction
from .packing import Packing


def separate_rates(reactions: MassAction, y: Vector) -> Rates:
    """The rate of each reaction, from a state with one leaf a species."""
    ks = _on_grid(reactions.constants, reactions.packing)
    return {
        j: math.prod((y[i] if p == 1 else y[i] ** p for i, p in terms), start=k)
        for j, (k, terms) in enumerate(zip(ks, reactions.factors))
    }


def stacked_rates(reactions: MassAction, y: Array) -> Array:
    """The rates along the first axis, from the species along the first axis."""
    ks = _stacked(reactions.constants, reactions.packing)
    return _all_rates(ks, reactions.factors, y)


def _on_grid(ks: Sequence[Constant], packing: Packing) -> list[Array]:
    return [jnp.broadcast_to(jnp.asarray(k, packing.dtype), packing.grid) for k in ks]


def _stacked(ks: Sequence[Constant], packing: Packing) -> Array:
    """All rate constants in one array, with no operation for those that are floats."""
    named = [j for j, k in enumerate(ks) if not isinstance(k, float)]
    written = [k if isinstance(k, float) else 0.0 for k in ks]
    column = jnp.asarray(np.reshape(written, (-1, *[1] * len(packing.grid))))
    table = jnp.broadcast_to(column.astype(packing.dtype), (len(ks), *packing.grid))
    if not named:
        return table
    rows = jnp.stack(_on_grid([ks[j] for j in named], packing))
    return table.at[np.array(named)].set(rows)


def _all_rates(ks: Array, factors: Sequence[Factors], y: Array) -> Array:
    """Every rate at once, by looking its factors up in a table of powers of `y`."""
    special = sorted({term for terms in factors for term in terms if term[1] != 1})
    table = [y, jnp.ones_like(y[:1])]
    if special:
        species, powers = map(np.array, zip(*special))
        table.append(
            y[species] ** powers.astype(y.dtype).reshape(-1, *[1] * (y.ndim - 1))
        )
    row = {term: len(y) + 1 + k for k, term in enumerate(special)}
    lookup = np.full(
        (max(map(len, factors), default=0), len(factors)), len(y), np.int32
    )
    for j, terms in enumerate(factors):
        lookup[: len(terms), j] = [row.get(term, term[0]) for term in terms]
    values = jnp.concatenate(table)
    return math.prod((values[indices] for indices in lookup), start=ks)
