"""A single step, on the user's own state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._compiled import staged
from .._kernel import in_kernel
from ..linear.network import Vector
from ..systems.base import Plan, System
from ..systems.inputs import checked_state, on_host, require_amounts
from ..systems.packing import as_numbers
from .base import Scheme, attempt, is_valid


class Step(eqx.Module):
    """The result of `step`.

    Attributes:
        y: The new state.
        embedded: The result of lower order, or `None` if the scheme has none.
        stages: The Runge–Kutta stages along a leading axis, from the old state on.
            Solves that only feed a denominator are left out.
        weights: The weights (Patankar's, or GeCo's φ) along a leading axis: those of
            each stage after the first, then those of the update.
        ok: False if a rate was negative, or the new state is not finite.
    """

    y: Any
    embedded: Any
    stages: Any
    weights: Any
    ok: Array


def require_scheme(scheme: Any) -> None:
    """Refuse anything that is not a scheme."""
    if not isinstance(scheme, Scheme):
        is_class = isinstance(scheme, type) and issubclass(scheme, Scheme)
        example = f"{scheme.__name__}()" if is_class else "MPRK43I()"
        raise TypeError(
            f"`scheme` must be an instance of a scheme, but got {scheme!r}. Write "
            f"`jp.{example}`, for example."
        )


def step(
    scheme: Scheme,
    system: System,
    t: Any,
    y: Any,
    h: Any,
    args: Any = None,
    *,
    linear_solver: str = "auto",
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
    """
    require_scheme(scheme)
    y = checked_state(system, y, "y")
    require_amounts(y, "y", system.signed)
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
    plan = scheme.plan(linear_solver)
    return staged(_step, (scheme, system, plan), (t, y, h, args))()


def _step(
    scheme: Scheme, system: System, plan: Plan, t: Array, y: Any, h: Array, args: Any
) -> Step:
    y = system.complete(y)
    model = system.bind(y, args, plan)
    packing = model.packing
    t, h = t.astype(packing.dtype), h.astype(packing.dtype)
    trial = in_kernel(attempt, scheme, model, t, packing.pack(y), h)

    def along_axis(vectors: tuple[Vector, ...]) -> Any:
        if not vectors:
            return None
        return packing.unpack(jax.tree.map(lambda *xs: jnp.stack(xs), *vectors))

    return Step(
        packing.unpack(trial.y),
        None if trial.embedded is None else packing.unpack(trial.embedded),
        along_axis(trial.stages),
        along_axis(trial.weights),
        ~trial.negative & is_valid(model, trial.y),
    )
