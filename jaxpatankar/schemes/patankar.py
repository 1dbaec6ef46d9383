"""The one stepper behind every modified Patankar scheme."""

import abc
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear.network import PairFlows, Rates
from ..linear.safe import at_least, at_most, smallest_denominator, usable_denominator
from ..linear.vectors import Vector, accumulate, everywhere, negligible
from ..model.model import Model
from .base import Scheme, Trial
from .denominators import (
    Coefficient,
    Denominator,
    evaluate,
    has_power_of_y,
    in_precision,
    is_fixed,
)
from .entrywise import Budget, Entrywise
from .interpolant import Needs

Tree = TypeVar("Tree")

# A weight that is computed from others, and should be zero, comes out this small.
_ROUNDING = 1e-15
# A species is all but empty if it has at most this share of what a step leaves in it.
_ALL_BUT_EMPTY = 0.1


class Stage(NamedTuple):
    """One linear solve. Stage 0 is the state y, so the first of these is stage 1."""

    weights: Mapping[int, Coefficient]
    """Runge–Kutta weights on the rates at earlier stages. None means no solve."""
    denominator: Denominator = 0
    start: Mapping[int, Coefficient] | None = None
    """The combination of earlier stages to start from, if that is not y."""
    node: Coefficient | None = None
    """The stage's time as a fraction of h, if the weights do not imply it."""


def nonzero(coefficients: Mapping[int, Coefficient]) -> dict[int, Coefficient]:
    """Drop the coefficients that are known to be zero, up to rounding."""
    return {
        k: c for k, c in coefficients.items() if not is_fixed(c) or abs(c) > _ROUNDING
    }


def reverse(flows: PairFlows) -> PairFlows:
    """The index switch: run every flow backwards, so sources and sinks swap."""
    return {(dst, src): rate for (src, dst), rate in flows.items()}


def directed(weight: Coefficient) -> Iterator[tuple[Coefficient, bool]]:
    """A weight as non-negative ones, and whether the flows run forwards in each."""
    if is_fixed(weight):
        yield abs(weight), weight > 0
    else:
        yield jnp.where(weight >= 0, weight, 0), True
        yield jnp.where(weight >= 0, 0, -weight), False


def _amounts(terms: Iterable[tuple[Coefficient, PairFlows]], h: Array) -> PairFlows:
    steps = [
        (h * size, flows if forwards else reverse(flows))
        for weight, flows in terms
        for size, forwards in directed(in_precision(weight, h))
    ]
    return accumulate(
        (key, size * rate) for size, flows in steps for key, rate in flows.items()
    )


def nodes(stages: Sequence[Stage]) -> list[Coefficient]:
    """The time of each stage, from stage 0, as a fraction of the step."""
    found: list[Coefficient] = [0.0]
    for stage in stages:
        inherited = sum(c * found[k] for k, c in (stage.start or {}).items())
        implied = inherited + sum(stage.weights.values())
        found.append(implied if stage.node is None else stage.node)
    return found


def main_stages(stages: Sequence[Stage]) -> list[int]:
    """The stages that the update is built from, and not those that only feed PWDs."""
    found = {0, len(stages)}
    for index in range(len(stages), 0, -1):
        if index in found:
            stage = stages[index - 1]
            found |= {*nonzero(stage.weights), *nonzero(stage.start or {})}
    return sorted(found)


class Sweep:
    """The stages of a step, in turn. Rates are evaluated only where they are needed."""

    def __init__(
        self, stages: Sequence[Stage], model: Model, t: Array, y: Vector, h: Array
    ) -> None:
        self.values, self.denominators = [y], [y]
        self.rates: dict[int, Rates] = {}
        self._flows: dict[int, PairFlows] = {}
        self._model, self._t, self._h, self._nodes = model, t, h, nodes(stages)
        for stage in stages:
            self._solve(stage)

    def _flows_at(self, k: int) -> PairFlows:
        if k not in self._flows:
            t, h = self._t, self._h
            time = t + in_precision(self._nodes[k], h) * h if k else t
            self.rates[k] = self._model.rates(time, self.values[k])
            self._flows[k] = self._model.network.flows(self.rates[k])
        return self._flows[k]

    def _budgets(self, k: int) -> list[Budget]:
        flows, y, loss = self._flows_at(k), self.values[0], self._model.network.loss
        return list(map(Budget, loss(reverse(flows), y), loss(flows, y)))

    def evaluate(self, formula: Denominator, count: int) -> Vector:
        """The value of a formula in the first `count` stages."""
        stages, rates = self.values[:count], {}
        if callable(formula):
            formula = Entrywise.of(formula, count, self._model.packing.abstract()[0])
            rates = {k: self._budgets(k) for k in formula.rates_read}
        # Any array can stand for rates that are not read.
        budgets = [rates.get(k) or map(Budget, x, x) for k, x in enumerate(stages)]
        leaves = zip(zip(*stages), zip(*budgets))
        return tuple(evaluate(formula, x, self._h, own) for x, own in leaves)

    def _solve(self, stage: Stage) -> None:
        values, h = self.values, self._h
        weights = nonzero(stage.weights).items()
        moved = _amounts([(weight, self._flows_at(k)) for k, weight in weights], h)
        start = values[0]
        if stage.start is not None:
            mix = nonzero(stage.start).items()
            start = tuple(
                jnp.asarray(sum(in_precision(c, h) * leaves[k] for k, c in mix))
                for leaves in zip(*values)
            )
        denominator = self.evaluate(stage.denominator, len(values))
        self.denominators.append(denominator)
        solve = self._model.network.solve
        values.append(solve(start, moved, denominator) if moved else start)

    def negative_denominator(self, stages: Sequence[Stage]) -> Array | None:
        """Whether one was negative, or zero without underflow, if one can be."""
        flags = []
        for count, stage in enumerate(stages, start=1):
            pwd, found = stage.denominator, self.denominators[count]
            if isinstance(pwd, int | Mapping) or not nonzero(stage.weights):
                continue
            if callable(pwd):
                root = smallest_denominator(self._h.dtype) ** 0.5
                empty = at_least(negligible(self.values[0]), root)
                least = (
                    functools.reduce(at_most, x) for x in zip(*self.values[:count])
                )
                flags += [(x == 0) & (y > empty) for x, y in zip(found, least)]
            if callable(pwd) or not all(is_fixed(term[0]) for term in pwd):
                flags += [x < 0 for x in found]
        return ~everywhere(~flag for flag in flags) if flags else None


