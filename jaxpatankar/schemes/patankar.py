"""The one stepper behind every modified Patankar scheme."""

import abc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linear.guards import usable_denominator
from ..linear.network import OUTSIDE, PairFlows, Rates
from ..linear.vectors import Vector, accumulate
from ..model.model import Model
from .base import Scheme, Trial
from .denominators import Coefficient, Denominator, evaluate, in_precision, is_fixed

_ROUNDING = 1e-15


class Stage(NamedTuple):
    """One linear solve. Stage 0 is the state y, so the first of these is stage 1."""

    weights: Mapping[int, Coefficient]
    """Runge–Kutta weights on the rates at earlier stages. None means no solve."""
    denominator: Denominator = 0
    start: Mapping[int, Coefficient] | None = None
    """The combination of earlier stages to start from, if that is not y."""
    node: Coefficient | None = None
    """The stage's time as a fraction of h, if the weights do not imply it."""
    source_scale: float = 1.0


class Sweep(NamedTuple):
    """Every stage of a step, with its denominator. Both start at stage 0."""

    values: list[Vector]
    denominators: list[Vector]
    negative: Array


def nonzero(coefficients: Mapping[int, Coefficient]) -> dict[int, Coefficient]:
    """Drop the coefficients that are known to be zero, up to rounding."""
    return {
        k: c for k, c in coefficients.items() if not is_fixed(c) or abs(c) > _ROUNDING
    }


def reverse(flows: PairFlows) -> PairFlows:
    """The index switch: run every flow backwards, so sources and sinks swap."""
    return {(dst, src): rate for (src, dst), rate in flows.items()}


def _directed(
    weight: Coefficient, flows: PairFlows
) -> Iterator[tuple[Coefficient, PairFlows]]:
    """Write a weight on some flows with non-negative weights only."""
    if is_fixed(weight):
        yield abs(weight), flows if weight > 0 else reverse(flows)
    else:
        yield jnp.where(weight >= 0, weight, 0), flows
        yield jnp.where(weight >= 0, 0, -weight), reverse(flows)


def _amounts(terms: Iterable[tuple[Coefficient, PairFlows]], h: Array) -> PairFlows:
    steps = [
        (h * size, some)
        for weight, flows in terms
        for size, some in _directed(in_precision(weight, h), flows)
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
            found |= {*nonzero(stage.weights), *(stage.start or ())}
    return sorted(found)


def sweep(
    stages: Sequence[Stage], model: Model, t: Array, y: Vector, h: Array
) -> Sweep:
    """Compute the stages in turn, evaluating rates only where a weight needs them."""
    values, denominators, times = [y], [y], nodes(stages)
    rates: dict[int, Rates] = {}
    flows: dict[int, PairFlows] = {}
    for stage in stages:
        weights = nonzero(stage.weights)
        for k in weights.keys() - rates.keys():
            time = t + in_precision(times[k], h) * h if k else t
            rates[k] = model.rates(time, values[k])
            flows[k] = model.network.flows(rates[k])
        moved = _amounts(((weight, flows[k]) for k, weight in weights.items()), h)
        if stage.source_scale != 1:
            sources = [key for key in moved if key[0] == OUTSIDE]
            moved |= {key: stage.source_scale * moved[key] for key in sources}
        start = y
        if stage.start is not None:
            mix = nonzero(stage.start).items()
            start = tuple(
                jnp.asarray(sum(in_precision(c, h) * leaves[k] for k, c in mix))
                for leaves in zip(*values)
            )
        denominator = evaluate(stage.denominator, values, h)
        denominators.append(denominator)
        values.append(
            model.network.solve(start, moved, denominator) if moved else start
        )
    return Sweep(values, denominators, model.any_negative(*rates.values()))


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
        values, denominators, negative = sweep(stages, model, t, y, h)
        embedded = error = None
        if estimate is not None:
            embedded = evaluate(estimate, values, h)
            error = tuple(a - b for a, b in zip(values[-1], embedded))
        solved = [k for k in main_stages(stages)[1:] if nonzero(stages[k - 1].weights)]
        return Trial(
            values[-1],
            error,
            embedded,
            (y, *(values[k] for k in solved[:-1])),
            tuple(patankar_weights(values[k], denominators[k]) for k in solved),
            negative,
        )
