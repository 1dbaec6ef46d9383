"""Everything that is private to JAX, XLA or Equinox.

`tests/test_backend.py` fails with a plain message when one of these changes.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, find_top_trace, jaxprs_in_params

T = TypeVar("T")

# Wide vectors are off by default in LLVM. Only an outermost `jit` takes options.
CPU_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

# Primitives that work entry by entry, and primitives that only move entries.
ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg nextafter not or pow rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
    one_minus_square""".split()  # noqa: SIM905
)
MOVEMENT = frozenset(
    """broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack tile
    transpose unstack""".split()  # noqa: SIM905
)
_IN_KERNEL = (
    ELEMENTWISE
    | MOVEMENT
    | frozenset(
        """bitcast_convert_type closed_call cond custom_jvp_call dynamic_slice eq_to
        gather iota jit le_to lt_to reduce_and reduce_max reduce_min reduce_or
        reduce_sum scan shift_left shift_right_arithmetic shift_right_logical unvmap_any
        while""".split()  # noqa: SIM905
    )
)
# Past this many entries a member, XLA's own multi-threaded kernels are faster.
_KERNEL_ENTRIES = 512


def is_eager() -> bool:
    """Whether we run outside every transformation, such as `jit` or `grad`."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def in_any_member(flag: Array) -> Array:
    """Reduce `flag` over every enclosing `vmap`, so that a branch on it stays one."""
    return eqxi.unvmap_any(flag)


@jax.jit
def read_row(table: Any, index: Array) -> Any:
    """Take row `index` of every leaf. `index` is the same in all members."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False), table)


@jax.jit
def write_row(table: T, index: Array, row: Any) -> T:
    """Set row `index` of every leaf. `index` is the same in all members."""
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0), table, row
    )


def _fits_one_kernel(jaxpr: Jaxpr, in_loop: bool = False) -> bool:
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        # Any other indexed write could turn into a scatter under `vmap`.
        if name == "jit" and eqn.params["name"] == write_row.__name__:
            continue
        if name not in _IN_KERNEL:
            return False
        if in_loop and name in ELEMENTWISE:
            shape = getattr(eqn.outvars[0].aval, "shape", ())
            if math.prod(shape) > _KERNEL_ENTRIES:
                return False
        inner = jaxprs_in_params(eqn.params)
        if not all(_fits_one_kernel(j, in_loop or name == "while") for j in inner):
            return False
    return True


def as_one_kernel(fn: Callable[..., T], *operands: Any) -> T:
    """Call `fn`, asking XLA's CPU back end to compile it, loops and all, as one kernel.

    XLA otherwise launches each fused operation of a loop body by itself, which costs
    more than the arithmetic of a small system. A function that holds something such a
    kernel cannot (a scatter, a sort, a library call) is called as it is.
    """
    jitted = jax.jit(fn)
    if not _fits_one_kernel(jitted.trace(*operands).jaxpr.jaxpr):
        return jitted(*operands)

    def tagged(*operands: Any) -> Any:
        return set_xla_metadata(
            jitted(*operands), xla_cpu_small_call="true", inlineable="false"
        )

    return lax.platform_dependent(*operands, cpu=tagged, default=jitted)
