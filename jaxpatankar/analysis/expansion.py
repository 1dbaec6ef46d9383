"""One step of a scheme as power series in h, beside the exact flow."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..linear.vectors import Vector
from ..schemes.base import Scheme
from ..schemes.explicit import as_array
from ..schemes.nsark import NSARK
from ..schemes.step import require_scheme
from .power_series import Series
from .samples import COPIES, Cases, samples
from .taylor import JITTER, TaylorMode

T = TypeVar("T")

# Published coefficients have about 15 digits, or 7 once rounded to float32, and the
# products in a condition lose some. A true error constant is far larger.
_TOLERANCE = 1e-10
_SINGLE_PRECISION_TOLERANCE = 1e-6
# Coefficients that grow faster from one degree to the next look like a pole.
_MOST_GROWTH = 30.0
# Each shortens the unit of a lost series 500 times. A true pole would go on for ever.
_MOST_RESCALINGS = 8


class Expansion(NamedTuple):
    """Series whose last axis is the case, each in a unit of time of its own.

    A state has the species on its first axis, and is divided by the amounts at h = 0.
    """

    exact: Series
    result: Series
    stages: list[Series]
    weights: list[Series]
    tableau: list[list[tuple[Series | float, ...]]] | None
    """For an `NSARK` scheme, each term's rows of A and then b."""
    tolerance: float
    amounts: np.ndarray
    """The largest in each case."""
    speed: np.ndarray
    """That of `Cases`, in each unit of time."""

    @property
    def degree(self) -> int:
        return self.exact.degree

    def exponent(self, residual: object) -> float:
        """The k in residual = O(h^k), or infinity if no term up to the degree shows."""
        shows, terms = self._shows(residual), self._by_case(residual)
        for k in range(self.degree + 1):
            if shows[:, k].any():
                return k
            if not np.isfinite(terms[..., k]).all():
                raise ValueError(
                    f"The step of `scheme` has no Taylor coefficient of degree {k} at "
                    "h = 0. Look for a division by h or by an empty species, a "
                    "fractional power of h or a NaN in its coefficients, or measure "
                    "with `analysis.convergence`."
                )
        return math.inf

    def local_error(self, highest: int) -> float:
        """The exponent of the local error, which is sure to be seen up to h^highest."""
        error = self.result - self.exact
        found = self.exponent(error)
        exact = self._by_case(self.exact)[:, :, 0]
        hidden = (exact != 0).max((0, 1)) & ~(abs(exact) > self._zero(error)).max(
            (0, 1)
        )
        if hidden[: int(min(found, highest + 1))].any():
            raise ValueError(
                f"Rounding hides the term h^{hidden.argmax()} of the solution in the "
                "step of `scheme`, so float64 cannot tell its order. Look for a huge "
                "coefficient, a loose `tolerance`, or an amount in `y` that is tiny "
                "beside its rate of change."
            )
        return found

    def amounts_that_fail(self, order: int) -> np.ndarray:
        """Those of the cases in which the local error is too large for an order."""
        shows = self._shows(self.result - self.exact)
        return self.amounts[::COPIES][shows[:, : order + 1].any(axis=1)]

    def _by_case(self, x: object) -> np.ndarray:
        """Coefficients by entry, case, copy and degree."""
        terms = Series.of(x, self.degree).terms + 0 * self.amounts[:, None]
        return terms.reshape(-1, len(self.amounts) // COPIES, COPIES, self.degree + 1)

    def _zero(self, residual: object) -> np.ndarray:
        """The most that counts as zero, by entry, case and degree.

        That is the tolerance, relative to the numbers that a coefficient was computed
        from. Their size shows in how far the copies of a case drift apart under
        rounding errors that are made on purpose. It is at least that of the solution.
        """
        size = np.ptp(self._by_case(residual), axis=2) / JITTER
        size = np.fmax(size, self.speed[::COPIES, None] ** np.arange(self.degree + 1))
        # An exponent that was rounded does more harm at amounts far from 1.
        distance = abs(np.log10(self.amounts[::COPIES, None]))
        return self.tolerance * size * (1 + distance / 2)

    def _shows(self, residual: object) -> np.ndarray:
        """Whether a term is other than zero, by case and degree."""
        return (abs(self._by_case(residual)[:, :, 0]) > self._zero(residual)).max(0)


def _was_float32(x: float) -> bool:
    """Whether `x` fits the 24 bits of a float32, and needs nearly all of them."""
    mantissa = math.frexp(x)[0]
    return (mantissa * 2**24).is_integer() and not (mantissa * 2**16).is_integer()


def tolerance_for(scheme: Scheme, step: TaylorMode, given: float | None) -> float:
    """The one that is given, or else one for the precision of the coefficients."""
    if given is not None and not 0 < given < 1:
        raise ValueError(
            f"`tolerance` must lie between 0 and 1, but got {given}. Leave it out for "
            "one that suits the precision of the scheme's coefficients."
        )
    rounded = step.single_precision or any(
        isinstance(x, float) and _was_float32(x) for x in jax.tree.leaves(scheme)
    )
    return given or (_SINGLE_PRECISION_TOLERANCE if rounded else _TOLERANCE)


class Expander:
    """Expands one scheme to any degree. Use it with float64 turned on."""

    def __init__(
        self, scheme: Scheme, tolerance: float | None = None, cases: Cases | None = None
    ) -> None:
        require_scheme(scheme)
        terms = len(scheme.b) if isinstance(scheme, NSARK) else None
        self._cases = cases = cases or samples(terms)

        def step(case: PyTree[Array], h: Array) -> PyTree[Array]:
            model, t, y = cases.start(case, scheme)
            if isinstance(scheme, NSARK):
                trial, tableau = scheme.advance_with_tableau(model, t, y, h)
            else:
                trial, tableau = scheme.advance(model, t, y, h), None

            def arrays(group: Iterable[Vector]) -> list[Array]:
                return [as_array(model, x) for x in group]

            return *map(arrays, ([trial.y], trial.stages, trial.weights)), tableau

        self._step = TaylorMode(jax.vmap(step, 0, -1), cases.data, np.ones(cases.count))
        self._tolerance = tolerance_for(scheme, self._step, tolerance)

    def __call__(self, degree: int) -> Expansion:
        def expand(unit: np.ndarray) -> PyTree[Series]:
            return self._step(self._cases.data, Series.variable(degree) * unit)

        exact, natural = _exact_flow(self._cases, degree)
        found, unit = _in_own_time(expand, natural, lambda x: [*x[0], *x[1]])
        (result,), stages, weights, tableau = found
        exact = Series(exact.terms * (unit / natural)[:, None] ** np.arange(degree + 1))
        start = abs(exact.terms[..., 0])
        amounts = start.reshape(-1, len(unit)).max(axis=0)
        amounts = np.where(amounts > 0, amounts, 1)
        size = np.where(start > 0, start, amounts)
        # The weight of an empty species is 0/0 or worse, and acts on nothing at first.
        weights = [
            Series(np.where(start[..., None] > 0, (w - 1).terms, 0)) + 1
            for w in weights
        ]
        states = exact / size, result / size, [stage / size for stage in stages]
        speed = self._cases.speed * unit
        return Expansion(*states, weights, tableau, self._tolerance, amounts, speed)


@functools.lru_cache(maxsize=16)
def _exact_flow(cases: Cases, degree: int) -> tuple[Series, np.ndarray]:
    """The Taylor series of each solution, by Picard iteration, and its unit of time."""

    def derivative(case: PyTree[Array], time: Array, y: Array) -> Array:
        model, t, _ = cases.start(case, None)
        packed = (y,) if model.packing.stacked else jnp.unstack(y)
        return as_array(model, model.derivative(t + time, packed))

    times = np.zeros(cases.count)
    field = TaylorMode(jax.vmap(derivative, (0, 0, -1), -1), cases.data, times, cases.y)

    def expand(unit: np.ndarray) -> Series:
        y = Series.of(cases.y, 0)
        for known in range(degree):
            slope = field(cases.data, Series.variable(known) * unit, y)
            y = (slope * unit).integral(cases.y)
        return y

    flow, unit = _in_own_time(expand, times + 1, lambda y: [y])
    if not flow.terms[..., 1:].any():
        raise ValueError(
            "`y` is a steady state of `system`, where a step shows nothing of its "
            "order. Give a state that changes."
        )
    return flow, unit


def _in_own_time(
    expand: Callable[[np.ndarray], T],
    unit: np.ndarray,
    states: Callable[[T], list[Series]],
) -> tuple[T, np.ndarray]:
    """Expand in h / unit, shortening each unit until the coefficients grow slowly."""
    found = expand(unit)
    for _ in range(_MOST_RESCALINGS):
        growth = np.max([_growth(x) for x in states(found)], axis=0)
        if growth.max() <= _MOST_GROWTH:
            break
        growth = np.repeat(growth.reshape(-1, COPIES).max(axis=1), COPIES)
        unit = unit / np.maximum(growth / 2, 1)
        found = expand(unit)
    return found, unit


def _growth(state: Series) -> np.ndarray:
    """For each case, the largest factor from one degree to the next."""
    terms = abs(state.terms).reshape(-1, *state.terms.shape[-2:])
    with np.errstate(all="ignore"):
        factors = (terms[..., 1:] / terms[..., :1]) ** (
            1 / np.arange(1, state.degree + 1)
        )
    # A series that grew too fast for a division is unknown from an early degree on.
    lost = ~np.isfinite(terms[..., : state.degree // 2]).all(axis=(0, 2))
    known = np.where(np.isfinite(factors), factors, 0).max(axis=(0, 2))
    return np.maximum(known, 1e3 * lost)
