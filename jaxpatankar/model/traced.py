"""A user's function as a flat jaxpr, so that it is called only once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._backend import ClosedJaxpr, eval_jaxpr, pruned
from .._types import State
from ..linear.vectors import Vector
from .packing import Packing
from .passes.dependence import dependences
from .passes.driver import flattened

Shape = tuple[int, ...]


class DiscreteState(NamedTuple):
    """What the time loop keeps fixed during a step, for rates that switch."""

    lag: Array
    """The time in which a species that has run dry passes on what it gets."""
    modes: Array | None
    """The result of each comparison in the rates, or NaN to evaluate it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A list of arrays from t, a state, and some first fields of `DiscreteState`."""

    closed: ClosedJaxpr
    packing: Packing
    """That of the state which the jaxpr takes."""
    discrete: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(
        cls, fn: Callable[..., Sequence[Array]], packing: Packing, *discrete: Shape
    ) -> "Traced":
        """Trace `fn`, given the shapes of what it takes after the state."""
        time, *rest = (jax.ShapeDtypeStruct(x, packing.dtype) for x in ((), *discrete))
        closed = flattened(jax.make_jaxpr(fn)(time, packing.abstract_state(), *rest))
        packing = dataclasses.replace(packing, native=False, stacked=False)
        return cls(pruned(closed, [True] * len(closed.out_avals)), packing, tuple(rest))

    def __call__(self, t: Array, state: State, *discrete: Array) -> list[Array]:
        """The results for a state, with or without its names."""
        return self.of_packed(t, tuple(jax.tree.leaves(state)), *discrete)

    def of_packed(self, t: Array, y: Vector, *discrete: Array) -> list[Array]:
        """The results for a state in either layout."""
        own, closed = self.packing, self.closed
        state = (own.stack() if y[0].ndim > len(own.grid) else own).unpack(y)
        inputs = t, *jax.tree.leaves(state), *discrete
        return list(map(jnp.asarray, eval_jaxpr(closed.jaxpr, closed.consts, *inputs)))

    def only(self, wanted: Sequence[int] | np.ndarray) -> "Traced":
        """Some of the results, without the work for the others."""
        flags = np.isin(np.arange(len(self.closed.out_avals)), wanted).tolist()
        return dataclasses.replace(self, closed=pruned(self.closed, flags))

    def as_leaves(self, flat: np.ndarray) -> list[np.ndarray]:
        """A value for each component, in the shapes of the state that it takes."""
        whole = flat.reshape(self.packing.size, *self.packing.grid)
        return list(map(np.asarray, whole)) if self.packing.names else [whole]

    def dependences(self, labels: np.ndarray, count: int) -> sparse.coo_array | None:
        """For each entry of the results, the labels of the components it reads."""
        return dependences(self.closed, self.as_leaves(labels), count)


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of the blocks that traced rates give, in rising order."""

    rates: Traced
    cells: Shape
    numbers: np.ndarray

    @functools.cached_property
    def _places(self) -> dict[int, np.ndarray]:
        """For each block that has any, their numbers within it."""
        sizes = [math.prod(x.shape) for x in self.rates.closed.out_avals]
        starts = np.cumsum([0, *sizes]) // math.prod(self.cells)
        blocks = np.searchsorted(starts, self.numbers, "right") - 1
        return {k: self.numbers[blocks == k] - starts[k] for k in np.unique(blocks)}

    @functools.cached_property
    def blocks(self) -> Traced:
        """The blocks that have any."""
        return self.rates.only(list(self._places))

    def picked(self, own: Sequence[Array] | Sequence[np.ndarray]) -> list[Array]:
        """The rows of each of the results of `blocks`."""
        tables = (x.reshape(-1, *self.cells) for x in own)
        pairs = zip(tables, self._places.values())
        return [x if _are_all(rows, x) else x[rows] for x, rows in pairs]  # pyright: ignore[reportReturnType]

    def __call__(self, t: Array, state: State) -> Array:
        """Evaluate these rows alone."""
        return jnp.concatenate(self.picked(self.blocks(t, state)))

    def read(self, blocks: Sequence[Array]) -> Array:
        """Take them from all the blocks."""
        return jnp.concatenate(self.picked([blocks[k] for k in self._places]))

    def replaced(self, blocks: Sequence[Array], values: Array) -> list[Array]:
        """All the blocks, with other values in these rows."""
        blocks, first = list(blocks), 0
        for k, rows in self._places.items():
            table, new = (
                blocks[k].reshape(-1, *self.cells),
                values[first : first + len(rows)],
            )
            table = new if _are_all(rows, table) else table.at[rows].set(new)
            blocks[k], first = table.reshape(blocks[k].shape), first + len(rows)
        return blocks


def _are_all(rows: np.ndarray, table: Array | np.ndarray) -> bool:
    return np.array_equal(rows, np.arange(len(table)))
