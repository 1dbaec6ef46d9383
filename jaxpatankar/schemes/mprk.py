"""The general modified Patankar–Runge–Kutta scheme."""

from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import numpy as np

from ..model.model import Model
from .base import EmbeddedStage, require_embedded
from .denominators import Coefficient, Denominator, Powers, Term, stages_used
from .entrywise import Entrywise
from .patankar import PatankarScheme, Stage
from .tableau import Matrix, Row, Weights, coefficient, explicit_tableau, known


class _Index(eqx.Module):
    """A stage's number, which must not be traced as a coefficient would be."""

    stage: int = eqx.field(static=True)


class MPRK(EmbeddedStage, PatankarScheme):
    """A modified Patankar scheme from any explicit Butcher tableau.

    Stages are numbered from 0, which is the state y itself. Under a negative weight
    the flows run backwards. That keeps the scheme positive, but can lower its order,
    since a flow then takes the Patankar weight of its destination. A stage with no
    weight on it costs a solve but no evaluation of the rates: add one to build a
    denominator from.

    Each Patankar-weight denominator (PWD) is one of these:

    - the number of an earlier stage;
    - a dict `{stage: exponent}`, for a product of powers;
    - a list of `(coefficient, dict)`, for a sum of those. A term may have a second
      dict. Its product x gives the factor (3x² + 1) / (x² + 3), a bounded ratio that
      is close to x near 1, and stays between 1/3 and 3;
    - a function `(stages, h)` of one species' values at the stages so far. It may be
      written for numbers or, entry by entry, for arrays. One that mixes species is
      refused. A value that is negative, or zero for a species that is not empty, fails
      the step;
    - such a function `(stages, h, rates)`, where `rates[k]` has the species'
      `production`, `destruction` and `net` rate of change at stage k.

    Args:
        A: The s by s tableau, strictly lower triangular.
        b: The s weights of the update.
        denominators: s PWDs, for stages 1 to s - 1 and then for the update.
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

    def traced_for(self, model: Model) -> Self:
        like = model.packing.abstract()[0]
        traced = tuple(
            Entrywise.of(d, count, like) if callable(d) else d
            for count, d in enumerate(self._denominators, start=1)
        )
        return eqx.tree_at(lambda scheme: scheme._denominators, self, traced)


def _checked(denominator: Denominator, position: int) -> Denominator | _Index:
    name = f"denominators[{position}]"

    def powers(given: Powers) -> dict[int, Coefficient]:
        return {int(k): coefficient(e, name) for k, e in given.items()}

    def term(size: Coefficient, product: Powers, ratio: Powers | None = None) -> Term:
        plain = coefficient(size, name), powers(product)
        return plain if ratio is None else (*plain, powers(ratio))

    if callable(denominator):
        return denominator
    try:
        if isinstance(denominator, int | np.integer):
            checked = int(denominator)
        elif isinstance(denominator, Mapping):
            checked = powers(denominator)
        else:
            checked = tuple(term(parts[0], *parts[1:]) for parts in denominator)
    except (AttributeError, TypeError):
        raise ValueError(
            f"`{name}` must be a stage's number, a dict of exponents, a list of "
            f"(coefficient, dict) or a function, but got {denominator!r}."
        ) from None
    if isinstance(checked, tuple):
        sizes = [known(parts[0]) for parts in checked]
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
