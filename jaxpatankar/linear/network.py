"""The interface of a stage solver."""

import abc
from typing import cast

from jax import Array
from scipy import sparse

from .vectors import Vector

Pair = tuple[int, int]

PairFlows = dict[Pair, Array]
"""Flows by `(src, dst)`. Swapping a key reverses the flow."""

RateKey = Pair | int
Rates = dict[RateKey, Array]
"""What a model evaluates: its flows, or rates (one a reaction) that imply them."""

OUTSIDE = -1

# The keys of a network whose species are stacked in one leaf.
SOURCE, SINK, FORWARD, BACKWARD = (OUTSIDE, 0), (0, OUTSIDE), (0, 1), (1, 0)


class Network(abc.ABC):
    """A pattern of flows, with the solver that suits it. It holds no traced value."""

    def flows(self, rates: Rates) -> PairFlows:
        """The flows that `rates` imply. The map is linear and non-negative."""
        return cast(PairFlows, rates)

    def change(self, rates: Rates, like: Vector) -> Vector:
        """dy/dt, from the rates."""
        return self.net(self.flows(rates), like)

    @abc.abstractmethod
    def effect(self, key: RateKey, size: int) -> sparse.csr_array:
        """The matrix of `change` for one of the rates, in a cell.

        `size` is the number of components, for a network that does not know it.
        """

    @abc.abstractmethod
    def net(self, flows: PairFlows, like: Vector) -> Vector:
        """dy/dt, from the flows. `like` is any state: it gives shapes and dtype."""

    @abc.abstractmethod
    def loss(self, flows: PairFlows, like: Vector) -> Vector:
        """The rate at which each species is used up, sinks included."""

    @abc.abstractmethod
    def mass(self, y: Vector) -> Array:
        """The (weighted) sum that flows conserve, in each cell of a grid."""

    @abc.abstractmethod
    def solve(self, start: Vector, moved: PairFlows, denominator: Vector) -> Vector:
        """Solve one modified Patankar stage.

        Args:
            start: The non-negative state that the stage starts from.
            moved: Non-negative amounts: flows times the step and a Runge–Kutta weight.
            denominator: The Patankar-weight denominators; zeros are allowed.

        Returns:
            The state x that results when each amount, apart from the sources, is
            scaled by x / denominator of the species that it leaves.
        """
