"""The time loop, which every scheme and controller shares, and the reverse sweep too.

Under `vmap`, members take their own steps but wait for each other at each stop.
The loop's conditions and indices are then the same in all of them, so nothing in it
needs a gather or a scatter.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._backend import in_any_member
from .._compiled import traced_once
from ..linear.vectors import Vector, everywhere
from ..model.model import Model
from ..native import in_kernel
from ..schemes.base import Scheme, try_step
from .control import Controller, TimeStep
from .solution import Code
from .stops import Stops
from .tables import choose, read_row, write_row


class LoopState(NamedTuple):
    """Where a member is."""

    stop: Array
    """The number of the stop that all members are heading for."""
    y: Vector
    control: PyTree[Array]
    arrived: Array
    code: Array
    steps: Array
    rejected: Array


class Record(NamedTuple):
    """What the reverse sweep must know of one round of the loop."""

    stop: Array
    y: Vector
    """The state before the step."""
    step: TimeStep
    accepted: Array
    all_arrived: Array
    ok: Array


class IVP(eqx.Module):
    """An initial value problem, with everything else that determines its solution."""

    scheme: Scheme
    model: Model
    y0: Vector
    stops: Stops
    controller: Controller
    max_steps: Array
    code: Array
    """The outcome of the checks on the times."""
    refusal: str | None = eqx.field(static=True)
    """A reason to use plain JAX."""
    round: Callable[["IVP", Stops, LoopState], tuple[LoopState, Record]] = eqx.field(
        static=True, default_factory=lambda: traced_once(_round)
    )
    """`_round`, which the forward solve and the reverse sweep then share."""


class Run(NamedTuple):
    """The result of the loop."""

    ys: Vector
    """The state at the start and at each stop, or NaN from a failure on."""
    ok: Array
    code: Array
    steps: Array
    rejected: Array
    rounds: Array
    """How often the loop's body ran, for all members together."""


def first_code(*cases: tuple[Array | bool, Array | Code]) -> Array:
    """The code of the first `(condition, code)` that holds, or else the last."""
    result = jnp.int32(cases[-1][1])
    for holds, code in reversed(cases[:-1]):
        result = jnp.where(holds, jnp.int32(code), result)
    return result


def initial_state(ivp: IVP) -> LoopState:
    """The loop's first state."""
    controller, model, y0, stops = lax.stop_gradient(
        (ivp.controller, ivp.model, ivp.y0, ivp.stops)
    )
    settings_valid, settings_code = controller.check(stops)
    code = first_code(
        (~model.admits(y0), Code.BAD_Y0),
        ((ivp.code != 0) | settings_valid, ivp.code),
        (True, settings_code),
    )
    control, none = controller.start(model, y0, stops), jnp.int32(0)
    return LoopState(none, ivp.y0, control, jnp.asarray(False), code, none, none)


def step_inputs(
    model: Model, stop: Stops, step: TimeStep
) -> tuple[Model, Array, Array]:
    """The model, time and size of a step.

    For derivatives, each step keeps its share of the interval when the ends move.
    """
    length = stop.end - stop.start
    frozen = lax.stop_gradient(length)
    stretch = 1 + (length - frozen) / jnp.where(frozen > 0, frozen, 1)
    dt = jnp.where(frozen > 0, step.dt * stretch, length)
    model = dataclasses.replace(model, rates=model.rates.within(stop.window))
    return model, stop.start + step.offset * stretch, dt


def _round(ivp: IVP, stop: Stops, old: LoopState) -> tuple[LoopState, Record]:
    """Try one step towards `stop`, in each member that is not there yet."""
    controller, frozen = lax.stop_gradient((ivp.controller, stop))
    step = controller.propose(old.control, frozen)
    model, t, dt = step_inputs(ivp.model, stop, step)
    trial = try_step(ivp.scheme, model, t, old.y, dt)

    y, seen = jax.tree.map(lax.stop_gradient, (old.y, trial))
    valid = ~seen.negative & model.admits(seen.y)
    control, accept, stuck = controller.adapt(old.control, frozen, step, y, seen, valid)
    active = ~old.arrived & (old.code == 0)
    accepted = active & accept & valid
    counts = active & (step.dt > 0)
    code = first_code(
        (~active, old.code),
        (counts & (old.steps + old.rejected >= ivp.max_steps), Code.MAX_STEPS),
        (~stuck, Code.OK),
        (valid, Code.STEP_TOO_SMALL),
        (seen.negative, Code.NEGATIVE_RATE),
        (~everywhere(jnp.isfinite(x) for x in seen.y), Code.NOT_FINITE),
        (True, Code.NEGATIVE_STATE),
    )
    new = LoopState(
        old.stop,
        choose(accepted, trial.y, old.y),
        choose(old.arrived, old.control, control),
        old.arrived | (accept & step.last),
        code,
        old.steps + (counts & accepted).astype(jnp.int32),
        old.rejected + (counts & ~accept).astype(jnp.int32),
    )
    all_arrived = ~in_any_member(~new.arrived & (code == 0))
    return new, Record(old.stop, old.y, step, accepted, all_arrived, code == 0)


def _leave(ivp: IVP, stop: Stops, state: LoopState) -> LoopState:
    """Add the dose at a stop that every member has reached, and head for the next."""
    return state._replace(
        stop=state.stop + 1,
        y=state.y if stop.dose is None else jax.tree.map(jnp.add, state.y, stop.dose),
        control=ivp.controller.restart(state.control),
        arrived=jnp.asarray(False),
    )


def _output(state: LoopState) -> Vector:
    return tuple(jnp.where(state.code == 0, x, jnp.nan) for x in state.y)


class Progress(NamedTuple):
    """The loop's state, with what it writes down. Either table may be left out."""

    state: LoopState
    rounds: Array
    outputs: Vector | None
    tape: Record | None


def time_loop(ivp: IVP, start: Progress, most_rounds: Array | None = None) -> Progress:
    """Step until the last stop, or for `most_rounds` if that comes first."""

    def may_go_on(progress: Progress) -> Array | bool:
        return most_rounds is None or progress.rounds < most_rounds

    def interval(progress: Progress) -> Progress:
        stop = read_row(ivp.stops, progress.state.stop)

        def step(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            state, rounds, outputs, tape = carry[0]
            state, record = ivp.round(ivp, stop, state)
            tape = tape and write_row(tape, rounds, record)
            return Progress(state, rounds + 1, outputs, tape), record.all_arrived

        (state, rounds, outputs, tape), all_arrived = lax.while_loop(
            lambda carry: ~carry[1] & may_go_on(carry[0]),
            step,
            (progress, jnp.asarray(False)),
        )
        state = choose(all_arrived, _leave(ivp, stop, state), state)
        outputs = outputs and write_row(outputs, state.stop, _output(state))
        return Progress(state, rounds, outputs, tape)

    stops = len(ivp.stops.end)
    return lax.while_loop(
        lambda p: (p.state.stop < stops) & may_go_on(p), interval, start
    )


def _integrate(ivp: IVP) -> Run:
    state, rows = initial_state(ivp), len(ivp.stops.end) + 1
    outputs = tuple(jnp.broadcast_to(x, (rows, *x.shape)) for x in _output(state))
    end, rounds, ys, _ = time_loop(ivp, Progress(state, jnp.int32(0), outputs, None))
    assert ys is not None
    return Run(ys, end.code == 0, end.code, end.steps, end.rejected, rounds)


def integrate(ivp: IVP) -> Run:
    """Step through every stop. This can be differentiated in forward mode."""
    return in_kernel(_integrate, ivp, refusal=ivp.refusal)
