"""What every scheme gives the time loop, and how its step is differentiated."""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jit.directions import jvp_in_turn
from .._types import LinearSolver, Steps
from ..linear.safe import at_least, at_most, with_value
from ..linear.vectors import Vector, least_amount, negligible
from ..model.build import build_model
from ..model.description import Description
from ..model.model import Model
from .following import is_overdrawn
from .interpolant import Interpolant, Needs, hermite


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
    interpolant: Interpolant | None = None
    overdraft: Vector | None = None
    """How far a prediction fell below zero, in a model that may hide demands."""
    negative_denominator: Array | None = None
    """Whether a Patankar-weight denominator was negative, if one can be."""
    unsolved: Array | None = None
    """Whether Newton's method failed on a stage, if the scheme is implicit."""
    outran_growth: Array | None = None
    """Whether it was so long that it damped a growing mode, if the scheme can tell."""
    overdrawn: Array | None = None
    """Whether a species should go below zero, where the scheme cannot take it."""

    def is_valid(self, model: Model) -> Array:
        """Whether nothing went wrong in the step, and its result is a state."""
        valid = ~self.negative & model.admits(self.y)
        for fault in (self.negative_denominator, self.unsolved, self.overdrawn):
            valid = valid if fault is None else valid & ~fault
        return valid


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
    takes_signed: ClassVar[bool] = False

    @property
    def total_solves(self) -> int:
        """The linear solves of any kind in a step, which set the length of its code."""
        return max(self.linear_solves, 1)

    def model_of(
        self,
        description: Description,
        linear_solver: LinearSolver = "auto",
        steps: Steps | None = None,
    ) -> Model:
        """A system, laid out for this scheme. `steps` is as in `build_model`."""
        if description.packing.signed and not self.takes_signed:
            stops = description.packing.followed == description.packing.signed
            raise ValueError(
                f"`scheme` is {type(self).__name__}, which divides by every component "
                "and so cannot take `signed` ones. Leave `scheme` out, for "
                "`RosenbrockPatankar()`."
                + " Or give the system `when_empty='stop'`."
                * stops
            )
        return build_model(
            description, self.total_solves, linear_solver, self.uses_jacobian, steps
        )

    def traced_for(self, model: Model) -> Self:
        """The same scheme, with every function of the user's as a `Closure`."""
        return self

    @abc.abstractmethod
    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        """Take one step. Its own derivatives hold only where `y` is positive."""

    def attempt(
        self,
        model: Model,
        t: Array,
        y: Vector,
        h: Array,
        needs: Needs | None = None,
        end: Vector | None = None,
    ) -> Trial:
        """`advance`, with what else the time loop may need.

        Args:
            model: As in `advance`, like `t`, `y` and `h`.
            needs: If given, the trial has an interpolant.
            end: If given, the result of the step. The derivatives of the trial then
                stand for those of that step, also where species are empty.
        """
        if end is not None:
            y, (t, h) = off_zero(model, y, end), off_ends(model, t, h)
        trial = self.advance(model, t, y, h)
        if end is None and model.facts.cannot_follow:
            trial = trial._replace(overdrawn=is_overdrawn(model, t, y, h))
        if needs is None:
            return trial
        found = needs.met_by(lambda: hermite(model, t, y, h, trial.y, needs), y)
        return trial._replace(interpolant=found)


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


def off_zero(model: Model, y: Vector, end: Vector) -> Vector:
    """Raise empty species just enough for the derivatives of a step to exist.

    At zero a Patankar weight is 0/0, and autodiff gives 0 or NaN where the true
    derivative is finite. A species that fills during the step is raised to a small
    fraction of its value at the `end`, which balances rounding against bias.
    """
    fraction = float(jnp.finfo(y[0].dtype).eps) ** 0.5
    floors = (negligible(end),) * len(y)
    if model.facts.regrowth is not None:  # However little is left of these, it counts.
        own = tuple(jnp.where(x > 0, least_amount(x.dtype), floors[0]) for x in y)
        floors = model.packing.where(model.facts.regrowth.flags, own, floors)
    raised = tuple(
        with_value(x, at_least(x, at_least(fraction * new, least)))
        for x, new, least in zip(y, end, floors)
    )
    return model.at(y, end).by_sign(raised, y)


def off_ends(model: Model, t: Array, h: Array) -> tuple[Array, Array]:
    """Likewise shorten a step at both ends, where a power of t may have no slope."""
    if not model.rates.uses_time:
        return t, h
    eps, (time, length) = float(jnp.finfo(t.dtype).eps), lax.stop_gradient((t, h))
    margin = at_most(2 * eps * (abs(time) + length), eps**0.5 * length)
    return t + margin, h - 2 * margin


_Inputs = tuple[Scheme, Model, Array, Vector, Array, Needs | None]


def try_step(
    scheme: Scheme,
    model: Model,
    t: Array,
    y: Vector,
    h: Array,
    needs: Needs | None = None,
    *,
    in_turn: bool = False,
) -> Trial:
    """`scheme.attempt`, with derivatives that hold where species are zero.

    With `in_turn`, it has no reverse mode, and `jvp_in_turn` takes its tangents.
    """
    return _attempt((scheme, model, t, y, h, needs), in_turn=in_turn)


@eqx.filter_custom_jvp
def _attempt(inputs: _Inputs, *, in_turn: bool) -> Trial:
    return inputs[0].attempt(*inputs[1:])


@_attempt.def_jvp
def _(
    primals: tuple[_Inputs], tangents: tuple[_Inputs], *, in_turn: bool
) -> tuple[Trial, Trial]:
    trial = _attempt(*primals, in_turn=in_turn)
    end = jax.tree.map(lax.stop_gradient, trial.y)
    if in_turn:
        still = (None,) * len(end)
        return trial, jvp_in_turn(_raised, (*primals, end), (*tangents, still))
    return trial, eqx.filter_jvp(lambda x: _raised(x, end), primals, tangents)[1]


def _raised(inputs: _Inputs, end: Vector) -> Trial:
    scheme, model, t, y, h, needs = inputs
    needs = needs and needs._replace(error=False)
    return scheme.attempt(model, t, y, h, needs, end)
