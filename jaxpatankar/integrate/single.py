"""Solving for one trajectory."""

import dataclasses
import warnings
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from .._compiled import call_compiled, traced_once
from .._types import (
    Args,
    Autodiff,
    Backend,
    Dose,
    LinearSolver,
    Number,
    State,
    Times,
    Tolerance,
)
from ..model.build import NoJacobian
from ..model.model import Model
from ..model.packing import float_type
from ..schemes.base import Scheme
from ..schemes.classic import MPRK43I
from ..schemes.rosenbrock import RosenbrockPatankar
from ..systems.base import System
from ..systems.inputs import checked_state, require_start
from .adjoint import explaining_forward_mode, integrate_reversibly
from .control import AdaptiveSteps, Controller, FixedSteps
from .events import Event, Events
from .ivp import IVP, first_code
from .loop import Run, integrate
from .round import take_round
from .settings import Settings, checked_settings
from .solution import Code, Solution, Stats, Status, raise_on_failure
from .stops import schedule

_DEFAULT_MAX_STEPS = 1_000_000


def solve(
    system: System,
    y0: State,
    ts: Times,
    args: Args = None,
    *,
    scheme: Scheme | None = None,
    dt: Number | None = None,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    max_steps: int | None = None,
    jump_ts: Times | None = None,
    doses: Iterable[Dose] | None = None,
    events: Event | Iterable[Event] | None = None,
    interpolate: bool = True,
    linear_solver: LinearSolver = "auto",
    autodiff: Autodiff = "reverse",
    backend: Backend = "auto",
    throw: bool = True,
) -> Solution:
    """Integrate a system. No value is negative and no mass is lost, at any step size.

    The first call compiles. Later calls with the same system and shapes do not.

    Args:
        system: The model: a `Flows`, `PDS`, `Reactions` or `SparsePDS`.
        y0: The non-negative state at `ts[0]`: an array, dict or named tuple. Its
            precision is that of the solve.
        ts: The increasing output times, of which the first is the start. They may be
            padded with infinities, whose outputs are NaN.
        args: Any pytree, passed on to the model. Its numbers arrive as JAX scalars.
        scheme: By default `RosenbrockPatankar()`, but `MPRK43I(1.0, 0.5)` for fixed
            steps where no component is `signed`.
        dt: If given, each interval is cut into the fewest equal steps no longer than
            this. Otherwise steps adapt to the tolerances.
        rtol: The relative tolerance, for all species or for each. The default is 1e-5
            in float64 and 1e-4 in float32.
        atol: The absolute tolerance, likewise. By default it follows the scale of the
            solution.
        max_steps: The most steps to try. By default, adaptive steps get a million plus
            one for each stop, and fixed steps have no limit.
        jump_ts: Times at which the rates jump. Comparisons of t are found without it.
        doses: `[(t, amounts), ...]`, where the amounts are shaped like `y0` or are a
            dict of some species, and `t` is a time or an array of times. The amounts
            may then have a row for each. An output at a dose's time includes the dose.
        events: A list of `Event`. Those that coincide fire in this order.
        interpolate: Whether adaptive steps pass over the output times. If not, a step
            ends on each, as fixed steps always do.
        linear_solver: `"auto"` is subtraction-free elimination. `"dense"` is
            `jnp.linalg.solve`, which is slower and loses the guarantees on very stiff
            steps.
        autodiff: `"reverse"` for `jax.grad`, `jax.jacrev` and `jax.hessian`;
            `"forward"` for `jax.jvp` and `jax.jacfwd`.
        backend: `"auto"` runs machine code on the CPU where it can, and `"jax"` is
            plain JAX everywhere. `explain` tells which a model gets.
        throw: Whether a failure raises an error, or is only reported in the result.

    Raises:
        ValueError: An argument is invalid.
        SolveError: The solve failed and `throw` is true. Under `jit` or `vmap` the
            same message comes in a `RuntimeError` of JAX's.
    """
    y0 = checked_state(system, y0, "y0")
    require_start(system, y0, "y0")
    settings = checked_settings(
        float_type(y0),
        ts,
        scheme,
        dt,
        rtol,
        atol,
        max_steps,
        jump_ts,
        doses,
        events,
        interpolate,
        linear_solver,
        autodiff,
        backend,
    )
    with explaining_forward_mode():
        solution = call_compiled(
            solve_member, (system, settings, y0), args, settings.refusal
        )
    return raise_on_failure(solution) if throw else solution


def scheme_and_model(
    system: System, settings: Settings, y0: State, args: Args
) -> tuple[Scheme, Model]:
    """The scheme, by default the most trustworthy that is affordable, and its model."""
    description = system.describe(y0, args)
    packing = dataclasses.replace(description.packing, native=not settings.refusal)
    description = description._replace(packing=packing)
    steps = "adaptive" if settings.dt is None else "fixed"
    plain = steps == "fixed" and not packing.signed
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
    y0 = system.complete(y0)
    scheme, model = scheme_and_model(system, settings, y0, args)
    packing = model.packing
    given = ts = jnp.asarray(settings.ts, packing.dtype)
    ts_valid = jnp.isfinite(ts[0]) & (ts[1:] >= ts[:-1]).all()
    if settings.padded:
        ts = jnp.where(ts < jnp.inf, ts, ts[(ts < jnp.inf).sum() - 1])
    between = settings.interpolate and len(ts) > 2
    stops, outputs, doses_valid = schedule(
        ts[:: len(ts) - 1] if between else ts, settings.jump_ts, settings.doses, packing
    )
    max_steps = settings.max_steps
    if max_steps is None:
        adapts = settings.dt is None
        max_steps = _DEFAULT_MAX_STEPS + len(stops.end) if adapts else 2**31 - 1
    ivp = IVP(
        scheme,
        model,
        Events.trace(settings.events, packing, args) if settings.events else None,
        packing.pack(y0),
        stops,
        given if between else None,
        _controller(scheme, model, settings, ts),
        jnp.int32(max_steps),
        first_code(
            (~ts_valid, Code.BAD_TS), (~doses_valid, Code.BAD_EVENT), (True, Code.OK)
        ),
        settings.refusal,
    )
    method = integrate if settings.autodiff == "forward" else integrate_reversibly
    run = method(ivp, traced_once(take_round))
    ys = run.ys
    if not between and outputs is not None:
        ys = tuple(x[outputs + 1] for x in ys)
    if not between and settings.padded:
        ys = tuple(jnp.where(given < jnp.inf, x.T, jnp.nan).T for x in ys)
    return Solution(
        given,
        packing.for_output.unpack(ys),
        run.ok,
        Status(run.code),
        Stats(run.steps, run.rejected),
        run.t_end,
        run.y_end,
        _ran_dry(model, run),
    )


def _ran_dry(model: Model, run: Run) -> Array | None:
    if model.demands is None or run.dry is None:
        return None
    flags = jnp.zeros(run.y_end.size, bool).at[model.demands.facts].set(run.dry)
    return flags.reshape(run.y_end.shape)


def _controller(
    scheme: Scheme, model: Model, settings: Settings, ts: Array
) -> Controller:
    packing = model.packing
    if settings.dt is not None:
        return FixedSteps(jnp.asarray(settings.dt, packing.dtype))
    assert scheme.embedded_order is not None
    rtol = packing.spread(settings.rtol, "rtol")
    atol = None if settings.atol is None else packing.spread(settings.atol, "atol")
    span = ts[-1] - ts[0] if settings.interpolate and model.rates.uses_time else None
    cells = len(model.choice.cells or ())
    return AdaptiveSteps(rtol, atol, scheme.embedded_order, cells, span)
