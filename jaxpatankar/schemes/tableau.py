"""Checks on the coefficients that users give a scheme."""

import math
from collections.abc import Sequence, Sized
from typing import SupportsFloat, TypeVar

import numpy as np
from jax import Array

from .._backend import Tracer
from .._pytrees import is_concrete
from .denominators import Coefficient

T = TypeVar("T")
Row = tuple[Coefficient, ...]
Weights = Sequence[Coefficient] | np.ndarray | Array
Matrix = Sequence[Weights] | np.ndarray | Array


def coefficient(value: SupportsFloat, name: str) -> Coefficient:
    """A Python float, unless `value` is a JAX array and so may carry a gradient."""
    try:
        number = value if isinstance(value, Array) else float(value)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be a number, but got {value!r}.") from None
    if np.ndim(number) or not math.isfinite(known(number) or 0.0):
        raise ValueError(f"`{name}` must be one finite number, but got {value}.")
    return number


def known(value: Coefficient) -> float | None:
    """The value of a coefficient, or `None` while it is traced."""
    return None if isinstance(value, Tracer) else float(value)


def entries(row: Sequence[T] | np.ndarray | Array) -> Sequence[T]:
    """The entries of a row, or the rows of a matrix."""
    # Indexing a concrete array under `jit` would hide its values.
    return np.asarray(row).tolist() if is_concrete(row) else list(row)


def require_square(rows: Sequence[Sized], s: int, implicit: bool) -> None:
    """Refuse an A that does not fit s weights. Its rows may stop at the diagonal."""
    fits = (len(row) in (i, i + implicit, s) for i, row in enumerate(rows))
    if not s or len(rows) != s or not all(fits):
        raise ValueError(
            f"`b` has {s} weights, so `A` must be {s} by {s} (or its rows must stop "
            f"{'at' if implicit else 'before'} the diagonal), but its rows have "
            f"lengths {[len(row) for row in rows]}."
        )


def explicit_tableau(A: Matrix, b: Weights) -> tuple[tuple[Row, ...], Row]:
    """Check an explicit Butcher tableau, and cut each row off at the diagonal."""
    weights = tuple(coefficient(x, "b") for x in entries(b))
    rows = [[coefficient(x, "A") for x in entries(row)] for row in entries(A)]
    require_square(rows, len(weights), implicit=False)
    for i, row in enumerate(rows):
        for j in range(i, len(row)):
            if known(row[j]):
                raise ValueError(
                    f"`A` must be explicit, but A[{i}][{j}] is {row[j]}. Use zeros on "
                    "and above the diagonal."
                )
    return tuple(tuple(row[:i]) for i, row in enumerate(rows)), weights
