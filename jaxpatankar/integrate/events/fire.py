"""What happens at a trigger that has been located, with the derivatives of its time."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...linear.vectors import Vector
from ...model.program import Program
from ...schemes.base import off_zero
from .locate import NONE, Triggers

# A zero that is more than so many rounding units of the time before the last step was
# not reached smoothly, but by a dose or another event.
_ROUNDING_UNITS = 1000

_Point = tuple[Array, Vector]
_Inputs = tuple[Triggers, Array, _Point, Vector, Array]


def after_event(then: Program | None, t: Array, y: Vector) -> Vector:
    """The state that an event leaves."""
    return y if then is None else tuple(x for _, x in sorted(then(t, y).items()))


def fire(
    triggers: Triggers, index: Array, t: Array, y: Vector, slope: Vector, dt: Array
) -> _Point:
    """The time and state after a trigger, or `NONE`, at the end of a step of `dt`."""
    thens = triggers.events.then if triggers.events else ()

    def firing() -> _Point:
        point = _on_zero((triggers, index, (t, y), *lax.stop_gradient((slope, dt))))
        branches = [functools.partial(after_event, then) for then in (*thens, None)]
        return point[0], lax.switch(index, branches, *point)

    return lax.cond(index != NONE, firing, lambda: (t, y))


@eqx.filter_custom_jvp
def _on_zero(inputs: _Inputs) -> _Point:
    """A point, whose derivatives follow the solution to where the distance is zero."""
    return inputs[2]


@_on_zero.def_jvp
def _(primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> tuple[_Point, _Point]:
    return eqx.filter_jvp(_shifted, primals, tangents)


def _shifted(inputs: _Inputs) -> _Point:
    """The same point, by a shift that is zero but right to second order around it."""
    triggers, index, (t, y), slope, dt = inputs
    model, frozen = triggers.model, lax.stop_gradient(triggers)

    def distance(triggers: Triggers, t: Array, y: Vector) -> Array:
        return triggers.distances(t, y)[index]

    def moved(y: Vector, shift: Array, slope: Vector) -> Vector:
        return tuple(x + shift * f for x, f in zip(y, slope))

    point, direction = lax.stop_gradient(((t, y), (jnp.ones_like(t), slope)))
    level, speed = jax.jvp(functools.partial(distance, frozen), point, direction)
    rounding = _ROUNDING_UNITS * jnp.finfo(t.dtype).eps * (abs(point[0]) + frozen.span)
    smooth = (speed > 0) & (abs(level) <= speed * (rounding + 2 * dt))
    inverse = jnp.where(smooth, 1 / speed, 0)

    def missed(t: Array, y: Vector) -> Array:
        found = jnp.where(smooth, distance(triggers, t, y), 0)
        return (found - lax.stop_gradient(found)) * inverse

    def along(shift: Array) -> _Point:
        raised = off_zero(model, y, lax.stop_gradient(y))
        middle = model.derivative(t + shift / 2, moved(raised, shift / 2, direction[1]))
        mean = (s + (f - lax.stop_gradient(f)) for s, f in zip(direction[1], middle))
        return t + shift, moved(y, shift, tuple(mean))

    # Each iteration of Newton's method with a frozen slope gains one order.
    shift = -missed(t, y)
    return along(shift - missed(*along(shift)))
