"""Integers in `args`, which must mean what they mean in Python.

JAX's integers wrap round, and `10 ** -7` is zero among them. So each becomes a float,
unless the model needs an integer there, as it does for an index.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import Jaxpr, equations, name_of, shaped
from .._jit.compiled import ask_for_integers
from .._pytrees import is_array
from .._types import Args, State
from ..model.packing import Packing
from .base import System, tried

Use = Callable[[Array, State, Args], object]


def with_python_arithmetic(
    system: System, y: State, args: Args, others: Sequence[Use] = ()
) -> Args:
    """`args` for the rates of a system, and for any other functions of the state."""
    leaves, tree = jax.tree.flatten(args)
    whole = [k for k, x in enumerate(leaves) if is_array(x) and _is_signed(x.dtype)]
    if not whole:
        return args
    packing = Packing.of(y)

    def converted(chosen: Sequence[int]) -> Args:
        floats = {k: lax.convert_element_type(leaves[k], float) for k in chosen}
        return tree.unflatten(floats.get(k, x) for k, x in enumerate(leaves))

    def traced(chosen: Sequence[int]) -> Jaxpr | None:
        def uses(t: Array, state: State) -> None:
            given = converted(chosen)
            found = system.describe(y, given)
            if not found.is_mechanism:
                found.traced(t, state)
            for use in others:
                use(t, state, given)

        time = jax.ShapeDtypeStruct((), packing.dtype)
        return tried(lambda: jax.make_jaxpr(uses)(time, packing.abstract_state()).jaxpr)

    if traced(whole) is not None:
        return converted(whole)
    chosen = [] if traced([]) is None else [k for k in whole if traced([k]) is not None]
    if (jaxpr := traced(chosen)) is None or _multiplies_integers(jaxpr):
        ask_for_integers()
    return converted(chosen)


def _is_signed(dtype: jnp.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.signedinteger))


def _multiplies_integers(jaxpr: Jaxpr) -> bool:
    return any(
        name_of(eqn) in ("mul", "integer_pow")
        and _is_signed(shaped(eqn.outvars[0]).dtype)
        for eqn in equations(jaxpr)
    )
