"""A call that is sealed off from two settings of the program around it.

- Float64 may be turned on within it. No 64-bit value then enters or leaves.
- Under a `shard_map`, or a `vmap` that is spread over devices, it knows of no mesh. Our
  analyses move equations about, which would break JAX's account of where values lie.

A context manager covers tracing alone: `grad`, `vmap` and lowering come back to the
jaxpr later. So the jaxpr is held by a primitive whose every rule restores the settings.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .. import _backend
from .._backend import (
    ClosedJaxpr,
    Effect,
    Primitive,
    ShapedArray,
    Tangent,
    ad,
    batching,
    eval_jaxpr,
    mlir,
)

T = TypeVar("T")

_call_p = Primitive("jaxpatankar_sealed")
_call_p.multiple_results = True


class _Settings(NamedTuple):
    x64: bool
    local: bool
    """Whether the call knows of no mesh."""

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        mesh = _backend.without_mesh() if self.local else contextlib.nullcontext()
        with jax.enable_x64(self.x64), mesh:
            yield

    def inner(self, aval: ShapedArray) -> ShapedArray:
        """The type that an operand has within the call."""
        if not self.local:
            return aval
        return ShapedArray(aval.shape, aval.dtype, aval.weak_type)


def sealed(fn: Callable[..., T], operands: Sequence[Array], x64: bool = False) -> T:
    """`fn(*operands)`, with float64 turned on if `x64`."""
    outside = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
    settings = _Settings(x64 or outside, _backend.is_mapped_over_devices())
    if settings.x64 == outside and not settings.local:
        return fn(*operands)
    return _bind(fn, operands, settings)


def _bind(fn: Callable[..., T], operands: Sequence[Tangent], settings: _Settings) -> T:
    avals = [settings.inner(jax.typeof(x)) for x in operands]
    with settings.applied():
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*avals)
    closed, tracers = _backend.without_tracers(closed)
    inputs = [*tracers, *operands]
    if settings.local:
        inputs = _backend.varying_alike(list(map(_whole, inputs)), closed)
    results = _call_p.bind(*inputs, jaxpr=closed, settings=settings)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _whole(x: Array) -> Array:
    """An array that is not cut up along an explicit axis of a mesh."""
    sharding = jax.typeof(x).sharding
    if not any(sharding.spec):
        return x
    return jax.sharding.reshard(x, NamedSharding(sharding.mesh, PartitionSpec()))


def _run(*operands: Array, jaxpr: ClosedJaxpr, settings: _Settings) -> list[Array]:
    with settings.applied():
        return eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *operands)


def _shapes(
    *avals: ShapedArray, jaxpr: ClosedJaxpr, settings: _Settings
) -> tuple[list[ShapedArray], set[Effect]]:
    results = list(map(_backend.shaped, jaxpr.jaxpr.outvars))
    if settings.local:
        results = [_backend.placed_like(x, avals) for x in results]
    return results, set(jaxpr.effects)


def _merged(flags: Sequence[bool], chosen: Sequence[T], others: Sequence[T]) -> list[T]:
    supplies = iter(others), iter(chosen)
    return [next(supplies[flag]) for flag in flags]


def _parted(flags: Sequence[bool], items: Sequence[T]) -> tuple[list[T], list[T]]:
    others = [x for x, flag in zip(items, flags) if not flag]
    return list(itertools.compress(items, flags)), others


def _batch(
    axis: _backend.Axis,
    operands: Sequence[Array],
    dims: Sequence[int | None],
    *,
    jaxpr: ClosedJaxpr,
    settings: _Settings,
) -> tuple[Sequence[Array], Sequence[int | None]]:
    if all(dim is None for dim in dims):
        results = _call_p.bind(*operands, jaxpr=jaxpr, settings=settings)
        return results, [None] * len(results)
    members = jax.vmap(
        functools.partial(_run, jaxpr=jaxpr, settings=settings), tuple(dims)
    )

    def call(*operands: Array) -> list[Array]:
        return _bind(members, operands, settings)

    if names := axis.explicit_mesh_axis:
        # Each device takes the members that lie on it.
        specs = [() if dim is None else (*[None] * dim, names) for dim in dims]
        first = next(x for x, spec in zip(operands, specs) if spec)
        call = jax.shard_map(
            call,
            mesh=jax.typeof(first).sharding.mesh,
            in_specs=tuple(PartitionSpec(*spec) for spec in specs),
            out_specs=PartitionSpec(names),
            axis_names=set(names),
            check_vma=False,
        )
    return call(*operands), [0] * len(jaxpr.out_avals)


def _jvp(
    operands: Sequence[Array],
    tangents: Sequence[Tangent],
    *,
    jaxpr: ClosedJaxpr,
    settings: _Settings,
) -> tuple[Sequence[Array], list[Tangent]]:
    """Linearise. The linear part is handed the small integers, and redoes the rest."""
    moves = [type(x) is not ad.Zero for x in tangents]
    floats = list(map(_backend.is_float, jaxpr.jaxpr.outvars))

    def linearised(*operands: Array) -> tuple[list[Array], Callable[..., list[Array]]]:
        moving, fixed = _parted(moves, operands)

        def parts(*moving: Array) -> tuple[list[Array], list[Array]]:
            return _parted(
                floats,
                _run(*_merged(moves, moving, fixed), jaxpr=jaxpr, settings=settings),
            )

        smooth, linear, others = jax.linearize(parts, *moving, has_aux=True)
        return _merged(floats, smooth, others), linear

    with settings.applied():
        trace = jax.make_jaxpr(linearised, return_shape=True)
        forward, (_, linear) = trace(*map(settings.inner, jaxpr.in_avals))
    count, tree = len(floats), jax.tree.structure(linear)
    kept = [x.dtype in (bool, jnp.int32) for x in forward.out_avals[count:]]
    first = _backend.pruned(forward, [True] * count + kept)
    again = _backend.pruned(forward, [False] * count + [not x for x in kept])
    found = _call_p.bind(*operands, jaxpr=first, settings=settings)
    results, saved = found[:count], found[count:]

    def tangent(*inputs: Array) -> list[Array]:
        point, rest = inputs[: len(operands)], inputs[len(operands) :]
        residuals = _merged(
            kept, rest[: len(saved)], _run(*point, jaxpr=again, settings=settings)
        )
        return tree.unflatten(residuals)(*rest[len(saved) :])

    slopes = _bind(tangent, [*operands, *saved, *_parted(moves, tangents)[0]], settings)
    zeros = [
        ad.Zero(jax.typeof(x).to_tangent_aval()) for x in _parted(floats, results)[1]
    ]
    return results, _merged(floats, slopes, zeros)


def _transpose(
    cotangents: Sequence[Tangent],
    *operands: Array,
    jaxpr: ClosedJaxpr,
    settings: _Settings,
) -> list[Array | None]:
    linear = [ad.is_undefined_primal(x) for x in operands]
    seeded = [type(x) is not ad.Zero for x in cotangents]
    known, seeds = _parted(linear, operands)[1], _parted(seeded, cotangents)[0]

    def pull_back(*inputs: Array) -> tuple[Array, ...]:
        def part(*varied: Array) -> list[Array]:
            given = _merged(linear, varied, inputs[: len(known)])
            return _parted(seeded, _run(*given, jaxpr=jaxpr, settings=settings))[0]

        shapes = map(settings.inner, _parted(linear, jaxpr.in_avals)[0])
        return jax.linear_transpose(part, *shapes)(list(inputs[len(known) :]))

    if not seeds:
        return [None] * len(operands)
    slopes = _bind(pull_back, [*known, *seeds], settings)
    return _merged(linear, slopes, [None] * len(known))


def _lower(
    ctx: mlir.LoweringRuleContext,
    *operands: mlir.ir.Value,
    jaxpr: ClosedJaxpr,
    settings: _Settings,
) -> Sequence[mlir.ir.Value]:
    ctx = ctx.replace(
        avals_in=[settings.inner(cast(ShapedArray, x)) for x in ctx.avals_in],
        avals_out=[settings.inner(cast(ShapedArray, x)) for x in ctx.avals_out],
    )
    with settings.applied():
        return mlir.lower_fun(_run)(ctx, *operands, jaxpr=jaxpr, settings=settings)


_call_p.def_impl(_run)
_call_p.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_call_p, _lower)
batching.fancy_primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose
