"""Forward mode: the loop runs once for the values, and again with a tangent."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...native import in_kernel
from ..loop.loop import Result, integrate
from ..loop.state import IVP
from ..problem import Problem
from .base import Adjoint, are_known, either, moves_outputs, nan_unless, values
from .review import start_derivative


class ForwardMode(Adjoint):
    """For `jax.jvp` and `jax.jacfwd`."""

    def loop(self, problem: Problem) -> tuple[IVP, Result]:
        ivp = problem.ivp()
        return ivp, _loop(ivp)


@eqx.filter_custom_jvp
def _loop(ivp: IVP) -> Result:
    return values(ivp)


@_loop.def_jvp
def _(primals: tuple[IVP], tangents: tuple[IVP]) -> tuple[Result, Result]:
    (ivp,), (direction,), result = primals, tangents, _loop(*primals)

    def plain(inputs: tuple[IVP, IVP, Array]) -> Result:
        return _push_forward(*inputs)._replace(rows_at_end=None)

    def smooth(inputs: tuple[IVP, IVP, Array]) -> Result:
        ivp, direction, code = inputs
        ivp, direction = eqx.filter_jvp(IVP.stopping_at_outputs, (ivp,), (direction,))
        found = plain((ivp, direction, code))
        return found._replace(ys=tuple(x[ivp.rows] for x in found.ys))

    inputs = ivp, direction, result.code
    if moves_outputs(_flags(ivp, direction)):
        found = either(inputs, plain=plain, smooth=smooth)
    else:
        found = plain(inputs)
    ys = tuple(map(nan_unless, are_known(result), found.ys))
    return result, found._replace(
        ys=ys, rows_at_end=result.rows_at_end and (None, None)
    )


def _flags(ivp: IVP, direction: IVP) -> IVP:
    return jax.tree.map(lambda _, x: x is not None, ivp, direction)


def _push_forward(ivp: IVP, direction: IVP, code: Array) -> Result:
    """The derivative along a direction, of a solve that ended with this `code`."""
    flags = _flags(ivp, direction)

    def slopes(ivp: IVP, direction: IVP, code: Array) -> Result:
        def reviewed(ivp: IVP, zero: Array) -> Result:
            ivp, state, reviewer = start_derivative(ivp, flags, code)
            # What gets a tangent in the loop starts with one. JAX would otherwise find
            # that out by differentiating the loop's body, and then do so again.
            start = state.start + zero if ivp.has_triggers else state.start
            state = state._replace(start=start, y=tuple(x + zero for x in state.y))
            return integrate(ivp, state, reviewer)

        zero = jnp.zeros((), ivp.model.packing.dtype)
        again, found = eqx.filter_jvp(reviewed, (ivp, zero), (direction, zero))
        # No derivative is given by a loop that failed where the solve did not.
        return nan_unless((again.code == 0) | (code != 0), found)

    return in_kernel(slopes, ivp, direction, code, why_plain=ivp.why_plain)
