"""Primitives that rearrange entries by a rule that is known beforehand."""

import functools
import math
from collections.abc import Callable, Sequence

from .arrays import Arrays
from .blocks import Variable
from .conversions import convert
from .memory import Index
from .tensors import Position, Shape, Tensor, flat_index, is_small, positions, unflatten
from .values import INT64, Value


def rearranged(
    arrays: Arrays, out: Variable, x: Tensor, origin: Callable[[Position], Position]
) -> Tensor:
    """The array whose entry at p is that of `x` at `origin(p)`."""
    arrays.settle([x])
    return arrays.view(out, lambda position: x.at(origin(position)), x)


def _with(position: Position, axis: int, index: Index) -> list[Index]:
    return [*position[:axis], index, *position[axis + 1 :]]


def _broadcast_in_dim(
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    *,
    shape: Shape,
    broadcast_dimensions: Shape,
) -> Tensor:
    axes = list(zip(broadcast_dimensions, x.shape))
    return rearranged(arrays, out, x, lambda p: [p[k] if n > 1 else 0 for k, n in axes])


def _reshaped(arrays: Arrays, out: Variable, x: Tensor) -> Tensor:
    arrays.settle([x])
    if x.buffer is not None:
        return Tensor.stored(out.shape, x.buffer, x.varies)
    return rearranged(
        arrays, out, x, lambda p: unflatten(flat_index(p, out.shape), x.shape)
    )


def _reshape(
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    *,
    new_sizes: Shape,
    dimensions: Shape = (),
) -> Tensor:
    if dimensions:
        turned = Variable(
            tuple(x.shape[k] for k in dimensions), x.dtype, None, x.varies
        )
        x = _transpose(arrays, turned, x, permutation=dimensions)
    return _reshaped(arrays, out, x)


def _squeeze(arrays: Arrays, out: Variable, x: Tensor, *, dimensions: Shape) -> Tensor:
    if x.buffer is not None:
        return _reshaped(arrays, out, x)

    def origin(position: Position) -> Position:
        rest = iter(position)
        return [0 if k in dimensions else next(rest) for k in range(len(x.shape))]

    return rearranged(arrays, out, x, origin)


def _transpose(
    arrays: Arrays, out: Variable, x: Tensor, *, permutation: Shape
) -> Tensor:
    inverse = [list(permutation).index(k) for k in range(len(permutation))]
    return rearranged(arrays, out, x, lambda p: [p[k] for k in inverse])


def _rev(arrays: Arrays, out: Variable, x: Tensor, *, dimensions: Shape) -> Tensor:
    def origin(position: Position) -> Position:
        axes = enumerate(zip(position, x.shape))
        return [n - 1 - i if k in dimensions else i for k, (i, n) in axes]

    return rearranged(arrays, out, x, origin)


def _tile(arrays: Arrays, out: Variable, x: Tensor, *, reps: Shape) -> Tensor:
    return rearranged(arrays, out, x, lambda p: [i % n for i, n in zip(p, x.shape)])


def _slice(
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    *,
    start_indices: Shape,
    limit_indices: Shape,
    strides: Shape = (),
) -> Tensor:
    axes = list(zip(start_indices, strides or [1] * len(x.shape)))
    return rearranged(
        arrays, out, x, lambda p: [i * int(b) + int(a) for i, (a, b) in zip(p, axes)]
    )


def _split(
    arrays: Arrays, outs: Sequence[Variable], x: Tensor, *, sizes: Shape, axis: int
) -> list[Tensor]:
    def part(k: int) -> Tensor:
        start = int(sum(sizes[:k]))
        return rearranged(arrays, outs[k], x, lambda p: _with(p, axis, p[axis] + start))

    return list(map(part, range(len(outs))))


def _unstack(
    arrays: Arrays, outs: Sequence[Variable], x: Tensor, *, axis: int
) -> list[Tensor]:
    def part(k: int) -> Tensor:
        return rearranged(arrays, outs[k], x, lambda p: [*p[:axis], k, *p[axis:]])

    return list(map(part, range(len(outs))))


_Places = Callable[[Position], tuple[Position, Position]]
Part = tuple[Tensor, Shape, _Places]
"""A source, a range of positions, and for each the place to read and that to write."""


def _assembled(arrays: Arrays, out: Variable, parts: Sequence[Part]) -> Tensor:
    """An array made of parts, of which a later one covers an earlier."""
    if is_small(out.shape):
        entries: dict[Index, Value] = {}
        for x, shape, places in parts:
            for origin, target in map(places, positions(shape)):
                entries[flat_index(target, out.shape)] = x.at(origin)
        return arrays.in_registers(out, [entries[k] for k in range(len(entries))])
    arrays.settle([x for x, *_ in parts], only_others=True)
    (result,) = arrays.allocate([out])

    def move(x: Tensor, places: _Places, position: Position) -> None:
        origin, target = places(position)
        result.set(target, x.at(origin))

    for x, shape, places in parts:
        arrays.each(shape, functools.partial(move, x, places))
    return result


def _concatenate(arrays: Arrays, out: Variable, *xs: Tensor, dimension: int) -> Tensor:
    if len(filled := [x for x in xs if x.shape[dimension]]) == 1:
        return filled[0]

    def part(k: int) -> Part:
        start = sum(x.shape[dimension] for x in xs[:k])
        return (
            xs[k],
            xs[k].shape,
            lambda p: (p, _with(p, dimension, p[dimension] + start)),
        )

    return _assembled(arrays, out, list(map(part, range(len(xs)))))


def _stack(arrays: Arrays, out: Variable, *xs: Tensor, axis: int) -> Tensor:
    def part(k: int) -> Part:
        return xs[k], xs[k].shape, lambda p: (p, [*p[:axis], k, *p[axis:]])

    return _assembled(arrays, out, list(map(part, range(len(xs)))))


def _pad(
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    filler: Tensor,
    *,
    padding_config: Sequence[tuple[int, int, int]],
) -> Tensor:
    axes, kept = [], []
    for (low, _, gap), old, new in zip(padding_config, x.shape, out.shape):
        low, stride = int(low), int(gap) + 1
        first = max(math.ceil(-low / stride), 0)
        kept.append(max(min(old, math.ceil((new - low) / stride)) - first, 0))
        axes.append((first, stride, low))

    def places(position: Position) -> tuple[Position, Position]:
        origin = [i + first for i, (first, _, _) in zip(position, axes)]
        return origin, [i * stride + low for i, (_, stride, low) in zip(origin, axes)]

    everywhere: Part = (filler, out.shape, lambda p: (p, p))
    return _assembled(arrays, out, [everywhere, (x, tuple(kept), places)])


def _iota(
    arrays: Arrays, out: Variable, *, dtype: object, shape: Shape, dimension: int
) -> Tensor:
    def entry(position: Position) -> Value:
        if isinstance(index := position[dimension], Value):
            return convert(index, out.dtype)
        return convert(arrays.code.constant(index, INT64), out.dtype)

    return arrays.view(out, entry)


def _empty(
    arrays: Arrays, out: Variable, *, dtype: object, shape: Shape = ()
) -> Tensor:
    if is_small(out.shape):
        return arrays.view(out, lambda _: arrays.code.constant(0, out.dtype))
    return arrays.allocate([out])[0]


RULES: dict[str, Callable[..., Tensor]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _concatenate,
    "empty": _empty,
    "empty2": _empty,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _rev,
    "slice": _slice,
    "squeeze": _squeeze,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
}
RULES_OF_SEVERAL_RESULTS: dict[str, Callable[..., list[Tensor]]] = {
    "split": _split,
    "unstack": _unstack,
}
