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
# A tighter pass takes at least so many times the steps.
_COST_OF_TIGHTENING = 3


def is_in_doubt(global_error: Errors, rtol: Errors | float) -> Errors:
    """Whether an estimate is too large for the largest `rtol` that was asked for."""
    return global_error > _GOOD_ENOUGH * rtol


class Passes(NamedTuple):
    """What a member's passes have come to."""

    strictness: Array
    """That of the next pass, which is that of the last if no more are needed."""
    strictest: Array
    """Any stricter pass has failed."""
    loosest: Array
    """Any looser pass is of no use."""
    global_error: Array
    """That of the last pass that does not count."""
    discarded: Array
    """The steps of all those."""

    @classmethod
    def start(cls, ivp: IVP) -> "Passes":
        """Before the first."""
        plain, strictest = map(jnp.int32, (Strictness.PLAIN, max(Strictness)))
        return cls(plain, strictest, plain, jnp.zeros_like(ivp.first), jnp.int32(0))

    def after(
        self, ivp: IVP, end: LoopState, error: Array, below_zero: Array | None
    ) -> "Passes":
        """With one more, and those parts of its `Result`. `ivp` is as first given."""
        now, failed, steps = self.strictness, end.code != 0, end.steps + end.rejected
        rtol, tight = ivp.adaptive.tolerances.largest_rtol, now >= Strictness.TIGHT
        in_doubt = is_in_doubt(error, rtol) & ~failed
        # Nothing helps in chaos, so a second tightening must have a chance.
        hoped = error * at_most(error / self.global_error, 1 / TIGHTENING)
        tightens = in_doubt & (~tight | (hoped <= _GOOD_ENOUGH * rtol))
        tightens &= steps <= ivp.max_steps // _COST_OF_TIGHTENING
        wanted = jnp.where(tightens, jnp.maximum(now + 1, Strictness.TIGHT), now)

        loosest = self.loosest
        if ivp.model.facts.regrowth is not None:
            # An error that regrows from below a floor soon outgrows its species.
            came_back = in_doubt & (error > 1)
            may_mend = failed & (steps > 0) & (end.code != StatusCode.MAX_STEPS)
            plain = now == Strictness.PLAIN
            useless = plain & (came_back | may_mend)
            follows = (in_doubt & ~tightens) | _slipped(ivp, end, below_zero)
            wanted = jnp.where(useless | plain & follows, now + 1, wanted)
            loosest = jnp.where(useless, now + 1, loosest)

        # After a failure, the solve goes back to what may serve.
        strictest = jnp.where(failed & (now > loosest), now - 1, self.strictest)
        wanted = jnp.minimum(wanted, strictest).astype(jnp.int32)
        again = wanted != now
        return Passes(
            wanted,
            strictest,
            loosest,
            jnp.where(again, error, self.global_error),
            self.discarded + jnp.where(again, steps, 0),
        )


def _slipped(ivp: IVP, end: LoopState, below_zero: Array | None) -> Array | bool:
    """Whether a species that may regrow went below zero, but by less than a floor."""
    packing, regrowth = ivp.model.packing, ivp.model.facts.regrowth
    if below_zero is None or end.lowest is None or regrowth is None:
        return False
    flags = regrowth.flags.reshape(packing.size, -1)[list(packing.followed)].any(1)
    depth = largest(ivp.adaptive.floors(end.control))
    return (below_zero & flags & (end.lowest > -depth)).any()
