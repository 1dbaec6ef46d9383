"""Reverse-mode derivatives of the time loop, in memory that does not grow with it.

The forward solve stores nothing. The reverse sweep runs the loop again, a segment at
a time, keeping a few checkpoints and the steps of one segment. Equinox has a general
checkpointed loop, but it cannot be compiled as one kernel.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import most_in_any_member
from .._kernel import in_kernel
from ..linear.network import Vector
from .control import Move
from .loop import (
    Course,
    Outcome,
    Progress,
    advance,
    begin,
    choose,
    depart,
    placed,
    run,
    under_way,
)

_CHECKPOINTS = 40
# A segment has up to this many steps, and fewer if they would hold more numbers.
_SEGMENT_STEPS, _SEGMENT_NUMBERS = 200, 2**21


class _Position(NamedTuple):
    stop: Array
    progress: Progress


class _Entry(NamedTuple):
    stop: Array
    departs: Array
    y: Vector
    """The state before the round."""
    move: Move
    taken: Array


class _Cotangents(NamedTuple):
    """Each is `None` wherever no derivative is wanted, apart from `y`."""

    y: Vector
    scheme: Any
    model: Any
    stops: Any


@contextlib.contextmanager
def explaining_forward_mode() -> Iterator[None]:
    """Add the remedy to JAX's refusal to take `run_reversibly` forwards."""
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
def run_reversibly(course: Course) -> Outcome:
    """`run`, for reverse-mode derivatives."""
    return run(course)


@run_reversibly.def_fwd
def _(perturbed: Any, course: Course) -> tuple[Outcome, Array]:
    outcome = run(course)
    return outcome, outcome.rounds


@run_reversibly.def_bwd
def _(rounds: Array, cotangent: Outcome, perturbed: Any, course: Course) -> Course:
    rows = tuple(
        jnp.zeros((len(course.stops.end), *y.shape), y.dtype) if row is None else row
        for row, y in zip(cotangent.ys, course.y0)
    )
    wanted = jax.tree.map(
        lambda asked, x: bool(asked) and eqx.is_inexact_array(x), perturbed, course
    )
    found = in_kernel(lambda *xs: _sweep(wanted, *xs), course, rows, rounds)
    nothing = jax.tree.map(lambda _: None, course)
    return eqx.tree_at(
        lambda c: (c.y0, c.scheme, c.model, c.stops),
        nothing,
        tuple(found),
        is_leaf=lambda x: x is None,
    )


