"""The systems and states on which a step is expanded: random ones, or a user's."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._types import Args, Number, State
from ..linear.vectors import Vector
from ..model.build import build_model
from ..model.description import Description
from ..model.model import Model
from ..schemes.base import Scheme
from ..systems.base import System
from ..systems.flows import Ends, Flows
from ..systems.inputs import as_args, as_numbers, checked_state, require_start
from ..systems.split import Split

# The fewest with which a flow can depend on a species that is at neither of its ends.
SPECIES = 3
COPIES = 4
"""Each case stands so many times in a row. Only their rounding errors differ."""
# A denominator that is a function may be right at some amounts only.
_AMOUNTS = np.logspace(-18, 18, 37)
_PAIRS = list(itertools.permutations([*range(SPECIES), None], 2))


@dataclasses.dataclass(frozen=True, eq=False)
class Cases:
    """Initial value problems of one structure."""

    data: PyTree[np.ndarray]
    """What tells them apart, along a first axis."""
    y: np.ndarray
    """Their starts, with the species first and the case last."""
    describe: Callable[[PyTree[Array]], tuple[Description, State]]
    t: float = 0.0
    speed: float = 0.0
    """The least rate of change, relative to the amounts, that is known to occur."""

    @property
    def count(self) -> int:
        return self.y.shape[-1]

    def start(
        self, case: PyTree[Array], scheme: Scheme | None
    ) -> tuple[Model, Array, Vector]:
        """The model, time and state of one case, for a scheme or only its rates."""
        description, y = self.describe(case)
        model = scheme.model_of(description) if scheme else build_model(description, 0)
        return model, jnp.asarray(self.t), model.packing.pack(y)


def own_case(system: System, t: Number, y: State, args: Args) -> Cases:
    """A user's system and state, in float64."""
    args = as_args(args)
    y = checked_state(system, y, "y", args)
    require_start(system, y, "y")
    y = jax.tree.map(lambda x: np.asarray(x, float), system.complete(y, args))
    (stacked,) = system.describe(y, args).packing.stack().pack(y)
    return Cases(
        jax.tree.map(lambda x: np.stack([x] * COPIES), y),
        np.stack([stacked] * COPIES, axis=-1),
        lambda y: (system.describe(y, args), y),
        float(as_numbers(t, "t")),
    )


class Sample(NamedTuple):
    """A start, and the rates `sizes * exp(slopes @ (t, *y))`, starting at t = 0.

    A vector of rates is a flow between each two species, and a source and a sink for
    each. A matrix has a row for each term of a split system.
    """

    y: np.ndarray
    sizes: np.ndarray
    slopes: np.ndarray

    def describe(self) -> tuple[Description, State]:
        system = Flows(_flows) if self.sizes.ndim == 1 else Split(_terms)
        return system.describe(self.y, self), self.y


def _rates(t: Array, y: Array, sample: Sample) -> Array:
    exponent = sample.slopes[0] * t
    for k in range(SPECIES):
        exponent += sample.slopes[k + 1] * (y[k] - sample.y[k])
    return jnp.exp(exponent) * sample.sizes


def _flows(t: Array, y: Array, sample: Sample) -> dict[Ends, Array]:
    return dict(zip(_PAIRS, _rates(t, y, sample)))


def _terms(t: Array, y: Array, sample: Sample) -> list[Array]:
    return list(_rates(t, y, sample))


@functools.cache
def samples(terms: int | None) -> Cases:
    """Random smooth systems, on which no order condition holds by accident.

    They are the same every time, one for each decade of amounts: of flows, or split
    into `terms`.
    """
    random = np.random.default_rng(20231201)
    net = np.array([[(b == k) - (a == k) for a, b in _PAIRS] for k in range(SPECIES)])

    def draw(amount: float) -> Sample:
        if terms is None:
            sizes = random.uniform(0.1, 1.0, len(_PAIRS))
            slope = net @ sizes
        else:
            sizes = random.normal(size=(terms, SPECIES)) / np.sqrt(terms)
            slope = sizes.sum(0)
        # A scheme may treat growth and decay apart, so both must clearly occur.
        if slope.min() > -0.5 or slope.max() < 0.5 or abs(slope).min() < 0.1:
            return draw(amount)
        slopes = random.uniform(-1, 1, (SPECIES + 1, *sizes.shape))
        slopes[1:] /= amount
        return Sample(
            amount * random.uniform(0.8, 1.6, SPECIES), amount * sizes, slopes
        )

    parts = zip(*map(draw, _AMOUNTS))
    data = Sample(*(np.repeat(part, COPIES, axis=0) for part in parts))
    return Cases(data, data.y.T, Sample.describe, speed=1.0)
