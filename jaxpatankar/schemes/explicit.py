"""What the schemes without a Patankar solve share."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from jax.typing import ArrayLike

from ..linear.vectors import Vector
from ..model.model import Model
from .base import EmbeddedStage, Scheme
from .denominators import Coefficient
from .patankar import Stage, main_stages


class ExplicitScheme(EmbeddedStage, Scheme):
    """A Runge–Kutta-like scheme, of which one stage may be the embedded result."""

    embedded: eqx.AbstractVar[int | None]
    linear_solves: ClassVar[int] = 0


def main_rows(rows: Sequence[Sequence[Coefficient]]) -> list[int]:
    """The stages that the update depends on, given the rows after stage 0."""
    return main_stages([Stage(dict(enumerate(row))) for row in rows])


def as_array(model: Model, y: Vector) -> Array:
    """A packed state as one array, with the species along its first axis."""
    return y[0] if model.packing.stacked else jnp.stack(y)


def like_array(model: Model) -> tuple[ShapeDtypeStruct, ShapeDtypeStruct]:
    """The shapes of such an array and of h."""
    (y,) = model.packing.stack().abstract()
    return y, ShapeDtypeStruct((), y.dtype)


def one_number(value: ArrayLike, name: str, like: Array) -> Array:
    """What a user's function returned, checked to be a scalar."""
    if jnp.ndim(value):
        raise ValueError(
            f"A function in `{name}` must return one number, but returned the shape "
            f"{jnp.shape(value)}. Reduce it over the species, with a sum or a minimum."
        )
    return jnp.asarray(value).astype(like.dtype)
