"""Reverse-mode derivatives of the time loop, in memory that does not grow with it.

The forward solve stores nothing. The reverse sweep runs the loop again, a segment at
a time, keeping a few checkpoints and the steps of one segment. Equinox has a general
checkpointed loop, but its checkpoints would be kept for all members at once.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import most_in_any_member
from ..linear.vectors import Vector
from ..model.model import Model
from ..native import in_kernel
from ..schemes.base import Scheme
from .control import TimeStep
from .loop import (
    IVP,
    LoopState,
    Progress,
    Record,
    Run,
    initial_state,
    integrate,
    step_inputs,
    time_loop,
)
from .stops import Stops
from .tables import choose, empty_table, read_row, write_row

_CHECKPOINTS = 40
# A segment has up to this many steps, and fewer if they would hold more numbers.
_SEGMENT_STEPS, _SEGMENT_NUMBERS = 200, 2**21

_Varied = tuple[Scheme, Model, Stops]


class _Cotangents(NamedTuple):
    """Each is `None` wherever no derivative is wanted, apart from `y`."""

    y: Vector
    scheme: Scheme
    model: Model
    stops: Stops


class _Sweep(NamedTuple):
    segment: Array
    """The segment that starts at `state`."""
    target: Array
    """The last segment that has not been pulled back through."""
    state: LoopState
    checkpoints: LoopState
    tape: Record
    sums: _Cotangents


@contextlib.contextmanager
def explaining_forward_mode() -> Iterator[None]:
    """Add the remedy to JAX's refusal to take `integrate_reversibly` forwards."""
    try:
        yield
    except TypeError as error:
        if "forward-mode autodiff" not in str(error):
            raise
        raise TypeError(
            "`jax.jvp` and `jax.jacfwd` need a solve with `autodiff='forward'`. Pass "
            f"that, or use `jax.grad` or `jax.jacrev`. JAX says: {error}"
        ) from None


@eqx.filter_custom_vjp
def integrate_reversibly(ivp: IVP) -> Run:
    """`integrate`, for reverse-mode derivatives."""
    return integrate(ivp)


@integrate_reversibly.def_fwd
def _(perturbed: IVP, ivp: IVP) -> tuple[Run, Array]:
    run = integrate(ivp)
    return run, run.rounds


@integrate_reversibly.def_bwd
def _(rounds: Array, cotangent: Run, perturbed: IVP, ivp: IVP) -> IVP:
    wanted = jax.tree.map(
        lambda asked, x: bool(asked) and eqx.is_inexact_array(x), perturbed, ivp
    )
    operands = ivp, cotangent.ys, rounds
    found = in_kernel(lambda *xs: _sweep(wanted, *xs), *operands, refusal=ivp.refusal)
    return eqx.tree_at(
        lambda x: (x.y0, x.scheme, x.model, x.stops),
        jax.tree.map(lambda _: None, ivp),
        tuple(found),
        is_leaf=lambda x: x is None,
    )


def _with_output(y_bar: Vector, seeds: Vector, row: Array | int, flag: Array) -> Vector:
    """Add the cotangent of an output where `flag` holds. An unused one is `None`."""
    return tuple(
        x if seed is None else jnp.where(flag, x + seed, x)
        for x, seed in zip(y_bar, read_row(seeds, row))
    )


