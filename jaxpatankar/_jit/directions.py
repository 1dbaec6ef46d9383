"""A derivative in many directions, which all share the work at their point."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.custom_batching
from jax import Array, lax
from jaxtyping import PyTree

from .._pytrees import split
from .traces import keeping_residuals

_Arrays = list[Array]


def jvp_in_turn(
    fn: Callable[..., PyTree], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> PyTree:
    """The tangent of `equinox.filter_jvp`. A `vmap` over tangents alone is a loop.

    The function is then linearised once, and its code stays that of one direction.
    """
    flags = jax.tree.map(lambda _, x: x is not None, primals, tangents)
    moving, fixed = eqx.partition(primals, flags)

    def floats(moving: PyTree) -> PyTree:
        found = fn(*eqx.combine(moving, fixed))
        return eqx.filter(found, eqx.is_inexact_array)

    with keeping_residuals():
        _, linear = jax.linearize(floats, moving)
    residuals, rest = split(linear)

    def along(residuals: _Arrays, direction: PyTree) -> PyTree:
        return rest.fill(residuals)(direction)

    @(call := jax.custom_batching.custom_vmap(along)).def_vmap
    def _(size: int, batched: list[PyTree[bool]], *operands: PyTree) -> PyTree:
        (residuals, direction), (differ, own) = operands, batched
        if any(differ):
            axes = jax.tree.map(lambda x: 0 if x else None, tuple(batched))
            found = jax.vmap(along, axes)(*operands)
        else:
            rows, shared = eqx.partition(direction, own)
            found = lax.map(lambda x: along(residuals, eqx.combine(x, shared)), rows)
        return found, jax.tree.map(lambda _: True, found)

    return call(residuals, tangents)
