"""Random smooth systems, on which no order condition holds by accident."""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.build import build_model
from ..model.model import Model
from ..systems.flows import Ends, Flows
from ..systems.split import Split
from .power_series import Series
from .taylor import TaylorMode

SPECIES = 3
_SAMPLES = 3
_PAIRS = list(itertools.permutations([*range(SPECIES), None], 2))


class Sample(NamedTuple):
    """A start, and the rates `sizes * exp(slopes @ (t, *y))`, starting at t = 0.

    A vector of rates is a flow between each two species, and a source and a sink for
    each. A matrix has a row for each term of a split system.
    """

    y: np.ndarray
    sizes: np.ndarray
    slopes: np.ndarray

    def model(self) -> Model:
        system = Flows(_flows) if self.sizes.ndim == 1 else Split(_terms)
        return build_model(system.describe(self.y, self), solves=1, linearised=True)


def _rates(t: Array, y: Array, sample: Sample) -> Array:
    exponent = sample.slopes[0] * t
    for k in range(SPECIES):
        exponent += sample.slopes[k + 1] * (y[k] - sample.y[k])
    return jnp.exp(exponent) * sample.sizes


def _flows(t: Array, y: Array, sample: Sample) -> dict[Ends, Array]:
    return dict(zip(_PAIRS, _rates(t, y, sample)))


def _terms(t: Array, y: Array, sample: Sample) -> list[Array]:
    return list(_rates(t, y, sample))


def samples(terms: int | None) -> list[Sample]:
    """The same few systems every time: of flows, or split into `terms`."""
    random = np.random.default_rng(20231201)
    found = []
    while len(found) < _SAMPLES:
        y = random.uniform(0.8, 1.6, SPECIES)
        if terms is None:
            sizes = random.uniform(0.1, 1.0, len(_PAIRS))
            net = np.array([[(b == k) - (a == k) for a, b in _PAIRS] for k in range(3)])
            slope = net @ sizes
        else:
            sizes = random.normal(size=(terms, SPECIES)) / np.sqrt(terms)
            slope = sizes.sum(0)
        # A scheme may treat growth and decay apart, so both must clearly occur.
        if slope.min() < -0.5 and slope.max() > 0.5 and abs(slope).min() > 0.1:
            slopes = random.uniform(-1, 1, (SPECIES + 1, *sizes.shape))
            found.append(Sample(y, sizes, slopes))
    return found


@functools.cache
def exact_flows(terms: int | None, degree: int) -> list[Series]:
    """The Taylor series of the solution of each sample, by Picard iteration."""

    def derivative(sample: Sample, t: Array, y: Array) -> Array:
        model = sample.model()
        return model.packing.unpack(model.derivative(t, model.packing.pack(y)))

    systems = samples(terms)
    field = TaylorMode(derivative, systems[0], 0.0, systems[0].y)

    def flow(sample: Sample) -> Series:
        y = Series.of(sample.y, 0)
        for known in range(degree):
            y = field(sample, Series.variable(known), y).integral(sample.y)
        return y

    return [flow(sample) for sample in systems]
