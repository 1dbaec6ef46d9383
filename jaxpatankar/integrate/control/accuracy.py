"""What the error estimates of fixed steps say of their result.

A large error in one step often dies away, as where a nutrient runs out. A result is in
doubt if such an error is large beside the whole state, or if some species has one for
many steps, as it does on a false steady state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.safe import at_least, smallest_denominator
from ...linear.vectors import Vector, everywhere, largest
from .tolerances import larger

# In the scan of false steady states on a nonlinear exchange, the last estimate was over
# 5% in every wrong run of an MPRK scheme, and in no right one.
_LARGE_ERROR, _MANY_STEPS = 0.05, 0.1
# A species that changes by over a third in a step is filling or vanishing. Its relative
# error then counts only above this share of the largest amount.
_QUICK, _FAINT_IF_QUICK, _FAINT = 1 / 3, 1e-3, 1e-15
# A step that takes this share of the largest amount from one species is in doubt too.
_PLUNGE = 0.9


class Accuracy(NamedTuple):
    """As the fields of `Stats` with these names."""

    error: Array
    doubtful: Array

    def after(self, errors: Vector, y: Vector, new: Vector) -> "Accuracy":
        """With one more step."""
        sizes, errors = larger(y, new), tuple(map(jnp.abs, errors))
        scale = largest(sizes) + smallest_denominator(self.error.dtype)
        floors = (
            jnp.where(abs(b - a) > _QUICK * x, _FAINT_IF_QUICK * scale, _FAINT * scale)
            for a, b, x in zip(y, new, sizes)
        )
        fine = everywhere(
            e <= _LARGE_ERROR * (x + floor)
            for e, x, floor in zip(errors, sizes, floors)
        )
        # In a two-cycle the embedded result can jump along with the main one.
        fine &= everywhere(a - b <= _PLUNGE * scale for a, b in zip(y, new))
        error = at_least(self.error, largest(errors) / scale)
        return Accuracy(error, self.doubtful + (~fine).astype(jnp.int32))


def is_untrustworthy(
    error: np.ndarray, doubtful: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Whether to warn of each member's result."""
    return (error > _LARGE_ERROR) | (doubtful > _MANY_STEPS * steps)
