"""The interface of a stage solver, and the arithmetic that all of them share."""

import abc
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

T = TypeVar("T")

Vector = tuple[Array, ...]
"""A packed state: one leaf a species, or a single leaf that stacks them."""

Rates = dict[tuple[int, int], Array]
"""Flows by `(src, dst)`. Swapping a key reverses the flow."""

Channels = dict[Any, Array]
"""What a model evaluates: its flows, or rates (one a reaction) that imply them."""

OUTSIDE = -1

# The keys of a network whose species are stacked in one leaf.
SOURCE, SINK, FORWARD, BACKWARD = (OUTSIDE, 0), (0, OUTSIDE), (0, 1), (1, 0)


class Network(abc.ABC):
    """A pattern of flows, with the solver that suits it. It holds no traced value."""

    def flows(self, channels: Channels) -> Rates:
        """The flows that `channels` imply. The map is linear and non-negative."""
        return channels

    def change(self, channels: Channels, like: Vector) -> Vector:
        """dy/dt, from the channels."""
        return self.net(self.flows(channels), like)

    @abc.abstractmethod
    def net(self, rates: Rates, like: Vector) -> Vector:
        """dy/dt, from the flows. `like` is any state: it gives shapes and dtype."""

    @abc.abstractmethod
    def loss(self, rates: Rates, like: Vector) -> Vector:
        """The rate at which each species is used up, sinks included."""

    @abc.abstractmethod
    def mass(self, y: Vector) -> Array:
        """The (weighted) sum that flows conserve, in each cell of a grid."""

    @abc.abstractmethod
    def solve(self, start: Vector, moved: Rates, denominator: Vector) -> Vector:
        """Solve one modified Patankar stage.

        Args:
            start: The non-negative state that the stage starts from.
            moved: Non-negative amounts: flows times the step and a Runge–Kutta weight.
            denominator: The Patankar-weight denominators; zeros are allowed.

        Returns:
            The state x that results when each amount, apart from the sources, is
            scaled by x / denominator of the species that it leaves.
        """


def accumulate(terms: Iterable[tuple[T, Array]]) -> dict[T, Array]:
    """Sum the terms that share a key."""
    sums: dict[T, Array] = {}
    for key, term in terms:
        sums[key] = sums[key] + term if key in sums else term
    return sums


def at_least(x: Array, bound: Any) -> Array:
    """`max(x, bound)` in one instruction. A NaN in `x` stays."""
    return jnp.where(x < bound, bound, x)


def at_most(x: Array, bound: Any) -> Array:
    """`min(x, bound)` in one instruction. A NaN in `x` stays."""
    return jnp.where(x > bound, bound, x)


def with_value(x: Array, value: Array) -> Array:
    """A number that equals `value` but has the derivatives of `x`."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))


def smallest_denominator(dtype: DTypeLike) -> float:
    """The least number beside which an underflow is no more than a rounding error."""
    info = jnp.finfo(dtype)
    return float(info.tiny) / float(info.eps)


def usable_denominator(denominator: Array, leaving: Array | None) -> Array:
    """Move a vanishing denominator into the range where elimination cannot overflow.

    Any positive denominator gives a positive, conservative stage, and the state
    itself is not touched. `leaving` is the total amount that leaves the species.
    """
    usable = at_least(denominator, smallest_denominator(denominator.dtype))
    if leaving is None:
        return usable
    stiffest = 2.0**-660 if denominator.dtype == jnp.float64 else 2.0**-70
    return at_least(usable, stiffest * leaving)


def _tangent_of_shares(shares: Any, whole: Array, d_parts: Any, d_whole: Array) -> Any:
    # JAX's own rule forms 1 / whole², which overflows for a nearly empty species.
    inverse = 1 / whole
    return jax.tree.map(lambda q, d: (d - q * d_whole) * inverse, shares, d_parts)


@jax.custom_jvp
def shares(parts: Any, whole: Array) -> Any:
    """Divide every leaf of `parts` by `whole`, with one division."""
    inverse = 1 / whole
    return jax.tree.map(lambda part: part * inverse, parts)


@jax.custom_jvp
def share(part: Array, whole: Array) -> Array:
    """`part / whole`, correctly rounded, so that a species at rest loses nothing."""
    return part / whole


def _quotient_rule(divide: Any) -> None:
    @divide.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        result = divide(*primals)
        return result, _tangent_of_shares(result, primals[1], *tangents)


_quotient_rule(shares)
_quotient_rule(share)
