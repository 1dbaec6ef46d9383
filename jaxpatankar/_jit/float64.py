"""A call that works in float64, whatever the precision of the program around it."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .sealed import sealed

T = TypeVar("T")


def widened(
    run: Callable[[list[Array]], T],
    unpack: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
) -> T:
    """`run(unpack(*operands))`, with every float as a float64 if `run` takes that."""

    def data(dtype: type, *operands: Array) -> list[Array]:
        return [_as(x, dtype) for x in unpack(*operands)]

    try:
        return sealed(lambda *xs: run(data(jnp.float64, *xs)), operands, x64=True)
    except Exception as error:
        cause = str(error).partition("\n")[0]
    # A mistake of the user's is raised from here, in their own precision.
    if jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        narrow = list(unpack(*operands))
    else:
        narrow = sealed(functools.partial(data, jnp.float32), operands, x64=True)
    result = sealed(lambda *xs: run(list(xs)), narrow)
    warnings.warn(
        f"This solve works in float32, since float64 failed: {cause} Stiff rates, and "
        "very large or small ones, can then give a wrong answer. Turn on "
        "`jax_enable_x64` and give `y0` in float64, or pass `widen=False` to silence "
        "this.",
        RuntimeWarning,
        stacklevel=1,
    )
    return result


def _as(x: Array, dtype: type) -> Array:
    """A float in another precision. A weakly typed one stays so."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    if not jax.typeof(x).weak_type:
        return x.astype(dtype)
    with jax.enable_x64(dtype == jnp.float64):
        return lax.convert_element_type(x.astype(dtype), float)
