"""Large systems, stated as a fixed list of pairs with one flow each."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend import Tracer
from .._types import Args, Numbers, State, WhenEmpty
from ..model.description import Description
from ..model.packing import Packing
from ..model.signs import followed
from ..model.traced import Traced
from .base import (
    RateFunction,
    System,
    call_explaining,
    checked_policy,
    of_flows,
    with_outside,
)


class SparsePDS(System):
    """A large production–destruction system, in which few pairs exchange anything.

    The components are reordered so that the factors of its matrices stay sparse. Time
    and memory are then linear in the length of a chain, a ring or a column, and
    two-dimensional grids of moderate size are in reach.

    Args:
        src: For each flow, the index of the component that it leaves. Indices count
            through the flattened state, so `y0` may be an array of any shape.
        dst: For each flow, the index of the component that it enters. A pair may be
            listed several times, and its flows then add up.
        rates: `rates(t, y, args)` returns one non-negative flow for each pair.
        source: `source(t, y, args)` returns the rates from outside, shaped like `y`.
        sink: `sink(t, y, args)` returns the rates to the outside, likewise.
        when_empty: What a flow that does not vanish with its source does once that is
            empty: `"stop"`, or `"follow"` the equations below zero.

    Example:
        ```python
        cells = np.arange(1000)  # upwind advection around a ring
        ring = jp.SparsePDS(cells, np.roll(cells, -1), lambda t, y, speed: speed * y)
        ```
    """

    # As bytes, the indices are fixed under `jit` and `vmap`, and compare by value.
    _src: bytes = eqx.field(static=True, repr=False)
    _dst: bytes = eqx.field(static=True, repr=False)
    rates: RateFunction
    source: RateFunction | None
    sink: RateFunction | None
    when_empty: WhenEmpty = eqx.field(static=True)

    def __init__(
        self,
        src: ArrayLike | list[int],
        dst: ArrayLike | list[int],
        rates: RateFunction,
        source: RateFunction | None = None,
        sink: RateFunction | None = None,
        *,
        when_empty: WhenEmpty = "stop",
    ) -> None:
        self._src, self._dst = _indices(src, "src"), _indices(dst, "dst")
        self.rates, self.source, self.sink = rates, source, sink
        self.when_empty = checked_policy(when_empty)
        if len(self.src) != len(self.dst):
            raise ValueError(
                f"`src` has {len(self.src)} entries and `dst` has {len(self.dst)}. "
                "Give one of each for every flow."
            )

    @property
    def src(self) -> np.ndarray:
        """The component that each flow leaves."""
        return np.frombuffer(self._src, np.int64)

    @property
    def dst(self) -> np.ndarray:
        """The component that each flow enters."""
        return np.frombuffer(self._dst, np.int64)

    def __check_init__(self) -> None:
        given = {"source": self.source, "sink": self.sink}
        for name, fn in {"rates": self.rates, **given}.items():
            if not (callable(fn) or (fn is None and name in given)):
                raise TypeError(
                    f"`{name}` is a {type(fn).__name__}, but must be a function of "
                    "`(t, y, args)`. For constant rates, return them from one."
                )

    def amounts(self, y: State) -> State:
        return jax.tree.map(abs, y) if self.when_empty == "follow" else y

    def describe(self, y: State, args: Args) -> Description:
        if isinstance(y, Mapping):
            raise ValueError(
                "`y0` is a dict, whose entries have no fixed order for `src` and `dst` "
                "to count through. Use an array or a named tuple."
            )
        packing = Packing.of(y)
        shape = (packing.size, *packing.grid)
        size = math.prod(shape)
        for name, indices in (("src", self.src), ("dst", self.dst)):
            if indices.max(initial=0) >= size:
                raise ValueError(
                    f"`{name}` holds the index {indices.max()}, but `y0` has {size} "
                    f"components. Use the indices 0 to {size - 1}."
                )
        moves = self.src != self.dst

        def evaluate(name: str, t: Array, state: State) -> Array:
            value = call_explaining(getattr(self, name), t, state, args)
            return _flat(
                value, name, moves.shape if name == "rates" else shape, packing
            )

        def rates(t: Array, state: State) -> list[Array]:
            flows = evaluate("rates", t, state)
            return [flows if moves.all() else flows[moves]]

        ends = self.src[moves], self.dst[moves]
        found = of_flows(packing, Traced.of(rates, packing), *ends, spatial=True)
        found = with_outside(found, self.source, self.sink, evaluate)
        return followed(found) if self.when_empty == "follow" else found


def _indices(value: ArrayLike | list[int], name: str) -> bytes:
    if isinstance(value, Tracer):
        raise ValueError(
            f"`{name}` is traced, but the pattern of flows must be fixed. Build it "
            "with NumPy, or outside `jit`."
        )
    indices = np.asarray(value)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(
            f"`{name}` must be a flat array of integers, but has the shape "
            f"{indices.shape} and holds {indices.dtype}. Give one index for each flow."
        )
    if indices.min(initial=0) < 0:
        raise ValueError(
            f"`{name}` holds the negative index {indices.min()}. Wrap it with `% n` "
            "for a periodic grid, or use `source` and `sink` for the outside."
        )
    return indices.astype(np.int64).tobytes()


def _flat(value: Numbers, name: str, shape: tuple[int, ...], packing: Packing) -> Array:
    rates = jnp.asarray(value).astype(packing.dtype)
    if rates.shape not in (shape, (math.prod(shape),)):
        each = "pair in `src` and `dst`" if name == "rates" else "component of `y0`"
        raise ValueError(
            f"`{name}` returned the shape {rates.shape}, where {shape} is needed. "
            f"Return one rate for each {each}."
        )
    return rates.ravel()
