"""Schemes that were found by search. The scripts in `scripts/` find them again."""

import jax.numpy as jnp
from jax import Array

from ..linear.safe import at_least, share, smallest_denominator
from ..linear.vectors import Vector
from ..model.model import Model
from .base import Trial
from .denominators import Denominator, Powers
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
    its embedded result, of order 3. Two denominators extrapolate by a bounded ratio,
    without which long steps settle far from the lopsided equilibrium of a linear
    system. On a nonlinear one they still can: see `SteadyMPRK4`.
    """

    def __init__(self) -> None:
        ratio = {0: -1, 1: 1}
        super().__init__([(1, {1: 1}, ratio)], [(1, {1: -1, 2: 2}, ratio)])


def _guarded(error: Array, y: Array, half: Array, whole: Array, end: Array) -> Array:
    """Keep the estimate from vanishing where the rates depend on time alone.

    There the embedded result and the update are both Simpson's rule. The errors of
    order h² and h³, which the earlier stages show, are extrapolated to order h⁴.
    """
    second, third = abs((whole - half) - (half - y)), abs(end - whole)
    ratio = share(third, at_least(second + third, smallest_denominator(y.dtype)))
    return at_least(jnp.abs(error), third * ratio / 2)


_WEIGHTS = (
    (0.3583660828802677,),
    (0.1548078580854425, 0.27248265342270295),
    (0.011483010312712646, 0.032586322188741836, 0.7934309195646919),
    (0.20766959406954877, 0.03282995253264128, 0.21159680272479164,
     4.438969730468658e-05),
    (0.1727825175274945, 0.011860582085488824, 0.11975015065638894,
     0.33752719794043573, 0.3580795517901927),
    (0.15244795496113703, 0.0, 0.0,
     0.1520936264583405, 0.5892697122652966, 0.10618870631522578),
)  # fmt: skip
# The exponents of stages 1 and up in the PWDs of stages 2 to 5, and in their ratios.
_POWERS = (
    (0.4958873807382212,),
    (0.30846452646212874, -0.2673971598916407),
    (-0.8626975274058639, -0.027339977514251004, 0.03844751773308458),
    (0.33162455348486325, -1.225147532550726, 0.9223497811882525,
     -0.6417288009714502),
)  # fmt: skip
_RATIOS = (
    (0.779510251944799,),
    (1.2988475513785778, 0.8793791995612558),
    (0.18400807667792485, 0.6408955073555399, 0.4787983717106227),
    (-0.41201488763251615, 0.4134879903705104, 0.7401074684454368,
     0.6048270708711481),
)  # fmt: skip


class SteadyMPRK4(MPRK):
    """Order 4 in six solves, for long fixed steps towards a lopsided equilibrium.

    It has no false steady state in either scan of `jp.analysis.steady_state_scan`, and
    keeps order 3 when species start at zero. Its errors are larger than those of
    `MPRK4`, and its fractional powers make a step dearer. Stage 5 is its embedded
    result, of order 3.
    """

    def __init__(self) -> None:
        def product(exponents: tuple[float, ...], total: int) -> Powers:
            return dict(enumerate((total - sum(exponents), *exponents)))

        inner = ([(1, product(p, 1), product(r, 0))] for p, r in zip(_POWERS, _RATIOS))
        *A, b = _WEIGHTS
        super().__init__([(), *A], b, [0, *inner, 5], embedded=5, order=4)
