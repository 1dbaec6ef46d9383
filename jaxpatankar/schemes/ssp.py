"""Modified Patankar schemes in Shu–Osher form."""

from collections.abc import Sequence
from typing import ClassVar

from jax import Array

from ..linear.safe import share
from .classic import SLACK, geometric
from .denominators import Coefficient, Denominator, in_precision, product_of_powers
from .mprk import MPRK
from .patankar import PatankarScheme, Stage
from .tableau import Matrix, Row, coefficient, entries, known


class SSPMPRK(MPRK):
    """A modified Patankar scheme from any explicit Shu–Osher form.

    Stage i starts from Σ α_ij stage_j, where that of an `MPRK` starts from y, and adds
    the weighted flows of h Σ β_ij F(stage j). Stage 0 is y, and the last is the update.

    Args:
        alpha: s rows, of which row i has the shares of stages 0 to i in the start of
            stage i + 1. They are non-negative and sum to 1, which keeps the scheme
            positive and conservative. A row may be padded with zeros.
        beta: s such rows of weights on the rates.
        denominators: One for each row, as in `MPRK`.
        embedded: As in `MPRK`.
        order: As in `MPRK`.

    Example:
        ```python
        heun = jp.SSPMPRK([[1], [0.5, 0.5]], [[1], [0, 0.5]], [0, {0: -1, 1: 2}])
        ```
    """

    alpha: tuple[Row, ...]

    def __init__(
        self,
        alpha: Matrix,
        beta: Matrix,
        denominators: Sequence[Denominator],
        *,
        embedded: int | None = None,
        order: int | None = None,
    ) -> None:
        self.alpha, rows = _lower_rows(alpha, "alpha"), _lower_rows(beta, "beta")
        if len(self.alpha) != len(rows):
            raise ValueError(
                f"`alpha` has {len(self.alpha)} rows and `beta` has {len(rows)}. Give "
                "each a row for every stage after the first, and one for the update."
            )
        for i, row in enumerate(self.alpha):
            shares = [x for x in map(known, row) if x is not None]
            whole = len(shares) < len(row) or abs(sum(shares) - 1) <= SLACK
            if min(shares, default=0) < 0 or not whole:
                raise ValueError(
                    f"`alpha[{i}]` is {shares}, so the scheme would turn negative or "
                    "change the mass. Use non-negative shares that sum to 1."
                )
        *A, b = rows
        super().__init__([[], *A], b, denominators, embedded=embedded, order=order)

    @property
    def stages(self) -> tuple[Stage, ...]:
        # Shares that were rounded, or are being fitted, must not change the mass.
        starts = ({k: x / sum(row) for k, x in enumerate(row)} for row in self.alpha)
        return tuple(s._replace(start=x) for s, x in zip(super().stages, starts))


def _lower_rows(matrix: Matrix, name: str) -> tuple[Row, ...]:
    rows = [[coefficient(x, name) for x in entries(row)] for row in entries(matrix)]
    sizes = enumerate(rows, start=1)
    if not rows or any(len(row) < n or any(map(known, row[n:])) for n, row in sizes):
        raise ValueError(
            f"Row i of `{name}` must have an entry for each of the stages 0 to i, and "
            f"after those only zeros, but `{name}` is {rows}."
        )
    return tuple(tuple(row[:n]) for n, row in enumerate(rows, start=1))


class SSPMPRK22(PatankarScheme):
    """The strong-stability-preserving family of order 2, from Huang and Shu (2019).

    Args:
        alpha: The share of the inner stage in the update's start, from 0 to 1/2.
        beta: The time of the inner stage, with `alpha * beta + 1 / (2 * beta) <= 1`.
    """

    alpha: Coefficient
    beta: Coefficient
    order: ClassVar[int] = 2
    embedded_order: ClassVar[int] = 1

    def __init__(self, alpha: Coefficient = 0.5, beta: Coefficient = 1.0) -> None:
        self.alpha, self.beta = coefficient(alpha, "alpha"), coefficient(beta, "beta")
        a, b = known(self.alpha), known(self.beta)
        if a is None or b is None:
            return
        if a < 0 or b <= 0 or a * b + 1 / (2 * b) > 1 + SLACK:
            raise ValueError(
                "SSPMPRK22 needs `alpha >= 0`, `beta > 0` and `alpha * beta + 1 / (2 * "
                f"beta) <= 1`, but got alpha={a} and beta={b}: a weight is negative. "
                "Use `SSPMPRK22(0.5, 1.0)`."
            )

    @property
    def _tau(self) -> Coefficient:
        return 1 + self.alpha * self.beta**2 / (1 - self.alpha * self.beta)

    @property
    def stages(self) -> tuple[Stage, ...]:
        alpha, beta = self.alpha, self.beta
        return (
            Stage({0: beta}),
            Stage(
                {0: 1 - 1 / (2 * beta) - alpha * beta, 1: 1 / (2 * beta)},
                geometric(1, self._tau / beta),
                start={0: 1 - alpha, 1: alpha},
            ),
        )

    @property
    def estimate(self) -> Denominator:
        def gauge(stages: Sequence[Array], h: Array) -> Array:
            sigma = product_of_powers(stages, geometric(1, self._tau / self.beta))
            return stages[0] + (sigma - stages[0]) / in_precision(self._tau, h)

        return gauge


_N1, _N2 = 0.2569046025732011, 0.7430953974267989
_E1, _E2 = 0.03777285888379173, 1 / 3
# The published third solve starts from _E1 y + _E2 y2, and is _MASS times ours.
_MASS = _E1 + _E2
_RHO = ((_N1, {1: 1}), (_N2, {0: -1, 1: 2}))


def _sigma(stages: Sequence[Array], h: Array) -> Array:
    y, _, third, g = stages
    rho = sum(c * product_of_powers(stages, powers) for c, powers in _RHO)
    return _MASS * g + 0.6288938077828750 * third * share(y, rho)


class SSPMPRK43(PatankarScheme):
    """Order 3 in four solves, from Huang, Zhao and Shu (2019). Fixed steps only."""

    order: ClassVar[int] = 3
    embedded_order: ClassVar[None] = None

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (
            Stage({0: 0.47620819268131703}),
            Stage(
                {0: 0.077545442722396801, 1: 0.59197500149679749},
                _RHO,
                start={0: 0.92600312554031827, 1: 0.073996874459681783},
            ),
            Stage(
                {0: 0.1868649805549811, 1: 2.224876040351123},
                geometric(1, 5.721964308755304),
                start={0: _E1 / _MASS, 1: _E2 / _MASS},
            ),
            Stage(
                {
                    0: 0.20044747790361456,
                    1: 6.8214380786704851e-10,
                    2: 0.59121918658514827,
                },
                _sigma,
                start={
                    0: 0.70439040373427619,
                    1: 2.0662904223744017e-10,
                    2: 0.29560959605909481,
                },
            ),
        )
