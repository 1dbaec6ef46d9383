"""Systems stated flow by flow."""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, Numbers, Species, State, WhenEmpty
from ..linear.network import OUTSIDE, Pair, PairFlows
from ..linear.vectors import accumulate
from ..model.description import Description
from ..model.packing import Packing
from ..model.signs import both_ways, followed
from ..model.traced import Traced
from .base import System, call_explaining, checked_policy, of_flows
from .signed import amounts_of, checked_signed, packing_with

Ends = tuple[Species | None, Species | None]


class Flows(System):
    """A system given by its flows.

    Args:
        fn: `fn(t, y, args)` returns `{(src, dst): rate}`, with every rate
            non-negative. Keys are indices for an array state and names for a dict or
            named tuple; `None` is the outside. If each species is an array, the same
            flows act in every cell of that grid.
        reversible: Whether a negative rate runs its flow the other way. If not, it ends
            the solve with the status `negative_rate`.
        signed: The components that are no amounts and may be negative, such as a
            voltage. The rate of change of each, of either sign, has the key
            `(None, name)`. They are in no conserved sum.
        when_empty: What a flow that does not vanish with its source does once that is
            empty: `"stop"`, or `"follow"` the equations below zero.

    Example:
        ```python
        sir = jp.Flows(lambda t, y, args: {
            ("S", "I"): args["beta"] * y["S"] * y["I"],
            ("I", "R"): args["gamma"] * y["I"],
        })
        ```
    """

    fn: Callable[[Array, State, Args], Mapping[Ends, Numbers]]
    reversible: bool = eqx.field(static=True)
    signed: tuple[Species, ...] = eqx.field(static=True)
    when_empty: WhenEmpty = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[[Array, State, Args], Mapping[Ends, Numbers]],
        *,
        reversible: bool = False,
        signed: Species | Iterable[Species] = (),
        when_empty: WhenEmpty = "stop",
    ) -> None:
        if not callable(fn):
            raise TypeError(
                f"`Flows` takes a function `fn(t, y, args)`, but got {fn!r}. "
                "Return the dict of flows from one."
            )
        self.fn, self.reversible = fn, bool(reversible)
        self.signed = checked_signed(signed)
        self.when_empty = checked_policy(when_empty)

    def amounts(self, y: State) -> State:
        return amounts_of(y, self.signed, self.when_empty)

    def describe(self, y: State, args: Args) -> Description:
        packing = packing_with(y, self.signed)
        pairs: list[Pair] = []

        def rates(t: Array, state: State) -> list[Array]:
            flows = _numbered(call_explaining(self.fn, t, state, args), packing)
            terms = []
            for (src, dst), rate in flows.items():
                if self.reversible or dst in packing.signed:
                    terms += zip([(src, dst), (dst, src)], both_ways(rate))
                else:
                    terms.append(((src, dst), rate))
            flows = accumulate(terms)
            pairs.extend(sorted(flows))
            return [flows[pair] for pair in pairs]

        traced = Traced.of(rates, packing)
        src, dst = np.reshape(pairs, (-1, 2)).T
        found = of_flows(packing, traced, src, dst)
        return followed(found) if self.when_empty == "follow" else found


def _numbered(flows: object, packing: Packing) -> PairFlows:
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
        if src in packing.signed or (dst in packing.signed and src != OUTSIDE):
            raise ValueError(
                f"The flow {key!r} joins a signed component, which is no amount. Give "
                "its whole rate of change under the key `(None, name)`."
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
