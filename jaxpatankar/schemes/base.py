"""What every scheme gives the time loop, and how its step is differentiated."""

import abc
import functools
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear.network import Vector, at_least, smallest_denominator, with_value
from ..systems.base import Model, Plan


class Trial(NamedTuple):
    """One attempted step, on packed states."""

    y: Vector
    error: Vector | None
    """An estimate of the local error, if the scheme has one."""
    embedded: Vector | None
    stages: tuple[Vector, ...]
    weights: tuple[Vector, ...]
    negative: Array
    """Whether a rate was negative, which voids every guarantee."""


class Scheme(eqx.Module):
    """A one-step method.

    Attributes:
        order: The order that the scheme claims, or `None` if it claims none.
        linear_solves: The number of Patankar solves in a step.
        embedded_order: The order of the result that gives the error estimate, or
            `None` for a scheme that takes fixed steps only.
    """

    if TYPE_CHECKING:
        order: ClassVar[Any]
        linear_solves: ClassVar[Any]
        embedded_order: ClassVar[Any]
    else:
        order: eqx.AbstractVar[int | None]
        linear_solves: eqx.AbstractVar[int]
        embedded_order: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        """Take one step. Its own derivatives hold only where `y` is positive."""

    def plan(self, linear_solver: str = "auto") -> Plan:
        """How large a step is, for a system to choose its stage solver by."""
        return Plan(linear_solver, max(self.linear_solves, 1))

    def nearby(self, model: Model, t: Array, y: Vector, h: Array, end: Vector) -> Trial:
        """A step whose derivatives stand for those of the step from `y` to `end`."""
        return self.advance(model, t, y if model.signed else off_zero(y, end), h)


def largest(y: Vector) -> Array:
    """The largest entry of a packed state."""
    return functools.reduce(at_least, (x.max() if x.ndim else x for x in y))


def everywhere(flags: Any) -> Array:
    """Whether every entry of every flag is true."""
    reduced = (flag.all() if flag.ndim else flag for flag in flags)
    return functools.reduce(jnp.logical_and, reduced, jnp.asarray(True))


def is_valid(model: Model, y: Vector) -> Array:
    """Whether a state is finite and, unless the model is signed, non-negative."""
    if model.signed:
        return everywhere(jnp.isfinite(x) for x in y)
    return everywhere((x >= 0) & (x < jnp.inf) for x in y)


def negligible(y: Vector) -> Array:
    """An amount far below any that matters in `y`, yet safe to divide by."""
    dtype, scale = y[0].dtype, lax.stop_gradient(largest(y))
    fraction = 1e-60 if dtype == jnp.float64 else 1e-18
    amount = fraction * jnp.where(scale > 0, scale, 1)
    return at_least(amount, 1e3 * smallest_denominator(dtype))


def off_zero(y: Vector, end: Vector) -> Vector:
    """Raise empty species just enough for the derivatives of a step to exist.

    At zero a Patankar weight is 0/0, and autodiff gives 0 or NaN where the true
    derivative is finite. A species that fills during the step is raised to a small
    fraction of its value at the `end`, which balances rounding against bias.
    """
    fraction = float(jnp.finfo(y[0].dtype).eps) ** 0.5
    least = negligible(end)
    return tuple(
        with_value(x, at_least(x, at_least(fraction * new, least)))
        for x, new in zip(y, end)
    )


@eqx.filter_custom_jvp
def attempt(scheme: Scheme, model: Model, t: Array, y: Vector, h: Array) -> Trial:
    """`scheme.advance`, with derivatives that hold where species are zero."""
    return scheme.advance(model, t, y, h)


@attempt.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Trial, Trial]:
    trial = attempt(*primals)
    end = jax.tree.map(lax.stop_gradient, trial.y)

    def plan(self, linear_solver: str = "auto") -> Plan:
        """How large a step is, for a system to choose its stage solver by."""
        return Plan(linear_solver, max(self.linear_solves, 1))

    def nearby(scheme: Scheme, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        return scheme.nearby(model, t, y, h, end)

    return trial, eqx.filter_jvp(nearby, primals, tangents)[1]
