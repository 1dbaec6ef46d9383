"""Mass-action rates: one by one, or all at once in code of a fixed length."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.matrices import Product
from ..linear.network import Rates
from ..linear.vectors import Vector
from ..native import stack
from .packing import Packing
from .traced import Traced

Constant = float | Array | np.ndarray
Factors = Sequence[tuple[int, float]]
"""The `(species, power)` pairs whose product, times a constant, is a rate."""

_NONE = (-1, 1.0)


class MassAction(NamedTuple):
    """Rates that are each a constant times powers of species."""

    constants: Sequence[Constant]
    factors: Sequence[Factors]
    forcing: Traced | None = None
    """The constants of the last rates, in one block, if they depend on the time."""

    def each(
        self, packing: Packing, t: Array, y: Vector, *discrete: Array
    ) -> list[Array]:
        """One array for each rate, from a state with one leaf a species."""
        ks = _on_grid(self.constants, packing)
        ks += jnp.unstack(self._forced(t, y, discrete)) if self.forcing else ()
        return [
            math.prod((y[i] if p == 1 else y[i] ** p for i, p in terms), start=k)
            for k, terms in zip(ks, self.factors)
        ]

    def _forced(self, t: Array, y: Vector, discrete: Sequence[Array]) -> Array:
        assert self.forcing is not None
        return self.forcing.of_packed(t, tuple(map(jnp.zeros_like, y)), *discrete)[0]

    @property
    def species(self) -> np.ndarray:
        """For each factor in turn, the species that it is in each rate, or else -1."""
        return np.array([[i for i, _ in slot] for slot in _slots(self.factors)], int)

    def stacked(self, packing: Packing) -> Callable[..., Rates]:
        """The rates along the first axis, from a copy of the state for each factor."""
        fixed = _stacked(self.constants, packing)
        factors = [_factor(slot, packing.size) for slot in _slots(self.factors)]

        def rates(t: Array, copies: Vector, *discrete: Array) -> Rates:
            ks = fixed
            if self.forcing:
                ks = jnp.concatenate([ks, self._forced(t, copies[:1], discrete)])
            return {0: math.prod((f(y) for f, y in zip(factors, copies)), start=ks)}

        return rates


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
    rows = stack(_on_grid([ks[j] for j in named], packing), 0, packing.native)
    return rows if len(rows) == len(ks) else table.at[np.array(named)].set(rows)


def _slots(factors: Sequence[Factors]) -> list[Factors]:
    """Lists with one factor of each reaction, or `_NONE`. Powers have their own."""
    plain = ([x for x in own if x[1] == 1] for own in factors)
    powers = ([x for x in own if x[1] != 1] for own in factors)
    slots: list[Factors] = [
        slot
        for kind in (plain, powers)
        for slot in itertools.zip_longest(*kind, fillvalue=_NONE)
    ]
    return slots or [[_NONE] * len(factors)]


def _factor(slot: Factors, size: int) -> Callable[[Array], Array]:
    """The function from the species to that factor of each rate."""
    special = sorted({term for term in slot if term[1] != 1})
    row = {term: k for k, term in enumerate(special)}
    rows = [row.get(term, 0) if special else max(term[0], 0) for term in slot]
    lookup = Product.taking(rows, len(special) or size)
    bases = Product.taking([species for species, _ in special], size)
    absent = np.array([term == _NONE for term in slot], bool)

    def factor(y: Array) -> Array:
        shape = (-1, *[1] * (y.ndim - 1))
        if special:
            y = bases(y) ** np.array([p for _, p in special], y.dtype).reshape(shape)
        found = lookup(y)
        if not absent.any():
            return found
        mask = jnp.broadcast_to(absent.reshape(shape), found.shape)
        return lax.select(mask, jnp.ones_like(found), found)

    return factor
