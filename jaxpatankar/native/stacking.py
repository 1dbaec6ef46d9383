"""`jnp.stack` and `jnp.unstack` for hundreds of arrays.

XLA's CPU back end compiles a function for each of them, which takes minutes for the
species of a large mechanism. Here one short loop copies them all.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _backend
from .._backend import Primitive, ShapedArray, ad, batching, mlir
from .blocks import STACKING, Unsupported
from .compiler import Source
from .modules import compilable
from .primitive import lower_for_cpu

# XLA compiles fewer arrays than this about as fast as we do.
_FEWEST = 12

_stack_p, _unstack_p = map(Primitive, STACKING)
_stack_p.multiple_results = _unstack_p.multiple_results = True


def stack(arrays: Sequence[Array], axis: int, native: bool) -> Array:
    """Stack arrays of one shape and dtype, by machine code if `native`."""
    if not native or len(arrays) < _FEWEST:
        return jnp.stack(arrays, axis)
    return jnp.moveaxis(_stack_p.bind(*arrays)[0], 0, axis)


def unstack(array: Array, axis: int, native: bool) -> Sequence[Array]:
    """Undo `stack`."""
    if not native or array.shape[axis] < _FEWEST:
        return jnp.unstack(array, axis=axis)
    return _unstack_p.bind(jnp.moveaxis(array, axis, 0))


def _copying(whole: ShapedArray, stacks: bool) -> Source:
    count, size = whole.shape[0], math.prod(whole.shape[1:]) * whole.dtype.itemsize
    if not size:
        raise Unsupported("there is nothing to copy")
    ends = "ptr %row, ptr %part" if stacks else "ptr %part, ptr %row"
    text = f"""
define i1 @kernel(ptr %buffers, ptr %scratch, i64 %first, i64 %count, ptr %stop) {{
start:
  %whole.at = getelementptr ptr, ptr %buffers, i64 {count if stacks else 0}
  %whole = load ptr, ptr %whole.at
  %parts = getelementptr ptr, ptr %buffers, i64 {0 if stacks else 1}
  br label %copy
copy:
  %k = phi i64 [0, %start], [%next, %copy]
  %part.at = getelementptr ptr, ptr %parts, i64 %k
  %part = load ptr, ptr %part.at
  %row = getelementptr [{size} x i8], ptr %whole, i64 %k
  call void @llvm.memcpy({ends}, i64 {size}, i1 false)
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, {count}
  br i1 %more, label %copy, label %end
end:
  ret i1 false
}}
"""
    return Source(text, 1, 0, {})


def _stacked(*parts: Array) -> list[Array]:
    return [jnp.stack(parts)]


def _batch_stack(
    axis: _backend.Axis, parts: Sequence[Array], dims: Sequence[int | None]
) -> tuple[list[Array], list[int | None]]:
    own = [k for k, dim in enumerate(dims) if dim is not None]
    if not own:
        return _stack_p.bind(*parts), [None]
    whole = stack([jnp.moveaxis(parts[k], dims[k] or 0, 0) for k in own], 0, True)
    if shared := [k for k, dim in enumerate(dims) if dim is None]:
        rest = stack([parts[k] for k in shared], 0, True)[:, None]
        rest = jnp.broadcast_to(rest, (len(rest), *whole.shape[1:]))
        whole = jnp.concatenate([whole, rest])[np.argsort(own + shared)]
    return [whole], [1]


def _batch_unstack(
    axis: _backend.Axis, operands: Sequence[Array], dims: Sequence[int | None]
) -> tuple[list[Array], list[int | None]]:
    (whole,), (dim,) = operands, dims
    parts = _unstack_p.bind(whole if dim is None else jnp.moveaxis(whole, dim, 1))
    return parts, [None if dim is None else 0] * len(parts)


def _register(primitive: Primitive, inverse: Primitive) -> None:
    stacks = primitive is _stack_p
    plain = _stacked if stacks else jnp.unstack

    def shapes(*avals: ShapedArray) -> list[ShapedArray]:
        shape, dtype = avals[0].shape, avals[0].dtype
        if stacks:
            return [ShapedArray((len(avals), *shape), dtype)]
        return [ShapedArray(shape[1:], dtype)] * shape[0]

    def on_cpu(
        ctx: mlir.LoweringRuleContext, *operands: mlir.ir.Value
    ) -> Sequence[mlir.ir.Value]:
        whole = (ctx.avals_out if stacks else ctx.avals_in)[0]
        assert isinstance(whole, ShapedArray)
        return lower_for_cpu(
            ctx, operands, plain, lambda: compilable(_copying(whole, stacks)), 1
        )

    def filled(values: Sequence[Array | ad.Zero]) -> list[Array]:
        zeros = functools.cache(lambda aval: jnp.zeros_like(aval))
        return [zeros(x.aval) if isinstance(x, ad.Zero) else x for x in values]

    primitive.def_impl(plain)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(plain))
    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    ad.primitive_jvps[primitive] = lambda values, tangents: (
        primitive.bind(*values),
        primitive.bind(*filled(tangents)),
    )
    ad.primitive_transposes[primitive] = lambda cotangents, *operands: [
        found if ad.is_undefined_primal(x) else None
        for found, x in zip(inverse.bind(*filled(cotangents)), operands)
    ]


_register(_stack_p, _unstack_p)
_register(_unstack_p, _stack_p)
batching.fancy_primitive_batchers[_stack_p] = _batch_stack
batching.fancy_primitive_batchers[_unstack_p] = _batch_unstack
