"""A call that works in float64, whatever the precision of the program around it."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._warnings import warn
from .sealed import sealed

T = TypeVar("T")


class NeedsFloat32(Exception):
    """A call failed in float64.

    It is to be made again as it is, so that a mistake of the user's is raised in their
    own precision.
    """

    def warn(self) -> None:
        """Say so, once the call has succeeded in float32."""
        warn(
            f"This solve works in float32, since float64 failed: {self} Stiff rates, "
            "and very large or small ones, can then give a wrong answer. Turn on "
            "`jax_enable_x64` and give `y0` in float64, or pass `widen=False` to "
            "silence this.",
            RuntimeWarning,
        )


def widened(
    run: Callable[[list[Array]], T],
    unpack: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
) -> T:
    """`run(unpack(*operands))`, with every float as a float64.

    Raises:
        NeedsFloat32: That failed.
    """

    def wide(*operands: Array) -> T:
        return run(list(map(_wide, unpack(*operands))))

    try:
        return sealed(wide, operands, x64=True)
    except Exception as error:
        raise NeedsFloat32(str(error).partition("\n")[0]) from None


def _wide(x: Array) -> Array:
    """A float as a float64. A weakly typed one stays so."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    wide = x.astype(jnp.float64)
    return lax.convert_element_type(wide, float) if jax.typeof(x).weak_type else wide
