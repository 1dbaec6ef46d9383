"""Systems stated flow by flow."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from .._types import Args, Numbers, Species, State
from ..linear.network import OUTSIDE, Rates
from ..linear.vectors import accumulate
from ..model.description import NamedFlows
from ..model.packing import Packing
from .base import System, call_explaining

Ends = tuple[Species | None, Species | None]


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

    fn: Callable[[Array, State, Args], Mapping[Ends, Numbers]]

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(
                f"`Flows` takes a function `fn(t, y, args)`, but got {self.fn!r}. "
                "Return the dict of flows from one."
            )

    def describe(self, y: State, args: Args) -> NamedFlows:
        packing = Packing.of(y)

        def rates(t: Array, state: State) -> Rates:
            return _numbered(call_explaining(self.fn, t, state, args), packing)

        return NamedFlows(packing, rates)


def _numbered(flows: object, packing: Packing) -> Rates:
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
