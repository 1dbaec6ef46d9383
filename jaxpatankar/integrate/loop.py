"""The time loop, which every scheme and controller shares.

Under `vmap`, members take their own steps but wait for each other at each stop.
The loop's conditions and indices are then the same in all of them, so nothing in it
needs a gather or a scatter.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import in_any_member
from .._kernel import in_kernel
from ..linear.network import Vector
from ..schemes.base import Scheme, attempt, everywhere, is_valid
from ..systems.base import Model
from .control import Controller, Move
from .solution import Code
from .stops import Stops

T = TypeVar("T")


class Course(eqx.Module):
    """Everything that determines a run."""

    scheme: Scheme
    model: Model
    y0: Vector
    stops: Stops
    controller: Controller
    max_steps: Array
    code: Array
    """The outcome of the checks on the inputs."""


class Progress(NamedTuple):
    """The state of the loop."""

    y: Vector
    control: Any
    arrived: Array
    code: Array
    steps: Array
    rejected: Array


class Outcome(NamedTuple):
    """The result of a run, with a row of `ys` and `reached` for each stop."""

    ys: Vector
    reached: Array
    code: Array
    steps: Array
    rejected: Array
    rounds: Array
    """How often the loop's body ran, for all members together."""


def choose(flag: Array, yes: T, no: T) -> T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def placed(model: Model, stop: Stops, move: Move) -> tuple[Model, Array, Array]:
    """The model, time and size of a step.

    For derivatives, each step keeps its share of the interval when the ends move.
    """
    length = stop.end - stop.start
    frozen = lax.stop_gradient(length)
    stretch = 1 + (length - frozen) / jnp.where(frozen > 0, frozen, 1)
    h = jnp.where(frozen > 0, move.h * stretch, length)
    channels = dataclasses.replace(model.channels, window=stop.window)
    model = dataclasses.replace(model, channels=channels)
    return model, stop.start + move.offset * stretch, h


def begin(course: Course) -> Progress:
    """The loop's first state."""
    controller, model, y0, stops = lax.stop_gradient(
        (course.controller, course.model, course.y0, course.stops)
    )
    control = controller.start(model, y0, stops)
    none = jnp.int32(0)
    return Progress(course.y0, control, jnp.asarray(False), course.code, none, none)


def under_way(progress: Progress) -> Array:
    """Whether any member has further to go before the next stop."""
    return in_any_member(~progress.arrived & (progress.code == 0))


def advance(course: Course, stop: Stops, old: Progress) -> tuple[Progress, Move, Array]:
    """Try one step towards `stop`, in each member that is not there yet.

    Returns the new state, the step, and whether it was taken.
    """
    controller, frozen = lax.stop_gradient((course.controller, stop))
    move = controller.propose(old.control, frozen)
    model, t, h = placed(course.model, stop, move)
    trial = attempt(course.scheme, model, t, old.y, h)

    y, seen = jax.tree.map(lax.stop_gradient, (old.y, trial))
    sound = ~seen.negative & is_valid(model, seen.y)
    verdict = controller.review(old.control, frozen, move, y, seen, sound)
    active = ~old.arrived & (old.code == 0)
    taken = active & verdict.accepted & sound
    counts = active & (move.h > 0)
    steps = old.steps + (counts & taken).astype(jnp.int32)
    rejected = old.rejected + (counts & ~verdict.accepted).astype(jnp.int32)

    code = first_code(
        (~active, old.code),
        (counts & (old.steps + old.rejected >= course.max_steps), Code.MAX_STEPS),
        (~verdict.stuck, Code.OK),
        (sound, Code.STEP_TOO_SMALL),
        (seen.negative, Code.NEGATIVE_RATE),
        (~everywhere(jnp.isfinite(x) for x in seen.y), Code.NOT_FINITE),
        (True, Code.NEGATIVE_STATE),
    )
    new = Progress(
        choose(taken, trial.y, old.y),
        choose(old.arrived, old.control, verdict.state),
        old.arrived | (verdict.accepted & move.last),
        code,
        steps,
        rejected,
    )
    return new, move, taken


def first_code(*cases: tuple[Any, Any]) -> Array:
    """The code of the first `(condition, code)` that holds, or else the last."""
    result = jnp.int32(cases[-1][1])
    for holds, code in reversed(cases[:-1]):
        result = jnp.where(holds, jnp.int32(code), result)
    return result


def depart(course: Course, stop: Stops, progress: Progress) -> Progress:
    """Add the dose at a stop that every member has reached, and set out again."""
    y = progress.y
    if stop.dose is not None:
        y = jax.tree.map(jnp.add, y, stop.dose)
    control = course.controller.restart(progress.control)
    return progress._replace(y=y, control=control, arrived=jnp.asarray(False))


def _run(course: Course) -> Outcome:
    def interval(carry: tuple[Progress, Array], stop: Stops) -> Any:
        # Each interval takes at least one round, as it does in the reverse sweep.
        progress, rounds, _ = lax.while_loop(
            lambda state: state[2],
            lambda state: round_(stop, *state[:2]),
            (*carry, jnp.asarray(True)),
        )
        progress = depart(course, stop, progress)
        return (progress, rounds), (progress.y, progress.code == 0)

    def round_(stop: Stops, progress: Progress, rounds: Array) -> Any:
        progress, *_ = advance(course, stop, progress)
        return progress, rounds + 1, under_way(progress)

    start = (begin(course), jnp.int32(0))
    (end, rounds), (ys, reached) = lax.scan(interval, start, course.stops)
    return Outcome(ys, reached, end.code, end.steps, end.rejected, rounds)


def run(course: Course) -> Outcome:
    """Step through every stop. This can be differentiated in forward mode."""
    return in_kernel(_run, course)
