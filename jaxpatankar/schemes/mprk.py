"""The general modified Patankar–Runge–Kutta scheme."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np

from .base import EmbeddedStage, require_embedded
from .denominators import Coefficient, Denominator, Powers, stages_used
from .patankar import PatankarScheme, Stage
from .tableau import Matrix, Row, Weights, coefficient, explicit_tableau, known


class _Index(eqx.Module):
    """A stage's number, which must not be traced as a coefficient would be."""

    stage: int = eqx.field(static=True)


class MPRK(EmbeddedStage, PatankarScheme):
    """A modified Patankar scheme from any explicit Butcher tableau.

    Stages are numbered from 0, which is the state y itself. Under a negative weight
    the flows run backwards, which keeps the scheme positive and keeps its order. A
    stage with no weight on it costs a solve but no evaluation of the rates: add one
    to build a denominator from.

    Args:
        A: The s by s tableau, strictly lower triangular.
        b: The s weights of the update.
        denominators: s Patankar-weight denominators, for stages 1 to s - 1 and then
            for the update. Each is the number of an earlier stage, a dict
            `{stage: exponent}` for a product of powers, a list of
            `(coefficient, dict)` for a sum of those, or a positive function
            `(stages, h)` that acts entry by entry on the stages so far.
        embedded: The stage that is a result of order `order - 1`. Adaptive steps
            need it.
        order: The order that the scheme claims. `jp.analysis.order` finds the true one.

    Example:
        ```python
        heun = jp.MPRK([[0, 0], [1, 0]], [0.5, 0.5], [0, 1], embedded=1, order=2)
        ```
    """

    A: tuple[Row, ...]
    b: Row
    _denominators: tuple[Denominator | _Index, ...]
    embedded: int | None = eqx.field(static=True)
    order: int | None = eqx.field(static=True)

    def __init__(
        self,
        A: Matrix,
        b: Weights,
        denominators: Sequence[Denominator],
        *,
        embedded: int | None = None,
        order: int | None = None,
    ) -> None:
        self.A, self.b = explicit_tableau(A, b)
        s = len(self.b)
        if not isinstance(denominators, Sequence) or len(denominators) != s:
            raise ValueError(
                f"`denominators` must be a list of {s}: one for each stage after the "
                f"first, and one for the update. Got {denominators!r}."
            )
        self._denominators = tuple(_checked(d, k) for k, d in enumerate(denominators))
        require_embedded(embedded, order, s)
        self.embedded, self.order = embedded, order

    @property
    def denominators(self) -> tuple[Denominator, ...]:
        """The Patankar-weight denominators, in the form that they were given."""
        return tuple(
            d.stage if isinstance(d, _Index) else d for d in self._denominators
        )

    @property
    def stages(self) -> tuple[Stage, ...]:
        rows = zip((*self.A[1:], self.b), self.denominators)
        return tuple(Stage(dict(enumerate(row)), d) for row, d in rows)

    @property
    def estimate(self) -> int | None:
        return self.embedded


def _checked(denominator: Denominator, position: int) -> Denominator | _Index:
    name = f"denominators[{position}]"

    def powers(given: Powers) -> dict[int, Coefficient]:
        return {int(k): coefficient(e, name) for k, e in given.items()}

    if callable(denominator):
        return denominator
    try:
        if isinstance(denominator, int | np.integer):
            checked = int(denominator)
        elif isinstance(denominator, Mapping):
            checked = powers(denominator)
        else:
            checked = tuple((coefficient(c, name), powers(p)) for c, p in denominator)
    except (AttributeError, TypeError):
        raise ValueError(
            f"`{name}` must be a stage's number, a dict of exponents, a list of "
            f"(coefficient, dict) or a function, but got {denominator!r}."
        ) from None
    if isinstance(checked, tuple):
        sizes = [known(c) for c, _ in checked]
        if all(c == 0 for c in sizes) or any(c is not None and c < 0 for c in sizes):
            raise ValueError(
                f"`{name}` has the coefficients {sizes}, so it may not be positive. "
                "Use positive coefficients."
            )
    if unknown := stages_used(checked) - set(range(position + 1)):
        raise ValueError(
            f"`{name}` uses stage {min(unknown)}, which is not known by then. It can "
            f"use the stages 0 to {position}."
        )
    return _Index(checked) if isinstance(checked, int) else checked
