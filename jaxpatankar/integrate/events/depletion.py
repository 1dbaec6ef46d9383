"""Watching the species that have demands on them, which stop or go below zero.

`model.analysis.depletion` says how a demand is stopped.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.safe import at_most, smallest_denominator
from ...linear.vectors import Vector
from ...model.model import Model
from ...model.packing import Packing

# The lag is at least this share of the time so far. Its inverse is how stiff a dry
# species is, which costs derivatives as many digits.
_LAG_IN_FLOAT64, _LAG_IN_FLOAT32 = 1e-10, 1e-6
# It changes seldom, since each change moves the switch.
_GROWTH = 16
# Shorter steps than so many lags are only those of a species that starts to fill.
_LAGS_TO_COUNT = 100
# A dip between the outputs counts from this share of the species' largest value.
_LEAST_DIP = 1e-8


def grown_lag(lag: Array, elapsed: Array) -> Array:
    """The lag for a step that ends so long after the start."""
    share = _LAG_IN_FLOAT64 if lag.dtype == jnp.float64 else _LAG_IN_FLOAT32
    least = share * elapsed + smallest_denominator(lag.dtype)
    return jnp.where(lag < least, _GROWTH * least, lag)


def time_to_dry(model: Model, t: Array, y: Vector, lag: Array) -> Array:
    """A step that would just take the first species to where it counts as dry.

    A step that goes further ends with a positive amount, in which no crossing shows.
    """
    assert model.demands is not None
    amount, demand = model.demands(t, y)
    change = jnp.stack(model.derivative(t, y)).ravel()[model.demands.components]
    # The rates of a stiff species are noisy, and only a demand can empty it.
    fall = at_most(-change, 2 * demand)
    falls = (amount > lag * demand) & (fall > 0)
    return jnp.where(falls, (amount - lag * demand / 2) / fall, jnp.inf).min()


def is_dry(model: Model, t: Array, y: Vector, dt: Array, lag: Array) -> Array:
    """Whether each species with a demand is dry after a step."""
    assert model.demands is not None
    amount, demand = model.demands(t, y)
    return (amount < lag * demand) & (dt > _LAGS_TO_COUNT * lag)


def _followed(packing: Packing, y: Vector) -> Array:
    """Those species along the first axis, and all else along the second."""
    rows = np.array(packing.followed)
    found = y[0][rows] if packing.stacked else jnp.stack([y[k] for k in rows])
    return found.reshape(len(rows), -1)


def lowest_of(packing: Packing, y: Vector) -> Array:
    """The least value of each species that is followed below zero."""
    return _followed(packing, y).min(1)


def went_below_zero(packing: Packing, lowest: Array, outputs: Vector) -> Array:
    """Whether each of them did, and was not there from the start."""
    packing = packing.for_output
    if packing.stacked:
        outputs = (outputs[0].swapaxes(0, 1),)
    first = _followed(
        packing, tuple(x[:, 0] if packing.stacked else x[0] for x in outputs)
    )
    values = _followed(packing, outputs)
    dipped = lowest < -_LEAST_DIP * jnp.where(values > 0, values, 0).max(1)
    return (dipped | (values < 0).any(1)) & (first >= 0).all(1)
