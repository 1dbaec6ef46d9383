"""The times at which a step must end: jumps, doses, and perhaps the outputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.safe import smallest_denominator, with_value
from ...linear.vectors import Vector, everywhere
from ...model.packing import Packing
from .doses import Doses

# Times this many rounding units apart count as one.
SAME_TIME = 4


class Stops(NamedTuple):
    """The intervals between stops, along a leading axis, or one of them."""

    start: Array
    end: Array
    window: tuple[Array, Array] | None
    """The times just inside the jumps on either side."""
    dose: Vector | None
    """What is added at the end."""
    jumps: Array | None
    """Whether the end is a jump or a dose."""


class Schedule(NamedTuple):
    """The stops of a solve, and which of them are outputs."""

    stops: Stops
    outputs: Array | None
    """The stop of each output, or `None` if they are `y0` and then every stop."""
    valid: Array
    """Whether the jumps and doses make sense."""


def rounding(t: Array, precision: np.dtype | None = None) -> Array:
    """How far a time may be from `t` and still count as `t`, as it was given."""
    return SAME_TIME * float(jnp.finfo(precision or t.dtype).eps) * abs(t)


def rounded_up(ts: Array) -> Array:
    """Outputs that were given in float32, each after the time that it stands for.

    An event at 0.7 would come after an output at 0.69999999. A time with few digits,
    such as a whole number, stands for itself.
    """
    given = lax.stop_gradient(ts)
    inexact = (lax.reduce_precision(given, 8, 23) == given) & (
        lax.reduce_precision(given, 8, 17) != given
    )
    later = given + jnp.where(inexact, rounding(given, np.dtype("float32")) / 2, 0)
    later = jnp.where(given == given[0], given, lax.cummax(later))
    return ts + jnp.where(later > given, later - given, 0)


def schedule(
    ts: Array,
    between: bool,
    jump_ts: Array | np.ndarray | None,
    doses: Doses | None,
    packing: Packing,
    precisions: tuple[np.dtype, np.dtype],
) -> Schedule:
    """Merge the outputs with the events. At one time, events come first.

    Args:
        ts: The output times.
        between: Whether steps pass over all but the first and the last.
        jump_ts: As in `solve`, like `doses`.
        packing: That of the model.
        precisions: That in which the times were given, and that to which a step keeps
            away from a jump.
    """
    every, ts = ts, ts[:: len(ts) - 1] if between else ts
    if jump_ts is None and doses is None and len(ts) > 1:
        return Schedule(
            Stops(ts[:-1], ts[1:], None, None, None), None, jnp.asarray(True)
        )

    jumps = ts[:0] if jump_ts is None else jnp.asarray(jump_ts, ts.dtype)
    dose_ts, amounts = (ts[:0], None) if doses is None else doses.packed(packing)
    events = _snapped(jnp.concatenate([dose_ts, jumps]), every, precisions[0])
    early, late = events < ts[0], events > ts[-1]
    valid = everywhere(
        [
            ~jnp.isnan(events),
            ~early[: len(dose_ts)],
            *((x >= 0) & jnp.isfinite(x) for x in amounts or ()),
        ]
    )

    order = jnp.argsort(lax.stop_gradient(jnp.concatenate([events, ts])), stable=True)
    inside = jnp.where(early, ts[0], jnp.where(late, ts[-1], events))
    end = jnp.concatenate([inside, ts])[order]
    start = jnp.concatenate([ts[:1], end[:-1]])

    is_jump = jnp.pad(~early & ~late, (0, len(ts)))[order]
    time = lax.stop_gradient(end)
    margin = 2 * rounding(time, precisions[1]) + smallest_denominator(ts.dtype)
    after = lax.cummax(jnp.where(is_jump, time + margin, -jnp.inf))
    before = lax.cummin(jnp.where(is_jump, time - margin, jnp.inf), reverse=True)
    window = (jnp.pad(after[:-1], (1, 0), constant_values=-jnp.inf), before)

    rows = jnp.where(is_jump, order, len(order))
    dose = jax.tree.map(lambda x: x.at[rows].get(mode="fill", fill_value=0), amounts)
    outputs = jnp.argsort(order)[len(events) :]
    return Schedule(Stops(start, end, window, dose, is_jump), outputs, valid)


def with_outputs(stops: Stops, times: Array) -> tuple[Stops, Array]:
    """Further stops at some outputs, after any others there; and the stop of each."""
    count = len(stops.end)
    ends = jnp.concatenate(
        [stops.end, jnp.where(times < jnp.inf, times, stops.end[-1])]
    )
    order = jnp.argsort(lax.stop_gradient(ends), stable=True)
    end, is_old = ends[order], order < count
    within = jnp.minimum(jnp.cumsum(is_old) - is_old, count - 1)
    window = jax.tree.map(lambda x: x[within], stops.window)
    dose, jumps = jax.tree.map(
        lambda x: x.at[order].get(mode="fill", fill_value=0), (stops.dose, stops.jumps)
    )
    start = jnp.concatenate([stops.start[:1], end[:-1]])
    return Stops(start, end, window, dose, jumps), jnp.argsort(order)[count:]


def _snapped(events: Array, ts: Array, precision: np.dtype) -> Array:
    """Move each event that is within rounding of an output onto that output."""
    ts, times = lax.stop_gradient((ts, events))
    first = jnp.searchsorted(ts, times - rounding(times, precision))
    output = ts[jnp.minimum(first, len(ts) - 1)]
    close = jnp.abs(output - times) <= rounding(output, precision)
    return jnp.where(close, with_value(jnp.where(close, events, 0), output), events)
