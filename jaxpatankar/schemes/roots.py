"""Derivatives of a Rosenbrock step where a rate such as √y has an infinite slope.

The step is explicit in such a species, so a change in it would grow without bound.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import in_any_member
from ..linear.guards import at_least, smallest_denominator, with_value
from ..linear.network import OUTSIDE
from ..linear.vectors import Vector, everywhere, negligible
from ..model.linearisation import Linearisation

# A species that fills is taken at this share of its end. A root's slope is there about
# what the first stage must have, for the stages to give its mean over the step.
_SHARE_OF_END = 0.05
# An empty one passes on a change at once if a step would empty it so many times.
_INSTANT = 1e8


def off_roots(
    slopes: Linearisation, y: Vector, h: Array, end: Vector
) -> tuple[Vector, Linearisation, Vector]:
    """Where to differentiate a step. `y` is off zero already.

    Returns:
        The state, its slopes, and which components have no part in the stages.
    """
    model, rough = slopes.model, tuple(x == 0 for x in slopes.smooth[:-1])
    least, faint = smallest_denominator(h.dtype), negligible(end)
    empty = model.by_sign(
        tuple((a <= faint) & (b <= faint) for a, b in zip(y, end)), False
    )

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def changed(y: Vector) -> tuple[Vector, Vector]:
        # What is added to an empty species leaves it at once, by a Patankar solve in
        # which nothing leaves the others.
        flows, dt, old = lax.stop_gradient((model.flows(slopes.t, y), h, y))
        moved = {key: (0 if key[0] == OUTSIDE else dt) * x for key, x in flows.items()}
        rows = zip(empty, old, model.network.loss(moved, y))
        gone = tuple(flag & (loss > _INSTANT * x) for flag, x, loss in rows)
        weights = tuple(jnp.where(flag, x, least**-0.9) for flag, x in zip(gone, old))
        after = model.by_sign(
            model.network.solve(model.by_sign(y, 0), moved, weights), y
        )

        def one(rough: Array, gone: Array, old: Array, new: Array, end: Array) -> Array:
            value = jnp.where(rough, at_least(old, _SHARE_OF_END * end), old)
            return with_value(jnp.where(gone, 0, new), value)

        return tuple(map(one, rough, gone, old, after, end)), gone

    some, none = (
        ~everywhere(~x for x in (*rough, *empty)),
        tuple(map(jnp.zeros_like, rough)),
    )
    new, gone = lax.cond(in_any_member(some), changed, lambda y: (y, none), y)
    start = tuple(jnp.where(flag, least, x) for flag, x in zip(gone, new))
    smooth = (jnp.where(flag, 0, x) for flag, x in zip(gone, slopes.smooth))
    return start, slopes._replace(y=new, smooth=(*smooth, slopes.smooth[-1])), gone
