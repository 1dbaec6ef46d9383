"""A single step, on the user's own state."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._jit.compiled import call_compiled
from .._types import Args, Backend, LinearSolver, Number, State
from ..linear.vectors import Vector
from ..model.choice import reason_for_plain_jax
from ..native import in_kernel
from ..systems.arguments import with_python_arithmetic
from ..systems.base import System
from ..systems.inputs import as_args, as_numbers, checked_state, on_host, require_start
from .base import Scheme, try_step


class Step(eqx.Module):
    """The result of `step`.

    Attributes:
        y: The new state.
        embedded: The result of lower order, or `None` if the scheme has none.
        stages: The Runge–Kutta stages along a leading axis, from the old state on.
            Solves that only feed a denominator are left out.
        weights: The weights (Patankar's, or GeCo's φ) along a leading axis: those of
            each stage after the first, then those of the update.
        ok: False if a rate or a denominator was negative, an implicit stage was not
            solved, or the new state is not finite.
    """

    y: State
    embedded: State | None
    stages: State
    weights: State | None
    ok: Array


def require_scheme(scheme: object) -> None:
    """Refuse anything that is not a scheme."""
    if not isinstance(scheme, Scheme):
        example = "MPRK43I()"
        if isinstance(scheme, type) and issubclass(scheme, Scheme):
            example = f"{scheme.__name__}()"
        raise TypeError(
            f"`scheme` must be an instance of a scheme, but got {scheme!r}. Write "
            f"`jp.{example}`, for example."
        )


def step(
    scheme: Scheme,
    system: System,
    t: Number,
    y: State,
    h: Number,
    args: Args = None,
    *,
    linear_solver: LinearSolver = "auto",
    backend: Backend = "auto",
) -> Step:
    """Take one step. This works under every JAX transformation.

    Args:
        scheme: The scheme, such as `MPRK43I()`.
        system: The model.
        t: The time at the start of the step.
        y: The state at that time.
        h: The step size, which must not be negative.
        args: Passed on to the model's functions.
        linear_solver: As in `solve`.
        backend: As in `solve`.
    """
    require_scheme(scheme)
    args = as_args(args)
    y = checked_state(system, y, "y", args)
    require_start(system, y, "y")
    t, h = as_numbers(t, "t"), as_numbers(h, "h")
    if t.ndim or h.ndim:
        raise ValueError(
            "`t` and `h` must be single numbers. For many, use `jax.vmap`."
        )
    if (size := on_host(h)) is not None and not size >= 0:
        raise ValueError(
            f"`h` must not be negative, but got {size}: positivity holds forwards in "
            "time only."
        )
    why_plain = reason_for_plain_jax(linear_solver, backend)
    return call_compiled(
        _step, (scheme, system, linear_solver, why_plain, t, y, h), args, why_plain
    )


def _step(
    scheme: Scheme,
    system: System,
    linear_solver: LinearSolver,
    why_plain: str | None,
    t: Array,
    y: State,
    h: Array,
    args: Args,
) -> Step:
    y = system.complete(y, args)
    args = with_python_arithmetic(system, y, args)
    model = scheme.model_of(system.describe(y, args), linear_solver)
    scheme, packing = scheme.traced_for(model), model.packing
    t, h = t.astype(packing.dtype), h.astype(packing.dtype)
    trial = in_kernel(
        try_step, scheme, model, t, packing.pack(y), h, why_plain=why_plain
    )

    def along_axis(vectors: tuple[Vector, ...]) -> State | None:
        if not vectors:
            return None
        return packing.unpack(jax.tree.map(lambda *xs: jnp.stack(xs), *vectors))

    return Step(
        packing.unpack(trial.y),
        None if trial.embedded is None else packing.unpack(trial.embedded),
        along_axis(trial.stages),
        along_axis(trial.weights),
        trial.is_valid(model),
    )
