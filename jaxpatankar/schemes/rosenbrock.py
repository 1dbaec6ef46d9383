"""A Rosenbrock step that supplies the flows and denominators of a Patankar solve."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend import in_any_member
from ..linear.lu import Solver
from ..linear.matrices import scaled
from ..linear.network import Rates
from ..linear.safe import at_least, at_most, smallest_denominator
from ..linear.vectors import Vector, accumulate, everywhere
from ..model.linearisation import Linearisation
from ..model.model import Model
from ..model.program import TIME
from . import following, small_changes, steep
from .base import Scheme, Trial, off_ends, off_zero
from .interpolant import Interpolant, Needs, checked, hermite
from .near_zero import NearZero
from .patankar import patankar_weights, reverse
from .rosenbrock_tableau import RODAS, RosenbrockTableau

Tree = TypeVar("Tree")

# The predictor stands in for the Patankar solve while it keeps mass this well.
_MASS_ROUNDING_UNITS = 8


def _combine(weights: Sequence[float], terms: Sequence[Tree]) -> Tree:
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
    """Where the rates were evaluated, which is never below zero."""
    rates: list[Rates]
    solved: list[Vector]
    """Each increment k, plus the way from there to its stage."""
    increments: list[Vector]
    solve: Solver
    broken: Array
    outran_growth: Array
    run_out: Vector | None
    """As in `steep`, unless the rates are polynomials."""
    smooth_error: Vector
    """The error without what is due to those."""


@jax.custom_jvp
def _known_as(result: Vector, values: Vector) -> Vector:
    """The `values` of a result, which is then worked out only for its derivative."""
    return values


@_known_as.defjvp
def _(
    primals: tuple[Vector, Vector], tangents: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    return _known_as(*primals), tangents[0]


def _non_negative(model: Model, y: Vector) -> Vector:
    return model.by_sign(tuple(jnp.where(x > 0, x, 0) for x in y), y)


def _moved(
    tableau: RosenbrockTableau,
    y: Vector,
    weights: tuple[float, ...],
    increments: list[Vector],
) -> Vector:
    """A stage, or the result. That adds y last, and shares its sum with last stages."""
    if weights and weights == tableau.m[: len(weights)]:
        return _combine((1, 1), [y, _combine(weights, increments)])
    return _combine((1.0, *weights), [y, *increments])


def _predict(
    tableau: RosenbrockTableau,
    slopes: Linearisation,
    t: Array,
    y: Vector,
    h: Array,
    near: NearZero | None,
) -> _Prediction:
    """The Rosenbrock step, with the rates continued linearly below zero."""
    model, gh = slopes.model, tableau.gamma * h
    solve, pivots = slopes.factor(gh)
    drift = slopes.drift()
    increments: list[Vector] = []
    stages, rates, solved, sides = [], [], [], []
    run_out = None
    if not model.rates.is_polynomial:
        run_out = tuple(jnp.zeros(x.shape, bool) for x in y)
    for a, c, node, tick in zip(tableau.a, tableau.c, tableau.nodes, tableau.clock):
        stage, terms, below = y, [], None
        if increments or (near and near.straight):
            signed = _moved(tableau, y, a, increments)
            stage = near.stage(signed) if near else _non_negative(model, signed)
            if run_out is not None:
                run_out = steep.with_stage(model, run_out, signed, near)
                stage = tuple(map(jnp.where, run_out, y, stage))
            below = _combine((1, -1), [signed, stage])
            # With W = I - gh J, the term gh J b for the part b that is left is b - W b.
            weights = (*(tableau.gamma * x for x in c), 1.0)
            terms.append(_combine(weights, [*increments, below]))
        evaluate = model.rates if increments or near else model.rates.written_out
        rates.append(evaluate(t + node * h, stage))
        terms.append(tuple(gh * f for f in model.network.change(rates[-1], y)))
        if drift is not None:
            terms.append(tuple(gh * (tick * h) * f for f in drift))
        sides.append(_combine([1.0] * len(terms), terms))
        result = solve(sides[-1])
        increments.append(
            result if below is None else _combine((1, -1), [result, below])
        )
        stages.append(stage)
        solved.append(result)
    predicted = _moved(tableau, y, tableau.m, increments)
    whole = error = _combine(tableau.error, increments)
    if run_out is not None and near is None:
        undamped = _combine(tableau.error, sides)
        error = model.by_sign(steep.error_of_rise(y, predicted, error, undamped), error)
        last = t + tableau.nodes[-1] * h, stages[-1], rates[-1]
        change = _combine((1, -1), [_non_negative(model, predicted), y])
        whole = steep.error_of_tangent(model, run_out, last, h, change, error)
    seen = lax.stop_gradient((pivots, y, increments[0], predicted))
    faults = small_changes.faults_of_pivots(model, *seen)
    return _Prediction(
        predicted,
        whole,
        stages,
        rates,
        solved,
        increments,
        solve,
        *faults,
        run_out,
        error,
    )


def _transfers(
    tableau: RosenbrockTableau,
    slopes: Linearisation,
    t: Array,
    h: Array,
    guess: _Prediction,
) -> Rates:
    """The signed amount that the Rosenbrock step moves by each rate."""
    rates = [
        slopes.model.rates(t + node * h, stage)
        for node, stage in zip(tableau.nodes, guess.stages)
    ]
    direction = dict(enumerate(_combine(tableau.b, guess.solved)))
    direction[TIME] = h * float(np.dot(tableau.b, tableau.clock))
    mean = _combine((*tableau.b, 1.0), [*rates, slopes.along(direction)])
    return {key: h * rate for key, rate in mean.items()}


def _euler(
    tableau: RosenbrockTableau, model: Model, t: Array, y: Vector, h: Array
) -> tuple[Rates, Vector]:
    """What MPE moves, and how much it misses by taking the rates at `t` alone."""
    first = model.rates(t, y)
    missed = tuple(map(jnp.zeros_like, y))
    for node in sorted(set(tableau.nodes[1:])) if model.rates.uses_time else ():
        later = model.rates(t + node * h, y)
        change = model.network.change(_combine((1, -1), [later, first]), y)
        missed = tuple(x + h * jnp.abs(f) for x, f in zip(missed, change))
    return {key: h * rate for key, rate in first.items()}, missed


def _correct(
    model: Model,
    y: Vector,
    guess: _Prediction,
    transfers: Rates,
    euler: Rates,
    missed: Vector,
) -> tuple[Vector, Vector, Vector]:
    """The Patankar solve. Returns the result, its error and its denominators.

    Released species take part with an offset that makes them positive.
    """
    limit = 1 / smallest_denominator(y[0].dtype)
    usable = ~guess.broken & everywhere(
        jnp.abs(x) < limit for x in (*guess.y, *guess.error, *transfers.values())
    )
    # A negative prediction gives |prediction|, but at most what the species had: what
    # flows into a species that has run out then passes straight on. One that was
    # filling has only overshot, and counts as having what the first stage gave it.
    denominator = tuple(
        jnp.where(usable, jnp.where(x < 0, at_most(-x, at_least(old + k, old)), x), old)
        for x, old, k in zip(guess.y, y, guess.increments[0])
    )
    if guess.run_out is not None:
        run_out = tuple(usable & flag for flag in guess.run_out)
        denominator = steep.near_balance(model, run_out, y, euler, denominator)
    moved = {k: jnp.where(usable, x, euler[k]) for k, x in transfers.items()}
    flows = model.network.flows
    forward = flows({k: jnp.where(x < 0, 0, x) for k, x in moved.items()})
    backward = reverse(flows({k: jnp.where(x < 0, -x, 0) for k, x in moved.items()}))
    amounts = accumulate([*forward.items(), *backward.items()])
    by_kind, start, free, offset = model.packing.by_sign, y, y, None
    if model.packing.signed or model.below:
        explicit = _combine((1, 1), [y, model.network.change(euler, y)])
        free = tuple(jnp.where(usable, a, b) for a, b in zip(guess.y, explicit))
    if model.below:
        rows = zip(model.below, *lax.stop_gradient((y, free)))
        offset = tuple(jnp.where(out, 2 * (abs(a) + abs(b)), 0) for out, a, b in rows)
        start, raised = (_combine((1, 1), [x, offset]) for x in (y, free))
        denominator = model.by_sign(denominator, raised)
    denominator = by_kind(denominator, 1)
    result = model.network.solve(by_kind(start, 0), amounts, denominator)
    result = by_kind(_combine((1, -1), [result, offset]) if offset else result, free)
    below = model.by_sign(tuple(x < 0 for x in guess.y), False)
    # What is left of a species that should have run out is error too.
    error = tuple(
        jnp.where(usable, jnp.where(out, abs(e) + new, e), abs(new - old) + lag)
        for out, e, new, old, lag in zip(below, guess.error, result, y, missed)
    )
    return result, error, denominator


def _with_released(
    tableau: RosenbrockTableau,
    model: Model,
    t: Array,
    y: Vector,
    h: Array,
    guess: _Prediction,
) -> tuple[Model, _Prediction]:
    """The model and the prediction, given the species that the step releases."""
    flags = following.released(model, t, y, h, guess.y, tableau.nodes)
    new, stage = guess.y, guess.stages[-1]
    below = tuple(jnp.where(out, a - b, 0) for out, a, b in zip(flags, new, stage))
    last = t + tableau.nodes[-1] * h, stage, guess.rates[-1]
    scale, error = tableau.gamma * h, guess.error
    if guess.run_out is not None:
        is_smooth = everywhere(a | ~b for a, b in zip(flags, guess.run_out))
        error = tuple(jnp.where(is_smooth, *x) for x in zip(guess.smooth_error, error))
    more = following.error_of_release(model, last, below, scale, guess.solve)
    error = tuple(jnp.where(b == 0, a, abs(a) + b) for a, b in zip(error, more))
    model = model.at(y, tuple(jnp.where(out, x, 0) for out, x in zip(flags, new)))
    return model, guess._replace(error=error)


def _needs_no_correction(
    model: Model, y: Vector, guess: _Prediction, closed: Array, near: NearZero | None
) -> Array:
    """Whether the prediction is non-negative, finite, and keeps a closed sum."""
    conserves = ~closed | model.keeps_mass(y, guess.y, _MASS_ROUNDING_UNITS)
    sizes = model.by_sign(guess.y, tuple(map(jnp.abs, guess.y)))
    finite = model.network.mass(sizes) < 1 / smallest_denominator(y[0].dtype)
    above = (x >= 0 for x in sizes)
    if near is not None:
        above = map(jnp.logical_or, above, near.may_dip)
    return everywhere([~guess.broken, conserves, finite, *above])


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
    uses_jacobian: ClassVar[bool] = True
    takes_signed: ClassVar[bool] = True
    tableau: ClassVar[RosenbrockTableau] = RODAS

    @property
    def total_solves(self) -> int:
        # Each stage is a solve too, and the Patankar pass has flows both ways.
        return len(self.tableau.m) + 2

    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        return self.attempt(model, t, y, h)

    def attempt(
        self,
        model: Model,
        t: Array,
        y: Vector,
        h: Array,
        needs: Needs | None = None,
        end: Vector | None = None,
    ) -> Trial:
        return self.attempt_with_solver(model, t, y, h, needs, end)[0]

    def attempt_with_solver(
        self,
        model: Model,
        t: Array,
        y: Vector,
        h: Array,
        needs: Needs | None = None,
        end: Vector | None = None,
    ) -> tuple[Trial, Solver]:
        """`attempt`, and the step's solver for I - γhJ."""
        tableau, near, model = self.tableau, None, model.at(y, end or y)
        if end is None:
            slopes = Linearisation.at(model, t, y)
        else:
            start, y, (t, h) = (t, y), off_zero(model, y, end), off_ends(model, t, h)
            near = NearZero.of(model, start, t, y, h, end)
            slopes = near.slopes
        guess = _predict(tableau, slopes, t, y, h, near)
        first, *_, last = guess.rates
        closed = model.is_closed(first, last)
        if end is not None:  # Where there is no mass, any rounding would be too much.
            closed &= ~everywhere(x == 0 for x in end)
        fine = _needs_no_correction(model, y, guess, closed, near)
        predicted = (guess.y, guess.error, guess.y)

        # Without the checkpoint, each skipped correction would store its residuals.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def corrected() -> tuple[Vector, Vector, Vector]:
            transfers = _transfers(tableau, slopes, t, h, guess)
            euler = _euler(tableau, model, t, y, h)
            own, judged = model, guess
            if model.facts.follows and end is None:
                own, judged = _with_released(tableau, model, t, y, h, guess)
            fixed = _correct(own, y, judged, transfers, *euler)
            return jax.tree.map(lambda a, b: jnp.where(fine, a, b), predicted, fixed)

        result, error, denominator = lax.cond(
            in_any_member(~fine), corrected, lambda: predicted
        )
        if end is not None:
            result = _known_as(result, end)

        def interpolant(needs: Needs) -> Interpolant:
            if tableau.dense is None:
                return hermite(model, t, y, h, result, needs)
            bends = [_combine(row, guess.increments) for row in tableau.dense]
            bends = jax.tree.map(lambda x: jnp.where(fine, x, 0), bends)

            def damped(defect: Vector) -> Vector:
                solved = guess.solve(defect)
                return tuple(jnp.where(fine, a, b) for a, b in zip(solved, defect))

            found = checked(
                model, t, y, h, result, bends, needs, closed, tableau.gamma, damped
            )
            return found._replace(valid=found.valid & fine)

        trial = Trial(
            result,
            error,
            _combine((1, -1), [result, error]),
            tuple(guess.stages),
            (patankar_weights(result, denominator),),
            # The inner stages may overshoot into states that the model does not cover.
            model.any_negative(first) | (fine & model.any_negative(last)),
            needs and needs.met_by(lambda: interpolant(needs), y),
            model.by_sign(tuple(at_least(-x, 0) for x in guess.y), 0)
            if model.facts.may_hide_demands
            else None,
            outran_growth=guess.outran_growth,
        )
        return trial, guess.solve
