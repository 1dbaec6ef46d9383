"""The state within a step, as a cubic in Bernstein's form.

The cubic is a weighted mean of four states. If those are non-negative and have the
right mass, so has every value between them, with nothing clipped. A step's own error
estimate says nothing of a stiff species between its ends, so the cubic has its own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..linear.safe import at_least, with_value
from ..linear.vectors import Vector, everywhere
from ..model.model import Model

Points = tuple[Vector, Vector, Vector, Vector]

# The error is estimated here, away from the middle, where its slope tends to vanish.
_PROBE = 0.35
# There, the slope of the error of Hermite's cubic is about twice its largest value.
_HERMITE_SCALE = 0.5
# The inner points are sums of terms that are several times larger than they are.
_MASS_ROUNDING_UNITS = 32


class Interpolant(NamedTuple):
    """A step's cubic, and how far it can be trusted."""

    points: Points
    """The old state, two control points, and the new state."""
    slope: Vector | None
    """dy/dt at the end, without the noise that the rates of a stiff species have."""
    error: Vector
    valid: Array
    """Whether it is non-negative and keeps the mass."""


class Needs(NamedTuple):
    """What is asked of an interpolant besides its points."""

    error: bool = False
    slope: bool = False
    only_if: Array | None = None
    """Whether any of it is needed in this step, if it is not in every one."""

    def met_by(self, build: Callable[[], Interpolant], y: Vector) -> Interpolant:
        """The result of `build`, or else one that is not valid."""
        if self.only_if is None:
            return build()
        blank = Interpolant(
            (y, y, y, y), y if self.slope else None, y, jnp.asarray(False)
        )
        return lax.cond(self.only_if, build, lambda: blank)


def value_at(points: Points, theta: Array | float) -> Vector:
    """The cubic at a fraction of the step."""
    rest = 1 - theta
    both = 3 * rest * theta
    first, second, third, last = rest**3, both * rest, both * theta, theta**3

    def one(a: Array, b: Array, c: Array, d: Array) -> Array:
        found = (first * a + second * b) + (third * c + last * d)
        # Rounding must not stir a constant, such as a flag that a formula tests.
        return with_value(found, jnp.where((a == b) & (a == c) & (a == d), a, found))

    return tuple(map(one, *points))


def non_negative(model: Model, points: Points) -> Points:
    """A cubic to evaluate functions on: a straight line for a species that may dip."""

    def inner(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
        keeps, third = (b >= 0) & (c >= 0), (d - a) * (1 / 3)
        return jnp.where(keeps, b, a + third), jnp.where(keeps, c, d - third)

    by_sign = model.at(points[0], points[3]).by_sign
    second, third = map(by_sign, zip(*map(inner, *points)), points[1:3])
    return points[0], second, third, points[3]


def hermite(
    model: Model, t: Array, y: Vector, h: Array, end: Vector, needs: Needs
) -> Interpolant:
    """The cubic with the slopes that the rates give at both ends."""
    rates = model.rates(t, y), model.rates(t + h, end)
    first, last = (model.network.change(x, y) for x in rates)
    bends = (
        tuple(h * f - (b - a) for a, b, f in zip(y, end, first)),
        tuple(2 * (b - a) - h * (f + g) for a, b, f, g in zip(y, end, first, last)),
    )
    closed = jnp.asarray(False) if model.signed else model.is_closed(*rates)
    return checked(model, t, y, h, end, bends, needs, closed, _HERMITE_SCALE)


def checked(
    model: Model,
    t: Array,
    y: Vector,
    h: Array,
    end: Vector,
    bends: Sequence[Vector],
    needs: Needs,
    closed: Array,
    scale: float,
    damped: Callable[[Vector], Vector] = lambda defect: defect,
) -> Interpolant:
    """The straight line plus θ (1 − θ) (bends[0] + θ bends[1]).

    Its error is `scale * h` times its defect, the amount by which its slope misses the
    rates. `damped` takes the stiff part out of a defect.
    """
    rises = [b - a for a, b in zip(y, end)]
    leaving = [d + p for d, p in zip(rises, bends[0])]
    arriving = [d - p - q for d, p, q in zip(rises, *bends)]
    points = (
        y,
        tuple(a + (1 / 3) * d for a, d in zip(y, leaving)),
        tuple(b - (1 / 3) * d for b, d in zip(end, arriving)),
        end,
    )

    def error_at(theta: float) -> Vector:
        state = value_at(non_negative(model, points), theta)
        rates = model.derivative(t + theta * h, state)
        linear, square = 1 - 2 * theta, theta * (2 - 3 * theta)
        parts = zip(rates, rises, *bends)
        return damped(
            tuple(scale * (h * f - d - linear * p - square * q) for f, d, p, q in parts)
        )

    def error() -> Vector:
        if not model.rates.uses_time:
            return error_at(_PROBE)
        # A forced, stiff species puts no limit on the steps. Its error may then be so
        # large that passing through zero at one place would hide it.
        pairs = zip(error_at(_PROBE), error_at(1 - _PROBE))
        return tuple(at_least(abs(a), abs(b)) for a, b in pairs)

    def slope() -> Vector:
        own = tuple(d / jnp.where(h > 0, h, 1) for d in arriving)
        missed = tuple(f - d for f, d in zip(model.derivative(t + h, end), own))
        return tuple(map(jnp.add, own, damped(missed)))

    flags = [x >= 0 for inner in points[1:3] for x in model.by_sign(inner, 0)]
    if not model.signed:
        kept = (model.keeps_mass(y, x, _MASS_ROUNDING_UNITS) for x in points[1:3])
        flags.append(~closed | everywhere(kept))
    return Interpolant(
        points,
        slope() if needs.slope else None,
        error() if needs.error else tuple(map(jnp.zeros_like, y)),
        everywhere(flags),
    )
