"""Derivatives of a Rosenbrock step in which some species are all but empty.

A change of such a species can be far larger than its amount. So the derivative must
take no notice of whether a stage of that amount happens to fall below zero. Adaptive
steps do so only within their tolerance, so there it takes no notice in any species.

A rate such as √y has a slope there that changes without bound within a step, and the
stages would amplify a change. The rates are then taken as straight in that species.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..linear.safe import at_least, with_value
from ..linear.vectors import Vector, negligible
from ..model.linearisation import Linearisation
from ..model.model import Model

# A square root that fills evenly has its mean slope at this share of its end.
_SHARE_OF_END = 0.25
# A stage may overshoot in a species if the step could empty it so many times. It cannot
# follow a root at the second count, unless inflow and outflow agree to this share.
_FAST, _TOO_FAST, _IMBALANCE = 0.3, 10, 0.1
# An empty species passes on a change at once if a step would empty it so many times.
_INSTANT = 1e8


class NearZero(NamedTuple):
    """How a step that is taken for its derivatives treats such species."""

    slopes: Linearisation
    empty: Array
    """The amount that stands for none."""
    may_dip: Vector
    """The components whose sign does not count."""
    straight: Vector | None
    """Those of them in which the rates follow the `slopes` throughout."""

    @classmethod
    def of(
        cls,
        model: Model,
        start: tuple[Array, Vector],
        t: Array,
        y: Vector,
        h: Array,
        end: Vector,
    ) -> "NearZero":
        """For a step from `start` to `end`. `(t, y)` is its start, moved off zero."""
        empty = negligible(end)
        faint = tuple(x <= empty / float(jnp.finfo(h.dtype).eps) for x in end)
        if model.rates.is_polynomial:
            may_dip = tuple(x | model.facts.adaptive for x in faint)
            return cls(Linearisation.at(model, t, y, start), empty, may_dip, None)
        frozen, (time, old), raised, dt = lax.stop_gradient((model, start, y, h))
        rates, network = frozen.rates(time, raised), frozen.network
        losses = network.loss(network.flows(rates), raised)
        turnovers = tuple(dt * loss / x for loss, x in zip(losses, raised))

        # Roots show by their slopes at zero, so what could get there is tried there.
        tried = tuple((x <= empty) | (n > _FAST) for x, n in zip(old, turnovers))
        near = model.by_sign(tuple(jnp.where(a, 0, x) for a, x in zip(tried, old)), old)
        slopes = Linearisation.at(model, t, y, (time, near))
        *smooth, in_time = slopes.smooth
        rows = zip(old, turnovers, losses, network.change(rates, raised))
        lost = (
            (x <= empty) | (n > _TOO_FAST) & (abs(change) > _IMBALANCE * loss)
            for x, n, loss, change in rows
        )
        straight = tuple(
            (finite == 0) & is_lost | is_faint & (n > _INSTANT)
            for finite, is_lost, is_faint, n in zip(smooth, lost, faint, turnovers)
        )
        straight = model.by_sign(straight, False)
        may_dip = tuple(
            a | b | (is_tried & (finite != 0) & model.facts.adaptive)
            for a, b, is_tried, finite in zip(straight, faint, tried, smooth)
        )
        fixed = (at_least(x, _SHARE_OF_END * new) for x, new in zip(raised, end))
        slopes = slopes._replace(
            y=tuple(map(jnp.where, straight, fixed, y)),
            smooth=(*map(jnp.ones_like, smooth), in_time),
            idle=None,
        )
        return cls(slopes, empty, may_dip, straight)

    def stage(self, y: Vector) -> Vector:
        """Where to evaluate the rates for a stage `y` of either sign."""
        found = tuple(
            with_value(jnp.where(dips | (x > 0), x, 0), jnp.where(x > 0, x, self.empty))
            for dips, x in zip(self.may_dip, y)
        )
        if self.straight is not None:
            found = tuple(map(jnp.where, self.straight, self.slopes.y, found))
        return self.slopes.model.by_sign(found, y)
