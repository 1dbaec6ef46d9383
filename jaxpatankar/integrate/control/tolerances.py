"""How large an error may be in each component."""

import dataclasses
import enum
import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.safe import at_least, at_most, smallest_denominator
from ...linear.vectors import Vector, largest
from ...model.analysis.regrowth import Regrowth
from ...model.choice import Choice
from ...model.packing import Packing

# By default, amounts are resolved down to this share of the largest so far. A field in
# space has faint tails, which would cost many steps and matter to nobody.
DEPTH, _DEPTH_IN_SPACE = 1e-8, 1e-6
# They are also resolved to well below the amounts that the user gave, unless those are
# further apart than a molecule is from a mole twice over, and so only remnants.
_BELOW_SEEDS, _DEEPEST_SEED = 1e-3, 1e-48
# What an earlier call has left is mostly remnants, which it did not resolve itself.
_DEEPEST_IF_CONTINUED = 1e-15
# A faint species that rises no faster than this power of time is filled by others,
# which soon dilutes its errors. They may be 30 times larger, and up to 1000 times in
# the first instants of a solve. On POLLU that saves two steps in five.
_STEEPEST_POWER, _LEAST_SLACK, _MOST_SLACK, _SLACK_A_SPAN = 8, 30, 1000, 0.01
# A root empties its species in finite time, which no relative error can follow. Steps
# below this share of the time so far therefore have the floors.
_INSTANT = 1e-8
# Derivatives may have larger errors than values, so that they seldom need more steps.
_SLACK_OF_DERIVATIVES = 3
TIGHTENING = 100
"""By how much each tighter pass divides `rtol`. It takes three times the steps."""


class Strictness(enum.IntEnum):
    """Of one pass of a solve. Each adds to the one before."""

    PLAIN = 0
    FOLLOWING = 1
    """A species that may regrow has no floor."""
    TIGHT = 2
    TIGHTER = 3


class Timing(NamedTuple):
    """The lengths of a step and of the solve, each over the time so far."""

    step: Array
    span: Array
    lead: Array | None
    """The time to the next output over the step, if some `atol` may be zero."""


