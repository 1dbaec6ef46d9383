"""A Rosenbrock step through a rate that is steep near zero, such as y**0.25.

Its slope at the start of a step says nothing of the slope at a far smaller or larger
amount. Error control keeps a species from changing so much, but not below its floor.
There a stage that falls below zero would throw the next ones far above the start, and
the species would never run out. So once a species has had a negative stage, it has
`run out`: the rates follow their tangent in it for the rest of the step.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._backend import in_any_member
from ..linear.network import Rates
from ..linear.safe import at_least, share
from ..linear.vectors import Vector, anywhere
from ..model.model import Model
from .near_zero import NearZero
from .patankar import reverse

# A species whose error is over this share of its amount has not found its balance.
_UNSETTLED = 1e-2


def with_stage(
    model: Model, run_out: Vector, stage: Vector, near: NearZero | None
) -> Vector:
    """Which species have run out, after one more stage."""
    negative = model.by_sign(tuple(x < 0 for x in stage), False)
    if near is not None:
        negative = tuple(a & ~b for a, b in zip(negative, near.may_dip))
    return tuple(map(jnp.logical_or, run_out, negative))


def error_of_rise(old: Vector, new: Vector, error: Vector, undamped: Vector) -> Vector:
    """The estimate, without the damping by a slope that a species has left behind."""

    def one(old: Array, new: Array, error: Array, undamped: Array) -> Array:
        unsettled = (new > old) & (abs(error) > _UNSETTLED * new)
        return jnp.where(unsettled & (abs(undamped) > abs(error)), undamped, error)

    return tuple(map(one, old, new, error, undamped))


def error_of_tangent(
    model: Model,
    run_out: Vector,
    last: tuple[Array, Vector, Rates],
    h: Array,
    change: Vector,
    error: Vector,
) -> Vector:
    """The estimate, plus all that is due to species which ran out.

    It cannot see the error of their tangent. `last` has the time, the state and the
    rates of the last stage, and `change` is that of the state during the step.
    """
    (t, stage, rates), some = last, anywhere(run_out)

    def bounded() -> Vector:
        empty = tuple(jnp.where(out, 0, x) for out, x in zip(run_out, stage))
        due = {key: rates[key] - x for key, x in model.rates(t, empty).items()}
        rows = zip(run_out, error, change, model.network.change(due, stage))
        found = (
            jnp.where(out, at_least(abs(e), abs(own)), abs(e) + h * abs(f))
            for out, e, own, f in rows
        )
        return tuple(jnp.where(some, a, b) for a, b in zip(found, error))

    return lax.cond(in_any_member(some), bounded, lambda: error)


def near_balance(
    model: Model, run_out: Vector, y: Vector, moved: Rates, denominator: Vector
) -> Vector:
    """The denominators, with what a Patankar–Euler step leaves of those that ran out.

    Step by step, such a species then falls to where it loses what it gains.
    """
    flows = model.network.flows(moved)
    gains, losses = (model.network.loss(x, y) for x in (reverse(flows), flows))

    def one(out: Array, own: Array, old: Array, gain: Array, loss: Array) -> Array:
        out &= loss > 0
        stays = share(old, jnp.where(out, old + loss, 1))
        return jnp.where(out, (old + gain) * stays, own)

    return tuple(map(one, run_out, denominator, y, gains, losses))
