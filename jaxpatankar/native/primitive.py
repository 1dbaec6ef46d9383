"""A JAX primitive that holds the jaxpr of one member, and becomes machine code.

`vmap` only marks which operands have members. How to run them is decided when the back
end is known: through the compiler on the CPU, and as plain JAX wherever that cannot be.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
from jax import Array

from .. import _backend
from .._backend import Jaxpr, Primitive, ShapedArray, eval_jaxpr, jaxprs_in_params, mlir
from .._collector import collector_paused
from .._pytrees import split
from .blocks import Unsupported
from .compiler import Source, translate
from .ffi import runtime, warn_if_unavailable
from .machine import host

T = TypeVar("T")
Flags = tuple[bool, ...]

kernel_p = Primitive("jaxpatankar_kernel")
kernel_p.multiple_results = True


def in_kernel(
    fn: Callable[..., T], *operands: object, why_plain: str | None = None
) -> T:
    """Call `fn`, under any transformation but reverse mode through a while loop.

    Args:
        fn: A function of one member.
        operands: Its arguments, which may be any pytrees.
        why_plain: A reason to use plain JAX.
    """
    arrays, skeleton = split(operands)
    flags = (False,) * len(arrays)
    return bind(lambda *arrays: fn(*skeleton.fill(arrays)), arrays, flags, why_plain)


@collector_paused()
def bind(
    fn: Callable[..., T],
    operands: Sequence[Array],
    batched: Flags,
    why_plain: str | None,
) -> T:
    """Trace `fn` for one member, and call it on all of them."""
    member = [
        jax.ShapeDtypeStruct(x.shape[own:], x.dtype, weak_type=x.weak_type)
        for x, own in zip(map(jax.typeof, operands), batched)
    ]
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*member)
    jaxpr, consts = _backend.opened(closed)
    operands, batched = [*consts, *operands], (False,) * len(consts) + batched
    if jaxpr.effects:
        results = plain(*operands, jaxpr=jaxpr, batched=batched)
    else:
        results = kernel_p.bind(
            *operands, jaxpr=jaxpr, batched=batched, why_plain=why_plain
        )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def plain(
    *operands: Array, jaxpr: Jaxpr, batched: Flags, why_plain: str | None = None
) -> list[Array]:
    """What a kernel means."""

    def member(*operands: Array) -> list[Array]:
        return eval_jaxpr(jaxpr, [], *operands)

    if not any(batched):
        return member(*operands)
    return jax.vmap(member, [0 if own else None for own in batched])(*operands)


def _leading(avals: Sequence[ShapedArray], batched: Flags) -> tuple[int, ...]:
    return next((x.shape[:1] for x, own in zip(avals, batched) if own), ())


def _shapes(
    *avals: ShapedArray, jaxpr: Jaxpr, batched: Flags, why_plain: str | None
) -> list[ShapedArray]:
    lead = _leading(avals, batched)
    results = [_backend.shaped(x) for x in jaxpr.outvars]
    return [ShapedArray((*lead, *x.shape), x.dtype) for x in results]


def source(
    avals: Sequence[ShapedArray],
    jaxpr: Jaxpr,
    batched: Flags,
    why_plain: str | None,
) -> Source:
    """The module for a call on the CPU.

    Raises:
        Unsupported: The call needs plain JAX.
    """
    (count,) = _leading(avals, batched) or (1,)
    if why_plain or not count:
        raise Unsupported(why_plain or "there are no members")
    try:
        runtime()
        return translate(jaxpr, batched, count, host().vector_bits)
    except Unsupported as error:
        raise Unsupported(f"the compiler cannot be used: {error}") from None


def why_not_native(jaxpr: Jaxpr) -> str | None:
    """Why some kernel in a jaxpr would run as plain JAX on the CPU, if one would."""
    if jaxpr.effects:
        return "the model has side effects, such as `jax.debug.print`"
    for eqn in jaxpr.eqns:
        if eqn.primitive is kernel_p:
            try:
                source(list(map(_backend.shaped, eqn.invars)), **eqn.params)
            except Unsupported as error:
                return str(error)
        for inner in jaxprs_in_params(eqn.params):
            if reason := why_not_native(inner):
                return reason
    return None


@collector_paused()
def lower_for_cpu(
    ctx: mlir.LoweringRuleContext,
    operands: Sequence[mlir.ir.Value],
    fn: Callable[..., Sequence[Array]],
    find_source: Callable[[], Source],
    count: int,
) -> Sequence[mlir.ir.Value]:
    """Lower to a call of a module for `count` members, or else to `fn`, its meaning."""
    if not _backend.is_for_export(ctx):
        try:
            kernel = runtime().load(find_source())
        except Unsupported:
            pass
        else:
            _backend.keep_until_compiled(ctx, kernel)
            results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in ctx.avals_out]

            def call(*operands: Array) -> list[Array]:
                return kernel(operands, results, count)

            fn = call
    return mlir.lower_fun(fn)(ctx, *operands)


def _lower_kernel(
    ctx: mlir.LoweringRuleContext,
    *operands: mlir.ir.Value,
    jaxpr: Jaxpr,
    batched: Flags,
    why_plain: str | None,
) -> Sequence[mlir.ir.Value]:
    if not why_plain and not _backend.is_for_export(ctx):
        warn_if_unavailable()
    avals = cast(Sequence[ShapedArray], ctx.avals_in)
    (count,) = _leading(avals, batched) or (1,)
    fn = functools.partial(plain, jaxpr=jaxpr, batched=batched)
    find_source = functools.partial(source, avals, jaxpr, batched, why_plain)
    return lower_for_cpu(ctx, operands, fn, find_source, count)


kernel_p.def_impl(plain)
kernel_p.def_abstract_eval(_shapes)
mlir.register_lowering(kernel_p, mlir.lower_fun(plain))
mlir.register_lowering(kernel_p, _lower_kernel, platform="cpu")
