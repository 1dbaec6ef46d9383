"""What the two modes of differentiation have in common."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...linear.vectors import Vector
from ...native import around_kernel, in_kernel
from ..loop.loop import Result, integrate
from ..loop.state import IVP
from ..problem import Problem
from .setup import Setup

Tree = TypeVar("Tree")
Inputs = TypeVar("Inputs")


class Adjoint(abc.ABC):
    """Runs the time loop within a rule for its derivative."""

    @abc.abstractmethod
    def loop(self, problem: Problem) -> tuple[IVP, Result]:
        """The `Setup.outline` of a problem, and the loop's result."""


def values(setup: Setup, inputs: Sequence[Array]) -> Result:
    """Run the setup and the loop as one kernel, which has no derivative."""
    why_plain, optional = setup.shapes.why_plain, _optional(setup.shapes)
    return around_kernel(_values, setup, inputs, why_plain=why_plain, optional=optional)


def _values(setup: Setup, inputs: Sequence[Array]) -> Result:
    ivp = setup(inputs)
    return in_kernel(integrate, ivp, why_plain=ivp.why_plain, optional=_optional(ivp))


def _optional(ivp: IVP) -> Callable[[Result], Array | None] | None:
    """The estimate of the global error, unless the loop needs it for its passes."""
    steers = ivp.controller.adapts and ivp.adaptive.tolerances.strictness is not None
    return None if steers else lambda result: result.global_error


def nan_unless(known: Array, slopes: Tree) -> Tree:
    """Derivatives that are NaN where they are not `known`."""
    factor = jnp.where(known, 1, jnp.nan)
    return jax.tree.map(lambda x: x * factor.astype(x.dtype), slopes)


def are_known(result: Result) -> Vector:
    """False for the outputs past a failure, whose derivatives are NaN like them."""
    return tuple((result.code == 0) | ~jnp.isnan(x) for x in result.ys)


def moves_outputs(wanted: IVP) -> bool:
    """Whether a derivative may move the outputs within their steps.

    The second derivative of a cubic is poor. So for that of the solve, steps then end
    on the outputs.
    """
    flags = wanted.has_triggers, wanted.times, wanted.stops.start, wanted.stops.end
    return wanted.times is not None and any(flags)


@eqx.filter_custom_jvp
def either(
    inputs: Inputs, *, plain: Callable[[Inputs], Tree], smooth: Callable[[Inputs], Tree]
) -> Tree:
    """The result of `plain`, or of `smooth` if it is differentiated."""
    return plain(inputs)


@either.def_jvp
def _(
    primals: tuple[Inputs],
    tangents: tuple[Inputs],
    *,
    plain: Callable[[Inputs], Tree],
    smooth: Callable[[Inputs], Tree],
) -> tuple[Tree, Tree]:
    return eqx.filter_jvp(smooth, primals, tangents)