def patankar_weights(x: Vector, denominator: Vector) -> Vector:
    """x / denominator, which is taken as 1 for a species that stays empty."""
    return tuple(
        jnp.where((a == 0) & (d == 0), 1, a / usable_denominator(d, None))
        for a, d in zip(x, denominator)
    )


class PatankarScheme(Scheme):
    """A modified Patankar scheme: a list of stages, of which the last is the update."""

    @property
    @abc.abstractmethod
    def stages(self) -> tuple[Stage, ...]:
        """The stages after stage 0."""

    @property
    def estimate(self) -> Denominator | None:
        """The embedded result. By default it is the denominator of the update."""
        return self.stages[-1].denominator if self.embedded_order else None

    @property
    def linear_solves(self) -> int:
        """The number of Patankar solves in a step."""
        return sum(bool(nonzero(stage.weights)) for stage in self.stages)

    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        stages, estimate = self.stages, self.estimate
        sweep = Sweep(stages, model, t, y, h)
        values, denominators = sweep.values, sweep.denominators
        embedded = error = None
        if estimate is not None:
            embedded = sweep.evaluate(estimate, len(stages))
            error = tuple(a - b for a, b in zip(values[-1], embedded))
        solved = [k for k in main_stages(stages)[1:] if nonzero(stages[k - 1].weights)]
        return Trial(
            values[-1],
            error,
            embedded,
            (y, *(values[k] for k in solved[:-1])),
            tuple(patankar_weights(values[k], denominators[k]) for k in solved),
            model.any_negative(*sweep.rates.values()),
            negative_denominator=sweep.negative_denominator(stages),
        )

    def attempt(
        self,
        model: Model,
        t: Array,
        y: Vector,
        h: Array,
        needs: Needs | None = None,
        end: Vector | None = None,
    ) -> Trial:
        """For derivatives by a species that is all but empty, another step stands in.

        Under a power of y, the slope of a step grows without bound as y falls to zero,
        though that of the solution does not.
        """
        if end is None or not any(has_power_of_y(x.denominator) for x in self.stages):
            return super().attempt(model, t, y, h, needs, end)
        frozen = lax.stop_gradient((model, t, y, h))
        filled = _Regular().advance(*frozen).y
        held = tuple(
            jnp.where(fixed <= _ALL_BUT_EMPTY * new, fixed, x)
            for x, fixed, new in zip(y, frozen[2], filled)
        )
        trial = super().attempt(model, t, held, h, needs, end)
        whole, part = (
            _Regular().attempt(model, t, x, h, needs, filled) for x in (y, held)
        )

        def mended(*versions: Tree) -> Tree:
            return jax.tree.map(lambda x, a, b: x + (a - b), *versions)

        cubic = trial.interpolant
        if cubic and whole.interpolant and part.interpolant:
            points = (x.points for x in (cubic, whole.interpolant, part.interpolant))
            cubic = cubic._replace(points=mended(*points))
        return trial._replace(y=mended(trial.y, whole.y, part.y), interpolant=cubic)


class _Regular(PatankarScheme):
    """`MPRK43I(1, 1/2)`, each of whose denominators is a stage.

    It is written out here because `classic` builds on this module.
    """

    order: ClassVar[int] = 3
    embedded_order: ClassVar[None] = None

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (
            Stage({0: 1.0}),
            Stage({0: 1 / 4, 1: 1 / 4}, 1),
            Stage({0: 1 / 2, 1: 1 / 2}, 1),
            Stage({0: 1 / 6, 1: 1 / 6, 2: 2 / 3}, 3),
        )
