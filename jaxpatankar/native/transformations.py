"""How `vmap`, derivatives and pruning pass through a kernel: each gives another."""

import itertools
import math
import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .. import _backend
from .._backend import JaxprEqn, Tangent, ad, batching, jaxpr_as_fun
from .body import Body
from .machine import host
from .primitive import Flags, bind, kernel_p


def _batch(
    axis: _backend.Axis,
    operands: Sequence[Array],
    dims: Sequence[int | None],
    *,
    body: Body,
    batched: Flags,
    why_plain: str | None,
) -> tuple[Sequence[Array], Sequence[int | None]]:
    """Put the new axis first, merged with the members that there already are."""
    if all(dim is None for dim in dims):
        results = kernel_p.bind(
            *operands, body=body, batched=batched, why_plain=why_plain
        )
        return results, [None] * len(results)
    shared = dims[: len(dims) - body.directions]
    if not (why_plain or any(batched)) and all(dim is None for dim in shared):
        lanes = host().vector_bits // 64 * (os.cpu_count() or 1)
        if axis.size > lanes:
            return _in_groups(operands, dims, body, axis.size, lanes)
    moved = [
        jnp.expand_dims(x, 0) if dim is None else jnp.moveaxis(x, dim, 0)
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
    results = kernel_p.bind(*inputs, body=body, batched=flags, why_plain=why_plain)
    return [x.reshape(*lead, *x.shape[1:]) for x in results], [0] * len(results)


def _in_groups(
    operands: Sequence[Array],
    dims: Sequence[int | None],
    body: Body,
    count: int,
    lanes: int,
) -> tuple[Sequence[Array], Sequence[int | None]]:
    """Give each of at most so many lanes a group of the `count` directions."""
    size, flags = -(-count // lanes), tuple(dim is not None for dim in dims)
    groups = -(-count // size)

    def grouped(x: Array, dim: int | None) -> Array:
        if dim is None:
            return x
        x = jnp.moveaxis(x, dim, 0)
        x = jnp.pad(x, [(0, groups * size - count)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(groups, size, *x.shape[1:])

    inputs, body = map(grouped, operands, dims), body.mapped(flags, size)
    results = kernel_p.bind(*inputs, body=body, batched=flags, why_plain=None)
    whole = [x.reshape(groups * size, *x.shape[2:])[:count] for x in results]
    return whole, [0] * len(results)


def _jvp(
    operands: Sequence[Array],
    tangents: Sequence[Tangent],
    *,
    body: Body,
    batched: Flags,
    why_plain: str | None,
) -> tuple[Sequence[Array], list[Tangent]]:
    """Find the tangents by a second call, so that `jax.linearize` can separate them."""
    results = kernel_p.bind(*operands, body=body, batched=batched, why_plain=why_plain)
    moving = [k for k, x in enumerate(tangents) if type(x) is not ad.Zero]

    def tangent(*inputs: Array) -> list[Array | None]:
        point, directions = list(inputs[: len(operands)]), inputs[len(operands) :]

        def member(*varied: Array) -> list[Array]:
            changes = dict(zip(moving, varied))
            given = (changes.get(k, x) for k, x in enumerate(point))
            return jaxpr_as_fun(body.closed)(*given)

        slopes = jax.jvp(member, tuple(point[k] for k in moving), directions)[1]
        return [x if x.dtype != jax.dtypes.float0 else None for x in slopes]

    inputs = [*operands, *(tangents[k] for k in moving)]
    slopes = bind(tangent, inputs, (*batched, *(batched[k] for k in moving)), why_plain)
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if slope is None else slope
        for x, slope in zip(results, slopes)
    ]


def _transpose(
    cotangents: Sequence[Tangent],
    *operands: Array,
    body: Body,
    batched: Flags,
    why_plain: str | None,
) -> list[Array | None]:
    if _backend.has_while_loop(body.closed.jaxpr):
        raise ValueError(
            "This solve cannot be differentiated in reverse mode: it has "
            "`autodiff='forward'`, or is already under one reverse-mode derivative. "
            "Leave `autodiff` out, and take second derivatives with `jax.hessian`."
        )
    known = [k for k, x in enumerate(operands) if not ad.is_undefined_primal(x)]
    linear = [k for k in range(len(operands)) if k not in known]
    seeded = [k for k, x in enumerate(cotangents) if type(x) is not ad.Zero]

    def pull_back(*inputs: Array) -> tuple[Array, ...]:
        def member(*varied: Array) -> list[Array]:
            given = dict(zip(known, inputs)) | dict(zip(linear, varied))
            results = jaxpr_as_fun(body.closed)(*map(given.get, sorted(given)))
            return [results[k] for k in seeded]

        zeros = (jnp.zeros_like(body.closed.in_avals[k]) for k in linear)
        return jax.vjp(member, *zeros)[1](list(inputs[len(known) :]))

    inputs = [*(operands[k] for k in known), *(cotangents[k] for k in seeded)]
    flags = (*(batched[k] for k in known), *[any(batched)] * len(seeded))
    found = (
        dict(zip(linear, bind(pull_back, inputs, flags, why_plain))) if seeded else {}
    )
    return [
        found[k].sum(0) if k in found and any(batched) and not own else found.get(k)
        for k, own in enumerate(batched)
    ]


def _pruned(wanted: Sequence[bool], eqn: JaxprEqn) -> JaxprEqn:
    """Drop the optional results that nothing reads. For others, one module serves."""
    body: Body = eqn.params["body"]
    kept = [is_read or k not in body.optional for k, is_read in enumerate(wanted)]
    if all(kept):
        return eqn
    results = list(itertools.compress(eqn.outvars, kept))
    return eqn.replace(outvars=results, params={**eqn.params, "body": body.only(kept)})


_backend.prune_by(kernel_p, _pruned)
batching.fancy_primitive_batchers[kernel_p] = _batch
ad.primitive_jvps[kernel_p] = _jvp
ad.primitive_transposes[kernel_p] = _transpose
