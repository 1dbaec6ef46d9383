"""Systems stated as a sum of terms, for additive methods."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._types import Args, State
from ..linear.network import OUTSIDE
from ..model.description import Description
from ..model.packing import Packing
from ..model.traced import Traced
from .base import System, call_explaining, of_flows
from .inputs import as_state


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

    fn: Callable[[Array, State, Args], Sequence[State]]

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(
                f"`Split` takes a function `fn(t, y, args)`, but got {self.fn!r}. "
                "Return the list of terms from one."
            )

    def amounts(self, y: State) -> State:
        return jax.tree.map(abs, y)

    def describe(self, y: State, args: Args) -> Description:
        packing = Packing.of(y)

        def evaluate(t: Array, state: State) -> list[Array]:
            terms = _checked(call_explaining(self.fn, t, state, args), state)
            return [packing.stack().pack(term)[0] for term in terms]

        terms = Traced.of(evaluate, packing)
        species = np.tile(np.arange(packing.size), len(terms.closed.out_avals))
        return dataclasses.replace(
            of_flows(packing, terms, OUTSIDE, species), signed=True
        )


def _checked(given: Sequence[State], state: State) -> list[State]:
    def shapes(tree: State) -> PyTree[tuple[int, ...]]:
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
