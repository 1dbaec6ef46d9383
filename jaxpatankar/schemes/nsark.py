"""Non-standard additive Runge–Kutta methods: the paper's general form."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..linear.network import Rates
from ..linear.vectors import Vector
from ..model.model import Model
from .base import Trial, require_embedded
from .closures import Closure
from .denominators import Coefficient, in_precision, is_fixed
from .explicit import ExplicitScheme, as_array, like_array, one_number
from .newton import fixed_point
from .patankar import nonzero
from .tableau import Row, Weights, coefficient, entries, known, require_square


class Stages(tuple[Array, ...]):
    """The stages before the present one. An index past them reaches the others."""

    y: Array
    _every: Sequence[Array]

    def __new__(cls, y: Array, every: Sequence[Array], present: int) -> Self:
        self = super().__new__(cls, every[:present])
        self.y, self._every = y, every
        return self

    @property
    def result(self) -> Array:
        return self._every[-1]

    def __getitem__(self, index: int | slice) -> Array | tuple[Array, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(index, slice) or index < 0:
            return super().__getitem__(index)
        return self._every[index]


def _as_tuple(_: None, stages: Iterable[Array]) -> Stages:
    return cast(Stages, tuple(stages))


jax.tree_util.register_pytree_node(Stages, lambda x: (tuple(x), None), _as_tuple)

Entry = Coefficient | Callable[[Stages, Array], Coefficient]
Entries = PyTree[Entry]
"""A row of entries, a matrix of them, or one of either for each term."""
Slopes = list[list[Vector]]
"""Each term at each stage."""


class NSARK(ExplicitScheme):
    """An additive Runge–Kutta method whose coefficients depend on the solution.

    On a `Split` system, stage i is y + h Σ_ν Σ_j a_ij^[ν] F^[ν](stage j), and the
    update is the same with b_j^[ν]. Nothing here keeps the state positive unless the
    coefficients do. A single tableau applies to all terms, and to any kind of system.

    A coefficient is a number, or a function `(stages, h)` that returns one. `stages`
    holds the stages before the present one, from stage 0, each as an array with the
    species along its first axis. `stages[i]` also reaches the present stage and later
    ones, `stages.y` is the old state, and `stages.result` is the new one.

    Stages that depend on themselves or on later ones, through `A` or through such a
    function, are solved together by Newton's method with a dense Jacobian.

    Args:
        A: An s by s matrix for each term, or a single one. A row may stop before or on
            the diagonal.
        b: A row of s weights for each term, or a single one.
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
        implicit_midpoint = jp.NSARK([[0.5]], [1])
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
        A, b = entries(A), entries(b)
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

    def traced_for(self, model: Model) -> Self:
        y, h = like_array(model)
        every = [y] * (len(self.b[0]) + 1)

        def traced(present: int, entry: Entry) -> Entry:
            if not callable(entry) or isinstance(entry, Closure):
                return entry

            def value(y: Array, every: list[Array], h: Array) -> Array:
                return one_number(entry(Stages(y, every, present), h), "A` or `b", h)

            return Closure.trace(value, y, every, h)

        def row(i: int, given: Entries) -> Entries:
            return tuple(traced(i, entry) for entry in given)

        A = tuple(tuple(row(*pair) for pair in enumerate(rows)) for rows in self.A)
        b = tuple(row(len(given), given) for given in self.b)
        return eqx.tree_at(lambda scheme: (scheme.A, scheme.b), self, (A, b))

    def advance(self, model: Model, t: Array, y: Vector, h: Array) -> Trial:
        return self.advance_with_tableau(model, t, y, h)[0]

    def advance_with_tableau(
        self, model: Model, t: Array, y: Vector, h: Array
    ) -> tuple[Trial, list[list[Row]]]:
        """The step, and the value of each coefficient: each term's rows of A and b."""
        traced, s = self.traced_for(model), len(self.b[0])
        given = list(zip(*((*A, b) for A, b in zip(traced.A, traced.b))))
        stages: list[Vector] = []
        slopes: Slopes = []
        tableau, evaluated, failures = [], [], []

        def coefficients(i: int, stages: list[Vector]) -> list[Row]:
            padded = [y, *stages, *[y] * (s + 1 - len(stages))]
            start, *every = (as_array(model, x) for x in padded)

            def value(entry: Closure | Coefficient) -> Coefficient:
                if isinstance(entry, Closure):
                    return entry(start, every, h)
                return in_precision(entry, h)

            return [(*map(value, row), *[0.0] * (s - len(row))) for row in given[i]]

        def rates(i: int, rows: list[Row], stage: Vector) -> Rates:
            node = sum(map(sum, rows)) / len(rows) if self.c is None else self.c[i]
            return model.rates(t + in_precision(node, h) * h, stage)

        def mapped(block: range, guess: list[Vector]) -> list[Vector]:
            rows = [coefficients(i, stages + guess) for i in block]
            own = map(rates, range(block.start, s), rows, guess)
            every = slopes + [self._terms(model, x, y) for x in own]
            return [_combined(y, h, row, every) for row in rows]

        for block, is_implicit in _blocks(given):
            if is_implicit:
                found, failed = fixed_point(
                    functools.partial(mapped, block), [y] * len(block)
                )
                tableau += [coefficients(i, stages + found) for i in block]
                failures.append(failed)
            else:
                tableau.append(coefficients(block.start, stages))
                found = [_combined(y, h, tableau[-1], slopes)]
            stages += found
            for i in range(block.start, min(block.stop, s)):
                evaluated.append(rates(i, tableau[i], stages[i]))
                slopes.append(self._terms(model, evaluated[i], y))

        result = stages.pop()
        embedded = None if self.embedded is None else stages[self.embedded]
        trial = Trial(
            result,
            embedded and tuple(a - b for a, b in zip(result, embedded)),
            embedded,
            tuple(stages),
            (),
            model.any_negative(*evaluated),
            unsolved=functools.reduce(jnp.logical_or, failures) if failures else None,
        )
        return trial, [list(rows) for rows in zip(*tableau)]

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
    """Check one term's tableau, and cut the zeros from the diagonal on off each row."""

    def checked(row: Entries, name: str) -> Entries:
        return [x if callable(x) else coefficient(x, name) for x in entries(row)]

    rows, weights = [checked(row, "A") for row in entries(A)], checked(b, "b")
    require_square(rows, len(weights), implicit=True)
    for i, row in enumerate(rows):
        while len(row) > i and not callable(row[-1]) and known(row[-1]) == 0:
            row.pop()
    return tuple(map(tuple, rows)), tuple(weights)


def _blocks(rows: Sequence[Entries]) -> Iterator[tuple[range, bool]]:
    """The runs of stages that must be found together, and whether each is implicit."""

    def latest(j: int, entry: Closure | Coefficient) -> int:
        if isinstance(entry, Closure):
            return max(j, *(k * used for k, used in enumerate(entry.reads[1:-1])))
        return -1 if is_fixed(entry) and not entry else j

    first, reach = 0, -1
    for i, terms in enumerate(rows):
        reach = max([reach, *(latest(*x) for row in terms for x in enumerate(row))])
        if reach <= i:
            yield range(first, i + 1), reach == i
            first = i + 1


def _combined(y: Vector, h: Array, rows: list[Row], slopes: Slopes) -> Vector:
    """y + h Σ_ν Σ_j a_j^[ν] F^[ν](stage j), given the row of each term."""
    parts = [
        [a * f for f in slopes[j][term]]
        for term, row in enumerate(rows)
        for j, a in nonzero(dict(enumerate(row))).items()
    ]
    return tuple(x + h * sum(dx) for x, *dx in zip(y, *parts)) if parts else y
