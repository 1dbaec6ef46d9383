"""Random systems of two species, on which a step shows every order condition."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.power_series import Series
from ..systems.base import System
from ..systems.flows import Flows
from ..systems.split import Split

# The conditions grow about fourfold with each order. This bounds the cost of a step.
_MOST_SYSTEMS = 256
# Fifth derivatives at such amounts stay within the range of float32.
_DECADES = 4


class Samples(NamedTuple):
    """Starts, and the rates `sizes * exp(slopes @ (t, *(y - start)))` from t = 0.

    The last axis runs over the systems, and the one before it over the species. A
    species' rates are its flow to the other, its sink and its source; or else its
    entries in the terms of a split system.
    """

    start: np.ndarray
    sizes: np.ndarray
    slopes: np.ndarray

    def rates(self, t: Array, y: Array) -> Array:
        moved = y - self.start
        exponent = sum(a * x for a, x in zip(self.slopes, (t, *moved)))
        return jnp.exp(exponent) * self.sizes

    def system(self, split: bool) -> System:
        """One of the systems, if the last axis has been mapped away."""
        if split:
            return Split(lambda t, y, args: list(self.rates(t, y)))
        ends = [(0, 1), (1, 0), (0, None), (1, None), (None, 0), (None, 1)]
        return Flows(lambda t, y, args: dict(zip(ends, self.rates(t, y).ravel())))


def samples(order: int, terms: int | None = None) -> tuple[Samples, np.ndarray]:
    """Systems of flows or of `terms`, and the Taylor coefficients of their solutions.

    Their species outnumber the conditions of that order.
    """
    random = np.random.default_rng(order)
    count = min(max(8, 4**order // 12), _MOST_SYSTEMS)
    unit = np.logspace(-_DECADES, _DECADES, count)
    start = unit * random.uniform(0.7, 1.3, (2, count))
    sizes = unit * random.uniform(0.2, 1.2, (terms or 3, 2, count))
    slopes = random.uniform(-1.0, 1.0, (3, *sizes.shape))
    slopes[1:] /= unit
    if terms:
        sizes *= random.choice([-1, 1], sizes.shape) / terms**0.5

    y = Series.of(start, 0)
    for known in range(order):
        moved = y - start
        exponent = Series.variable(known) * slopes[0]
        rates = (exponent + moved[0] * slopes[1] + moved[1] * slopes[2]).exp() * sizes
        parts = rates.terms
        slope = parts.sum(0) if terms else parts[0, ::-1] + parts[2] - parts[:2].sum(0)
        y = Series(slope).integral(start)
    return Samples(start, sizes, slopes), np.moveaxis(y.terms, -1, 0)
