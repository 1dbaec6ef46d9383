"""One step of a scheme as power series in h, beside the exact flow."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..schemes.base import Scheme
from ..schemes.nsark import NSARK
from ..schemes.step import require_scheme
from .power_series import Series, stack
from .samples import Sample, exact_flows, samples
from .taylor import TaylorMode

_TOLERANCE = 1e-10
_SINGLE_PRECISION_TOLERANCE = 1e-6


class Expansion(NamedTuple):
    """Series whose first axis is the species, and whose second is the sample."""

    exact: Series
    result: Series
    stages: list[Series]
    weights: list[Series]
    tableau: list[list[tuple[Series | float, ...]]] | None
    """For an `NSARK` scheme, each term's rows, with one series a sample."""
    tolerance: float

    @property
    def degree(self) -> int:
        return self.exact.degree

    def exponent(self, residual: object) -> float:
        """The k in residual = O(h^k), or infinity if no term up to the degree shows.

        A coefficient counts as zero if it is within the tolerance, relative to the
        coefficients of that degree in the stages that it was computed from.
        """
        parts = stack([self.exact, self.result, *self.stages]).terms
        scale = np.fmax.reduce(abs(parts).reshape(-1, self.degree + 1), initial=1.0)
        terms = abs(Series.of(residual, self.degree).terms).reshape(-1, self.degree + 1)
        for k, column in enumerate(terms.T):
            if (column > self.tolerance * scale[k]).any():
                return k
            if np.isnan(column).any():
                raise ValueError(
                    f"The step of `scheme` has no Taylor coefficient of degree {k} at "
                    "h = 0. Look for a division by h, a fractional power of h or a NaN "
                    "in its coefficients, or measure with `analysis.convergence`."
                )
        return math.inf


def _was_float32(x: float) -> bool:
    """Whether `x` fits the 24 bits of a float32, and needs nearly all of them."""
    mantissa = math.frexp(x)[0]
    return (mantissa * 2**24).is_integer() and not (mantissa * 2**16).is_integer()


class Expander:
    """Expands one scheme to any degree. Use it with float64 turned on."""

    def __init__(self, scheme: Scheme, tolerance: float | None = None) -> None:
        require_scheme(scheme)
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(
                f"`tolerance` must lie between 0 and 1, but got {tolerance}. Leave it "
                "out for one that suits the precision of the scheme's coefficients."
            )
        self._terms = len(scheme.b) if isinstance(scheme, NSARK) else None

        def step(sample: Sample, h: Array) -> PyTree[Array]:
            model = sample.model()
            start = (model, jnp.zeros_like(h), model.packing.pack(sample.y), h)
            if isinstance(scheme, NSARK):
                trial, tableau = scheme.advance_with_tableau(*start)
            else:
                trial, tableau = scheme.advance(*start), None
            groups = [trial.y], trial.stages, trial.weights
            return *([*map(model.packing.unpack, group)] for group in groups), tableau

        self._step = TaylorMode(step, samples(self._terms)[0], np.float64(0))
        rounded = self._step.single_precision or any(
            isinstance(x, float) and _was_float32(x) for x in jax.tree.leaves(scheme)
        )
        default = _SINGLE_PRECISION_TOLERANCE if rounded else _TOLERANCE
        self._tolerance = tolerance or default

    def __call__(self, degree: int) -> Expansion:
        def together(*series: Series) -> Series:
            return Series(np.stack([s.terms for s in series], axis=-2))

        h = Series.variable(degree)
        steps = [self._step(sample, h) for sample in samples(self._terms)]
        (result,), stages, weights, tableau = jax.tree.map(together, *steps)
        exact = together(*exact_flows(self._terms, degree))
        return Expansion(exact, result, stages, weights, tableau, self._tolerance)
