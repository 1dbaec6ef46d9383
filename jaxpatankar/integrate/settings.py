"""The arguments that all members of a solve share, checked before compiling."""

import functools
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

from ..schemes.base import Scheme
from ..schemes.classic import MPRK43I
from ..schemes.rosenbrock import RosenbrockPatankar
from ..schemes.step import require_scheme
from ..systems.base import Plan
from ..systems.inputs import on_host, require_amounts
from ..systems.packing import as_numbers, as_state
from .control import MOST_FIXED_STEPS, default_rtol, least_rtol
from .doses import Doses
from .stops import rounding


class Method(NamedTuple):
    """The choices that are compiled in."""

    scheme: Scheme | None
    plan: Plan
    autodiff: str


class Settings(NamedTuple):
    """The values that may change from call to call with no new compilation."""

    ts: Any
    dt: Any
    rtol: Any
    atol: Any
    max_steps: Any
    jump_ts: Any
    doses: Doses | None


def default_scheme(adapts: bool, extended: bool) -> Scheme:
    """The most trustworthy scheme that the kind of steps and of system allow."""
    return RosenbrockPatankar() if adapts and not extended else MPRK43I(1.0, 0.5)


@functools.cache
def _default_plan(adapts: bool, linear_solver: str) -> Plan:
    return default_scheme(adapts, extended=False).plan(linear_solver)


def checked_method(
    scheme: Scheme | None, dt: Any, linear_solver: str, autodiff: str
) -> Method:
    """Check the scheme and the options that go with it."""
    if autodiff not in ("reverse", "forward"):
        raise ValueError(
            f"`autodiff` must be 'reverse' (for `grad`, `jacrev` and `hessian`) or "
            f"'forward' (for `jvp` and `jacfwd`), but got {autodiff!r}."
        )
    if scheme is None:
        return Method(None, _default_plan(dt is None, linear_solver), autodiff)
    require_scheme(scheme)
    if dt is None and scheme.embedded_order is None:
        raise ValueError(
            f"`scheme` is {type(scheme).__name__}, which has no error estimate and so "
            "cannot adapt its steps. Give a step size `dt`, or leave `scheme` out."
        )
    return Method(scheme, scheme.plan(linear_solver), autodiff)


def checked_settings(given: Settings, dtype: np.dtype) -> Settings:
    """Make arrays of the settings, and check those whose values are known."""
    ts = _checked_ts(given.ts, dtype)
    doses = Doses.gather(given.doses)
    settings = Settings(
        ts,
        _checked_dt(given.dt, ts),
        as_state(default_rtol(dtype) if given.rtol is None else given.rtol, "rtol"),
        as_state(given.atol, "atol"),
        _checked_max_steps(given.max_steps),
        _checked_jumps(given.jump_ts),
        doses,
    )
    if given.dt is None:
        _check_tolerances(settings.rtol, settings.atol, dtype)
    if doses is not None and (times := on_host(ts)) is not None:
        start = times[0].astype(dtype)
        for t in (on_host(t) for t, _ in doses.groups):
            if t is not None and not np.all(t >= start - rounding(start)):
                raise ValueError(
                    f"`doses` has the time {np.min(t)}, but the solve starts at "
                    f"ts[0] = {start}. Start earlier, or put that dose into `y0`."
                )
    return settings


def _checked_ts(given: Any, dtype: np.dtype) -> Any:
    ts = as_numbers(given, "ts")
    if ts.ndim != 1 or not ts.size:
        raise ValueError(
            f"`ts` must be a list of times, but has the shape {ts.shape}. Give the "
            "start and then each output time, such as `[0, 10]`."
        )
    if (times := on_host(ts)) is None:
        return ts
    if not np.isfinite(times).all():
        raise ValueError("`ts` holds a NaN or an infinity. Give finite times.")
    if (falls := times[1:] < times[:-1]).any():
        k = int(falls.argmax())
        raise ValueError(
            f"`ts` must be increasing, but ts[{k + 1}] = {times[k + 1]} comes after "
            f"ts[{k}] = {times[k]}. Sort it: positivity holds forwards in time only."
        )
    start, end = times[[0, -1]].astype(dtype)
    span = float(times[-1]) - float(times[0])
    if abs(float(end) - float(start) - span) > 1e-3 * span:
        raise ValueError(
            f"`ts` runs from {times[0]} to {times[-1]}, a span that {dtype} cannot "
            "resolve. Count time from the start, or use float64 (`jax_enable_x64`)."
        )
    return ts.astype(float) if times is ts else ts


def _checked_dt(given: Any, ts: Any) -> Any:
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
        count = (float(times[-1]) - float(times[0])) / float(size)
        if count > MOST_FIXED_STEPS:
            raise ValueError(
                f"`dt={given}` would need {count:.3g} steps. Give a larger one, or "
                "leave it out for adaptive steps."
            )
    return dt.astype(float) if size is dt else dt


def _checked_max_steps(given: Any) -> Any:
    if given is None or isinstance(given, jax.core.Tracer):
        return given
    count = np.asarray(as_numbers(given, "max_steps"))
    if count.ndim or not count >= 1:
        raise ValueError(f"`max_steps` must be 1 or more, but got {given}.")
    return int(min(count, 2**31 - 1))


def _checked_jumps(given: Any) -> Any:
    if given is None:
        return None
    jumps = as_numbers(given, "jump_ts").ravel()
    if (times := on_host(jumps)) is not None and np.isnan(times).any():
        raise ValueError("`jump_ts` holds a NaN. Give the times where the rates jump.")
    return jumps if jumps.size else None


def _check_tolerances(rtol: Any, atol: Any, dtype: np.dtype) -> None:
    require_amounts(rtol, "rtol")
    require_amounts(atol, "atol")
    least = least_rtol(dtype)
    for value in map(on_host, jax.tree.leaves(rtol)):
        if (
            value is None
            or not ((value < least) & ((value > 0) | (atol is None))).any()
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
