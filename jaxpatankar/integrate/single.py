"""Solving for one trajectory."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from .._compiled import staged
from ..schemes.base import Scheme, is_valid
from ..systems.base import Model, System
from ..systems.inputs import checked_state, require_amounts
from ..systems.packing import float_type
from .adjoint import explaining_forward_mode, run_reversibly
from .control import AdaptiveSteps, Controller, FixedSteps
from .loop import Course, first_code, run
from .settings import Method, Settings, checked_method, checked_settings, default_scheme
from .solution import Code, Solution, Stats, Status, raise_on_failure
from .stops import schedule

_DEFAULT_MAX_STEPS = 1_000_000


def solve(
    system: System,
    y0: Any,
    ts: Any,
    args: Any = None,
    *,
    scheme: Scheme | None = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    jump_ts: Any = None,
    doses: Any = None,
    linear_solver: Literal["auto", "dense"] = "auto",
    autodiff: Literal["reverse", "forward"] = "reverse",
    throw: bool = True,
) -> Solution:
    """Integrate a system. No value is negative and no mass is lost, at any step size.

    The first call compiles. Later calls with the same system and shapes do not.

    Args:
        system: The model: a `Flows`, `PDS`, `Reactions` or `SparsePDS`.
        y0: The non-negative state at `ts[0]`: an array, dict or named tuple. Its
            precision is that of the solve.
        ts: The increasing output times, of which the first is the start. A step ends
            on each of them.
        args: Any pytree, passed on to the model. Its numbers arrive as JAX scalars.
        scheme: By default `RosenbrockPatankar()` for adaptive steps, and
            `MPRK43I(1.0, 0.5)` for fixed steps, grids and `SparsePDS`.
        dt: If given, each interval is cut into the fewest equal steps no longer than
            this. Otherwise steps adapt to the tolerances.
        rtol: The relative tolerance, for all species or for each. The default is 1e-5
            in float64 and 1e-4 in float32.
        atol: The absolute tolerance, likewise. By default it follows the scale of the
            solution.
        max_steps: The most steps to try. By default, adaptive steps get a million plus
            one for each stop, and fixed steps have no limit.
        jump_ts: Times at which the rates jump.
        doses: `[(t, amounts), ...]`, where the amounts are shaped like `y0` or are a
            dict of some species, and `t` is a time or an array of times. An output at
            a dose's time includes the dose.
        linear_solver: `"auto"` is subtraction-free elimination. `"dense"` is
            `jnp.linalg.solve`, which is slower and loses the guarantees on very stiff
            steps.
        autodiff: `"reverse"` for `jax.grad`, `jax.jacrev` and `jax.hessian`;
            `"forward"` for `jax.jvp` and `jax.jacfwd`.
        throw: Whether a failure raises an error, or is only reported in the result.

    Raises:
        ValueError: An argument is invalid.
        SolveError: The solve failed and `throw` is true. Under `jit` or `vmap` the
            same message comes in a `RuntimeError` of JAX's.
    """
    y0 = checked_state(system, y0, "y0")
    require_amounts(y0, "y0", system.signed)
    method = checked_method(scheme, dt, linear_solver, autodiff)
    settings = Settings(ts, dt, rtol, atol, max_steps, jump_ts, doses)
    settings = checked_settings(settings, float_type(y0))
    with explaining_forward_mode():
        solution = staged(solve_member, (system, method), (settings, y0, args))()
    return raise_on_failure(solution) if throw else solution


def solve_member(
    system: System, method: Method, settings: Settings, y0: Any, args: Any
) -> Solution:
    """Solve for one member, with every argument checked and traced."""
    y0 = system.complete(y0)
    model = system.bind(y0, args, method.plan)
    packing = model.packing
    start, ts = packing.pack(y0), settings.ts.astype(packing.dtype)
    stops, outputs, events_valid = schedule(
        ts, settings.jump_ts, settings.doses, packing
    )
    adapts = settings.dt is None
    scheme = method.scheme or default_scheme(adapts, model.extended)
    controller = _controller(scheme, model, settings)
    max_steps = settings.max_steps
    if max_steps is None:
        max_steps = _DEFAULT_MAX_STEPS + len(stops.end) if adapts else 2**31 - 1

    settings_valid, settings_code = controller.check(stops)
    code = first_code(
        (~is_valid(model, start), Code.BAD_Y0),
        (~(jnp.isfinite(ts).all() & (ts[1:] >= ts[:-1]).all()), Code.BAD_TS),
        (~events_valid, Code.BAD_EVENT),
        (~settings_valid, settings_code),
        (True, Code.OK),
    )
    course = Course(scheme, model, start, stops, controller, jnp.int32(max_steps), code)
    outcome = (run if method.autodiff == "forward" else run_reversibly)(course)

    def at_outputs(first: Array, rows: Array) -> Array:
        return (
            jnp.concatenate([first[None], rows]) if outputs is None else rows[outputs]
        )

    reached = at_outputs(code == 0, outcome.reached)
    ys = jax.tree.map(
        lambda first, rows: jnp.where(
            jnp.expand_dims(reached, range(1, rows.ndim)),
            at_outputs(first, rows),
            jnp.nan,
        ),
        start,
        outcome.ys,
    )
    stats = Stats(outcome.steps, outcome.rejected)
    ok = outcome.code == 0
    return Solution(ts, packing.unpack(ys), ok, Status(outcome.code), stats)


def _controller(scheme: Scheme, model: Model, settings: Settings) -> Controller:
    packing = model.packing
    if settings.dt is not None:
        return FixedSteps(settings.dt.astype(packing.dtype))
    assert scheme.embedded_order is not None
    rtol = packing.spread(settings.rtol, "rtol")
    atol = None if settings.atol is None else packing.spread(settings.atol, "atol")
    return AdaptiveSteps(rtol, atol, scheme.embedded_order)
