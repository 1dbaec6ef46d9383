"""From the arguments of a solve to what the time loop takes."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from .._backend import default_platform
from .._types import Args, State
from .._warnings import warn
from ..linear.vectors import largest
from ..model.layout import NoJacobian
from ..model.model import Model
from ..native import aims_at_machine_code
from ..schemes.base import Scheme
from ..schemes.classic import MPRK43I
from ..schemes.rosenbrock import RosenbrockPatankar
from ..systems.arguments import with_python_arithmetic
from ..systems.base import System
from .control.base import Controller
from .control.fixed import FixedSteps
from .control.pi import AdaptiveSteps
from .control.tolerances import Strictness, Tolerances
from .events.event import Events, trace_events
from .loop.state import IVP
from .loop.stops import rounded_up, schedule
from .options import Settings
from .results.codes import StatusCode, first_code

# It costs no memory, and stops a small model that is stuck within about a second.
_DEFAULT_MAX_STEPS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments for one member, checked and traced."""

    system: System
    settings: Settings
    y0: State
    args: Args

    def ivp(self) -> IVP:
        """Describe and analyse the system, trace the events, and lay out the stops."""
        system, settings = self.system, self.settings
        y0, args = system.filled_in(self.y0, self.args)
        uses = [f for event in settings.events for f in (event.when, event.then) if f]
        args = with_python_arithmetic(system, y0, args, uses)
        scheme, model = scheme_and_model(system, settings, y0, args)
        packing, adapts = model.packing, settings.dt is None
        given, events = jnp.asarray(settings.ts, packing.dtype), None
        if every := (*settings.events, *system.own_events()):
            events, model = trace_events(every, model, args, given)
        ts_valid = jnp.isfinite(given[0]) & (given[1:] >= given[:-1]).all()
        if packing.dtype != settings.precision:
            _require_float64(model, events)
            given = rounded_up(given) if events else given
        ts = given
        if settings.padded:
            ts = jnp.where(ts < jnp.inf, ts, ts[(ts < jnp.inf).sum() - 1])
        between = settings.interpolate and len(ts) > 2
        # Error control finds the sliver between a jump and its rounded time.
        precisions = settings.precision, packing.dtype if adapts else settings.precision
        stops, outputs, doses_valid = schedule(
            ts, between, settings.jump_ts, settings.doses, packing, precisions
        )
        max_steps = settings.max_steps
        if max_steps is None:
            max_steps = _DEFAULT_MAX_STEPS + len(stops.end) if adapts else 2**31 - 1
        faults = (~ts_valid, StatusCode.BAD_TS), (~doses_valid, StatusCode.BAD_EVENT)
        return IVP(
            scheme=scheme.traced_for(model),
            model=model,
            events=events,
            y0=packing.pack(y0),
            stops=stops,
            times=given if between else None,
            rows=None if between or outputs is None else outputs + 1,
            controller=_controller(scheme, model, settings, ts),
            max_steps=jnp.int32(max_steps),
            code=first_code(*faults, (True, StatusCode.OK)),
            precision=settings.precision,
            why_plain=settings.why_plain,
            by_state=jnp.asarray(False),
        )


def scheme_and_model(
    system: System, settings: Settings, y0: State, args: Args
) -> tuple[Scheme, Model]:
    """The scheme, by default the most trustworthy that is affordable, and its model."""
    description = system.describe(y0, args)
    native = aims_at_machine_code(settings.why_plain)
    packing = dataclasses.replace(description.packing, native=native)
    description = dataclasses.replace(description, packing=packing)
    steps = "adaptive" if settings.dt is None else "fixed"
    # An MPRK scheme stops a reaction's reactants and products at different times, and
    # follows none below zero.
    stops = (laws := description.laws) and (laws.demands or laws.followed is not None)
    plain = steps == "fixed" and not (packing.signed or stops)
    scheme = settings.scheme or (MPRK43I(1.0, 0.5) if plain else RosenbrockPatankar())
    try:
        return scheme, scheme.model_of(description, settings.linear_solver, steps)
    except NoJacobian as error:
        if settings.scheme is not None or packing.signed:
            raise
        warn(
            f"{error} This solve uses MPRK43I, which can be far off if fast flows "
            "nearly cancel, as in stiff chemistry. If none do, pass "
            "`scheme=jp.MPRK43I()` to silence this."
        )
    scheme = MPRK43I(1.0, 0.5)
    return scheme, scheme.model_of(description, settings.linear_solver, steps)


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
    first = settings.first_step
    forced = settings.interpolate and model.rates.uses_time and first is None
    if first is not None:
        first = lax.stop_gradient(jnp.asarray(first, packing.dtype))
    repeats = atol is None and isinstance(scheme, RosenbrockPatankar)
    strictness = jnp.int32(Strictness.PLAIN) if repeats else None
    fixed = settings.precision, packing, model.choice, model.facts.regrowth
    tolerances = Tolerances(rtol, largest(rtol), atol, *fixed, strictness)
    order, span = scheme.embedded_order, ts[-1] - ts[0]
    outputs = ts - ts[0] if settings.may_be_relative else None
    return AdaptiveSteps(tolerances, order, span, forced, outputs, first)


def _require_float64(model: Model, events: Events | None) -> None:
    """Refuse to widen a solve that would then fail, or be another."""
    if (platform := default_platform()) not in ("cpu", "gpu", "cuda", "rocm"):
        raise TypeError(f"a {platform.upper()} has none.")
    programs = (model.rates, *((events.when, *events.then) if events else ()))
    for program in filter(None, programs):
        if what := program.tied_to_precision:
            raise TypeError(f"the model uses {what}.")
