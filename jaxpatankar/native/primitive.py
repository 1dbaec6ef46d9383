"""A JAX primitive that holds the jaxpr of one member, and becomes machine code.

`vmap` only marks which operands have members. How to run them is decided when the back
end is known: through the compiler on the CPU, and as plain JAX wherever that cannot be.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax
from jax import Array
from jaxtyping import PyTree

from .. import _backend
from .._backend import (
    Jaxpr,
    JaxprEqn,
    Primitive,
    ShapedArray,
    jaxpr_as_fun,
    jaxprs_in_params,
    mlir,
)
from .._cache.keys import key_of
from .._collector import collector_paused
from .._pytrees import split
from . import modules
from .blocks import IDENTITIES, KERNEL, STACKING, Unsupported
from .body import Body, Shapes
from .compiler import Source, count_like, translate
from .ffi import runtime, warn_if_unavailable
from .interpreter import is_plain_operation
from .machine import host
from .modules import Compilable

T = TypeVar("T")
Flags = tuple[bool, ...]

# Work on larger arrays is left to XLA, which does it once for all members.
_MOST_ENTRIES_IF_LIGHT = 2**15

kernel_p = Primitive(KERNEL)
kernel_p.multiple_results = True


def aims_at_machine_code(why_plain: str | None) -> bool:
    """Whether neither the options nor the default device rule that out."""
    return not why_plain and _backend.default_platform() == "cpu"


def in_kernel(
    fn: Callable[..., T],
    *operands: object,
    why_plain: str | None = None,
    directions: object = None,
    optional: Callable[[T], object] | None = None,
) -> T:
    """Call `fn`, under any transformation but reverse mode through a while loop.

    Args:
        fn: A function of one member. If it and the operands have a digest, the cache on
            disk may spare tracing it.
        operands: Its arguments, which may be any pytrees.
        why_plain: A reason to use plain JAX.
        directions: A last argument, if any, in which `fn` is linear. Under a `vmap`
            over that alone, each lane takes several, which share all the other work.
        optional: Picks results that are costly, to be left out if nothing reads them.
    """
    last = () if directions is None else (directions,)
    count = len(split(last)[0])
    every = (*operands, *last)
    return _called(fn, every, why_plain, lambda x: not x.effects, count, optional)


def around_kernel(
    fn: Callable[..., T],
    *operands: object,
    why_plain: str | None,
    optional: Callable[[T], object] | None = None,
) -> T:
    """Likewise for a function that calls a kernel, which takes in any light work.

    XLA would compile each of its hundreds of small operations apart, in every process.
    """
    if not aims_at_machine_code(why_plain):
        return fn(*operands)
    return _called(fn, operands, None, _is_light, 0, optional)


def _called(
    fn: Callable[..., T],
    operands: Sequence[object],
    why_plain: str | None,
    is_kernel: Callable[[Jaxpr], bool],
    directions: int,
    optional: Callable[[T], object] | None,
) -> T:
    arrays, skeleton = split(operands)
    shapes, key = _of_member(arrays, [False] * len(arrays)), None
    if aims_at_machine_code(why_plain):
        types = [(x.shape, x.dtype, x.weak_type) for x in shapes]
        key = key_of(fn, skeleton, types, _backend.tracing_settings())

    def member(*arrays: Array) -> T:
        return fn(*skeleton.fill(arrays))

    if (body := Body.kept(member, shapes, key)) is None:
        body, tracers = Body.traced(member, shapes, key)
        arrays = [*tracers, *arrays]
        if not is_kernel(body.closed.jaxpr):
            return _unflattened(body, jaxpr_as_fun(body.closed)(*arrays))
        body.keep()
    flags, body.directions = (False,) * len(arrays), directions
    if optional is not None:
        tree = jax.tree.structure(body.results)
        body.optional = jax.tree.leaves(
            optional(tree.unflatten(range(tree.num_leaves)))
        )
    results = kernel_p.bind(*arrays, body=body, batched=flags, why_plain=why_plain)
    return _unflattened(body, results)


def bind(
    fn: Callable[..., T],
    operands: Sequence[Array],
    batched: Flags,
    why_plain: str | None,
) -> T:
    """Trace `fn` for one member, and call it on all of them."""
    body, tracers = Body.traced(fn, _of_member(operands, batched), None)
    flags = (False,) * len(tracers) + batched
    call = plain if body.closed.effects else kernel_p.bind
    results = call(*tracers, *operands, body=body, batched=flags, why_plain=why_plain)
    return _unflattened(body, results)


def _of_member(operands: Sequence[Array], batched: Sequence[bool]) -> Shapes:
    return [
        jax.ShapeDtypeStruct(x.shape[own:], x.dtype, weak_type=x.weak_type)
        for x, own in zip(map(jax.typeof, operands), batched)
    ]


def _unflattened(body: Body, results: Sequence[Array]) -> PyTree:
    return jax.tree.structure(body.results).unflatten(results)


def _is_light(jaxpr: Jaxpr) -> bool:
    def is_light(eqn: JaxprEqn) -> bool:
        if call := _backend.called(eqn):
            return _is_light(_backend.parts(call.jaxpr)[0])
        if eqn.primitive is kernel_p:
            return not any(eqn.params["batched"])
        name = _backend.name_of(eqn)
        sizes = (_backend.shaped(x).size for x in eqn.outvars)
        return name in IDENTITIES or (
            is_plain_operation(STACKING.get(name, name))
            and sum(sizes) <= _MOST_ENTRIES_IF_LIGHT
        )

    return not jaxpr.effects and all(map(is_light, jaxpr.eqns))


def plain(
    *operands: Array, body: Body, batched: Flags, why_plain: str | None = None
) -> list[Array]:
    """What a kernel means."""
    member = jaxpr_as_fun(body.closed)
    if not any(batched):
        return member(*operands)
    return jax.vmap(member, [0 if own else None for own in batched])(*operands)


def _leading(avals: Sequence[ShapedArray], batched: Flags) -> tuple[int, ...]:
    return next((x.shape[:1] for x, own in zip(avals, batched) if own), ())


def _shapes(
    *avals: ShapedArray, body: Body, batched: Flags, why_plain: str | None
) -> list[ShapedArray]:
    lead, results = _leading(avals, batched), jax.tree.leaves(body.results)
    return [ShapedArray((*lead, *x.shape), x.dtype) for x in results]


def _source(count: int, body: Body, batched: Flags, why_plain: str | None) -> Source:
    """The module for a call on the CPU.

    Raises:
        Unsupported: The call needs plain JAX.
    """
    if why_plain or not count:
        raise Unsupported(why_plain or "there are no members")
    try:
        runtime()
        return translate(body.closed, batched, count, host().vector_bits)
    except Unsupported as error:
        raise Unsupported(f"the compiler cannot be used: {error}") from None


def _module(
    count: int, body: Body, batched: Flags, why_plain: str | None
) -> Compilable:
    def key() -> bytes | None:
        members = count_like(count, host().vector_bits)
        return body.key and key_of(body.key, batched, members, host())

    # Tracing at last may take the key away.
    return modules.kept(key()) or modules.compilable(
        _source(count, body, batched, why_plain), key()
    )


def _kernels(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those in a jaxpr that hold no other."""
    for eqn in jaxpr.eqns:
        if eqn.primitive is kernel_p:
            yield from list(_kernels(eqn.params["body"].closed.jaxpr)) or [eqn]
        for inner in jaxprs_in_params(eqn.params):
            yield from _kernels(inner)


