"""Schemes that were found by search. The scripts in `scripts/` find them again."""

import jax.numpy as jnp
from jax import Array

from ..linear.guards import at_least, share, smallest_denominator
from ..linear.vectors import Vector
from ..model.model import Model
from .base import Trial
from .denominators import Denominator
from .mprk import MPRK


class GuardedMPRK(MPRK):
    """The weights of `MPRK4` and its error estimate, given its PWDs for Y₂ and Y₃."""

    def __init__(self, second: Denominator, third: Denominator) -> None:
        super().__init__(
            A=[
                [],
                [1 / 4],
                [0, 1 / 2],
                [0, 0, 1],
                [1 / 4, 0, 1 / 4, 0],
                [1 / 6, 0, 1 / 2, 1 / 6, 1 / 6],
            ],
            b=[1 / 6, 0, 0, 1 / 6, 2 / 3, 0],
            denominators=[
                0,
                second,
                third,
                [(1 / 2, {2: 1}), (1 / 2, {0: 1, 2: -1, 3: 1})],
                {2: -1, 3: 1, 4: 1},
                5,
            ],
            embedded=5,
            order=4,
        )

    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        trial = super().advance(model, t, y, h)
        assert trial.error is not None
        halfway, midpoint_rule = trial.stages[2:4]
        error = map(_guarded, trial.error, y, halfway, midpoint_rule, trial.y)
        return trial._replace(error=tuple(error))


class MPRK4(GuardedMPRK):
    """Order 4 in six solves and five evaluations of the rates.

    Its weights are non-negative and its denominators need no fractional powers. It is
    cheaper than `MPRKord4`, and keeps order 3 when species start at zero. Stage 5 is
    its embedded result, of order 3. Two denominators extrapolate by bounded ratios,
    without which large steps would settle far from a lopsided equilibrium.
    """

    def __init__(self) -> None:
        super().__init__(*([(1, {k: 1}, {0: -1, k: 1})] for k in (1, 2)))


def _guarded(error: Array, y: Array, half: Array, whole: Array, end: Array) -> Array:
    """Keep the estimate from vanishing where the rates depend on time alone.

    There the embedded result and the update are both Simpson's rule. The errors of
    order h² and h³, which the earlier stages show, are extrapolated to order h⁴.
    """
    second, third = abs((whole - half) - (half - y)), abs(end - whole)
    ratio = share(third, at_least(second + third, smallest_denominator(y.dtype)))
    return at_least(jnp.abs(error), third * ratio / 2)
