"""Systems stated flow by flow."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linear.network import OUTSIDE, Channels, Rates, Vector, accumulate
from ..linear.unrolled import Channel
from .base import Model, Plan, System, listed_model, unrolled_model
from .packing import Packing
from .program import Program
from .scalarise import entrywise


class Flows(System):
    """A system given by its flows.

    Args:
        fn: `fn(t, y, args)` returns `{(src, dst): rate}`, with every rate
            non-negative. Keys are indices for an array state and names for a dict or
            named tuple; `None` is the outside. If each species is an array, the same
            flows act in every cell of that grid.

    Example:
        ```python
        sir = jp.Flows(lambda t, y, args: {
            ("S", "I"): args["beta"] * y["S"] * y["I"],
            ("I", "R"): args["gamma"] * y["I"],
        })
        ```
    """

    fn: Callable[[Array, Any, Any], Mapping[Any, Any]]

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(
                f"`Flows` takes a function `fn(t, y, args)`, but got {self.fn!r}. "
                "Return the dict of flows from one."
            )

    def bind(self, y: Any, args: Any, plan: Plan) -> Model:
        packing = Packing.of(y)

        def evaluate(t: Array, state: Any) -> Rates:
            return _numbered(packing.call(self.fn, t, state, args), packing)

        def separate(t: Array, y: Vector) -> Rates:
            if packing.grid:
                return evaluate(t, packing.unpack(y))
            cells = entrywise(evaluate, packing, t, y)
            return {pair: cell.item() for pair, cell in cells.items()}

        if plan.may_unroll(packing.size):
            program = Program.trace(separate, packing.abstract())
            channels = {pair: Channel.of_flow(*pair) for pair in program.depends}
            if plan.unrolls(packing.size, channels.values()):
                return unrolled_model(program, packing, channels)

        stacked = packing.stack()
        listed: list[Channel] = []

        def together(t: Array, y: Vector) -> Channels:
            rates = evaluate(t, stacked.unpack(y))
            listed[:] = [Channel.of_flow(*pair) for pair in rates]
            rows = jnp.array(list(rates.values()), packing.dtype)
            return {0: rows.reshape(len(rates), *packing.grid)}

        program = Program.trace(together, stacked.abstract())
        return listed_model(program, stacked, listed, plan)


def _numbered(flows: Any, packing: Packing) -> Rates:
    """Check what the user's function returned, and number its species."""
    if not isinstance(flows, Mapping):
        raise ValueError(
            "The function of a `Flows` must return a dict `{(src, dst): rate}`, but "
            f"returned a {type(flows).__name__}. For a matrix of flows, use `PDS`."
        )
    terms = []
    for key, value in flows.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise ValueError(
                f"The flow {key!r} must have a key `(src, dst)`. Use `None` for the "
                "outside: `(None, dst)` is a source, and `(src, None)` a sink."
            )
        src, dst = (
            OUTSIDE if end is None else packing.index(end, f"The flow {key!r}")
            for end in key
        )
        rate = jnp.asarray(value).astype(packing.dtype)
        try:
            rate = jnp.broadcast_to(rate, packing.grid)
        except ValueError:
            raise ValueError(
                f"The flow {key!r} has the shape {rate.shape}, but each species in "
                f"`y0` has the shape {packing.grid}. Give one rate a cell; for many "
                "parameter sets, use `solve_batch`."
            ) from None
        if src != dst:
            terms.append(((src, dst), rate))
    return accumulate(terms)
