"""The traced part of a solve: from checked arguments to the solution of one member."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, State
from ..linear.vectors import Vector, everywhere, largest
from ..model.layout import NoJacobian
from ..model.model import Model
from ..schemes.base import Scheme
from ..schemes.classic import MPRK43I
from ..schemes.rosenbrock import RosenbrockPatankar
from ..systems.arguments import with_python_arithmetic
from ..systems.base import System
from ..systems.flows import Flows
from ..systems.reactions import Reactions, mechanism_of
from .results.codes import Code
from .control.pi import AdaptiveSteps, Controller, FixedSteps
from .adjoint.reverse import integrate_differentiably
from .events.event import Events, trace_events
from .loop.state import IVP, first_code
from .loop.loop import Run
from .results.messages import Circumstances
from .options import Settings
from .solution import Solution, Stats
from .results.status import Status
from .loop.stops import rounded_up, schedule
from .control.tolerances import Tolerances

# It costs no memory, and stops a small model that is stuck within about a second.
_DEFAULT_MAX_STEPS = 1_000_000


def scheme_and_model(
    system: System, settings: Settings, y0: State, args: Args
) -> tuple[Scheme, Model]:
    """The scheme, by default the most trustworthy that is affordable, and its model."""
    description = system.describe(y0, args)
    packing = dataclasses.replace(description.packing, native=not settings.refusal)
    description = dataclasses.replace(description, packing=packing)
    steps = "adaptive" if settings.dt is None else "fixed"
    # An MPRK scheme stops a reaction's reactants and products at different times.
    stops = description.laws and description.laws.demands
    plain = steps == "fixed" and not (packing.signed or stops)
    scheme = settings.scheme or (MPRK43I(1.0, 0.5) if plain else RosenbrockPatankar())
    try:
        return scheme, scheme.model_of(description, settings.linear_solver, steps)
    except NoJacobian as error:
        if settings.scheme is not None or packing.signed:
            raise
        warnings.warn(
            f"{error} This solve uses MPRK43I, which can be far off if fast flows "
            "nearly cancel, as in stiff chemistry. If none do, pass "
            "`scheme=jp.MPRK43I()` to silence this.",
            stacklevel=1,
        )
    scheme = MPRK43I(1.0, 0.5)
    return scheme, scheme.model_of(description, settings.linear_solver, steps)


def solve_member(system: System, settings: Settings, y0: State, args: Args) -> Solution:
    """Solve for one member, with every argument checked and traced."""
    y0, args = system.filled_in(y0, args)
    build = functools.partial(_problem, system, settings, y0, args)
    ivp, run = integrate_differentiably(build, settings.autodiff)
    packing, ys = ivp.model.packing, run.ys
    ts = jnp.asarray(settings.ts, packing.dtype)
    if ivp.rows is not None:
        ys = tuple(x[ivp.rows] for x in ys)
    if ivp.times is None and settings.padded:
        ys = tuple(jnp.where(ts < jnp.inf, x.T, jnp.nan).T for x in ys)
    if packing.dtype != settings.precision:
        run = _within_range(run, ivp.y0, settings.precision)
    error, doubtful = run.accuracy or (None, None)
    floats = ts, ys, run.facts, error, run.t_end, run.y_end
    ts, ys, facts, error, t_end, y_end = jax.tree.map(
        lambda x: x.astype(settings.precision), floats
    )
    return Solution(
        ts,
        packing.for_output.unpack(ys),
        run.code == 0,
        Status(run.code, facts, _circumstances(system, settings, ivp)),
        Stats(run.steps, run.rejected, error, doubtful),
        t_end,
        y_end,
        _ran_dry(ivp.model, run),
        run.below_zero,
    )


def _within_range(run: Run, y0: Vector, precision: np.dtype) -> Run:
    """Fail if rounding would make a result infinite, or all of the start zero."""
    info, start = jnp.finfo(precision), largest(tuple(map(jnp.abs, y0)))
    fits = everywhere(~(abs(x) > float(info.max)) for x in (*run.ys, run.y_end))
    fits &= (start == 0) | (start >= float(info.tiny))
    code = first_code((fits | (run.code != 0), run.code), (True, Code.OUT_OF_RANGE))
    return run._replace(code=code)


def _circumstances(system: System, settings: Settings, ivp: IVP) -> Circumstances:
    packing, adapts = ivp.model.packing, ivp.controller.adapts
    mechanism = mechanism_of(system) if isinstance(system, Reactions) else None
    traits = {
        "adaptive": adapts,
        "slow if stiff": adapts and not ivp.scheme.uses_jacobian,
        "dense": settings.linear_solver == "dense",
        "events": bool(ivp.events),
        "timed": ivp.model.rates.uses_time,
        "flows": isinstance(system, Flows),
        "reactions": mechanism is not None,
        "mass action": mechanism and mechanism.is_mass_action,
        "rate laws": mechanism and not mechanism.is_mass_action,
        "followed": bool(packing.followed),
        "float32": settings.precision == np.float32,
        "narrow": packing.dtype == np.float32,
    }
    names = packing.names or (mechanism and mechanism.species)
    held = frozenset(filter(traits.get, traits))
    return Circumstances(names, packing.grid, held, packing.followed)


def _require_float64(model: Model, events: Events | None) -> None:
    """Refuse to widen a solve that would then fail, or be another."""
    if (platform := jax.default_backend()) not in ("cpu", "gpu", "cuda", "rocm"):
        raise TypeError(f"a {platform.upper()} has none.")
    programs = (model.rates, *((events.when, *events.then) if events else ()))
    for program in filter(None, programs):
        if what := program.tied_to_precision:
            raise TypeError(f"the model uses {what}.")


def _problem(system: System, settings: Settings, y0: State, args: Args) -> IVP:
    uses = [f for event in settings.events for f in (event.when, event.then) if f]
    args = with_python_arithmetic(system, y0, args, uses)
    scheme, model = scheme_and_model(system, settings, y0, args)
    packing = model.packing
    every = (*settings.events, *system.own_events())
    given, events = jnp.asarray(settings.ts, packing.dtype), None
    if every:
        events, model = trace_events(every, model, args, given)
    ts_valid = jnp.isfinite(given[0]) & (given[1:] >= given[:-1]).all()
    if packing.dtype != settings.precision:
        _require_float64(model, events)
        given = rounded_up(given) if events else given
    ts = given
    if settings.padded:
        ts = jnp.where(ts < jnp.inf, ts, ts[(ts < jnp.inf).sum() - 1])
    between = settings.interpolate and len(ts) > 2
    # Error control finds the sliver between a jump and its time as that was rounded.
    margin = packing.dtype if settings.dt is None else settings.precision
    stops, outputs, doses_valid = schedule(
        ts,
        between,
        settings.jump_ts,
        settings.doses,
        packing,
        (settings.precision, margin),
    )
    max_steps = settings.max_steps
    if max_steps is None:
        adapts = settings.dt is None
        max_steps = _DEFAULT_MAX_STEPS + len(stops.end) if adapts else 2**31 - 1
    return IVP(
        scheme.traced_for(model),
        model,
        events,
        packing.pack(y0),
        stops,
        given if between else None,
        None if between or outputs is None else outputs + 1,
        _controller(scheme, model, settings, ts),
        jnp.int32(max_steps),
        first_code(
            (~ts_valid, Code.BAD_TS), (~doses_valid, Code.BAD_EVENT), (True, Code.OK)
        ),
        settings.precision,
        settings.refusal,
        jnp.asarray(False),
    )


def _ran_dry(model: Model, run: Run) -> Array | None:
    if model.demands is None or run.dry is None:
        return None
    flags = jnp.zeros(run.y_end.size, bool).at[model.demands.components].set(run.dry)
    return flags.reshape(run.y_end.shape)


def _controller(
    scheme: Scheme, model: Model, settings: Settings, ts: Array
) -> Controller:
    packing = model.packing
    if settings.dt is not None:
        dt = jnp.asarray(settings.dt, packing.dtype)
        return FixedSteps(dt, settings.precision, scheme.embedded_order is not None)
    assert scheme.embedded_order is not None
    rtol = packing.spread(settings.rtol, "rtol")
    atol = None if settings.atol is None else packing.spread(settings.atol, "atol")
    forced = settings.interpolate and model.rates.uses_time
    tolerances = Tolerances(
        rtol, atol, settings.precision, packing, model.choice, model.facts.regrowth
    )
    order, span = scheme.embedded_order, ts[-1] - ts[0]
    outputs = ts - ts[0] if settings.may_be_relative else None
    return AdaptiveSteps(tolerances, order, span, forced, outputs)
