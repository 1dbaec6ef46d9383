"""A Rosenbrock step that supplies the flows and denominators of a Patankar solve."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend import in_any_member
from ..linear.network import (
    OUTSIDE,
    Channels,
    Vector,
    accumulate,
    at_most,
    smallest_denominator,
)
from ..linear.unrolled import scaled
from ..systems.base import Model, Plan, any_negative
from ..systems.program import TIME
from .base import Scheme, Trial, everywhere, negligible, off_zero
from .jacobian import Linearisation
from .patankar import patankar_weights, reverse

# The predictor stands in for the Patankar solve while it keeps mass this well.
_MASS_ROUNDING_UNITS = 8


@dataclasses.dataclass(frozen=True)
class RosenbrockTableau:
    """A Rosenbrock method in the transformed form of Hairer and Wanner.

    Stage i is `y + Σ a[i][j] k[j]`, and the result is `y + Σ m[j] k[j]`.
    """

    gamma: float
    a: tuple[tuple[float, ...], ...]
    c: tuple[tuple[float, ...], ...]
    m: tuple[float, ...]
    error: tuple[float, ...]

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        s = len(self.m)
        c = np.array([[*row, *[0.0] * (s - len(row))] for row in self.c])
        return np.linalg.inv(np.eye(s) / self.gamma - c)

    @property
    def b(self) -> list[float]:
        """The weights of the stages' rates in the result."""
        return (np.array(self.m) @ self._inverse).tolist()

    @property
    def clock(self) -> list[float]:
        """k / h for time, taken as one more component with t' = 1."""
        return self._inverse.sum(1).tolist()

    @property
    def nodes(self) -> list[float]:
        """The stages' times, as fractions of the step."""
        return [round(float(np.dot(a, self.clock[: len(a)])), 13) for a in self.a]


