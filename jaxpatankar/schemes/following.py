"""Amounts that keep their sign until their equations take from them while empty.

No look at a formula can tell whether that happens: it may depend on a constant in
`args`, or on a network's weights. So a step that would take a species below zero
empties it, and evaluates dy/dt. If that is not negative, the step has only overshot,
and is corrected as any other. If it is, the species is *released*, and has a sign until
it is back above zero.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend import in_any_member
from ..linear.lu import Solver
from ..linear.network import Rates
from ..linear.vectors import Vector, anywhere
from ..model.model import Model

# A net loss within so many rounding units of the rates is none.
_ROUNDING_UNITS = 16
# Through the nodes. A longer chain of species is released in the next step.
_MOST_ROUNDS = 3


def _are_losing(model: Model, t: Array, y: Vector) -> Vector:
    rates, network = model.rates(t, y), model.network
    gross = network.loss(network.flows({k: abs(x) for k, x in rates.items()}), y)
    noise = _ROUNDING_UNITS * jnp.finfo(y[0].dtype).eps
    return tuple(f < -noise * x for f, x in zip(network.change(rates, y), gross))


def is_overdrawn(model: Model, t: Array, y: Vector, h: Array) -> Array:
    """For a scheme that cannot follow: whether a species would have to be released."""
    model, t, y, h = lax.stop_gradient((model, t, y, h))
    falls = tuple(x + h * f < 0 for x, f in zip(y, model.derivative(t, y)))

    def overdrawn() -> Array:
        empty = tuple(jnp.where(flag, 0, x) for flag, x in zip(falls, y))
        return anywhere(
            tuple(map(jnp.logical_and, falls, _are_losing(model, t, empty)))
        )

    return lax.cond(
        in_any_member(anywhere(falls)), overdrawn, lambda: jnp.asarray(False)
    )


def released(
    model: Model, t: Array, y: Vector, h: Array, new: Vector, nodes: Sequence[float]
) -> Vector:
    """Those that a prediction rightly takes below zero, as seen at some of its nodes.

    One that is released may take others with it, so the nodes are gone through again.
    """
    model, t, y, h, new = lax.stop_gradient((model, t, y, h, new))
    falls = model.by_sign(tuple(x < 0 for x in new), False)
    shares = np.unique(nodes).astype(h.dtype)

    def look(free: Vector, share: Array) -> tuple[Vector, Array]:
        waiting = tuple(a & ~b for a, b in zip(falls, free))
        rows = zip(waiting, y, new)
        point = tuple(jnp.where(out, 0, a + share * (b - a)) for out, a, b in rows)
        losing = _are_losing(model, t + share * h, point)
        more = tuple(map(jnp.logical_and, waiting, losing))
        return tuple(map(jnp.logical_or, free, more)), in_any_member(anywhere(more))

    def turn(
        carry: tuple[Vector, Array], share: Array
    ) -> tuple[tuple[Vector, Array], None]:
        free, left = carry
        no = jnp.asarray(False)
        free, goes_on = lax.cond(left > 0, look, lambda x, _: (x, no), free, share)
        return (free, jnp.where(goes_on, len(shares), left - 1)), None

    # A `while_loop` would rule out reverse mode through a single step.
    none, turns = tuple(map(jnp.zeros_like, falls)), np.tile(shares, _MOST_ROUNDS)
    left = jnp.where(in_any_member(anywhere(falls)), jnp.int32(len(shares)), 0)
    return lax.scan(turn, (none, left), jnp.asarray(turns))[0][0]


def error_of_release(
    model: Model,
    last: tuple[Array, Vector, Rates],
    below: Vector,
    scale: Array,
    solve: Solver,
) -> Vector:
    """What a step misses as it takes the rates to be straight below zero.

    `last` is as in `error_of_tangent`, `below` is how far the released species are
    under its stage, and `solve` has the factors of I - scale * J.
    """
    (t, stage, rates), network = last, model.network

    def missed() -> Vector:
        true = model.rates(t, tuple(map(jnp.add, stage, below)))
        change = network.change({k: x - rates[k] for k, x in true.items()}, stage)
        solved = solve(tuple(scale * f - b for f, b in zip(change, below)))
        return tuple(jnp.where(some, abs(x + b), 0) for x, b in zip(solved, below))

    some = anywhere(tuple(x != 0 for x in below))
    return lax.cond(
        in_any_member(some), missed, lambda: tuple(map(jnp.zeros_like, stage))
    )
