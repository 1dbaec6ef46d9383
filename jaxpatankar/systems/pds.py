"""Systems stated as a production matrix."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.dense import MatrixNetwork
from ..linear.network import FORWARD, OUTSIDE, SINK, SOURCE, Rates, Vector
from ..linear.unrolled import Channel
from .base import Model, Plan, System, unrolled_model
from .packing import Packing
from .program import Program
from .scalarise import entrywise, is_zero

RateFunction = Callable[[Array, Any, Any], Any]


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
    """

    production: RateFunction
    source: RateFunction | None = None
    sink: RateFunction | None = None

    def __check_init__(self) -> None:
        for name in ("production", "source", "sink"):
            fn = getattr(self, name)
            if not callable(fn) and (fn is not None or name == "production"):
                raise TypeError(
                    f"`{name}` must be a function of `(t, y, args)`, but got {fn!r}. "
                    "For constant rates, return them from one."
                )

    def inspect(self, y0: Any) -> None:
        if type(y0) is dict and list(y0) != sorted(y0):
            warnings.warn(
                f"The rows of a `PDS` follow the sorted keys of `y0`, {sorted(y0)}, "
                "and not the order they were written in. Use a named tuple or `Flows` "
                "to choose the order, or sort the keys to silence this.",
                stacklevel=4,
            )

    def bind(self, y: Any, args: Any, plan: Plan) -> Model:
        packing = Packing.of(y)
        n = packing.size
        if packing.grid:
            raise ValueError(
                f"`PDS` needs one number a species, but each species in `y0` has the "
                f"shape {packing.grid}. Use `solve_batch` for many initial states, or "
                "`Flows` for a grid."
            )

        def evaluate(t: Array, state: Any) -> Rates:
            rates = {}
            for key, name, shape in (
                (FORWARD, "production", (n, n)),
                (SOURCE, "source", (n,)),
                (SINK, "sink", (n,)),
            ):
                if (fn := getattr(self, name)) is not None:
                    value = packing.call(fn, t, state, args)
                    rates[key] = _checked(value, name, shape, packing)
            return rates

        def separate(t: Array, y: Vector) -> Rates:
            cells = entrywise(evaluate, packing, t, y)
            flows = {
                (j, i): x for (i, j), x in np.ndenumerate(cells[FORWARD]) if i != j
            }
            flows |= {(OUTSIDE, i): x for i, x in enumerate(cells.get(SOURCE, ()))}
            flows |= {(i, OUTSIDE): x for i, x in enumerate(cells.get(SINK, ()))}
            return {pair: x for pair, x in flows.items() if not is_zero(x)}

        if plan.may_unroll(n):
            program = Program.trace(separate, packing.abstract())
            channels = {pair: Channel.of_flow(*pair) for pair in program.depends}
            if plan.unrolls(n, channels.values()):
                return unrolled_model(program, packing, channels)

        stacked = packing.stack()

        def together(t: Array, y: Vector) -> Rates:
            rates = evaluate(t, stacked.unpack(y))
            return rates | {
                FORWARD: jnp.where(np.eye(n, dtype=bool), 0, rates[FORWARD])
            }

        network = MatrixNetwork(plan.matrix_solver, np.ones(n))
        return Model(Program.trace(together, stacked.abstract()), network, stacked)


def _checked(value: Any, name: str, shape: tuple[int, ...], packing: Packing) -> Array:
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