_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS = RosenbrockTableau(
    gamma=0.25,
    a=(
        (),
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _A5,
        (*_A5, 1.0),
    ),
    c=(
        (),
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
    m=(*_A5, 1.0, 1.0),
    error=(0.0, 0.0, 0.0, 0.0, 0.0, 1.0),
)


def _combine(weights: Sequence[float], terms: Sequence[Any]) -> Any:
    """A linear combination of pytrees."""
    weights, terms = zip(*((w, term) for w, term in zip(weights, terms) if w))

    def total(*leaves: Array) -> Array:
        first, *rest = map(scaled, weights, leaves)
        return sum(rest, first)

    return jax.tree.map(total, *terms)


class _Prediction(NamedTuple):
    y: Vector
    error: Vector
    stages: list[Vector]
    """Where the rates were evaluated: the non-negative part of each stage."""
    solved: list[Vector]
    """Each increment k, plus the negative part of its stage."""
    broken: Array


def _predict(
    tableau: RosenbrockTableau,
    slopes: Linearisation,
    t: Array,
    y: Vector,
    h: Array,
    empty: Any,
) -> _Prediction:
    """The Rosenbrock step, with the rates continued linearly below zero."""
    model, gh = slopes.model, tableau.gamma * h
    solve, broken = slopes.factor(gh)
    drift = slopes.drift()
    increments: list[Vector] = []
    stages, solved = [], []
    for a, c, node, tick in zip(tableau.a, tableau.c, tableau.nodes, tableau.clock):
        stage, terms, below = y, [], None
        if increments:
            signed = _combine((1.0, *a), [y, *increments])
            stage = tuple(jnp.where(x > 0, x, empty) for x in signed)
            below = tuple(jnp.where(x > 0, 0, x) for x in signed)
            # With W = I - gh J, the term gh J b for the negative part b is b - W b.
            weights = (1.0, *(tableau.gamma * x for x in c))
            terms.append(_combine(weights, [below, *increments]))
        terms.append(tuple(gh * f for f in model.derivative(t + node * h, stage)))
        if drift is not None:
            terms.append(tuple(gh * (tick * h) * f for f in drift))
        result = solve(_combine([1.0] * len(terms), terms))
        increments.append(
            result if below is None else _combine((1, -1), [result, below])
        )
        stages.append(stage)
        solved.append(result)
    predicted = _combine((1, 1), [y, _combine(tableau.m, increments)])
    error = _combine(tableau.error, increments)
    if not model.channels.is_polynomial:
        # Near zero, a rate such as √y throws the stages back above where they started.
        # A species that has run out would hover there, and keep the steps tiny.
        broken |= ~everywhere(
            (2 * k >= -old) | (new <= old) | (jnp.abs(e) <= new)
            for old, k, new, e in zip(y, increments[0], predicted, error)
        )
    return _Prediction(predicted, error, stages, solved, broken)


def _transfers(
    tableau: RosenbrockTableau,
    slopes: Linearisation,
    t: Array,
    h: Array,
    guess: _Prediction,
) -> Channels:
    """The signed amount that the Rosenbrock step moves through each channel."""
    rates = [
        slopes.model.channels(t + node * h, stage)
        for node, stage in zip(tableau.nodes, guess.stages)
    ]
    direction = dict(enumerate(_combine(tableau.b, guess.solved)))
    direction[TIME] = h * float(np.dot(tableau.b, tableau.clock))
    mean = _combine((*tableau.b, 1.0), [*rates, slopes.along(direction)])
    return {key: h * rate for key, rate in mean.items()}


def _correct(
    model: Model, y: Vector, guess: _Prediction, transfers: Channels, euler: Channels
) -> tuple[Vector, Vector, Vector]:
    """The Patankar solve. Returns the result, its error and its denominators."""
    limit = 1 / smallest_denominator(y[0].dtype)
    usable = ~guess.broken & everywhere(
        jnp.abs(x) < limit for x in (*guess.y, *guess.error, *transfers.values())
    )
    # A negative prediction gives |prediction|, but at most what the species had: what
    # flows into a species that has run out then passes straight on.
    denominator = tuple(
        jnp.where(usable, jnp.where(x < 0, at_most(-x, old), x), old)
        for x, old in zip(guess.y, y)
    )
    moved = {k: jnp.where(usable, x, euler[k]) for k, x in transfers.items()}
    flows = model.network.flows
    forward = flows({k: jnp.where(x < 0, 0, x) for k, x in moved.items()})
    backward = reverse(flows({k: jnp.where(x < 0, -x, 0) for k, x in moved.items()}))
    amounts = accumulate([*forward.items(), *backward.items()])
    result = model.network.solve(y, amounts, denominator)
    # What is left of a species that should have run out is error too.
    error = tuple(
        jnp.where(usable, jnp.where(x < 0, jnp.abs(e) + new, e), new - old)
        for x, e, new, old in zip(guess.y, guess.error, result, y)
    )
    return result, error, denominator


def _needs_no_correction(
    model: Model, y: Vector, guess: _Prediction, rates: Sequence[Channels]
) -> Array:
    """Whether the prediction is non-negative, finite, and keeps a closed sum."""
    network, dtype = model.network, y[0].dtype
    before, after = network.mass(y), network.mass(guess.y)
    allowed = _MASS_ROUNDING_UNITS * float(jnp.finfo(dtype).eps) * before
    closed = everywhere(
        rate == 0
        for channels in rates
        for key, rate in network.flows(channels).items()
        if OUTSIDE in key
    )
    conserves = ~closed | (jnp.abs(after - before) <= allowed)
    finite = after < 1 / smallest_denominator(dtype)
    return everywhere([~guess.broken, conserves, finite, *(x >= 0 for x in guess.y)])


class RosenbrockPatankar(Scheme):
    """Order 4 and accurate on stiff chemistry: the default for adaptive steps.

    One step of RODAS (Hairer and Wanner), with the Jacobian from autodiff, predicts
    the result. If that is non-negative it stands, with every linear invariant.
    Otherwise it serves as the denominator of one Patankar solve, which is
    non-negative and keeps the mass. If the prediction breaks down altogether, the
    step is one of `MPE`.
    """

    order: ClassVar[int] = 4
    embedded_order: ClassVar[int] = 3
    linear_solves: ClassVar[int] = 1
    tableau: ClassVar[RosenbrockTableau] = RODAS

    def plan(self, linear_solver: str = "auto") -> Plan:
        # Each stage is a solve too, and the Patankar pass has flows both ways.
        return Plan(linear_solver, len(self.tableau.m) + 2)

    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        return self._advance(Linearisation.at(model, t, y, y), t, y, h, 0)

    def nearby(self, model: Model, t: Array, y: Vector, h: Array, end: Vector) -> Trial:
        raised = off_zero(y, end)
        slopes = Linearisation.at(model, t, raised, y)
        return self._advance(slopes, t, raised, h, negligible(end))

    def _advance(
        self, slopes: Linearisation, t: Array, y: Vector, h: Array, empty: Any
    ) -> Trial:
        model, tableau = slopes.model, self.tableau
        guess = _predict(tableau, slopes, t, y, h, empty)
        first = model.channels(t, y)
        last = model.channels(t + tableau.nodes[-1] * h, guess.stages[-1])
        fine = _needs_no_correction(model, y, guess, (first, last))
        predicted = (guess.y, guess.error, guess.y)

        # Without the checkpoint, each skipped correction would store its residuals.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def corrected() -> Any:
            euler = {key: h * rate for key, rate in model.channels(t, y).items()}
            transfers = _transfers(tableau, slopes, t, h, guess)
            fixed = _correct(model, y, guess, transfers, euler)
            return jax.tree.map(lambda a, b: jnp.where(fine, a, b), predicted, fixed)

        result, error, denominator = lax.cond(
            in_any_member(~fine), corrected, lambda: predicted
        )
        return Trial(
            result,
            error,
            _combine((1, -1), [result, error]),
            tuple(guess.stages),
            (patankar_weights(result, denominator),),
            # The inner stages may overshoot into states that the model does not cover.
            any_negative(first) | (fine & any_negative(last)),
        )
