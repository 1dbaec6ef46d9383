"""Systems stated as a production matrix."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, Numbers, State, WhenEmpty
from .._warnings import warn
from ..model.description import Description
from ..model.packing import Packing
from ..model.passes.dependence import Marks, Tracker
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


class PDS(System):
    """A production–destruction system, given by its matrix of flows.

    Entries that are zero by construction are found when the function is traced, so a
    sparse matrix runs as fast as the same model written with `Flows`.

    Args:
        production: `production(t, y, args)` returns an (n, n) array, in which
            `P[i, j] >= 0` is the flow from species j to species i. The diagonal is
            ignored. Rows follow the fields of a named tuple, or the sorted keys of a
            dict.
        source: `source(t, y, args)` returns the (n,) rates from the outside.
        sink: `sink(t, y, args)` returns the (n,) rates to the outside.
        when_empty: What a flow that does not vanish with its source does once that is
            empty: `"stop"`, or `"follow"` the equations below zero.
    """

    production: RateFunction
    source: RateFunction | None = None
    sink: RateFunction | None = None
    when_empty: WhenEmpty = eqx.field(static=True, default="stop", kw_only=True)

    def __check_init__(self) -> None:
        checked_policy(self.when_empty)
        for name in ("production", "source", "sink"):
            fn = getattr(self, name)
            if not callable(fn) and (fn is not None or name == "production"):
                raise TypeError(
                    f"`{name}` must be a function of `(t, y, args)`, but got {fn!r}. "
                    "For constant rates, return them from one."
                )

    def amounts(self, y: State) -> State:
        return jax.tree.map(abs, y) if self.when_empty == "follow" else y

    def inspect(self, y0: State) -> None:
        if type(y0) is dict and list(y0) != sorted(y0):
            warn(
                f"The rows of a `PDS` follow the sorted keys of `y0`, {sorted(y0)}, "
                "and not the order they were written in. Use a named tuple or `Flows` "
                "to choose the order, or sort the keys to silence this."
            )

    def describe(self, y: State, args: Args) -> Description:
        packing = Packing.of(y)
        n = packing.size
        if packing.grid:
            raise ValueError(
                f"`PDS` needs one number a species, but each species in `y0` has the "
                f"shape {packing.grid}. Use `solve_batch` for many initial states, or "
                "`Flows` for a grid."
            )

        def evaluate(name: str, t: Array, state: State) -> Array:
            value = call_explaining(getattr(self, name), t, state, args)
            return _checked(
                value, name, (n, n) if name == "production" else (n,), packing
            )

        matrix = Traced.of(lambda *point: [evaluate("production", *point)], packing)
        inputs = [Marks.unknown(x.shape) for x in matrix.closed.in_avals]
        (marks,) = Tracker(0).run(matrix.closed, inputs)
        dst, src = (marks.nonzero & ~np.eye(n, dtype=bool)).nonzero()
        rates = Traced.of(lambda *point: [matrix(*point)[0][dst, src]], packing)
        found = of_flows(packing, rates, src, dst)
        found = with_outside(found, self.source, self.sink, evaluate)
        return followed(found) if self.when_empty == "follow" else found


def _checked(
    value: Numbers, name: str, shape: tuple[int, ...], packing: Packing
) -> Array:
    if isinstance(value, dict):
        raise ValueError(
            f"`{name}` returned a dict, but must return an array of shape {shape}. "
            "For a dict of flows, use `Flows`."
        )
    rates = jnp.asarray(value).astype(packing.dtype)
    if rates.shape != shape:
        raise ValueError(
            f"`{name}` returned the shape {rates.shape}, but `y0` has {packing.size} "
            f"species, so it must be {shape}. Make the two agree."
        )
    return rates
