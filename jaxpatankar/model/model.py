"""What a scheme steps: traced rates, joined to a stage solver."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.network import OUTSIDE, Network, PairFlows, Rates
from ..linear.vectors import Vector, everywhere
from .choice import Choice
from .jacobian import SparseJacobian
from .packing import Packing
from .program import Program
from .analysis.regrowth import Regrowth
from .traced import Held, Traced


class Watched(eqx.Module):
    """Two arrays that the time loop watches, and a fixed fact about each entry."""

    program: Program
    _facts: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, fn: Traced, packing: Packing, facts: np.ndarray) -> "Watched":
        """What `fn` gives under the keys 0 and 1, for states of this packing."""
        packing = dataclasses.replace(packing, native=False)

        def of_packed(t: Array, y: Vector, *held: Array) -> Rates:
            return fn(t, packing.unpack(y), *held)

        program = Program.trace(of_packed, packing.abstract(), fn.held)
        return cls(program, tuple(facts.tolist()))

    @property
    def facts(self) -> np.ndarray:
        """One for each entry."""
        return np.array(self._facts)

    def __call__(self, t: Array, y: Vector) -> tuple[Array, Array]:
        found = self.program(t, y)
        return found[0], found[1]


class Model(eqx.Module):
    """A system bound to its `args` and to the structure of a state."""

    rates: Program
    network: Network = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)
    choice: Choice = eqx.field(static=True)
    jacobian: SparseJacobian | None = eqx.field(static=True, default=None)
    switches: Watched | None = None
    """Distances and the modes that are right; and whether each depends on t alone."""
    demands: Watched | None = None
    """Amounts and the demands on them; and their positions in the flattened state."""
    regrowth: Regrowth | None = eqx.field(static=True, default=None)
    unwatched: str | None = eqx.field(static=True, default=None)
    """A place in the rates with comparisons that are not among the `switches`."""
    may_hide_demands: bool = eqx.field(static=True, default=False)
    either_way: bool = eqx.field(static=True, default=False)
    """Whether a negative rate runs its reaction backwards, and is no fault."""
    adaptive: bool = eqx.field(static=True, default=False)
    """Whether its steps are under error control."""
    event_switches: Watched | None = None
    """Like `switches`, for the conditions of a solve's events. Its modes come last."""

    @property
    def signed(self) -> bool:
        """Whether states and rates may be negative, as in a general split system."""
        return self.choice.layout == "terms"

    def during(self, window: tuple[Array, Array] | None, held: Held | None) -> "Model":
        """The model as one step sees it: on one side of every jump and switch."""

        def fixed(
            x: Watched | None, window: tuple[Array, Array] | None, held: Held | None
        ) -> Watched | None:
            return x and dataclasses.replace(x, program=x.program.during(window, held))

        own = last = held
        if self.event_switches and held is not None and held.modes is not None:
            first = len(held.modes) - len(self.event_switches.facts)
            own = held._replace(modes=held.modes[:first])
            last = held._replace(modes=held.modes[first:])
        return dataclasses.replace(
            self,
            rates=self.rates.during(window, own if self.switches else None),
            switches=fixed(self.switches, window, own),
            demands=fixed(self.demands, window, None),
            event_switches=fixed(self.event_switches, None, last),
        )

    @property
    def every_switch(self) -> list[Watched]:
        """Those of the rates and then those of the events, as far as there are any."""
        return [x for x in (self.switches, self.event_switches) if x]

    def right_modes(self, t: Array, y: Vector) -> Array | None:
        """The mode that is right at `(t, y)`, for every switch."""
        found = [x(t, y)[1] for x in self.every_switch]
        return jnp.concatenate(found) if found else None

    def by_sign(self, amounts: Vector, others: Vector | float) -> Vector:
        """Take the components that may be negative from `others`."""
        packing = self.packing
        if self.signed:
            packing = dataclasses.replace(packing, signed=tuple(range(packing.size)))
        return packing.by_sign(amounts, others)

    def flows(self, t: Array, y: Vector) -> PairFlows:
        """The flows at `(t, y)`."""
        return self.network.flows(self.rates(t, y))

    def derivative(self, t: Array, y: Vector) -> Vector:
        """dy/dt at `(t, y)`."""
        return self.network.change(self.rates(t, y), y)

    def admits(self, y: Vector) -> Array:
        """Whether a state is finite, and its amounts are non-negative."""
        return everywhere(self.admitted(y))

    def admitted(self, y: Vector) -> Vector:
        """The same for each component."""
        sizes = self.by_sign(y, tuple(map(jnp.abs, y)))
        return tuple((x >= 0) & (x < jnp.inf) for x in sizes)

    def is_closed(self, *evaluated: Rates) -> Array:
        """Whether no amount comes from the outside or goes there."""
        signed, flags = self.packing.signed, []
        for rates in evaluated:
            for key, rate in self.network.flows(rates).items():
                if OUTSIDE in key and self.packing.stacked:
                    flags += self.by_sign((rate == 0,), True)
                elif OUTSIDE in key and max(key) not in signed:
                    flags.append(rate == 0)
        return everywhere(flags)

    def keeps_mass(self, y: Vector, new: Vector, units: int) -> Array:
        """Whether two states have one mass, to so many rounding units."""
        # The sum of the changes has far less rounding than the change of a long sum.
        changes = tuple(b - a for a, b in zip(y, new))
        mass, change = (self.network.mass(self.by_sign(x, 0)) for x in (y, changes))
        return everywhere([abs(change) <= units * jnp.finfo(mass.dtype).eps * mass])

    def any_negative(self, *evaluated: Rates) -> Array:
        """Whether some rate is negative that must not be."""
        free = self.signed or self.either_way
        rates = (x for some in evaluated for x in some.values() if not free)
        return ~everywhere(~(rate < 0) for rate in rates)
