"""What a scheme steps: traced rates, joined to a stage solver."""

import dataclasses
import functools
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.network import OUTSIDE, Network, PairFlows, Rates
from ..linear.unrolled import UnrolledNetwork
from ..linear.vectors import Vector, anywhere, everywhere
from .analysis.analysis import Facts
from .analysis.depletion import Demands
from .analysis.switches import Switching
from .choice import Choice
from .jacobian import SparseJacobian
from .packing import Packing
from .program import Program
from .traced import DiscreteState, Traced


class _Watched(eqx.Module):
    """Two arrays that the time loop watches."""

    program: Program

    def __call__(self, t: Array, y: Vector) -> tuple[Array, Array]:
        found = self.program(t, y)
        return found[0], found[1]


Watched = TypeVar("Watched", bound=_Watched)


def _program(fn: Traced, packing: Packing) -> Program:
    return Program.trace(
        lambda *inputs: dict(enumerate(fn.of_packed(*inputs))),
        packing.abstract(),
        fn.discrete,
    )


class Switches(_Watched):
    """The distance of each switch, and the mode that is right for it."""

    timed: tuple[bool, ...] = eqx.field(static=True)
    """Whether each depends on nothing but t."""

    @classmethod
    def of(cls, found: Switching, packing: Packing) -> "Switches":
        """For states of this packing."""
        return cls(_program(found.watch, packing), found.timed)

    def __len__(self) -> int:
        return len(self.timed)


class Supply(_Watched):
    """The amount of each component that may run dry, and the demand on it."""

    _components: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, found: Demands, packing: Packing) -> "Supply":
        """For states of this packing."""
        traced = Traced.of(found.supply, found.description.traced.packing)
        return cls(_program(traced, packing), tuple(found.components.tolist()))

    @property
    def components(self) -> np.ndarray:
        """Their positions in the flattened state."""
        return np.array(self._components)


def _are_amounts(y: Vector) -> Vector:
    return tuple((x >= 0) & (x < jnp.inf) for x in y)


class Model(eqx.Module):
    """A system bound to its `args` and to the structure of a state."""

    rates: Program
    network: Network = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)
    choice: Choice = eqx.field(static=True)
    jacobian: SparseJacobian | None = eqx.field(static=True, default=None)
    facts: Facts = eqx.field(static=True, default=Facts())
    switches: Switches | None = None
    demands: Supply | None = None
    event_switches: Switches | None = None
    """Those in the conditions of a solve's events. Their modes come last."""
    below: Vector | None = None
    """The amounts that count as signed for now, since they are released."""

    @property
    def signed(self) -> bool:
        """Whether states and rates may be negative, as in a general split system."""
        return self.choice.layout == "terms"

    def during(
        self, window: tuple[Array, Array] | None, discrete: DiscreteState | None
    ) -> "Model":
        """The model as one step sees it: on one side of every jump and switch."""

        def fixed(
            x: Watched | None,
            window: tuple[Array, Array] | None,
            discrete: DiscreteState | None,
        ) -> Watched | None:
            return x and dataclasses.replace(
                x, program=x.program.during(window, discrete)
            )

        own = last = discrete
        if self.event_switches and discrete is not None and discrete.modes is not None:
            first = len(discrete.modes) - len(self.event_switches)
            own = discrete._replace(modes=discrete.modes[:first])
            last = discrete._replace(modes=discrete.modes[first:])
        return dataclasses.replace(
            self,
            rates=self.rates.during(window, own if self.switches else None),
            switches=fixed(self.switches, window, own),
            demands=fixed(self.demands, window, None),
            event_switches=fixed(self.event_switches, None, last),
        )

    @property
    def every_switch(self) -> list[Switches]:
        """Those of the rates and then those of the events, as far as there are any."""
        return [x for x in (self.switches, self.event_switches) if x]

    def right_modes(self, t: Array, y: Vector) -> Array | None:
        """The mode that is right at `(t, y)`, for every switch."""
        found = [x(t, y)[1] for x in self.every_switch]
        return jnp.concatenate(found) if found else None

    def at(self, *states: Vector) -> "Model":
        """The model near some states, in any of which amounts may be released."""
        if not self.facts.follows:
            return self
        flags = ([x < 0 for x in own] for own in zip(*states))
        below = tuple(functools.reduce(jnp.logical_or, own) for own in flags)
        return dataclasses.replace(self, below=below)

    def by_sign(self, amounts: Vector, others: Vector | float) -> Vector:
        """Take the components that may be negative from `others`."""
        if self.below is not None:
            every = others if isinstance(others, tuple) else (others,) * len(amounts)
            amounts = tuple(map(jnp.where, self.below, every, amounts))
        return self._by_kind(amounts, others)

    def _by_kind(self, amounts: Vector, others: Vector | float) -> Vector:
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
        sizes = tuple(map(jnp.abs, y))
        return _are_amounts(sizes if self.facts.follows else self.by_sign(y, sizes))

    def may_start(self, y: Vector) -> Vector:
        """As `admitted`, for `y0`. A sign that no term explains is a mistake there."""
        if not self.facts.follows:
            return self.admitted(y)
        free = (*self.packing.signed, *self.facts.may_start_below)
        packing = dataclasses.replace(self.packing, signed=free)
        return _are_amounts(packing.by_sign(y, tuple(map(jnp.abs, y))))

    def is_closed(self, *evaluated: Rates) -> Array:
        """Whether no amount comes from the outside or goes there."""
        signed, flags = self.packing.signed, []
        for rates in evaluated:
            for key, rate in self.network.flows(rates).items():
                if OUTSIDE in key and not isinstance(self.network, UnrolledNetwork):
                    shape = self.packing.size, *self.packing.grid
                    flags += self._by_kind((rate.reshape(shape) == 0,), True)
                elif OUTSIDE in key and max(key) not in signed:
                    flags.append(rate == 0)
        return everywhere(flags)

    def keeps_mass(self, y: Vector, new: Vector, units: int) -> Array:
        """Whether two states have one mass, to so many rounding units."""
        # The sum of the changes has far less rounding than the change of a long sum.
        changes = tuple(b - a for a, b in zip(y, new))
        y = tuple(map(jnp.abs, y)) if self.facts.follows else y
        mass, change = (self.network.mass(self._by_kind(x, 0)) for x in (y, changes))
        return everywhere([abs(change) <= units * jnp.finfo(mass.dtype).eps * mass])

    def any_negative(self, *evaluated: Rates) -> Array:
        """Whether some rate is negative that must not be."""
        free = self.signed or self.facts.either_way
        rates = (x for some in evaluated for x in some.values() if not free)
        return anywhere(rate < 0 for rate in rates)
