"""What the schemes without a linear solve share."""

# Equinox lets a class variable stand for an abstract field; Pyright does not.
# pyright: reportIncompatibleVariableOverride=false

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linear.network import Channels, Vector
from ..systems.base import Model, any_negative
from .base import Scheme, everywhere
from .patankar import Stage, main_stages


class ExplicitScheme(Scheme):
    """A Runge–Kutta-like scheme, of which one stage may be the embedded result."""

    embedded: eqx.AbstractVar[int | None]
    linear_solves: ClassVar[int] = 0

    @property
    def embedded_order(self) -> int | None:
        """The order of the embedded result."""
        return None if self.embedded is None or self.order is None else self.order - 1


def require_embedded(embedded: int | None, order: int | None, stages: int) -> None:
    """Refuse an embedded result that is no stage, or whose order is not known."""
    if embedded is None:
        return
    if embedded not in range(1, stages) or order is None or order < 2:
        raise ValueError(
            f"`embedded` must be a stage from 1 to {stages - 1}, and needs an `order` "
            f"of 2 or more, but got embedded={embedded} and order={order}. Leave it "
            "out for fixed steps."
        )


def main_rows(rows: Sequence[Sequence[Any]]) -> list[int]:
    """The stages that the update depends on, given the rows after stage 0."""
    return main_stages([Stage(dict(enumerate(row))) for row in rows])


def has_negative_rate(model: Model, evaluated: Sequence[Channels]) -> Array:
    """Whether any of these evaluations broke the model's rule on signs."""
    return ~everywhere(~any_negative(rates) for rates in evaluated if not model.signed)


def as_array(model: Model, y: Vector) -> Array:
    """A packed state as one array, with the species along its first axis."""
    return y[0] if model.packing.stacked else jnp.stack(y)


def one_number(value: Any, name: str, like: Array) -> Array:
    """What a user's function returned, checked to be a scalar."""
    if jnp.ndim(value):
        raise ValueError(
            f"A function in `{name}` must return one number, but returned the shape "
            f"{jnp.shape(value)}. Reduce it over the species, with a sum or a minimum."
        )
    return jnp.asarray(value).astype(like.dtype)
