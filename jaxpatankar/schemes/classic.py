"""The MPRK schemes of orders one to four from the literature."""

import abc
from typing import ClassVar

import equinox as eqx

from .denominators import Coefficient
from .patankar import PatankarScheme, Stage
from .tableau import coefficient, known

# Lets a parameter sit on the edge of its range, even if it was rounded to float32.
SLACK = 1e-7


def geometric(stage: int, exponent: Coefficient) -> dict[int, Coefficient]:
    """The denominator y^(1 - exponent) * stage^exponent."""
    return {0: 1 - exponent, stage: exponent}


def _second_order(alpha: Coefficient, euler: int, length: float = 1.0) -> Stage:
    """The update of MPRK22(alpha) over `length * h`, given its inner stage."""
    late = length / (2 * alpha)
    return Stage({0: length - late, euler: late}, geometric(euler, 1 / alpha))


class MPE(PatankarScheme):
    """The modified Patankar–Euler scheme: order 1, one solve, fixed steps only.

    From Burchard, Deleersnijder and Meister (2003).
    """

    order: ClassVar[int] = 1
    embedded_order: ClassVar[None] = None

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (Stage({0: 1.0}),)


class MPRK22(PatankarScheme):
    """Order 2 in two solves, from Kopecz and Meister (2018).

    Args:
        alpha: The time of the inner stage, at least 1/2. Only with 1 is the embedded
            result conservative.
    """

    alpha: Coefficient
    order: ClassVar[int] = 2
    embedded_order: ClassVar[int] = 1

    def __init__(self, alpha: Coefficient = 1.0) -> None:
        self.alpha = coefficient(alpha, "alpha")
        if (value := known(self.alpha)) is not None and value < 0.5 - SLACK:
            raise ValueError(
                f"MPRK22 needs `alpha >= 0.5`, but got {value}: below that, its first "
                "weight is negative. Use `alpha=1.0`, or build the scheme with `MPRK`."
            )

    @property
    def stages(self) -> tuple[Stage, ...]:
        return Stage({0: self.alpha}), _second_order(self.alpha, 1)


class MPRK43(PatankarScheme):
    """Order 3 in four solves, over a third-order tableau with three stages."""

    order: ClassVar[int] = 3
    embedded_order: ClassVar[int] = 2

    @property
    @abc.abstractmethod
    def tableau(self) -> tuple[Coefficient, ...]:
        """a21, a31, a32, b2 and b3."""

    @property
    def stages(self) -> tuple[Stage, ...]:
        a21, a31, a32, b2, b3 = self.tableau
        return (
            Stage({0: a21}),
            Stage({0: a31, 1: a32}, geometric(1, 1 / (3 * a21 * (a31 + a32) * b3))),
            _second_order(a21, 1),
            Stage({0: 1 - b2 - b3, 1: b2, 2: b3}, 3),
        )


class MPRK43I(MPRK43):
    """The two-parameter family of order 3, from Kopecz and Meister (2018).

    The default member needs no powers, and keeps its order from zero data.

    Args:
        alpha: The time of the second stage, at least 1/2 and not 2/3.
        beta: The time of the third stage, in the range that keeps every weight
            non-negative.
    """

    alpha: Coefficient
    beta: Coefficient

    def __init__(self, alpha: Coefficient = 1.0, beta: Coefficient = 0.5) -> None:
        self.alpha, self.beta = coefficient(alpha, "alpha"), coefficient(beta, "beta")
        a, b = known(self.alpha), known(self.beta)
        if a is None or b is None:
            return
        if a < 0.5 - SLACK or abs(a - 2 / 3) < SLACK:
            raise ValueError(
                f"MPRK43I needs `alpha >= 0.5` and not 2/3, but got {a}: a weight is "
                "negative or undefined. Use `MPRK43I(1.0, 0.5)`, or `MPRK43II` for 2/3."
            )
        edge = 3 * a * (1 - a)
        if a > 2 / 3:
            edge = max(edge, (3 * a - 2) / (6 * a - 3))
        low, high = sorted((edge, 2 / 3))
        if not low - SLACK <= b <= high + SLACK:
            raise ValueError(
                f"MPRK43I with `alpha={a}` needs `beta` from {low:.6g} to {high:.6g}, "
                f"but got {b}: outside that, a weight is negative. Use a value in the "
                "range, or build the scheme with `MPRK`."
            )

    @property
    def tableau(self) -> tuple[Coefficient, ...]:
        alpha, beta = self.alpha, self.beta
        a32 = beta * (beta - alpha) / (alpha * (2 - 3 * alpha))
        b2 = (3 * beta - 2) / (6 * alpha * (beta - alpha))
        b3 = (2 - 3 * alpha) / (6 * beta * (beta - alpha))
        return alpha, beta - a32, a32, b2, b3


class MPRK43II(MPRK43):
    """The one-parameter family of order 3, from Kopecz and Meister (2018).

    Args:
        gamma: The last weight, from 3/8 to 3/4.
    """

    gamma: Coefficient

    def __init__(self, gamma: Coefficient = 0.5) -> None:
        self.gamma = coefficient(gamma, "gamma")
        value = known(self.gamma)
        if value is not None and not 3 / 8 - SLACK <= value <= 3 / 4 + SLACK:
            raise ValueError(
                f"MPRK43II needs `gamma` from 0.375 to 0.75, but got {value}: outside "
                "that, a weight is negative. Use `gamma=0.5`."
            )

    @property
    def tableau(self) -> tuple[Coefficient, ...]:
        a32 = 1 / (4 * self.gamma)
        return 2 / 3, 2 / 3 - a32, a32, 3 / 4 - self.gamma, self.gamma


class MPRKord4(PatankarScheme):
    """Classical RK4 in ten solves, from Izgin, Ketcheson and Meister.

    It is as published. With long fixed steps it can settle far from a lopsided
    equilibrium, as `jp.analysis.steady_state_scan` shows. `MPRK4` does so less often.

    Args:
        base: The `MPRK43I` or `MPRK43II` scheme that supplies the denominators.
    """

    base: MPRK43 = eqx.field(default_factory=lambda: MPRK43I(0.5, 0.75))
    order: ClassVar[int] = 4
    embedded_order: ClassVar[int] = 3

    def __check_init__(self) -> None:
        if not isinstance(self.base, MPRK43):
            raise ValueError(
                f"`base` must be an MPRK43I or MPRK43II scheme, but got {self.base!r}. "
                "Leave it out for `MPRK43I(0.5, 0.75)`."
            )

    @property
    def stages(self) -> tuple[Stage, ...]:
        a21 = self.base.tableau[0]
        second, third, halfway = 3, 4, 6  # the results that serve as denominators
        return (
            *self.base.stages,
            Stage({0: a21 / 2}),
            _second_order(a21, 5, length=0.5),
            Stage({0: 1 / 2}, halfway),
            Stage({7: 1 / 2}, halfway),
            Stage({8: 1.0}, second),
            Stage({0: 1 / 6, 7: 1 / 3, 8: 1 / 3, 9: 1 / 6}, third),
        )
