"""A call that works in float64 while the program around it has that turned off.

`jax.enable_x64` covers tracing alone: `grad`, `vmap` and lowering come back to the
jaxpr later, and would mix precisions. So the jaxpr is held by a primitive whose every
rule turns float64 on. No 64-bit value ever enters or leaves it.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from . import _backend
from ._backend import Tangent

T = TypeVar("T")

_call_p = Primitive("jaxpatankar_float64")
_call_p.multiple_results = True


def widened(
    run: Callable[[list[Array]], T],
    unpack: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
) -> T:
    """`run(unpack(*operands))`, with every float as a float64 if `run` takes that."""

    def data(dtype: type, *operands: Array) -> list[Array]:
        return [_as(x, dtype) for x in unpack(*operands)]

    try:
        return _with_float64(lambda *xs: run(data(jnp.float64, *xs)), *operands)
    except Exception as error:
        cause = str(error).partition("\n")[0]
    # A mistake of the user's is raised from here, in their own precision.
    if jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        result = run(list(unpack(*operands)))
    else:
        result = run(_bind(functools.partial(data, jnp.float32), operands))
    warnings.warn(
        f"This solve works in float32, since float64 failed: {cause} Stiff rates, and "
        "very large or small ones, can then give a wrong answer. Turn on "
        "`jax_enable_x64` and give `y0` in float64, or pass `widen=False` to silence "
        "this.",
        RuntimeWarning,
        stacklevel=1,
    )
    return result


def _as(x: Array, dtype: type) -> Array:
    """A float in another precision. A weakly typed one stays so."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    if not jax.typeof(x).weak_type:
        return x.astype(dtype)
    with jax.enable_x64(dtype == jnp.float64):
        return lax.convert_element_type(x.astype(dtype), float)


def _with_float64(fn: Callable[..., T], *operands: Array) -> T:
    """`fn(*operands)` with float64 turned on. Its results must have at most 32 bits."""
    if jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        return fn(*operands)
    return _bind(fn, operands)


def _bind(fn: Callable[..., T], operands: Sequence[Tangent]) -> T:
    avals = list(map(jax.typeof, operands))
    with jax.enable_x64(True):
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*avals)
    closed, tracers = _backend.without_tracers(closed)
    results = _call_p.bind(*tracers, *operands, jaxpr=closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*operands: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *operands)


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
) -> tuple[Sequence[Array], Sequence[int | None]]:
    if all(dim is None for dim in dims):
        results = _call_p.bind(*operands, jaxpr=jaxpr)
        return results, [None] * len(results)
    results = _bind(
        jax.vmap(functools.partial(_run, jaxpr=jaxpr), tuple(dims)), operands
    )
    return results, [0] * len(results)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Tangent], *, jaxpr: ClosedJaxpr
) -> tuple[Sequence[Array], list[Tangent]]:
    """Linearise. The linear part is handed the small integers, and redoes the rest."""
    moves = [type(x) is not ad.Zero for x in tangents]
    floats = list(map(_backend.is_float, jaxpr.jaxpr.outvars))

    def linearised(*operands: Array) -> tuple[list[Array], Callable[..., list[Array]]]:
        moving, fixed = _parted(moves, operands)

        def parts(*moving: Array) -> tuple[list[Array], list[Array]]:
            return _parted(floats, _run(*_merged(moves, moving, fixed), jaxpr=jaxpr))

        smooth, linear, others = jax.linearize(parts, *moving, has_aux=True)
        return _merged(floats, smooth, others), linear

    with jax.enable_x64(True):
        trace = jax.make_jaxpr(linearised, return_shape=True)
        forward, (_, linear) = trace(*jaxpr.in_avals)
    count, tree = len(floats), jax.tree.structure(linear)
    kept = [x.dtype in (bool, jnp.int32) for x in forward.out_avals[count:]]
    first = _backend.pruned(forward, [True] * count + kept)
    again = _backend.pruned(forward, [False] * count + [not x for x in kept])
    found = _call_p.bind(*operands, jaxpr=first)
    results, saved = found[:count], found[count:]

    def tangent(*inputs: Array) -> list[Array]:
        point, rest = inputs[: len(operands)], inputs[len(operands) :]
        residuals = _merged(kept, rest[: len(saved)], _run(*point, jaxpr=again))
        return tree.unflatten(residuals)(*rest[len(saved) :])

    slopes = _bind(tangent, [*operands, *saved, *_parted(moves, tangents)[0]])
    zeros = [
        ad.Zero(jax.typeof(x).to_tangent_aval()) for x in _parted(floats, results)[1]
    ]
    return results, _merged(floats, slopes, zeros)


def _transpose(
    cotangents: Sequence[Tangent], *operands: Array, jaxpr: ClosedJaxpr
) -> list[Array | None]:
    linear = [ad.is_undefined_primal(x) for x in operands]
    seeded = [type(x) is not ad.Zero for x in cotangents]
    known, seeds = _parted(linear, operands)[1], _parted(seeded, cotangents)[0]

    def pull_back(*inputs: Array) -> tuple[Array, ...]:
        def part(*varied: Array) -> list[Array]:
            results = _run(*_merged(linear, varied, inputs[: len(known)]), jaxpr=jaxpr)
            return _parted(seeded, results)[0]

        shapes = _parted(linear, jaxpr.in_avals)[0]
        return jax.linear_transpose(part, *shapes)(list(inputs[len(known) :]))

    if not seeds:
        return [None] * len(operands)
    return _merged(linear, _bind(pull_back, [*known, *seeds]), [None] * len(known))


def _lower(
    ctx: mlir.LoweringRuleContext, *operands: mlir.ir.Value, jaxpr: ClosedJaxpr
) -> Sequence[mlir.ir.Value]:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run)(ctx, *operands, jaxpr=jaxpr)


_call_p.def_impl(_run)
_call_p.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_call_p, _lower)
batching.fancy_primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose
