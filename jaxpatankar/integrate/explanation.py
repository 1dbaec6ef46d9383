"""Telling a user how a solve would run, and why."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
from jax import Array

from .._backend import ClosedJaxpr, default_platform
from .._jit.float64 import NeedsFloat32, widened
from .._pytrees import is_concrete, is_inexact_value, split
from .._types import Args, State, Times
from ..model.packing import float_type
from ..native import host, why_not_native
from ..systems.base import System
from ..systems.inputs import as_args, checked_state
from ..systems.ode import ODE
from .member import solve_member
from .options import Options, checked_settings, options_among
from .problem import scheme_and_model
from .results.findings import findings
from .solve import solve


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """How a solve runs. It prints as a table, which also has the linear solvers.

    For an `ODE`, it has the flows and the conserved sums that were found too.

    Attributes:
        path: `"native"` for our own machine code, or `"jax"` for plain JAX.
        reason: The CPU that the code is for, or what ruled machine code out.
    """

    path: Literal["native", "jax"]
    reason: str
    _choices: dict[str, str]

    def __repr__(self) -> str:
        rows = {"path": f"{self.path} ({self.reason})", **self._choices}
        lines = (f"{name:<17}{text}" for name, text in rows.items())
        return "\n".join(line.replace("\n", "\n" + " " * 17) for line in lines)


def explain(
    system: System,
    y0: State,
    ts: Times,
    args: Args = None,
    *,
    gradient: bool = False,
    **options: object,
) -> Explanation:
    """Say which path `solve` takes with these arguments, without solving.

    A batch takes the path of one of its members.

    Args:
        system: As in `solve`, like every argument that is not listed here.
        y0: One initial state.
        ts: The output times.
        args: The parameters of one member.
        gradient: Whether to look at the derivative by `y0` and `args` too, which may
            need primitives that the values do not.
        **options: Those of `solve`, apart from `throw`.
    """
    args = as_args(args)
    y0 = checked_state(system, y0, "y0", args)
    if unknown := sorted(options.keys() - Options.__annotations__.keys()):
        raise TypeError(
            f"`explain` has no option `{unknown[0]}`. It takes those of `solve`, apart "
            "from `throw`."
        )
    every = options_among({**(solve.__kwdefaults__ or {}), **options})
    settings = checked_settings(float_type(y0), ts, every)
    arrays, skeleton = split((y0, args), is_inexact_value)
    choices: dict[str, str] = {}

    def total(arrays: list[Array]) -> Array | int:
        y0, args = skeleton.fill(arrays)
        scheme, model = scheme_and_model(system, settings, *system.filled_in(y0, args))
        choices.update(scheme=type(scheme).__name__, **model.choice.in_words())
        if model.switches:
            choices["switches"] = f"{len(model.switches)} located"
        if model.demands:
            choices["demands"] = f"{len(model.demands.components)} species may run dry"
        if isinstance(system, ODE):
            choices.update(findings(system.describe(y0, args)))
        ys = solve_member(system, settings, y0, args).ys
        return sum(x.sum() for x in jax.tree.leaves(ys))

    def slope(arrays: list[Array]) -> object:
        if settings.autodiff == "reverse":
            return eqx.filter_value_and_grad(total)(arrays)
        return eqx.filter_jvp(
            total, (arrays,), (eqx.filter(arrays, eqx.is_inexact_array),)
        )

    traced = _traced(slope if gradient else total, arrays, settings.widens)
    placed = filter(is_concrete, arrays)
    platforms = {d.platform for x in placed if x.committed for d in x.devices()}
    platform = min(platforms or {default_platform()})
    if platform != "cpu":
        return Explanation("jax", f"the solve runs on a {platform.upper()}", choices)
    if reason := why_not_native(traced.jaxpr):
        return Explanation("jax", reason, choices)
    cpu = host()
    reason = f"machine code for {cpu.name}, with {cpu.vector_bits}-bit vectors"
    return Explanation("native", reason, choices)


def _traced(
    run: Callable[[list[Array]], object], arrays: list[Array], widens: bool
) -> ClosedJaxpr:
    """In the precision that the solve would work in."""
    if not widens:
        return jax.make_jaxpr(run)(arrays)
    try:
        with jax.enable_x64(True):
            wide = functools.partial(widened, run, lambda *arrays: arrays)
            return jax.make_jaxpr(wide)(arrays)
    except NeedsFloat32 as error:
        failure = error
    traced = jax.make_jaxpr(run)(arrays)
    failure.warn()
    return traced
