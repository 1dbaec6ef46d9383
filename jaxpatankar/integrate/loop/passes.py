"""Whether to solve again, and how strictly. Each member decides for itself."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.safe import at_most
from ...linear.vectors import largest
from ..control.tolerances import TIGHTENING, Strictness
from ..results.codes import StatusCode
from .state import IVP, LoopState

Errors = TypeVar("Errors", Array, np.ndarray)

# A result is good enough if its estimated error is within so many `rtol`.
_GOOD_ENOUGH = 100


def is_in_doubt(global_error: Errors, rtol: Errors | float) -> Errors:
    """Whether an estimate is too large for the largest `rtol` that was asked for."""
    return global_error > _GOOD_ENOUGH * rtol


class Passes(NamedTuple):
    """What a member's passes have come to."""

    strictness: Array
    """That of the next pass, which is that of the last if no more are needed."""
    strictest: Array
    """Any stricter pass has failed."""
    global_error: Array
    discarded: Array
    """The steps of the passes that do not count."""

    @classmethod
    def start(cls, ivp: IVP) -> "Passes":
        """Before the first."""
        plain, strictest = map(jnp.int32, (Strictness.PLAIN, max(Strictness)))
        return cls(plain, strictest, jnp.zeros_like(ivp.first), jnp.int32(0))

    def after(self, ivp: IVP, end: LoopState, error: Array) -> "Passes":
        """With one more, and its global error. `ivp` is as it was asked for."""
        now, failed, steps = self.strictness, end.code != 0, end.steps + end.rejected
        rtol = largest(ivp.adaptive.tolerances.rtol)
        tight = now >= Strictness.TIGHT
        # Nothing helps in chaos, so a second tightening must have a chance.
        hoped = error * at_most(error / self.global_error, 1 / TIGHTENING)
        hopeless = tight & ~(hoped <= _GOOD_ENOUGH * rtol)
        tightens = is_in_doubt(error, rtol) & ~hopeless & ~failed
        wanted = jnp.where(tightens, jnp.maximum(now + 1, Strictness.TIGHT), now)

        if ivp.model.facts.regrowth is not None:
            # An error below a floor may also be what made the pass fail.
            may_mend = failed & (steps > 0) & (end.code != StatusCode.MAX_STEPS)
            # One that has come back from there is larger than the species itself.
            came_back = tightens & (error > 1)
            follows = (may_mend | came_back | _slipped(ivp, end)) & (
                now == Strictness.PLAIN
            )
            wanted = jnp.where(follows, Strictness.FOLLOWING, wanted)

        # A solve never fails for a tolerance that was not asked for.
        strictest = jnp.where(tight & failed, now - 1, self.strictest)
        wanted = jnp.minimum(wanted, strictest).astype(jnp.int32)
        again = wanted != now
        return Passes(
            wanted,
            strictest,
            jnp.where(again, error, self.global_error),
            self.discarded + jnp.where(again, steps, 0),
        )


def _slipped(ivp: IVP, end: LoopState) -> Array | bool:
    """Whether a species with no guarantee of sign went below zero, within its floor."""
    if end.lowest is None:
        return False
    depth = largest(ivp.adaptive.floors(end.control))
    return ((end.lowest < 0) & (end.lowest > -depth)).any()
