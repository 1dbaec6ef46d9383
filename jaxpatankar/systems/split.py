"""Systems stated as a sum of terms, for additive methods."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from ..linear.network import SINK, SOURCE, Channels, Network, Rates, Vector
from .base import Model, Plan, System
from .packing import Packing, as_state
from .program import Program


class Split(System):
    """The system y' = F^[1](t, y) + … + F^[N](t, y), for `NSARK` and GeCo schemes.

    Terms and states may have either sign. Patankar schemes need to know the flows,
    so they do not take this form.

    Args:
        fn: `fn(t, y, args)` returns a list of the N terms, each shaped like `y`.

    Example:
        ```python
        logistic = jp.Split(lambda t, y, args: [y, -(y**2)])
        ```
    """

    fn: Callable[[Array, Any, Any], Sequence[Any]]
    signed: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(
                f"`Split` takes a function `fn(t, y, args)`, but got {self.fn!r}. "
                "Return the list of terms from one."
            )

    def bind(self, y: Any, args: Any, plan: Plan) -> Model:
        packing = Packing.of(y).stack()

        def evaluate(t: Array, y: Vector) -> Channels:
            state = packing.unpack(y)
            terms = _checked(self.fn(t, state, args), state)
            return {k: packing.pack(term)[0] for k, term in enumerate(terms)}

        program = Program.trace(evaluate, packing.abstract())
        extended = bool(packing.grid)
        return Model(program, SplitNetwork(), packing, extended=extended, signed=True)


def _checked(given: Any, state: Any) -> list[Any]:
    def shapes(tree: Any) -> Any:
        return jax.tree.map(jnp.shape, tree)

    if type(given) not in (list, tuple) or not given:
        raise ValueError(
            "The function of a `Split` must return a list of terms, but returned "
            f"{given!r}. For a single term, write `[term]`."
        )
    terms = [as_state(term, "a term") for term in given]
    for k, term in enumerate(terms):
        if shapes(term) != shapes(state):
            raise ValueError(
                f"Term {k} of the `Split` has the shape {shapes(term)}, but `y0` has "
                f"the shape {shapes(state)}. Give each term an entry for every species."
            )
    return terms


class SplitNetwork(Network):
    """One channel a term. What a term adds is a source, and what it takes a sink."""

    def change(self, channels: Channels, like: Vector) -> Vector:
        return (sum(channels.values(), jnp.zeros_like(like[0])),)

    def flows(self, channels: Channels) -> Rates:
        terms = jnp.stack(list(channels.values()))
        sinks = jnp.where(terms < 0, -terms, 0).sum(0)
        return {SOURCE: jnp.where(terms < 0, 0, terms).sum(0), SINK: sinks}

    def net(self, rates: Rates, like: Vector) -> Vector:
        return (rates[SOURCE] - rates[SINK],)

    def loss(self, rates: Rates, like: Vector) -> Vector:
        return (rates[SINK],)

    def mass(self, y: Vector) -> Array:
        _refuse()

    def solve(self, start: Vector, moved: Rates, denominator: Vector) -> Vector:
        _refuse()


def _refuse() -> NoReturn:
    raise ValueError(
        "A `Split` system has no flows, which a Patankar scheme needs. Give a `scheme` "
        "such as `NSARK(...)` or `GeCo4()`, or state the model with `Flows`."
    )
