"""Empty species whose derivatives are exactly zero.

A step is differentiated just off zero. That seeds a species which could grow, such as
the infected where there are none, and in time the seed would swamp the derivative. So
empty species have none, until a change of the constants could feed one of them.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._backend import in_any_member
from ..linear.vectors import Vector, everywhere
from ..model.model import Model
from .loop.step import Attempt
from .adjoint.neighbours import small_share, with_other_constants

# The rates are tried at this share of a step, where no forcing is zero by design.
_WITHIN = 0.382


def could_be_seeded(at: Attempt, wanted: Model, y: Vector) -> Array:
    """Whether slightly other constants would feed a species that a step left empty."""

    def feeds() -> Array:
        other = with_other_constants(at.model, wanted, small_share(y))
        slopes = other.derivative(at.t + _WITHIN * at.dt, y)
        return ~everywhere((x != 0) | (f == 0) for x, f in zip(y, slopes))

    some = ~everywhere(x != 0 for x in y)
    return lax.cond(in_any_member(some), feeds, lambda: jnp.asarray(False))


def stay_empty(unseeded: Array, y: Vector, end: Vector) -> Vector:
    """For each component, whether its derivative after a step is zero."""
    return tuple(unseeded & (a == 0) & (b == 0) for a, b in zip(y, end))