def read_row(table: Any, index: Array) -> Any:
    """Take row `index` of every leaf."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(
            x, index, 0, keepdims=False, allow_negative_indices=False
        ),
        table,
    )


def write_row(table: Any, index: Array, row: Any) -> Any:
    """Set row `index` of every leaf."""

    def write(column: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            column, new, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, table, row)


def _round(course: Course, position: _Position) -> tuple[_Position, _Entry]:
    stop = read_row(course.stops, position.stop)
    progress, move, taken = advance(course, stop, position.progress)
    departs = ~under_way(progress)
    progress = choose(departs, depart(course, stop, progress), progress)
    entry = _Entry(position.stop, departs, position.progress.y, move, taken)
    return _Position(position.stop + departs.astype(jnp.int32), progress), entry


def _replay(
    course: Course, start: _Position, entries: _Entry, limit: Array
) -> tuple[_Position, _Entry, Array]:
    """Run up to `limit` rounds. Returns the end, their entries, and how many ran."""

    def goes_on(state: Any) -> Array:
        position, _, count = state
        return (count < limit) & (position.stop < len(course.stops.end))

    def record(state: Any) -> Any:
        position, entries, count = state
        position, entry = _round(course, position)
        return position, write_row(entries, count, entry), count + 1

    return lax.while_loop(goes_on, record, (start, entries, jnp.int32(0)))


def _table(rows: int, like: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), like)


def _pull_back(
    course: Course,
    wanted: Any,
    rows: Vector,
    entry: _Entry,
    end: Vector,
    sums: _Cotangents,
) -> _Cotangents:
    """Carry the cotangents back through one round, which ended in the state `end`."""
    stop = read_row(course.stops, entry.stop)
    if stop.dose is not None:
        end = choose(entry.departs, jax.tree.map(jnp.subtract, end, stop.dose), end)
    y_bar = jax.tree.map(jnp.add, sums.y, read_row(rows, entry.stop))
    y_bar = choose(entry.departs, y_bar, sums.y)
    varied, fixed = eqx.partition(
        (course.scheme, course.model, stop), (wanted.scheme, wanted.model, wanted.stops)
    )

    def step(y: Vector, varied: Any) -> Vector:
        scheme, model, stop = eqx.combine(varied, fixed)
        model, t, h = placed(model, stop, entry.move)
        return scheme.nearby(model, t, y, h, lax.stop_gradient(end)).y

    y_before, terms = jax.vjp(step, entry.y, varied)[1](y_bar)
    # Selecting, and not scaling by zero, keeps a failed step's NaN out of the sums.
    terms = jax.tree.map(lambda x: jnp.where(entry.taken, x, 0), terms)
    scheme, model, row = jax.tree.map(
        jnp.add, (sums.scheme, sums.model, read_row(sums.stops, entry.stop)), terms
    )
    if row.dose is not None:
        row = row._replace(
            dose=tuple(
                None if x is None else jnp.where(entry.departs, bar, x)
                for x, bar in zip(row.dose, y_bar)
            )
        )
    stops = write_row(sums.stops, entry.stop, row)
    return _Cotangents(choose(entry.taken, y_before, y_bar), scheme, model, stops)


def _sweep(wanted: Any, course: Course, rows: Vector, rounds: Array) -> _Cotangents:
    """Replay the segments, pulling back through each in turn from the last.

    `rounds` only spaces the checkpoints: the result is right even if rounding makes
    the replay take other steps than the forward solve took.
    """
    rounds = most_in_any_member(rounds)
    size = sum(x.size for x in course.y0)
    length = max(16, min(_SEGMENT_STEPS, _SEGMENT_NUMBERS // size))
    stride = rounds // (length * _CHECKPOINTS) + 1
    # The last segment is replayed only once, so the short one goes first.
    first = (rounds - 1) % length + 1

    def visit(state: Any) -> Any:
        segment, target, position, checkpoints, entries, sums = state
        slot = jnp.where(segment % stride == 0, segment // stride, _CHECKPOINTS)
        checkpoints = write_row(checkpoints, jnp.minimum(slot, _CHECKPOINTS), position)
        limit = jnp.where(segment == 0, first, length)
        position, entries, count = _replay(course, position, entries, limit)
        turns = (segment == target) | (position.stop == len(course.stops.end))

        def back(state: Any) -> Any:
            k, end, sums = state
            entry = read_row(entries, k - 1)
            return k - 1, entry.y, _pull_back(course, wanted, rows, entry, end, sums)

        last = (jnp.where(turns, count, 0), position.progress.y, sums)
        *_, sums = lax.while_loop(lambda state: state[0] > 0, back, last)
        slot = jnp.clip((segment - 1) // stride, 0, _CHECKPOINTS - 1)
        onwards = (segment + 1, target, position)
        backwards = (slot * stride, segment - 1, read_row(checkpoints, slot))
        return *choose(turns, backwards, onwards), checkpoints, entries, sums

    start = _Position(jnp.int32(0), begin(course))
    checkpoints = _table(_CHECKPOINTS + 1, start)
    time, flag = course.stops.end[0], jnp.asarray(False)
    entry = _Entry(start.stop, flag, course.y0, Move(time, time, flag), flag)
    entries = _table(length, entry)
    varied = eqx.filter(course, wanted)
    zeros = jax.tree.map(
        jnp.zeros_like,
        _Cotangents(course.y0, varied.scheme, varied.model, varied.stops),
    )
    state = (jnp.int32(0), jnp.int32(2**31 - 1), start, checkpoints, entries, zeros)
    return lax.while_loop(lambda state: state[1] >= 0, visit, state)[-1]
