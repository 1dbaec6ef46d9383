"""Non-standard additive Runge–Kutta methods: the paper's general form."""

from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..linear.network import Rates
from ..linear.vectors import Vector
from ..model.model import Model
from .base import Trial, require_embedded
from .denominators import Coefficient, in_precision
from .explicit import (
    ExplicitScheme,
    as_array,
    one_number,
)
from .patankar import nonzero
from .tableau import Row, Weights, coefficient, explicit_tableau

Entry = Coefficient | Callable[[Sequence[Array], Array], Coefficient]
Entries = PyTree[Entry]
"""A row of entries, a matrix of them, or one of either for each term."""


class NSARK(ExplicitScheme):
    """An explicit additive method whose coefficients depend on the solution.

    On a `Split` system, stage i is y + h Σ_ν Σ_j a_ij^[ν] F^[ν](stage j), and the
    update is the same with b_j^[ν]. Nothing here keeps the state positive unless the
    coefficients do. A single tableau applies to all terms, and to any kind of system.

    Args:
        A: A strictly lower triangular s by s matrix for each term, or a single one.
            An entry is a number, or a function `(stages, h)` that returns one.
            `stages` holds the stages so far, from y itself on, each as an array with
            the species along its first axis.
        b: A row of s weights for each term, or a single one, with the same entries.
        c: The times of the stages, as fractions of h. By default they are the row
            sums of `A`, averaged over the terms, which keeps the order.
        embedded: The stage, counted from 0, that is a result of order `order - 1`.
            Adaptive steps need it.
        order: The order that the scheme claims. `jp.analysis.order` finds the true one.

    Example:
        ```python
        def damped(stages, h):
            return 1 / (1 + h * stages[0].sum())

        heun = jp.NSARK([[0, 0], [damped, 0]], [0.5, 0.5])
        ```
    """

    A: tuple[Entries, ...]
    b: tuple[Entries, ...]
    c: Row | None
    embedded: int | None = eqx.field(static=True)
    order: int | None = eqx.field(static=True)
    takes_signed: ClassVar[bool] = True

    def __init__(
        self,
        A: Entries,
        b: Entries,
        c: Weights | None = None,
        *,
        embedded: int | None = None,
        order: int | None = None,
    ) -> None:
        if not len(b) or not _is_row(b[0]):
            A, b = [A], [b]
        nested = all(_is_row(row) for matrix in A for row in matrix)
        if not nested or len(A) != len(b) or len({len(row) for row in b}) != 1:
            raise ValueError(
                "`A` and `b` must hold an s by s matrix and a row of s weights for "
                f"each term, with one s for all, but got A={A!r} and b={b!r}."
            )
        self.A, self.b = zip(*map(_tableau, A, b))
        s = len(self.b[0])
        self.c = None if c is None else tuple(coefficient(x, "c") for x in c)
        if self.c is not None and len(self.c) != s:
            raise ValueError(
                f"`c` must give a time for each of the {s} stages, but has "
                f"{len(self.c)}. Leave it out for the row sums of `A`."
            )
        require_embedded(embedded, order, s)
        self.embedded, self.order = embedded, order

    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        return self.advance_with_tableau(model, t, y, h)[0]

    def advance_with_tableau(
        self, model: Model, t: Array, y: Vector, h: Array
    ) -> tuple[Trial, list[list[Row]]]:
        """The step, and the value of each coefficient: a list of rows for each term."""
        stages, slopes, evaluated = [y], [], []
        tableau: list[list[Row]] = [[] for _ in self.b]
        node = 0.0
        for i in range(len(self.b[0])):
            node = node if self.c is None else in_precision(self.c[i], h)
            evaluated.append(model.rates(t + node * h, stages[i]))
            slopes.append(self._terms(model, evaluated[i], y))
            arrays = tuple(as_array(model, stage) for stage in stages)
            increment = jax.tree.map(jnp.zeros_like, y)
            for term, (A, b) in enumerate(zip(self.A, self.b)):
                row = tuple(_value(entry, arrays, h) for entry in (*A, b)[i + 1])
                tableau[term].append(row)
                for j, a in nonzero(dict(enumerate(row))).items():
                    parts = zip(increment, slopes[j][term])
                    increment = tuple(x + a * f for x, f in parts)
            stages.append(tuple(x + h * dx for x, dx in zip(y, increment)))
            node = sum(sum(rows[-1]) for rows in tableau) / len(tableau)
        result = stages.pop()
        embedded = None if self.embedded is None else stages[self.embedded]
        error = embedded and tuple(a - b for a, b in zip(result, embedded))
        negative = model.any_negative(*evaluated)
        return Trial(result, error, embedded, tuple(stages), (), negative), tableau

    def _terms(self, model: Model, rates: Rates, like: Vector) -> list[Vector]:
        if len(self.b) == 1:
            return [model.network.change(rates, like)]
        count = len(rates) if model.signed else 1
        if count != len(self.b):
            raise ValueError(
                f"`scheme` has coefficients for {len(self.b)} terms, but `system` has "
                f"{count}. State it as a `Split` with {len(self.b)} terms."
            )
        return [(rates[k],) for k in range(count)]


def _is_row(entry: object) -> bool:
    return isinstance(entry, Iterable) and getattr(entry, "ndim", 1) > 0


def _tableau(A: Entries, b: Entries) -> tuple[Entries, Entries]:
    """`explicit_tableau`, for entries that may be functions."""

    def numbers(row: Entries) -> Entries:
        if isinstance(row, list | tuple):
            return [1.0 if callable(x) else numbers(x) for x in row]
        return row

    rows, weights = explicit_tableau(numbers(A), numbers(b))
    *rows, weights = (
        tuple(x if callable(x) else number for x, number in zip(given, row))
        for given, row in zip((*A, b), (*rows, weights))
    )
    return tuple(rows), weights


def _value(entry: Entry, stages: tuple[Array, ...], h: Array) -> Coefficient:
    if callable(entry):
        return one_number(entry(stages, h), "A` or `b", h)
    return in_precision(entry, h)