class Tolerances(eqx.Module):
    """`atol + rtol * y`, where `atol` is by default `rtol` times a floor.

    The floors follow the amounts, so the steps do not depend on the units.
    """

    rtol: Vector
    largest_rtol: Array
    atol: Vector | None
    precision: np.dtype = eqx.field(static=True)
    """That of the results."""
    packing: Packing = eqx.field(static=True)
    choice: Choice = eqx.field(static=True)
    regrowth: Regrowth | None = eqx.field(static=True)
    strictness: Array | None
    """A `Strictness`, if the solve may take several passes. If not, it follows."""

    def for_pass(self, strictness: Array) -> "Tolerances":
        """From those that were asked for. Rounding limits how tight they get."""
        dtype = self.packing.dtype
        once, twice = strictness >= Strictness.TIGHT, strictness >= Strictness.TIGHTER
        factor = jnp.where(twice, TIGHTENING**-2, jnp.where(once, 1 / TIGHTENING, 1))
        least = float(jnp.finfo(dtype).eps) ** 0.75
        rtol = tuple(
            at_least(factor.astype(dtype) * x, at_most(x, least)) for x in self.rtol
        )
        return dataclasses.replace(
            self, rtol=rtol, largest_rtol=largest(rtol), strictness=strictness
        )

    @property
    def follows(self) -> Array | bool:
        """Whether the species that may regrow go without the default floor."""
        return self.strictness is None or self.strictness >= Strictness.FOLLOWING

    def are_valid(self) -> Array:
        """Whether they can be met."""
        least, good = least_rtol(self.precision), jnp.asarray(True)
        for rtol, atol in zip(self.rtol, self.atol or [0] * len(self.rtol)):
            good &= jnp.all((atol >= 0) & ((rtol >= least) | (rtol == 0) & (atol > 0)))
        return good

    def highest_floors(self, given: Vector, continues: bool) -> Vector | None:
        """A bound on each floor, from the amount that a species starts with or gets."""
        if self.atol is not None or self.choice.spatial:
            return None
        seed = -largest(tuple(jnp.where(x > 0, -x, -jnp.inf) for x in given))
        deepest = (_DEEPEST_IF_CONTINUED if continues else _DEEPEST_SEED) * largest(
            given
        )
        return tuple(
            _BELOW_SEEDS * at_least(jnp.where(x > 0, x, seed), deepest) for x in given
        )

    def floors(self, scale: Array, highest: Vector | None) -> Vector:
        """The amounts below which errors are absolute, given the largest so far."""
        floor = scale * (_DEPTH_IN_SPACE if self.choice.spatial else DEPTH)
        if highest is None:
            return (floor,) * len(self.rtol)
        return tuple(at_most(x, floor) for x in highest)

    def blind_below(self, scale: Array, highest: Vector | None) -> Vector:
        """Those floors, or the ones that a given `atol` amounts to."""
        floors = self.floors(scale, highest)
        if self.atol is None:
            return floors
        return tuple(
            jnp.where(atol > 0, atol / rtol, floor)
            for atol, rtol, floor in zip(self.atol, self._rtol_of_slopes(), floors)
        )

    def resolved(self, amounts: Vector, floored: Vector, by_state: bool) -> Vector:
        """The sizes down to which a derivative must be right: by default `floored`.

        A change that is far above a species' amount may regrow where that does not.
        """
        if self.regrowth is None or self.choice.spatial:
            return floored
        follows = by_state or self.follows
        own = (jnp.where(follows | (a == 0), a, b) for a, b in zip(amounts, floored))
        return self.packing.where(self.regrowth.flags, tuple(own), floored)

    def _rtol_of_slopes(self) -> Vector:
        return tuple(jnp.where(x > 0, x, default_rtol(x.dtype)) for x in self.rtol)

    def for_derivatives(self, sizes: Vector) -> Vector:
        """The errors that a derivative of these sizes may have."""
        least = smallest_denominator(self.packing.dtype)
        pairs = zip(self._rtol_of_slopes(), sizes)
        return tuple(
            _SLACK_OF_DERIVATIVES * rtol * size + least for rtol, size in pairs
        )

    def allowed(self, floors: Vector, y: Vector, new: Vector, timing: Timing) -> Vector:
        """The errors that a step from `y` to `new` may have.

        No step has a small relative error in a species that fills from nothing. That
        error is soon diluted, so such a step has a floor. With an `atol` of zero, it
        must end long before the next output for that.
        """
        sizes, atol = larger(y, new), self.atol
        if atol is None:
            floors = self._for_regrowth(floors, y, new, timing)
            atol = tuple(rtol * floor for rtol, floor in zip(self.rtol, floors))
        elif (lead := timing.lead) is not None:
            instant = timing.step < _INSTANT

            def floored(old: Array, size: Array, rtol: Array) -> Array:
                # Steps are all but exact for what fills more slowly than t² does.
                diluted = (old == 0) & (lead * lead * rtol > 1)
                return diluted | (instant & (size == old))

            flags = map(floored, y, sizes, self.rtol)
            atol = tuple(
                jnp.where((own == 0) & flag, rtol * floor, own)
                for own, flag, rtol, floor in zip(atol, flags, self.rtol, floors)
            )
        least = smallest_denominator(self.packing.dtype)
        return tuple(
            own + least + rtol * size for own, rtol, size in zip(atol, self.rtol, sizes)
        )

    def _for_regrowth(
        self, floors: Vector, y: Vector, new: Vector, timing: Timing
    ) -> Vector:
        if (regrowth := self.regrowth) is None:
            return floors
        floors = tuple(jnp.broadcast_to(a, x.shape) for a, x in zip(floors, y))
        follows = jnp.asarray(self.follows)

        def lowered() -> Vector:
            found = self._lowered(regrowth, floors, y, new, timing)
            return tuple(jnp.where(follows, a, b) for a, b in zip(found, floors))

        return lax.cond(in_any_member(follows), lowered, lambda: floors)

    def _lowered(
        self, regrowth: Regrowth, floors: Vector, y: Vector, new: Vector, timing: Timing
    ) -> Vector:
        """No floor for what may regrow; in space, one that sinks with the field."""
        slack = at_most(_LEAST_SLACK + _SLACK_A_SPAN * timing.span, _MOST_SLACK)
        instant = timing.step < _INSTANT

        def own(floor: Array, old: Array, new: Array, level: Array | float) -> Array:
            fills = (new > old) & (new - old <= _STEEPEST_POWER * timing.step * new)
            lowest = at_least(jnp.where(fills, slack * new, 0), level)
            return jnp.where((old == 0) | instant, floor, at_most(lowest, floor))

        levels = [0.0] * len(y)
        if self.choice.spatial and not self.choice.cells:
            levels = [_DEPTH_IN_SPACE * x for x in regrowth.levels(self.packing, y)]
        lowered = tuple(map(own, floors, y, new, levels))
        return self.packing.where(regrowth.flags, lowered, floors)

    def mean_square(self, errors: Vector, allowed: Vector) -> Array:
        """Of the errors over those allowed. Of independent cells, the worst counts."""
        squares = [jnp.square(error / most) for error, most in zip(errors, allowed)]
        total = functools.reduce(jnp.add, squares) * (1 / len(squares))
        if joined := tuple(range(total.ndim - len(self.choice.cells or ()))):
            total = total.mean(joined)
        return largest((total,))


def larger(y: Vector, new: Vector) -> Vector:
    """The size of each component during a step."""
    return tuple(at_least(jnp.abs(a), jnp.abs(b)) for a, b in zip(y, new))


@functools.cache
def least_rtol(dtype: np.dtype) -> float:
    """The tightest relative tolerance that a precision can meet."""
    return 4 * float(jnp.finfo(dtype).eps)


@functools.cache
def default_rtol(dtype: np.dtype) -> float:
    """The relative tolerance when none is given: for about four digits, or three."""
    return 1e-5 if dtype == np.float64 else 1e-4
