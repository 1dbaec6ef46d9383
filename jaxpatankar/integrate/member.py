"""The traced part of a solve: from checked arguments to the solution of one member."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import Args, State
from ..linear.vectors import Vector, everywhere, largest
from ..model.model import Model
from ..native import around_kernel
from ..systems.base import System
from ..systems.flows import Flows
from ..systems.ode import ODE
from ..systems.reactions import Reactions, mechanism_of
from .adjoint.forward import ForwardMode
from .adjoint.reverse import ReverseMode
from .loop.loop import Result
from .loop.passes import is_in_doubt
from .loop.state import IVP
from .options import Settings
from .problem import Problem
from .results.codes import StatusCode, first_code
from .results.messages import Circumstances
from .results.status import Status
from .solution import Solution, Stats

_ADJOINTS = {"forward": ForwardMode(), "reverse": ReverseMode()}


def solve_member(system: System, settings: Settings, y0: State, args: Args) -> Solution:
    """Solve for one member, with every argument checked and traced."""
    problem = Problem(system, settings, y0, args)
    ivp, result = _ADJOINTS[settings.autodiff].loop(problem)
    packing, ys = ivp.model.packing, result.ys
    ts = jnp.asarray(settings.ts, packing.dtype)
    if ivp.rows is not None:
        ys = tuple(x[ivp.rows] for x in ys)
    if ivp.times is None and settings.padded:
        ys = tuple(jnp.where(ts < jnp.inf, x.T, jnp.nan).T for x in ys)
    if packing.dtype != settings.precision:
        result = _within_range(result, ivp.y0, settings.precision)
    error, doubtful = result.accuracy or (None, None)
    next_step = jax.tree.map(
        lambda x: jnp.where(result.code == 0, x, jnp.nan), result.next_step
    )
    still = error, *lax.stop_gradient((result.global_error, next_step))
    floats = ts, ys, result.details, still, result.t_end, result.y_end
    ts, ys, details, (error, global_error, next_step), t_end, y_end = jax.tree.map(
        lambda x: x.astype(settings.precision), floats
    )
    return Solution(
        ts,
        packing.for_output.unpack(ys),
        result.code == 0,
        Status(result.code, details, _circumstances(system, settings, ivp)),
        Stats(result.steps, result.rejected, error, doubtful, global_error),
        t_end,
        next_step,
        y_end,
        _ran_dry(ivp.model, result),
        result.below_zero,
        _is_sound(result, settings),
    )


def solve_whole(system: System, settings: Settings, y0: State, args: Args) -> Solution:
    """The same with no derivative, for which the cache may spare the description."""
    operands = system, settings, y0, args
    return around_kernel(solve_member, *operands, why_plain=settings.why_plain)


def _is_sound(result: Result, settings: Settings) -> Array | None:
    if result.accuracy is not None:
        return None
    sound = result.code == 0
    if result.below_zero is not None:
        sound &= ~result.below_zero.any()
    if settings.atol is None and result.global_error is not None:
        rtol = largest(tuple(map(jnp.max, jax.tree.leaves(settings.rtol))))
        sound &= ~is_in_doubt(result.global_error, rtol)
    return sound


def _within_range(result: Result, y0: Vector, precision: np.dtype) -> Result:
    """Fail if rounding would make a result infinite, or all of the start zero."""
    info, start = jnp.finfo(precision), largest(tuple(map(jnp.abs, y0)))
    fits = everywhere(~(abs(x) > float(info.max)) for x in (*result.ys, result.y_end))
    fits &= (start == 0) | (start >= float(info.tiny))
    code = first_code(
        (fits | (result.code != 0), result.code), (True, StatusCode.OUT_OF_RANGE)
    )
    return result._replace(code=code)


def _circumstances(system: System, settings: Settings, ivp: IVP) -> Circumstances:
    packing, adapts = ivp.model.packing, ivp.controller.adapts
    mechanism = mechanism_of(system) if isinstance(system, Reactions) else None
    traits = {
        "adaptive": adapts,
        "slow if stiff": adapts and not ivp.scheme.uses_jacobian,
        "continued": settings.first_step is not None,
        "dense": settings.linear_solver == "dense",
        "events": bool(ivp.events),
        "timed": ivp.model.rates.uses_time,
        "flows": isinstance(system, Flows),
        "stopped flows": mechanism is None and not ivp.model.facts.cannot_follow,
        "takes signed": isinstance(system, Flows | ODE),
        "cannot follow": ivp.model.facts.cannot_follow,
        "reactions": mechanism is not None,
        "mass action": mechanism and mechanism.is_mass_action,
        "rate laws": mechanism and not mechanism.is_mass_action,
        "followed": bool(packing.followed),
        "float32": settings.precision == np.float32,
        "narrow": packing.dtype == np.float32,
    }
    names = packing.names or (mechanism and mechanism.species)
    present = frozenset(filter(traits.get, traits))
    return Circumstances(names, packing.grid, present, packing.followed)


def _ran_dry(model: Model, result: Result) -> Array | None:
    if model.demands is None or result.dry is None:
        return None
    flags = (
        jnp.zeros(result.y_end.size, bool).at[model.demands.components].set(result.dry)
    )
    return flags.reshape(result.y_end.shape)
