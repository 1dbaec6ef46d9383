"""Locating events and switches, together called triggers. Nothing is differentiated.

A trigger fires as its distance rises to zero. A step that passes such a point is not
accepted. Instead the next two steps aim just before it and just after it, and so on,
until a step ends on it to rounding. One trigger fires in an iteration; others
that are due by then follow after steps of length zero.

The switches within the events' own distances are triggers too, which change nothing.
They end a step at each corner or jump of such a distance, and so within each window.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.safe import at_least, at_most
from ...linear.vectors import Vector
from ...model.model import Model
from ...schemes.interpolant import Points, non_negative, value_at
from ..loop.tables import choose
from .event import Events, time_scale

NONE = np.int32(2**31 - 1)
"""In place of the number of a trigger."""

# Distances are sampled at the ends of so many equal parts of a step.
_PARTS = 4
# A bracket that held no zero was too narrow for a distance that jumps, or too fine for
# the precision of the state. Each such miss widens the next, and its tolerance.
_WIDENING = 3
# The next step is then so many times as long, and not at once a full one.
_SEARCH = 16
# The state can be finer than t. Short bounces in float32 need that.
_MOST_OF_A_STEP = 1e-4
# Steps shrink for a distance that may touch zero between samples, but only down to
# these shares of the span. Error control resolves the state anyway, and it has noise.
_FINEST_IF_TIMED, _FINEST = 1e-7, 1e-3
# A distance is curved if its second differences are over this share of its size.
_CURVED = 1e-3
# Firing again within this share of the time so far, thrice in a row, does not end.
_QUICK, _MOST_REPEATS = 1e-6, 3
# A model file may count on a condition that stays true once the gaps between its events
# have shrunk to nothing. If they shrink by 3% each time, so many take them to rounding.
_MOST_OWN_REPEATS = 1000
# After an event, a step takes at most this share of the time since it last fired, so
# that ever shorter bounces are followed.
_SHARE_OF_LAST = 1e-2


class Watch(NamedTuple):
    """What the loop knows of its triggers. The first four have an entry for each."""

    armed: Array
    """Whether the distance was negative before the last dose or event."""
    due: Array
    fired_at: Array
    repeats: Array
    limit: Array
    """The length of the next step, if it aims at a trigger."""
    next_limit: Array
    widening: Array


class Crossing(NamedTuple):
    """What the samples of a step show."""

    passed: Array
    """Whether the step went past a trigger."""
    unresolved: Array
    """Whether it may have, between samples."""
    curved: Array
    fired: Array
    """The first trigger that fires at its end, or `NONE`."""
    changed: Array
    """For each switch, whether its mode changes there."""
    unlocated: Array
    """Whether a switch that fires too often to be located is among those."""
    modes: Array | None
    finite: Array
    retrying: Watch
    """What is known if the step `passed`; and next, if it is accepted."""
    accepting: Watch


class Triggers(NamedTuple):
    """The events and then the switches of a solve, as one step sees them."""

    model: Model
    events: Events | None
    first: Array
    """The start of the solve."""
    span: Array

    @property
    def event_count(self) -> int:
        """How many of them are events."""
        return len(self.events or ())

    @property
    def _timed(self) -> np.ndarray:
        own = self.events.timed if self.events else []
        others = (x.timed for x in self.model.every_switch)
        return np.concatenate([own, *others]).astype(bool)

    @property
    def _is_event(self) -> np.ndarray:
        return np.arange(len(self._timed)) < self.event_count

    @property
    def _is_in_event(self) -> np.ndarray:
        """Whether each is a switch in the distance of an event."""
        own = self.model.event_switches
        return np.arange(len(self._timed))[::-1] < (len(own) if own else 0)

    def distances(self, t: Array, y: Vector) -> Array:
        """One for each trigger."""
        parts = [self.events.distances(t, y)] if self.events else []
        return jnp.concatenate([*parts, *(x(t, y)[0] for x in self.model.every_switch)])

    def start(self) -> Watch:
        """The knowledge before the first step."""
        count, never = len(self._timed), jnp.full_like(self.span, jnp.inf)
        no, zeros = jnp.zeros(count, bool), jnp.zeros(count, jnp.int32)
        before = jnp.full(count, -never)
        armed = np.zeros(count, bool)
        armed[: self.event_count] = self.events.at_start if self.events else ()
        return Watch(
            jnp.asarray(armed), no, before, zeros, never, never, jnp.ones_like(never)
        )

    def _watched(self, watch: Watch) -> Array:
        return (watch.repeats < _MOST_REPEATS) | self._is_event

    def pending(self, watch: Watch, distances: Array) -> Array:
        """The triggers that fire before the next step."""
        armed = (watch.armed | ~self._is_event) & self._watched(watch)
        return watch.due | (armed & (distances >= 0))

    def tolerance(self, watch: Watch, t: Array, dt: Array) -> Array:
        """How far past a zero a trigger may fire, if steps would otherwise be `dt`."""
        size = abs(t) + dt
        if self.events and any(self.events.own):  # It must stay within an instant.
            size = time_scale(t, self.first, self.span) + at_most(dt, watch.limit)
        rounding = 2 * jnp.finfo(t.dtype).eps * size
        return at_most(rounding, _MOST_OF_A_STEP * dt) * watch.widening

    def is_endless(self, watch: Watch) -> Array:
        """Whether some event keeps firing."""
        most = np.full(len(self._timed), _MOST_REPEATS, np.int32)
        most[np.flatnonzero(self.events.own if self.events else ())] = _MOST_OWN_REPEATS
        return ((watch.repeats >= most) & self._is_event).any()

    def ends_solve(self, index: Array) -> Array:
        """Whether a trigger is an event without a `then`."""
        thens = self.events.then if self.events else ()
        flags = (index == k for k, then in enumerate(thens) if then is None)
        return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))

    def longest_step(self, watch: Watch, index: Array, t: Array) -> Array:
        """A limit on the first step after a trigger fires at `t`."""
        own = (index == np.arange(len(self._timed), dtype=np.int32)) & self._is_event
        since = jnp.where(own, t - watch.fired_at, jnp.inf).min()
        # Steps stay above zero, yet short enough to see events that come without end.
        return at_least(_SHARE_OF_LAST * since, 1e-3 * self._instant)

    @property
    def _instant(self) -> Array:
        return 16 * jnp.finfo(self.span.dtype).eps * self.span

    def inspect(
        self,
        watch: Watch,
        first: Array,
        t: Array,
        dt: Array,
        end: Array,
        points: Points,
        tolerance: Array,
    ) -> Crossing:
        """Sample a step from `t` to `end`, which starts with the distances `first`."""
        points, watched = non_negative(self.model, points), self._watched(watch)
        inner = (k / _PARTS for k in range(1, _PARTS))
        samples = [self.distances(t + x * dt, value_at(points, x)) for x in inner]
        samples = [first, *samples, last := self.distances(end, points[-1])]
        lower, upper, doubtful, bend = _bracket(samples, watch.widening**_WIDENING)
        rose = watched & (lower < jnp.inf)

        def earliest(among: Array, places: Array) -> Array:
            return jnp.where(among, places * (dt / _PARTS), jnp.inf).min()

        passed, aimed_at, whole = dt - earliest(rose, lower) > 2 * tolerance, rose, True
        if self.model.event_switches:
            # An event's samples mislead if a corner or a jump lies among them. So that
            # is located first, and a step up to it shows if the event comes sooner.
            whole = ~(rose & self._is_in_event).any()
            aimed_at = rose & (whole | ~self._is_event)
        lower, upper = earliest(aimed_at, lower), earliest(aimed_at, upper)
        finest = np.where(self._timed, _FINEST_IF_TIMED, _FINEST).astype(dt.dtype)
        size = functools.reduce(at_least, map(abs, samples))

        ready = self.pending(watch, first) | (rose & (last >= 0))
        numbers = np.arange(len(watched), dtype=np.int32)
        modes = self.model.right_modes(end, points[-1])
        index = jnp.where(self._next(ready, modes), numbers, NONE).min()
        fires, strayed = numbers == index, ~watched & (last >= 0)
        quick = end - watch.fired_at <= _QUICK * (end - self.first) + self._instant
        settled = ~watched & ~strayed & (dt > 0)
        repeats = jnp.where(fires, watch.repeats + 1, watch.repeats)
        repeats = jnp.where(jnp.where(fires, ~quick, settled), 0, repeats)
        aimed, never = dt == watch.limit, jnp.full_like(dt, jnp.inf)
        aims, misses = aimed & (index == NONE), watch.next_limit == jnp.inf
        accepting = Watch(
            last < 0,
            ready & ~fires & self._is_event,
            jnp.where(fires, end, watch.fired_at),
            repeats,
            jnp.where(aims, jnp.where(misses, _SEARCH * dt, watch.next_limit), never),
            never,
            jnp.where(aims, jnp.where(misses, 4, 1) * watch.widening, 1),
        )
        before, after = lower - tolerance / 2, upper + tolerance / 2
        if self.model.event_switches:
            # A switch of the state fires only beyond its noise, when the event's
            # distance has already jumped. One step must end before that jump.
            noisy = (rose & self._is_in_event & ~self._timed).any()
            before -= jnp.where(noisy, jnp.finfo(dt.dtype).eps ** 0.5 * lower, 0)
        limits = choose(
            (whole & (upper - lower <= tolerance)) | (lower <= tolerance),
            (after, never),
            (before, after - before),
        )
        return Crossing(
            passed,
            (watched & doubtful & (dt > finest * self.span)).any(),
            (watched & (bend > _CURVED * size)).any(),
            index,
            (fires | strayed)[self.event_count :],
            strayed.any(),
            modes,
            ~jnp.isnan(last).any(),
            watch._replace(limit=limits[0], next_limit=limits[1]),
            accepting,
        )

    def _next(self, ready: Array, modes: Array | None) -> Array:
        """The triggers of which the first fires now, given the modes that are right.

        A jump in an event's distance comes before the event, even if it is within its
        noise. Only the switch can give the time its derivative.
        """
        own = self.model.event_switches
        if own is None or own.program.discrete is None or modes is None:
            return ready
        fresh = modes[-len(own) :]
        wrong = (fresh != own.program.discrete.modes) & ~jnp.isnan(fresh)
        wrong = jnp.pad(wrong, (len(ready) - len(wrong), 0)) & ready.any()
        return jnp.where(wrong.any(), wrong, ready)


def _bracket(
    samples: list[Array], widening: Array
) -> tuple[Array, Array, Array, Array]:
    """Where each distance first rises to zero, in parts of a step, or else infinity.

    Returns:
        A lower and an upper bound on that, as far as a parabola can tell; whether one
        could hide a zero between samples; and the largest second difference.
    """
    bends = [abs(a - 2 * b + c) for a, b, c in zip(samples, samples[1:], samples[2:])]
    near = [bends[0], *map(at_least, bends, bends[1:]), bends[-1]]
    lower = upper = jnp.full_like(samples[0], jnp.inf)
    doubtful = jnp.zeros(lower.shape, bool)
    for k in reversed(range(_PARTS)):
        a, b, bend = samples[k], samples[k + 1], near[k]
        zero = a / (a - b)
        doubt = widening * at_most(zero, 1 - zero) * bend / (b - a)
        low = jnp.where(zero - doubt > 0, zero - doubt, 0)
        high = jnp.where(zero + doubt < 1, zero + doubt, 1)
        lower, upper = choose((a < 0) & (b >= 0), (k + low, k + high), (lower, upper))
        close = at_most(abs(a), abs(b)) < bend
        doubtful |= ((a < 0) == (b < 0)) & close & (abs(b - a) < bend)
    return lower, upper, doubtful, functools.reduce(at_least, bends)
