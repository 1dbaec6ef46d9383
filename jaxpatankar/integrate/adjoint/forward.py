"""Forward mode: the loop runs once for the values, and again with a tangent."""

from collections.abc import Sequence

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
from .setup import Setup

_Direction = list[Array | None]
_Given = tuple[list[Array], _Direction, Array, Array | None]


class ForwardMode(Adjoint):
    """For `jax.jvp` and `jax.jacfwd`."""

    def loop(self, problem: Problem) -> tuple[IVP, Result]:
        setup, inputs = Setup.trace(problem.ivp)
        return setup.outline(inputs), _loop(list(inputs), setup=setup)


@eqx.filter_custom_jvp
def _loop(inputs: list[Array], *, setup: Setup) -> Result:
    return values(setup, inputs)


@_loop.def_jvp
def _(
    primals: tuple[list[Array]], tangents: tuple[_Direction], *, setup: Setup
) -> tuple[Result, Result]:
    (inputs,), (direction,), result = primals, tangents, _loop(*primals, setup=setup)

    def plain(given: _Given) -> Result:
        return _push_forward(setup, *given, stops_at_outputs=False)

    def smooth(given: _Given) -> Result:
        return _push_forward(setup, *given, stops_at_outputs=True)

    given = inputs, direction, result.code, result.strictness
    if moves_outputs(setup.reached([x is not None for x in direction])):
        found = either(given, plain=plain, smooth=smooth)
    else:
        found = plain(given)
    ys = tuple(map(nan_unless, are_known(result), found.ys))
    error = jax.tree.map(jnp.zeros_like, result.global_error)
    return result, found._replace(
        ys=ys, rows_at_end=result.rows_at_end and (None, None), global_error=error
    )


def _push_forward(
    setup: Setup,
    inputs: Sequence[Array],
    direction: _Direction,
    code: Array,
    strictness: Array | None,
    stops_at_outputs: bool,
) -> Result:
    """The derivative along a direction, of a solve whose `Result` had these fields."""

    def build(inputs: Sequence[Array]) -> IVP:
        ivp = setup(inputs)
        return ivp.stopping_at_outputs() if stops_at_outputs else ivp

    ivp, moved = eqx.filter_jvp(build, (inputs,), (direction,))
    operands = ivp, code, strictness
    found = in_kernel(_slopes, *operands, directions=moved, why_plain=ivp.why_plain)
    if stops_at_outputs:
        found = found._replace(ys=tuple(x[ivp.rows] for x in found.ys))
    return found._replace(rows_at_end=None)


def _slopes(ivp: IVP, code: Array, strictness: Array | None, direction: IVP) -> Result:
    flags = jax.tree.map(lambda _, x: x is not None, ivp, direction)

    def reviewed(ivp: IVP, zero: Array) -> Result:
        ivp, state, reviewer = start_derivative(ivp, flags, code, strictness)
        # What gets a tangent in the loop starts with one. JAX would otherwise find
        # that out by differentiating the loop's body, and then do so again.
        start = state.start + zero if ivp.has_triggers else state.start
        state = state._replace(start=start, y=tuple(x + zero for x in state.y))
        return integrate(ivp, state, reviewer)

    zero = jnp.zeros((), ivp.model.packing.dtype)
    again, found = eqx.filter_jvp(reviewed, (ivp, zero), (direction, zero))
    # No derivative is given by a loop that failed where the solve did not.
    return nan_unless((again.code == 0) | (code != 0), found)
