"""The arguments that all members of a solve share, checked before compiling."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypedDict, Unpack, cast

import jax
import numpy as np
from jax import Array

from .._backend import Tracer
from .._types import (
    Autodiff,
    Backend,
    Dose,
    LinearSolver,
    Number,
    Numbers,
    Species,
    Times,
    Tolerance,
)
from ..model.choice import reason_for_plain_jax
from ..schemes.base import Scheme
from ..schemes.step import require_scheme
from ..systems.inputs import as_numbers, as_state, on_host, require_amounts
from .control.fixed import MOST_FIXED_STEPS
from .control.tolerances import default_rtol, least_rtol
from .events.event import Event, checked_events
from .loop.doses import Doses
from .loop.stops import rounding

Checked = Array | np.ndarray

# The share by which rounding may change the span: more would show in the results.
_MOST_ROUNDING = 1e-3
_NUMBERS = frozenset([int, float, np.float64])
_PLAIN = _NUMBERS | {type(None), bool, str}
_MOST_TIMES_KEPT = 10_000


class Settings(NamedTuple):
    """The options of `solve`. Its arrays may change with no new compilation."""

    scheme: Scheme | None
    linear_solver: LinearSolver
    autodiff: Autodiff
    why_plain: str | None
    """Why the options rule out machine code, if they do."""
    precision: np.dtype
    """That of the state, and so of the results."""
    widens: bool
    """Whether the work is to be done in float64 all the same."""
    ts: Checked
    dt: Checked | None
    rtol: Tolerance
    atol: Tolerance | None
    may_be_relative: bool
    """Whether some `atol` may be zero."""
    first_step: Checked | None
    max_steps: Checked | None
    jump_ts: Checked | None
    doses: Doses | None
    events: tuple[Event, ...]
    interpolate: bool
    padded: bool
    """Whether `ts` may end with infinities."""

    @property
    def dosed(self) -> frozenset[Species] | None:
        """The species that get amounts after the start, or `None` if any may."""
        amounts = [x for _, x in self.doses.groups] if self.doses else []
        if any(x.then for x in self.events) or not all(
            isinstance(x, Mapping) for x in amounts
        ):
            return None
        return frozenset().union(*amounts)


class Options(TypedDict):
    """The keywords of `solve` that make its settings. It has their defaults."""

    scheme: Scheme | None
    dt: Number | None
    rtol: Tolerance | None
    atol: Tolerance | None
    first_step: Numbers | None
    max_steps: int | None
    jump_ts: Times | None
    doses: Iterable[Dose] | None
    events: Event | Iterable[Event] | None
    interpolate: bool
    linear_solver: LinearSolver
    autodiff: Autodiff
    backend: Backend
    widen: bool


def options_among(arguments: Mapping[str, object]) -> Options:
    """Pick them from all the arguments of `solve` or `solve_batch`."""
    return cast(Options, {name: arguments[name] for name in Options.__annotations__})


def checked_settings(
    dtype: np.dtype, ts: Times, options: Options, members: int | None = None
) -> Settings:
    """Make arrays of the options, which are complete, and check what is known.

    A batch gives the number of its `members`.
    """
    if type(ts) in (list, tuple) and _NUMBERS.issuperset(map(type, cast(list, ts))):
        ts = np.array(ts)
    if (
        type(ts) is np.ndarray
        and (ts.ndim == 1 and ts.dtype.kind in "fi" and ts.size <= _MOST_TIMES_KEPT)
        and _PLAIN.issuperset(map(type, options.values()))
    ):
        return _plain_settings(dtype, ts.tobytes(), ts.dtype, **cast(dict, options))
    return _checked(dtype, ts, options, members)


@functools.lru_cache(maxsize=16, typed=True)
def _plain_settings(
    dtype: np.dtype, ts: bytes, kind: np.dtype, /, **options: Unpack[Options]
) -> Settings:
    """Calls in a loop repeat their options, whose checks cost more than a solve."""
    return _checked(dtype, np.frombuffer(ts, kind), options)


def _checked(
    dtype: np.dtype, ts: Times, options: Options, members: int | None = None
) -> Settings:
    scheme, dt, rtol = options["scheme"], options["dt"], options["rtol"]
    _check_method(scheme, dt is None, options["autodiff"])
    ts = _checked_ts(ts, dtype)
    times, atol = on_host(ts), as_state(options["atol"], "atol")
    settings = Settings(
        scheme,
        options["linear_solver"],
        options["autodiff"],
        reason_for_plain_jax(options["linear_solver"], options["backend"]),
        dtype,
        bool(options["widen"]) and dtype != np.float64,
        ts,
        _checked_dt(dt, ts),
        as_state(default_rtol(dtype) if rtol is None else rtol, "rtol"),
        atol,
        any(x is None or not x.all() for x in map(on_host, jax.tree.leaves(atol))),
        _checked_first_step(options["first_step"], dt is None, members),
        _checked_max_steps(options["max_steps"]),
        _checked_jumps(options["jump_ts"]),
        Doses.gather(options["doses"]),
        checked_events(options["events"]),
        bool(options["interpolate"]) and dt is None,
        times is None or math.isinf(times[-1]),
    )
    if dt is None:
        _check_tolerances(settings.rtol, settings.atol, dtype)
    if settings.doses is not None and times is not None:
        start = times[0].astype(dtype)
        for t in (on_host(t) for t, _ in settings.doses.groups):
            if t is not None and not np.all(t >= start - rounding(start)):
                raise ValueError(
                    f"`doses` has the time {np.min(t)}, but the solve starts at "
                    f"ts[0] = {start}. Start earlier, or put that dose into `y0`."
                )
    return settings


def _check_method(scheme: Scheme | None, adapts: bool, autodiff: Autodiff) -> None:
    if autodiff not in ("reverse", "forward"):
        raise ValueError(
            f"`autodiff` must be 'reverse' (for `grad`, `jacrev` and `hessian`) or "
            f"'forward' (for `jvp` and `jacfwd`), but got {autodiff!r}."
        )
    if scheme is None:
        return
    require_scheme(scheme)
    if adapts and scheme.embedded_order is None:
        raise ValueError(
            f"`scheme` is {type(scheme).__name__}, which has no error estimate and so "
            "cannot adapt its steps. Give a step size `dt`, or leave `scheme` out."
        )


def _checked_ts(given: Times, dtype: np.dtype) -> Checked:
    ts = as_numbers(given, "ts")
    if ts.ndim != 1 or not ts.size:
        raise ValueError(
            f"`ts` must be a list of times, but has the shape {ts.shape}. Give the "
            "start and then each output time, such as `[0, 10]`."
        )
    if (times := on_host(ts)) is None:
        return ts
    first, last = float(times[0]), _last_time(times)
    span = last - first
    if not (
        math.isfinite(first) and math.isfinite(last) and (times[1:] >= times[:-1]).all()
    ):
        if not math.isfinite(span) or np.isnan(times).any():
            raise ValueError(
                "`ts` holds a NaN or an infinity where it needs a time. Infinities may "
                "only pad its end, after the start and an output."
            )
        k = int((times[1:] < times[:-1]).argmax())
        raise ValueError(
            f"`ts` must be increasing, but ts[{k + 1}] = {times[k + 1]} comes after "
            f"ts[{k}] = {times[k]}. Sort it: positivity holds forwards in time only."
        )
    start, end = dtype.type(first), dtype.type(last)
    if abs(float(end) - float(start) - span) > _MOST_ROUNDING * span:
        raise ValueError(
            f"`ts` runs from {times[0]} to {last}, a span that {dtype} cannot "
            "resolve. Count time from the start, or use float64 (`jax_enable_x64`)."
        )
    return ts.astype(float) if times is ts else ts


def _last_time(times: np.ndarray) -> float:
    """The last output that is not padding, or infinity if there is none."""
    last = float(times[-1])
    return (
        float(times[max(np.isfinite(times).sum() - 1, 1) % len(times)])
        if last == math.inf
        else last
    )


def _checked_dt(given: Number | None, ts: Checked) -> Checked | None:
    if given is None:
        return None
    dt = as_numbers(given, "dt")
    size, times = on_host(dt), on_host(ts)
    if dt.ndim or (size is not None and not size > 0):
        raise ValueError(
            f"`dt` must be one positive number, but got {given}. Leave it out for "
            "adaptive steps."
        )
    if size is not None and times is not None:
        count = (_last_time(times) - float(times[0])) / float(size)
        if count > MOST_FIXED_STEPS:
            raise ValueError(
                f"`dt={given}` would need {count:.3g} steps. Give a larger one, or "
                "leave it out for adaptive steps."
            )
    return dt if isinstance(dt, Array) else dt.astype(float)


def _checked_first_step(
    given: Numbers | None, adapts: bool, members: int | None
) -> Checked | None:
    if given is None:
        return None
    if not adapts:
        raise ValueError("`first_step` is for adaptive steps. Leave out it or `dt`.")
    first = as_numbers(given, "first_step")
    size = None if first.ndim else on_host(first)
    if first.shape not in ((), (members,)) or (size is not None and not size > 0):
        each = f", or one for each of the {members} members" * bool(members)
        raise ValueError(
            f"`first_step` must be a positive number{each}, but got {given}. Give the "
            "`next_step` of a solve that succeeded, or leave it out."
        )
    return first if isinstance(first, Array) else first.astype(float)


def _checked_max_steps(given: Number | None) -> Checked | None:
    if given is None or isinstance(given, Tracer):
        return given
    count = np.asarray(as_numbers(given, "max_steps"))
    if count.ndim or not count >= 1:
        raise ValueError(f"`max_steps` must be 1 or more, but got {given}.")
    return np.asarray(min(count, 2**31 - 1), np.int32)


def _checked_jumps(given: Times | None) -> Checked | None:
    if given is None:
        return None
    jumps = as_numbers(given, "jump_ts").ravel()
    if (times := on_host(jumps)) is not None and np.isnan(times).any():
        raise ValueError("`jump_ts` holds a NaN. Give the times where the rates jump.")
    return jumps if jumps.size else None


def _check_tolerances(rtol: Tolerance, atol: Tolerance | None, dtype: np.dtype) -> None:
    require_amounts(rtol, "rtol")
    require_amounts(atol, "atol")
    least = least_rtol(dtype)
    for value in map(on_host, jax.tree.leaves(rtol)):
        if value is None or all(
            x >= least or (x == 0 and atol is not None) for x in value.ravel().tolist()
        ):
            continue
        remedy = (
            "solve in float64: call `jax.config.update('jax_enable_x64', True)` first, "
            "and give `y0` in float64"
            if dtype == np.float32
            else "give `rtol=0` with an `atol`"
        )
        raise ValueError(
            f"`rtol={value.min():g}` is below the precision of {dtype}, which needs "
            f"{least:.1g} or more. Loosen it, or {remedy}."
        )
