"""Whether to solve again, and how strictly. Each member decides for itself."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.safe import at_least, at_most
from ..control.tolerances import TIGHTENING, Strictness
from ..results.codes import StatusCode

Errors = TypeVar("Errors", Array, np.ndarray)

# A result is good enough if its estimated error is within so many `rtol`.
_GOOD_ENOUGH = 100
# A species that regrows with no digit left shows a relative error near 1. One that only
# fills stays well within `_GOOD_ENOUGH`, or else below the first of these.
_LEAST_IF_LOST, _SURELY_LOST = 0.01, 0.3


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
    def start(cls, rtol: Array) -> "Passes":
        """Before the first."""
        plain, strictest = map(jnp.int32, (Strictness.PLAIN, max(Strictness)))
        return cls(plain, strictest, jnp.zeros_like(rtol), jnp.int32(0))

    def after(
        self,
        code: Array,
        steps: Array,
        error: Array,
        regrown: Array | None,
        rtol: Array,
    ) -> "Passes":
        """With one more. The errors are as in `Estimate`, and `rtol` as asked for."""
        now, failed = self.strictness, code != 0
        tight = now >= Strictness.TIGHT
        # Nothing helps in chaos, so a second tightening must have a chance.
        hoped = error * at_most(error / self.global_error, 1 / TIGHTENING)
        hopeless = tight & ~(hoped <= _GOOD_ENOUGH * rtol)
        tightens = is_in_doubt(error, rtol) & ~hopeless & ~failed
        wanted = jnp.where(tightens, jnp.maximum(now + 1, Strictness.TIGHT), now)

        if regrown is not None:
            most = at_most(at_least(_GOOD_ENOUGH * rtol, _LEAST_IF_LOST), _SURELY_LOST)
            # An error below a floor may also be what made the pass fail.
            may_mend = (steps > 0) & (code != StatusCode.MAX_STEPS)
            follows = jnp.where(failed, may_mend, regrown > most)
            wanted = jnp.where(follows & (now == Strictness.PLAIN), now + 1, wanted)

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
