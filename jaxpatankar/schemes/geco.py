"""Geometric conservative (GeCo) schemes: Runge–Kutta with shortened increments."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linear.network import Rates
from ..linear.vectors import Vector
from ..model.model import Model
from . import damping
from .base import Trial, require_embedded
from .closures import Closure
from .denominators import Coefficient, in_precision
from .explicit import (
    ExplicitScheme,
    as_array,
    like_array,
    main_rows,
    one_number,
)
from .patankar import nonzero
from .tableau import Matrix, Row, Weights, coefficient, explicit_tableau

Factor = Coefficient | Callable[[Sequence[Array], Array, Array], Coefficient]


class Pending(NamedTuple):
    """A stage that waits for its φ."""

    model: Model
    h: Array
    stages: Sequence[Vector]
    """The stages before it, from y on."""
    first_rates: Rates
    increment: Vector
    """h Σ a_ij F(stage j)."""


class GeCoScheme(ExplicitScheme):
    """Each stage is y + φ h Σ a_ij F(stage j), with one number φ for all species."""

    A: eqx.AbstractVar[tuple[Row, ...]]
    b: eqx.AbstractVar[Row]

    @abc.abstractmethod
    def factor(self, stage: Pending) -> Array:
        """The φ of a stage or of the update."""

    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        rows = (*self.A[1:], self.b)
        stages, increments, factors = [y], {}, {}
        rates = {0: model.rates(t, y)}
        for i, row in enumerate(rows, start=1):
            weights = nonzero({j: in_precision(a, h) for j, a in enumerate(row)})
            for j in weights.keys() - rates.keys():
                time = t + in_precision(sum(self.A[j]), h) * h
                rates[j] = model.rates(time, stages[j])
            # Stages that cancel must do so rate by rate, or rounding makes mass.
            moved = {
                key: h * sum((a * rates[j][key] for j, a in weights.items()), 0 * rate)
                for key, rate in rates[0].items()
            }
            increments[i] = model.network.change(moved, y)
            factors[i] = self.factor(Pending(model, h, stages, rates[0], increments[i]))
            stages.append(tuple(x + factors[i] * d for x, d in zip(y, increments[i])))

        error = embedded = None
        if self.embedded is not None:
            # Against the undamped increment, a step that φ stalls counts as an error.
            pairs = zip(increments[len(rows)], increments[self.embedded])
            error = tuple(factors[len(rows)] * a - b for a, b in pairs)
            embedded = stages[self.embedded]
        main = main_rows(rows)
        return Trial(
            stages[-1],
            error,
            embedded,
            tuple(stages[i] for i in main[:-1]),
            tuple(tuple(jnp.full_like(x, factors[i]) for x in y) for i in main[1:]),
            model.any_negative(*(rates[i] for i in main[:-1])),
        )


class GeCo(GeCoScheme):
    """A GeCo scheme from any explicit Butcher tableau and factors φ of your own.

    It keeps every linear invariant. It stays positive if the factors see to that.

    Args:
        A: The s by s tableau, strictly lower triangular.
        b: The s weights of the update.
        phi: s factors, for stages 1 to s - 1 and then for the update, or one for all.
            Each is a number, or a function `(stages, increment, h)` that returns one.
            `stages` holds the stages so far, from y itself on, and the new one is
            `stages[0] + phi * increment`. Arrays have the species on their first axis.
        embedded: The stage that is a result of order `order - 1`, counted from 0.
            Adaptive steps need it.
        order: The order that the scheme claims. `jp.analysis.order` finds the true one.

    Example:
        ```python
        def phi(stages, increment, h):
            return 1 / (1 + jnp.sum(jnp.maximum(-increment, 0) / stages[0]))

        euler = jp.GeCo([[0]], [1], phi)
        ```
    """

    A: tuple[Row, ...]
    b: Row
    phi: tuple[Factor, ...]
    embedded: int | None = eqx.field(static=True)
    order: int | None = eqx.field(static=True)

    def __init__(
        self,
        A: Matrix,
        b: Weights,
        phi: Factor | Sequence[Factor],
        *,
        embedded: int | None = None,
        order: int | None = None,
    ) -> None:
        self.A, self.b = explicit_tableau(A, b)
        s = len(self.b)
        factors = phi if isinstance(phi, Sequence) else [phi] * s
        if len(factors) != s:
            raise ValueError(
                f"`phi` must be one function or a list of {s}: one for each stage "
                f"after the first, and one for the update. Got {len(factors)}."
            )
        self.phi = tuple(map(_checked, factors))
        require_embedded(embedded, order, s)
        self.embedded, self.order = embedded, order

    def traced_for(self, model: Model) -> Self:
        y, h = like_array(model)

        def traced(count: int, phi: Factor) -> Factor:
            if not callable(phi):
                return phi
            return Closure.trace(
                lambda *args: one_number(phi(*args), "phi", args[-1]),
                (y,) * count,
                y,
                h,
            )

        phi = tuple(traced(*pair) for pair in enumerate(self.phi, start=1))
        return eqx.tree_at(lambda scheme: scheme.phi, self, phi)

    def factor(self, stage: Pending) -> Array:
        phi = self.phi[len(stage.stages) - 1]
        if callable(phi):
            stages = tuple(as_array(stage.model, x) for x in stage.stages)
            phi = phi(stages, as_array(stage.model, stage.increment), stage.h)
        return one_number(phi, "phi", stage.h)


def _checked(factor: Factor) -> Factor:
    return factor if callable(factor) else coefficient(factor, "phi")


def _euler_factor(stage: Pending) -> Array:
    network, y = stage.model.network, stage.stages[0]
    loss = network.loss(network.flows(stage.first_rates), y)
    return damping.exponential(y, tuple(stage.h * x for x in loss), stage.increment)


class GeCo1(GeCoScheme):
    """Order 1, from Martiradonna, Colonna and Diele (2020). Fixed steps only.

    Like every GeCo scheme it is explicit and positive, and keeps all linear
    invariants. One factor slows all species, so it stalls on stiff problems.
    """

    A: ClassVar[tuple[Row, ...]] = ((),)
    b: ClassVar[Row] = (1.0,)
    order: ClassVar[int] = 1
    embedded: ClassVar[None] = None

    def factor(self, stage: Pending) -> Array:
        return _euler_factor(stage)


class GeCo2(GeCoScheme):
    """Order 2 on Heun's method, from Martiradonna, Colonna and Diele (2020).

    A species that fills from nothing during a step is left out of the last φ. In the
    published formula it can make φ zero, and so stop the solve for good.
    """

    A: ClassVar[tuple[Row, ...]] = ((), (1.0,))
    b: ClassVar[Row] = (0.5, 0.5)
    order: ClassVar[int] = 2
    embedded: ClassVar[int] = 1

    def factor(self, stage: Pending) -> Array:
        if len(stage.stages) == 1:
            return _euler_factor(stage)
        y, euler = stage.stages
        # Above the level to which `off_zero` raises such a species for derivatives.
        nothing = 4 * float(jnp.finfo(stage.h.dtype).eps) ** 0.5
        shortfall = tuple(
            jnp.where(x <= nothing * dx, 0, 2 * (first - x - dx))
            for x, first, dx in zip(y, euler, stage.increment)
        )
        return damping.exponential(y, shortfall, stage.increment)


class GeCo3(GeCoScheme):
    """Order 3 on Ralston's method, with the midpoint rule embedded.

    An increment Δ is shortened by φ = (1 + Σ (Δ⁻ / y)^8)^(−1/8), where Δ⁻ is its
    negative part. That is positive at any step size, and keeps all linear invariants.
    On a stiff problem φ is close to 0: adaptive steps then shrink, but fixed steps
    barely move the state. `step(...).weights` shows φ.
    """

    A: ClassVar[tuple[Row, ...]] = ((), (1 / 2,), (0.0, 3 / 4), (0.0, 1.0, 0.0))
    b: ClassVar[Row] = (2 / 9, 1 / 3, 4 / 9, 0.0)
    order: ClassVar[int] = 3
    embedded: ClassVar[int] = 3

    def factor(self, stage: Pending) -> Array:
        return damping.algebraic(stage.stages[0], stage.increment)


class GeCo4(GeCoScheme):
    """Order 4 on classical Runge–Kutta, with the φ of `GeCo3`.

    Its error estimate is Zonneveld's, which takes a fifth evaluation of the rates.
    """

    A: ClassVar[tuple[Row, ...]] = (
        (),
        (1 / 2,),
        (0.0, 1 / 2),
        (0.0, 0.0, 1.0),
        (5 / 32, 7 / 32, 13 / 32, -1 / 32),
        (-1 / 2, 7 / 3, 7 / 3, 13 / 6, -16 / 3),
    )
    b: ClassVar[Row] = (1 / 6, 1 / 3, 1 / 3, 1 / 6, 0.0, 0.0)
    order: ClassVar[int] = 4
    embedded: ClassVar[int] = 5

    factor = GeCo3.factor
