"""A JAX primitive that holds a step or a whole time loop, and tunes it for the CPU.

`vmap` only marks which operands have members. The batch is laid out when the back end
is known: in small chunks on the CPU, and all at once elsewhere.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from .._backend import (
    ELEMENTWISE,
    IN_ONE_KERNEL,
    MOST_REDUCED,
    call_as_one_kernel,
    without_dead_code,
)
from .fusion import fused

T = TypeVar("T")
Flags = tuple[bool, ...]

# Members that step together on the CPU. Their states fit in the first-level cache,
# and few wait for a slow one.
LANES = 64
# On arrays longer than this, XLA's own multi-threaded kernels are faster.
_MOST_ENTRIES = 2**14

_kernel = Primitive("jaxpatankar_kernel")
_kernel.multiple_results = True


def in_kernel(fn: Callable[..., T], *operands: Any) -> T:
    """Call `fn`, under any transformation but reverse mode through a while loop."""
    arrays, rest = eqx.partition(operands, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)

    def flat(*leaves: Array) -> T:
        return fn(*eqx.combine(jax.tree.unflatten(tree, leaves), rest))

    return _bind(flat, leaves, (False,) * len(leaves))


def _member(operands: Sequence[Any], batched: Flags) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(x.shape[own:], x.dtype, weak_type=x.weak_type)
        for x, own in zip(map(jax.typeof, operands), batched)
    ]


def _bind(fn: Callable[..., T], operands: Sequence[Any], batched: Flags) -> T:
    """Trace `fn` for one member, and call it on all of them."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*_member(operands, batched))
    source = closed.jaxpr
    inputs = [*source.constvars, *source.invars]
    names = source.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs, source.outvars, source.eqns, source.effects, names)
    call = _plain if jaxpr.effects else _kernel.bind
    results = call(
        *closed.consts,
        *operands,
        jaxpr=without_dead_code(jaxpr),
        batched=(False,) * len(closed.consts) + batched,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _count(operands: Sequence[Any], batched: Flags) -> int | None:
    return next((x.shape[0] for x, own in zip(operands, batched) if own), None)


def _plain(*operands: Array, jaxpr: Jaxpr, batched: Flags) -> list[Array]:
    def member(*operands: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, [], *operands)

    if not any(batched):
        return member(*operands)
    return jax.vmap(member, [0 if own else None for own in batched])(*operands)


def _fits_one_kernel(jaxpr: Jaxpr, in_loop: bool = False) -> bool:
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name not in IN_ONE_KERNEL:
            return False
        avals: list[Any] = [x.aval for x in (*eqn.invars, *eqn.outvars)]
        entries = max((math.prod(aval.shape) for aval in avals), default=0)
        computes = name in ELEMENTWISE or name == "reduce_window"
        if in_loop and computes and entries > _MOST_ENTRIES:
            return False
        if name.startswith("reduce") and not computes and entries > MOST_REDUCED:
            return False
        inner = jaxprs_in_params(eqn.params)
        if not all(_fits_one_kernel(j, in_loop or name == "while") for j in inner):
            return False
    return True


def _tuned(*operands: Array, jaxpr: Jaxpr, batched: Flags) -> list[Array]:
    whole = functools.partial(_plain, jaxpr=jaxpr, batched=batched)
    closed = fused(jax.make_jaxpr(whole)(*operands))
    if _fits_one_kernel(closed.jaxpr):
        return call_as_one_kernel(jaxpr_as_fun(closed), *operands)
    return jaxpr_as_fun(closed)(*operands)


def _on_cpu(*operands: Array, jaxpr: Jaxpr, batched: Flags) -> list[Array]:
    count = _count(operands, batched)
    if count is None or count == 0:
        return _tuned(*operands, jaxpr=jaxpr, batched=batched)
    if count == 1:
        alone = [x[0] if own else x for x, own in zip(operands, batched)]
        results = _tuned(*alone, jaxpr=jaxpr, batched=(False,) * len(alone))
        return [x[None] for x in results]

    chunks = -(-count // LANES)
    lanes = count if count <= 8 else 8 * -(-count // (8 * chunks))
    spare = chunks * lanes - count

    def in_chunks(x: Array) -> Array:
        padded = jnp.concatenate([x, jnp.repeat(x[-1:], spare, 0)]) if spare else x
        return padded.reshape(chunks, lanes, *x.shape[1:])

    def chunk(parts: list[Array | None]) -> list[Array]:
        given = [x if part is None else part for x, part in zip(operands, parts)]
        return _tuned(*given, jaxpr=jaxpr, batched=batched)

    parts = [in_chunks(x) if own else None for x, own in zip(operands, batched)]
    results = lax.map(chunk, parts)
    return [x.reshape(chunks * lanes, *x.shape[2:])[:count] for x in results]


def _shapes(*operands: Any, jaxpr: Jaxpr, batched: Flags) -> list[Any]:
    count = _count(operands, batched)
    lead = () if count is None else (count,)
    avals: list[Any] = [x.aval for x in jaxpr.outvars]
    return [jax.core.ShapedArray((*lead, *x.shape), x.dtype) for x in avals]


def _batch(
    axis: Any,
    operands: Sequence[Array],
    dims: Sequence[int | None],
    *,
    jaxpr: Jaxpr,
    batched: Flags,
) -> Any:
    """Put the new axis first, merged with the members that there already are."""
    if all(dim is None for dim in dims):
        results = _kernel.bind(*operands, jaxpr=jaxpr, batched=batched)
        return results, [None] * len(results)
    moved = [
        x[None] if dim is None else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(operands, dims)
    ]
    inner = next((x.shape[1:2] for x, own in zip(moved, batched) if own), ())
    lead = (axis.size, *inner)

    def merged(x: Array, own: bool) -> Array:
        shape = x.shape[1 + own :]
        x = x if own or not inner else x[:, None]
        return jnp.broadcast_to(x, (*lead, *shape)).reshape(math.prod(lead), *shape)

    flags = tuple(own or dim is not None for own, dim in zip(batched, dims))
    inputs = [
        merged(x, own) if flag else original
        for original, x, own, flag in zip(operands, moved, batched, flags)
    ]
    results = _kernel.bind(*inputs, jaxpr=jaxpr, batched=flags)
    return [x.reshape(*lead, *x.shape[1:]) for x in results], [0] * len(results)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Jaxpr, batched: Flags
) -> Any:
    """Find the tangents by a second call, so that `jax.linearize` can separate them."""
    results = _kernel.bind(*operands, jaxpr=jaxpr, batched=batched)
    moving = [k for k, x in enumerate(tangents) if type(x) is not ad.Zero]

    def tangent(*inputs: Array) -> list[Any]:
        point, directions = list(inputs[: len(operands)]), inputs[len(operands) :]

        def member(*varied: Array) -> list[Array]:
            changes = dict(zip(moving, varied))
            given = (changes.get(k, x) for k, x in enumerate(point))
            return jax.core.eval_jaxpr(jaxpr, [], *given)

        slopes = jax.jvp(member, tuple(point[k] for k in moving), directions)[1]
        return [x if x.dtype != jax.dtypes.float0 else None for x in slopes]

    inputs = [*operands, *(tangents[k] for k in moving)]
    slopes = _bind(tangent, inputs, (*batched, *(batched[k] for k in moving)))
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if slope is None else slope
        for x, slope in zip(results, slopes)
    ]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr, batched: Flags
) -> list[Array | None]:
    if _holds_a_while_loop(jaxpr):
        raise ValueError(
            "This solve cannot be differentiated in reverse mode: it has "
            "`autodiff='forward'`, or is already under one reverse-mode derivative. "
            "Leave `autodiff` out, and take second derivatives with `jax.hessian`."
        )
    known = [k for k, x in enumerate(operands) if not ad.is_undefined_primal(x)]
    linear = [k for k in range(len(operands)) if k not in known]
    seeded = [k for k, x in enumerate(cotangents) if type(x) is not ad.Zero]

    def pull_back(*inputs: Array) -> Any:
        def member(*varied: Array) -> list[Array]:
            given = dict(zip(known, inputs)) | dict(zip(linear, varied))
            results = jax.core.eval_jaxpr(jaxpr, [], *map(given.get, sorted(given)))
            return [results[k] for k in seeded]

        zeros = (jnp.zeros_like(jaxpr.invars[k].aval) for k in linear)  # pyright: ignore[reportArgumentType]
        return jax.vjp(member, *zeros)[1](list(inputs[len(known) :]))

    inputs = [*(operands[k] for k in known), *(cotangents[k] for k in seeded)]
    flags = (*(batched[k] for k in known), *[any(batched)] * len(seeded))
    found = dict(zip(linear, _bind(pull_back, inputs, flags))) if seeded else {}
    return [
        found[k].sum(0) if k in found and any(batched) and not own else found.get(k)
        for k, own in enumerate(batched)
    ]


def _holds_a_while_loop(jaxpr: Jaxpr) -> bool:
    return any(
        eqn.primitive.name == "while"
        or any(map(_holds_a_while_loop, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


_kernel.def_impl(_plain)
_kernel.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[_kernel] = _batch
ad.primitive_jvps[_kernel] = _jvp
ad.primitive_transposes[_kernel] = _transpose
mlir.register_lowering(_kernel, mlir.lower_fun(_plain))
mlir.register_lowering(_kernel, mlir.lower_fun(_on_cpu), platform="cpu")
