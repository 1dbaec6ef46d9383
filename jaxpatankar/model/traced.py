"""A user's rates as a jaxpr, so that their function is called only once."""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from .._backend import pruned
from .._types import State
from ..linear.network import RateKey, Rates
from .packing import Packing


class Held(NamedTuple):
    """What the time loop keeps fixed during a step, for rates that switch."""

    lag: Array
    """The time in which a species that has run dry passes on what it gets."""
    modes: Array | None
    """The result of each comparison in the rates, or NaN to evaluate it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of t, a state and some first fields of `Held`."""

    closed: ClosedJaxpr
    keys: list[RateKey]
    held: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(
        cls, fn: Callable[..., Rates], packing: Packing, *held: tuple[int, ...]
    ) -> "Traced":
        """Trace `fn`, given the shapes of what is held."""
        time, *shapes = (jax.ShapeDtypeStruct(x, packing.dtype) for x in ((), *held))
        trace = jax.make_jaxpr(fn, return_shape=True)
        closed, rates = trace(time, packing.abstract_state(), *shapes)
        return cls(closed, sorted(rates), tuple(shapes))

    def __call__(self, t: Array, state: State, *held: Array) -> Rates:
        closed, inputs = self.closed, [t, *jax.tree.leaves(state), *held]
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
        return dict(zip(self.keys, map(jnp.asarray, results)))

    def only(self, keys: Collection[RateKey]) -> "Traced":
        """Some of the rates, without the work for the others."""
        closed = pruned(self.closed, [key in keys for key in self.keys])
        return Traced(closed, [key for key in self.keys if key in keys], self.held)