def _pull_back(
    ivp: IVP, wanted: IVP, seeds: Vector, record: Record, end: Vector, sums: _Cotangents
) -> _Cotangents:
    """Carry the cotangents back through one round, which ended in the state `end`."""
    stop, leaves = read_row(ivp.stops, record.stop), record.all_arrived
    if stop.dose is not None:
        end = choose(leaves, jax.tree.map(jnp.subtract, end, stop.dose), end)
    y_bar = _with_output(sums.y, seeds, record.stop + 1, leaves & record.ok)
    varied, fixed = eqx.partition(
        (ivp.scheme, ivp.model, stop), (wanted.scheme, wanted.model, wanted.stops)
    )

    def step(y: Vector, varied: _Varied) -> Vector:
        scheme, model, stop = eqx.combine(varied, fixed)
        model, t, dt = step_inputs(model, stop, record.step)
        return scheme.advance_off_zero(model, t, y, dt, lax.stop_gradient(end)).y

    y_before, terms = jax.vjp(step, record.y, varied)[1](y_bar)
    # Selecting, and not scaling by zero, keeps a failed step's NaN out of the sums.
    terms = jax.tree.map(lambda x: jnp.where(record.accepted, x, 0), terms)
    scheme, model, row = jax.tree.map(
        jnp.add, (sums.scheme, sums.model, read_row(sums.stops, record.stop)), terms
    )
    if row.dose is not None:
        row = row._replace(
            dose=tuple(
                None if x is None else jnp.where(leaves, bar, x)
                for x, bar in zip(row.dose, y_bar)
            )
        )
    stops = write_row(sums.stops, record.stop, row)
    return _Cotangents(choose(record.accepted, y_before, y_bar), scheme, model, stops)


def _sweep(wanted: IVP, ivp: IVP, seeds: Vector, rounds: Array) -> _Cotangents:
    """Replay the segments, pulling back through each in turn from the last.

    `rounds` only spaces the checkpoints: the result is right even if rounding makes
    the replay take other steps than the forward solve took.
    """
    rounds = most_in_any_member(rounds)
    size = sum(x.size for x in ivp.y0)
    length = max(16, min(_SEGMENT_STEPS, _SEGMENT_NUMBERS // size))
    stride = rounds // (length * _CHECKPOINTS) + 1
    # The last segment is replayed only once, so the short one goes first.
    first = (rounds - 1) % length + 1

    def visit(sweep: _Sweep) -> _Sweep:
        segment, target, state, checkpoints, tape, sums = sweep
        slot = jnp.where(segment % stride == 0, segment // stride, _CHECKPOINTS)
        checkpoints = write_row(checkpoints, jnp.minimum(slot, _CHECKPOINTS), state)
        limit = jnp.where(segment == 0, first, length)
        start = Progress(state, jnp.int32(0), None, tape)
        state, count, _, tape = time_loop(ivp, start, limit)
        assert tape is not None
        turns = (segment == target) | (state.stop == len(ivp.stops.end))

        def back(
            carry: tuple[Array, Vector, _Cotangents],
        ) -> tuple[Array, Vector, _Cotangents]:
            k, end, sums = carry
            record = read_row(tape, k - 1)
            return k - 1, record.y, _pull_back(ivp, wanted, seeds, record, end, sums)

        last = (jnp.where(turns, count, 0), state.y, sums)
        *_, sums = lax.while_loop(lambda carry: carry[0] > 0, back, last)
        slot = jnp.clip((segment - 1) // stride, 0, _CHECKPOINTS - 1)
        onwards = (segment + 1, target, state)
        backwards = (slot * stride, segment - 1, read_row(checkpoints, slot))
        return _Sweep(*choose(turns, backwards, onwards), checkpoints, tape, sums)

    state, varied = initial_state(ivp), eqx.filter(ivp, wanted)
    time, flag = ivp.stops.end[0], state.arrived
    record = Record(state.stop, ivp.y0, TimeStep(time, time, flag), flag, flag, flag)
    start = _Sweep(
        jnp.int32(0),
        jnp.int32(2**31 - 1),
        state,
        empty_table(_CHECKPOINTS + 1, state),
        empty_table(length, record),
        jax.tree.map(
            jnp.zeros_like,
            _Cotangents(ivp.y0, varied.scheme, varied.model, varied.stops),
        ),
    )
    sums = lax.while_loop(lambda sweep: sweep.target >= 0, visit, start).sums
    return sums._replace(y=_with_output(sums.y, seeds, 0, state.code == 0))
