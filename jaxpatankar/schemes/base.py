"""What every scheme gives the time loop, and how its step is differentiated."""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import LinearSolver
from ..linear.guards import at_least, with_value
from ..linear.vectors import Vector, negligible
from ..model.build import build_model
from ..model.description import Description
from ..model.model import Model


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
        order: ClassVar[int | None]
        linear_solves: ClassVar[int]
        embedded_order: ClassVar[int | None]
    else:
        order: eqx.AbstractVar[int | None]
        linear_solves: eqx.AbstractVar[int]
        embedded_order: eqx.AbstractVar[int | None]

    uses_jacobian: ClassVar[bool] = False

    @property
    def total_solves(self) -> int:
        """The linear solves of any kind in a step, which set the length of its code."""
        return max(self.linear_solves, 1)

    def model_of(
        self, description: Description, linear_solver: LinearSolver = "auto"
    ) -> Model:
        """A system, laid out for this scheme."""
        return build_model(
            description, self.total_solves, linear_solver, self.uses_jacobian
        )

    @abc.abstractmethod
    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        """Take one step. Its own derivatives hold only where `y` is positive."""

    def advance_off_zero(
        self, model: Model, t: Array, y: Vector, h: Array, end: Vector
    ) -> Trial:
        """A step whose derivatives stand for those of the step from `y` to `end`."""
        return self.advance(model, t, y if model.signed else off_zero(y, end), h)


class EmbeddedStage:
    """For a scheme whose stage `embedded`, if any, is a result of one order less."""

    if TYPE_CHECKING:
        embedded: int | None
        order: ClassVar[int | None]

    @property
    def embedded_order(self) -> int | None:
        """The order of the embedded result."""
        return None if self.embedded is None or self.order is None else self.order - 1


def require_embedded(embedded: int | None, order: int | None, stages: int) -> None:
    """Refuse an embedded result that is no stage, or whose order is not known."""
    if embedded is None:
        return
    if embedded not in range(1, stages) or order is None or order < 2:
        raise ValueError(
            f"`embedded` must be a stage from 1 to {stages - 1}, and needs an `order` "
            f"of 2 or more, but got embedded={embedded} and order={order}. Leave it "
            "out for fixed steps."
        )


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


_Inputs = tuple[Scheme, Model, Array, Vector, Array]


@eqx.filter_custom_jvp
def try_step(scheme: Scheme, model: Model, t: Array, y: Vector, h: Array) -> Trial:
    """`scheme.advance`, with derivatives that hold where species are zero."""
    return scheme.advance(model, t, y, h)


@try_step.def_jvp
def _(primals: _Inputs, tangents: _Inputs) -> tuple[Trial, Trial]:
    trial = try_step(*primals)
    end = jax.tree.map(lax.stop_gradient, trial.y)

    def raised(scheme: Scheme, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        return scheme.advance_off_zero(model, t, y, h, end)

    return trial, eqx.filter_jvp(raised, primals, tangents)[1]