def why_not_native(jaxpr: Jaxpr) -> str | None:
    """Why some kernel in a jaxpr would run as plain JAX on the CPU, if one would."""
    if jaxpr.effects:
        return "the model has side effects, such as `jax.debug.print`"
    for eqn in _kernels(jaxpr):
        avals = list(map(_backend.shaped, eqn.invars))
        (count,) = _leading(avals, eqn.params["batched"]) or (1,)
        try:
            _source(count, **eqn.params)
        except Unsupported as error:
            return str(error)
    return None


@collector_paused()
def lower_for_cpu(
    ctx: mlir.LoweringRuleContext,
    operands: Sequence[mlir.ir.Value],
    fn: Callable[..., Sequence[Array]],
    find_module: Callable[[], Compilable],
    count: int,
) -> Sequence[mlir.ir.Value]:
    """Lower to a call of a module for `count` members, or else to `fn`, its meaning."""
    if not _backend.is_for_export(ctx):
        try:
            kernel = runtime().load(find_module())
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
    body: Body,
    batched: Flags,
    why_plain: str | None,
) -> Sequence[mlir.ir.Value]:
    if not why_plain and not _backend.is_for_export(ctx):
        warn_if_unavailable()
    avals = cast(Sequence[ShapedArray], ctx.avals_in)
    (count,) = _leading(avals, batched) or (1,)
    fn = functools.partial(plain, body=body, batched=batched)
    find_module = functools.partial(_module, count, body, batched, why_plain)
    return lower_for_cpu(ctx, operands, fn, find_module, count)


kernel_p.def_impl(plain)
kernel_p.def_abstract_eval(_shapes)
mlir.register_lowering(kernel_p, mlir.lower_fun(plain))
mlir.register_lowering(kernel_p, _lower_kernel, platform="cpu")
