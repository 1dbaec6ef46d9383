"""Primitives that combine entries along axes: sums, extremes, matrix products."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .arithmetic import ELEMENTWISE
from .arrays import Arrays
from .blocks import Variable
from .conversions import convert
from .memory import Index
from .tensors import Position, Shape, Tensor, is_small, positions
from .values import BOOL, INT64, Value

# Sums side by side, which keep the multipliers busy while each waits for its last term.
_PARTIAL_SUMS = 4


def _neutral(name: str, dtype: np.dtype) -> float:
    if name in ("add", "mul", "or", "xor"):
        return name == "mul"
    if dtype == BOOL:
        return name != "max"
    if dtype.kind == "f":
        return -math.inf if name == "max" else math.inf
    info = np.iinfo(dtype)
    return {"and": -1, "max": info.min, "min": info.max}[name]


def _fold(
    arrays: Arrays,
    out: Variable,
    name: str,
    extents: Shape,
    term: Callable[[Position, Position], Value],
    contiguous: bool,
    chains: int = 1,
) -> Tensor:
    """The array whose entry p combines `term(p, q)` over the positions q in `extents`.

    `contiguous` says that neighbours along the last of these are so in memory.
    """
    code, combine = arrays.code, ELEMENTWISE[name]
    neutral = code.constant(_neutral(name, out.dtype), out.dtype)
    in_lanes = contiguous and arrays.fills_lanes(extents, len(extents) - 1)

    if arrays.batched and not (contiguous or is_small(extents) or is_small(out.shape)):
        # Walking down a column would miss the cache at every term.
        totals = arrays.computed(out, lambda _: neutral)

        def take_row(q: Position) -> None:
            arrays.sweep(
                out.shape, lambda p: totals.set(p, combine(totals.at(p), term(p, q)))
            )

        arrays.sweep(extents, take_row)
        return totals

    def entry(p: Position) -> Value:
        if not math.prod(extents):
            return neutral
        if is_small(extents):
            return functools.reduce(combine, (term(p, q) for q in positions(extents)))
        size, width = extents[-1], code.lanes if in_lanes else 1
        count = max(min(chains, size // width), 1)

        def take(total: Value, q: list[Index], first: Index) -> Value:
            first = first if isinstance(first, Value) else code.constant(first, INT64)
            return combine(
                total, term(p, [*q, code.counting(first) if in_lanes else first])
            )

        def along(q: list[Index], totals: list[Value]) -> list[Value]:
            if len(q) < len(extents) - 1:
                return code.repeat(
                    extents[len(q)], lambda k, x: along([*q, k], x), totals
                )

            def round_(k: Value, totals: list[Value]) -> list[Value]:
                first = k * (count * width)
                return [take(x, q, first + j * width) for j, x in enumerate(totals)]

            rounds, rest = divmod(size, count * width)
            totals = code.repeat(rounds, round_, totals)
            for j, first in enumerate(range(size - rest, size - width + 1, width)):
                totals[j] = take(totals[j], q, first)
            if size % width:  # The last vector overlaps the one before it.
                start = code.constant(size - width, INT64)
                fresh = code.counting(start) >= size - size % width
                totals[-1] = code.select(fresh, take(totals[-1], q, start), totals[-1])
            return totals

        runs = in_lanes or any(isinstance(i, Value) and i.lanes > 1 for i in p)
        start = code.spread(neutral, code.lanes if runs else arrays.lanes(out))
        total = functools.reduce(combine, along([], [start] * count))
        if in_lanes:
            return functools.reduce(
                combine, (code.lane(total, k) for k in range(width))
            )
        return total

    return arrays.computed(out, entry, in_lanes=is_small(extents) or not in_lanes)


def _merged(rank: int, *groups: tuple[Sequence[int], Position]) -> list[Index]:
    """A position, from groups of axes and the indices along them."""
    indices = {k: i for axes, position in groups for k, i in zip(axes, position)}
    return [indices[k] for k in range(rank)]


def _others(x: Tensor, *axes: int) -> list[int]:
    return [k for k in range(len(x.shape)) if k not in axes]


def _reduce(
    name: str, arrays: Arrays, out: Variable, x: Tensor, *, axes: Shape
) -> Tensor:
    arrays.settle([x], only_others=math.prod(out.shape) == 1 or not is_small(out.shape))
    axes, rank = tuple(sorted(axes)), len(x.shape)

    def term(p: Position, q: Position) -> Value:
        return x.at(_merged(rank, (_others(x, *axes), p), (axes, q)))

    extents = tuple(x.shape[k] for k in axes)
    return _fold(arrays, out, name, extents, term, contiguous=rank - 1 in axes)


def _dot_general(
    arrays: Arrays,
    out: Variable,
    a: Tensor,
    b: Tensor,
    *,
    dimension_numbers: tuple[tuple[Shape, Shape], tuple[Shape, Shape]],
    preferred_element_type: object = None,
) -> Tensor:
    arrays.settle([a, b])
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    a_free, b_free = _others(a, *a_sum, *a_batch), _others(b, *b_sum, *b_batch)
    start, middle = len(a_batch), len(a_batch) + len(a_free)

    def term(p: Position, q: Position) -> Value:
        i = _merged(len(a.shape), (a_batch, p), (a_free, p[start:]), (a_sum, q))
        j = _merged(len(b.shape), (b_batch, p), (b_free, p[middle:]), (b_sum, q))
        return ELEMENTWISE["mul"](a.at(i), b.at(j), out_dtype=out.dtype)

    extents = tuple(a.shape[k] for k in a_sum)
    if math.prod(extents) == 1:  # An outer product, as in the gradient of a layer.
        return arrays.deferred(out, lambda p: term(p, [0] * len(extents)), a, b)
    contiguous = (*a_sum[-1:], *b_sum[-1:]) == (len(a.shape) - 1, len(b.shape) - 1)
    return _fold(arrays, out, "add", extents, term, contiguous, _PARTIAL_SUMS)


def _arg_extreme(
    relation: str,
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    *,
    axes: Shape,
    index_dtype: object,
) -> Tensor:
    code = arrays.code
    arrays.settle([x])
    (axis,) = axes

    def entry(p: Position) -> Value:
        def visit(k: Value, state: list[Value]) -> list[Value]:
            best, place = state
            new = x.at([*p[:axis], k, *p[axis:]])
            # The first NaN wins.
            wins = code.compare(relation, new, best) | new.differs(new) & best.equals(
                best
            )
            return [code.select(wins, new, best), code.select(wins, k, place)]

        start = x.at([*p[:axis], 0, *p[axis:]]), code.constant(0, INT64)
        state = [code.spread(value, arrays.lanes(out)) for value in start]
        return convert(code.repeat(x.shape[axis], visit, state)[1], out.dtype)

    return arrays.computed(out, entry, in_lanes=False)


def _cumulative(
    name: str, arrays: Arrays, out: Variable, x: Tensor, *, axis: int, reverse: bool
) -> Tensor:
    result, size = arrays.writable(x, out), out.shape[axis]

    def visit(p: Position) -> None:
        steps = (
            (size - 1 - p[axis], size - 2 - p[axis])
            if reverse
            else (p[axis], p[axis] + 1)
        )
        before, here = ([*p[:axis], k, *p[axis + 1 :]] for k in steps)
        result.set(here, ELEMENTWISE[name](result.at(before), result.at(here)))

    shape = (*out.shape[:axis], max(size - 1, 0), *out.shape[axis + 1 :])
    arrays.each(shape, visit, in_lanes=False)
    return arrays.loaded(result)


_NAMES = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

RULES: dict[str, Callable[..., Tensor]] = {
    "argmax": functools.partial(_arg_extreme, "gt"),
    "argmin": functools.partial(_arg_extreme, "lt"),
    "dot_general": _dot_general,
    **{f"cum{k}": functools.partial(_cumulative, name) for k, name in _NAMES.items()},
    **{f"reduce_{k}": functools.partial(_reduce, name) for k, name in _NAMES.items()},
    **{f"reduce_{k}": functools.partial(_reduce, k) for k in ("and", "or", "xor")},
}
