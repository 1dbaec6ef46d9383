"""Everything that is private to JAX, XLA or Equinox.

`tests/test_backend.py` fails with a plain message when one of these changes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox.internal as eqxi
import jax
import jax.core
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, find_top_trace
from jax.interpreters import partial_eval

# Wide vectors are off by default in LLVM. Only an outermost `jit` takes options.
CPU_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Primitives that work entry by entry. The second group calls the C library.
VECTORISED = _names(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type div eq
    exp floor ge gt integer_pow is_finite le logistic lt max min mul ne neg not or rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sqrt square sub
    tanh xor"""
)
ELEMENTWISE = VECTORISED | _names(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 expm1 log
    log1p nextafter one_minus_square pow rem round sin sinh stop_gradient tan"""
)
# Primitives that only move entries.
MOVEMENT = _names(
    """broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack tile
    transpose unstack"""
)
# Primitives that stand in for the residuals of a branch that was not taken.
UNINITIALISED = _names("empty empty2")
# Primitives that run another jaxpr, and the parameters that hold it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
CONTROL_FLOW = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}
# What XLA can emit inside one kernel: no scatter, sort or library call.
IN_ONE_KERNEL = (
    ELEMENTWISE
    | MOVEMENT
    | {*CALLS, *CONTROL_FLOW}
    | _names(
        """dynamic_slice dynamic_update_slice eq_to gather iota le_to lt_to reduce_and
        reduce_max reduce_min reduce_or reduce_sum reduce_window unvmap_any
        unvmap_max"""
    )
)
# XLA hands a longer reduction to a library, which a kernel cannot call.
MOST_REDUCED = 2048


def is_eager() -> bool:
    """Whether we run outside every transformation, such as `jit` or `grad`."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def in_any_member(flag: Array) -> Array:
    """Reduce `flag` over every enclosing `vmap`, so that a branch on it stays one."""
    return eqxi.unvmap_any(flag)


def most_in_any_member(count: Array) -> Array:
    """The largest of an integer over every enclosing `vmap`."""
    return eqxi.unvmap_max(count)


def run_equations(
    source: Jaxpr, eqns: Sequence[JaxprEqn], known: dict[Any, Any], wanted: list[Any]
) -> list[Any]:
    """Evaluate some equations of `source`, given the values of their inputs."""
    part = Jaxpr(
        [],
        list(known),
        wanted,
        list(eqns),
        frozenset().union(*(eqn.effects for eqn in eqns)),
        debug_info=source.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(part, [], *known.values())


def without_dead_code(jaxpr: Jaxpr) -> Jaxpr:
    """The same function, less everything that its results do not need."""
    wanted = [True] * len(jaxpr.outvars)
    return partial_eval.dce_jaxpr(jaxpr, wanted, instantiate=True)[0]


def call_as_one_kernel(fn: Callable[..., list[Array]], *operands: Array) -> list[Array]:
    """Call `fn`, asking XLA's CPU back end to compile it, loops and all, as one kernel.

    XLA otherwise launches each operation of a loop body by itself, which costs more
    than the arithmetic of a small system. Call this only from a lowering rule, where
    JAX no longer prunes unused results.
    """

    # jaxlib 0.10 aborts if such a kernel has an operand that it never reads, and XLA's
    # own simplifications can leave one. So a little of each is handed back, and a
    # barrier keeps constant operands from being copied in.
    operands = lax.optimization_barrier(operands)

    def call(*operands: Array) -> Any:
        return fn(*operands), [x.ravel()[:1] if x.size > 1 else x for x in operands]

    tagged: Any = set_xla_metadata(
        jax.jit(call)(*operands), xla_cpu_small_call="true", inlineable="false"
    )
    return tagged[0]


def map_in_one_loop(fn: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
    """Apply a function of scalars to each entry of some vectors, in one loop.

    XLA has no elementwise operation with several results, but on the CPU a window of
    one entry is such an operation: it calls the reducer once, with the entry second.
    Result k has the dtype of operand k. LLVM may regroup the products in a reducer;
    see `pinned`.
    """
    return list(
        lax.reduce_window(
            tuple(operands),
            tuple(x.dtype.type(0) for x in operands),
            lambda _, entries: tuple(fn(*entries)),
            window_dimensions=(1,),
            window_strides=(1,),
            padding="VALID",
        )
    )


def pinned(result: Array, operand: Array) -> Array:
    """`result`, computed from `operand`, in a form that LLVM cannot regroup.

    In a reducer it would turn (a / b) * c into (a * c) / b, (a * b) * a into a² * b,
    and (a - 1) * 3 into 3 a - 3, which underflow or cancel where the model does not.
    """
    return lax.select(operand != operand, operand, result)
