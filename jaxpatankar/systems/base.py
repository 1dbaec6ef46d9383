"""What every kind of system gives the steppers."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.dense import ListedNetwork, MatrixSolver, eliminate_in_loop, solve_by_lu
from ..linear.network import Channels, Network, Rates, Vector
from ..linear.ordering import least_fill
from ..linear.unrolled import Channel, UnrolledNetwork
from .packing import Packing
from .program import Program

MOST_UNROLLED_SPECIES = 40
# Multiplications in the solves of one step, which set the time to compile it.
_MOST_UNROLLED_WORK = 3000


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a system needs to know to choose its stage solver."""

    linear_solver: str = "auto"
    solves: int = 4
    """The linear solves in one step of the scheme."""

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "dense"):
            raise ValueError(
                f"`linear_solver` must be 'auto' or 'dense', but got "
                f"{self.linear_solver!r}. Leave it out for the fast, positive one."
            )

    def may_unroll(self, size: int) -> bool:
        """Whether a system of `size` species is worth a look at its pattern."""
        return self.linear_solver == "auto" and size <= MOST_UNROLLED_SPECIES

    def unrolls(self, size: int, channels: Iterable[Channel]) -> bool:
        """Whether written-out elimination would compile in reasonable time."""
        if not self.may_unroll(size):
            return False
        pairs = frozenset(flow[:2] for channel in channels for flow in channel.flows)
        return least_fill(size, pairs).work * self.solves <= _MOST_UNROLLED_WORK

    @property
    def matrix_solver(self) -> MatrixSolver:
        """The solver for a system that is not unrolled."""
        return solve_by_lu if self.linear_solver == "dense" else eliminate_in_loop


class Model(eqx.Module):
    """A system bound to its `args` and to the structure of a state."""

    channels: Program
    network: Network = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)
    extended: bool = eqx.field(static=True, default=False)
    """Whether this is a grid or a large sparse system, with no affordable Jacobian."""
    signed: bool = eqx.field(static=True, default=False)
    """Whether states and rates may be negative, as in a general split system."""

    def rates(self, t: Array, y: Vector) -> Rates:
        """The flows at `(t, y)`."""
        return self.network.flows(self.channels(t, y))

    def derivative(self, t: Array, y: Vector) -> Vector:
        """dy/dt at `(t, y)`."""
        return self.network.change(self.channels(t, y), y)


class System(eqx.Module):
    """A model as the user states it."""

    signed: ClassVar[bool] = False

    def inspect(self, y0: Any) -> None:
        """Look at the initial state as it was typed, before JAX sorts its keys."""

    def complete(self, y0: Any) -> Any:
        """The full initial state, for a system that has defaults for some of it."""
        return y0

    @abc.abstractmethod
    def bind(self, y: Any, args: Any, plan: Plan) -> Model:
        """Trace the rates for states like `y`, and choose a stage solver."""


def any_negative(channels: Channels) -> Array:
    """Whether some rate is negative."""
    found = jnp.asarray(False)
    for rate in channels.values():
        found |= (rate < 0).any() if rate.ndim else rate < 0
    return found


def unrolled_model(
    program: Program,
    packing: Packing,
    channels: Mapping[Any, Channel],
    weights: Sequence[float] | None = None,
) -> Model:
    """A model with one leaf a species, whose program has the keys of `channels`."""
    network = UnrolledNetwork(channels, tuple(weights or [1.0] * packing.size))
    return Model(program, network, packing, extended=bool(packing.grid))


def listed_model(
    program: Program,
    packing: Packing,
    channels: Sequence[Channel],
    plan: Plan,
    weights: Sequence[float] | None = None,
) -> Model:
    """A stacked model, whose program gives one array with a row for each channel."""
    masses = np.array(weights or [1.0] * packing.size, float)
    network = ListedNetwork(plan.matrix_solver, masses, channels)
    return Model(program, network, packing, extended=bool(packing.grid))
