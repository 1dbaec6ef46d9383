"""What a scheme steps: traced rates, joined to a stage solver."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linear.network import Network, PairFlows, Rates
from ..linear.vectors import Vector, everywhere
from .choice import Choice
from .jacobian import SparseJacobian
from .packing import Packing
from .program import Program


class Model(eqx.Module):
    """A system bound to its `args` and to the structure of a state."""

    rates: Program
    network: Network = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)
    choice: Choice = eqx.field(static=True)
    jacobian: SparseJacobian | None = eqx.field(static=True, default=None)

    @property
    def signed(self) -> bool:
        """Whether states and rates may be negative, as in a general split system."""
        return self.choice.layout == "terms"

    def flows(self, t: Array, y: Vector) -> PairFlows:
        """The flows at `(t, y)`."""
        return self.network.flows(self.rates(t, y))

    def derivative(self, t: Array, y: Vector) -> Vector:
        """dy/dt at `(t, y)`."""
        return self.network.change(self.rates(t, y), y)

    def admits(self, y: Vector) -> Array:
        """Whether a state is finite and, unless the model is signed, non-negative."""
        if self.signed:
            return everywhere(jnp.isfinite(x) for x in y)
        return everywhere((x >= 0) & (x < jnp.inf) for x in y)

    def any_negative(self, *evaluated: Rates) -> Array:
        """Whether some rate is negative that must not be."""
        rates = (x for some in evaluated for x in some.values() if not self.signed)
        return ~everywhere(~(rate < 0) for rate in rates)
