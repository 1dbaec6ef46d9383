"""Primitives that read or write at computed positions.

As in XLA, a window that sticks out of its array is moved inside, filled or dropped.
No address is ever out of range. Only the indices of a routine are `trusted` unchecked.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from .arithmetic import ELEMENTWISE, maximum, minimum
from .arrays import Arrays
from .blocks import Unsupported, Variable
from .conversions import convert
from .memory import Index
from .movement import rearranged
from .tensors import Position, Shape, Tensor, positions
from .values import BOOL, INT64, Value

_Mode = lax.GatherScatterMode


def _clamped(start: Value, last: int, trusted: bool) -> tuple[Index, Value]:
    """A start brought between 0 and `last`, and whether it was there already."""
    if start.known is not None:
        index = min(max(int(start.known), 0), last)
        return index, start.code.constant(index == start.known, BOOL)
    if trusted:
        return convert(start, INT64), start.code.constant(True, BOOL)
    inside = minimum(maximum(start, 0), min(last, int(np.iinfo(start.dtype).max)))
    return convert(inside, INT64), inside.equals(start)


def _corner(
    starts: Sequence[Tensor], whole: Shape, window: Shape, trusted: bool
) -> list[Index]:
    axes = zip(starts, whole, window)
    return [_clamped(start.at(()), n - size, trusted)[0] for start, n, size in axes]


def _shifted(position: Position, corner: Position) -> list[Index]:
    return [i + start for i, start in zip(position, corner)]


def _dynamic_slice(
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    *starts: Tensor,
    slice_sizes: Shape,
    trusted: bool,
) -> Tensor:
    corner = _corner(starts, x.shape, out.shape, trusted)
    return rearranged(arrays, out, x, lambda position: _shifted(position, corner))


def _dynamic_update_slice(
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    update: Tensor,
    *starts: Tensor,
    trusted: bool,
) -> Tensor:
    corner = _corner(starts, x.shape, update.shape, trusted)
    if x.is_small and not any(isinstance(start, Value) for start in corner):
        new = {
            tuple(_shifted(p, corner)): update.at(p) for p in positions(update.shape)
        }
        return arrays.view(out, lambda p: new.get(tuple(p)) or x.at(p))
    arrays.settle([update], only_others=True)
    result = arrays.writable(x, out)
    arrays.each(update.shape, lambda p: result.set(_shifted(p, corner), update.at(p)))
    return arrays.loaded(result)


class _Windows:
    """Maps the entries of a gather's result, or a scatter's updates, into an array."""

    def __init__(
        self,
        whole: Shape,
        indices: Tensor,
        shape: Shape,
        numbers: lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers,
        trusted: bool,
    ) -> None:
        # The two kinds of numbers have the same fields, under other names.
        self._offsets, dropped, self._indexed, own, theirs = numbers
        self._whole, self._indices, self._trusted = whole, indices, trusted
        self._shared = dict(zip(own, theirs))
        self._kept = [k for k in range(len(whole)) if k not in (*dropped, *own)]
        self._sizes = {axis: shape[k] for axis, k in zip(self._kept, self._offsets)}

    def locate(self, position: Position) -> tuple[Position, Value | None]:
        """Where an entry lies, and whether its window fitted without being moved."""
        row = [i for k, i in enumerate(position) if k not in self._offsets]
        place: list[Index] = [0] * len(self._whole)
        for axis, k in zip(self._kept, self._offsets):
            place[axis] = position[k]
        for axis, k in self._shared.items():
            place[axis] = row[k]
        flags = []
        for k, axis in enumerate(self._indexed):
            last = self._whole[axis] - self._sizes.get(axis, 1)
            start, fits = _clamped(self._indices.at([*row, k]), last, self._trusted)
            place[axis] += start
            flags.append(fits)
        return place, functools.reduce(operator.and_, flags) if flags else None


def _require_known(mode: lax.GatherScatterMode) -> None:
    if mode not in (_Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS):
        raise Unsupported(f"it does not know indexing in the mode {mode.name}")


def _gather(
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    indices: Tensor,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    trusted: bool,
    fill_value: float = 0,
) -> Tensor:
    _require_known(mode)
    arrays.settle([x, indices])
    windows = _Windows(x.shape, indices, out.shape, dimension_numbers, trusted)

    def entry(position: Position) -> Value:
        place, fits = windows.locate(position)
        if fits is None or mode != _Mode.FILL_OR_DROP:
            return x.at(place)
        return arrays.code.select(fits, x.at(place), fill_value)

    return arrays.deferred(out, entry, x, indices)


def _scatter(
    combine: Callable[[Value, Value], Value] | None,
    arrays: Arrays,
    out: Variable,
    x: Tensor,
    indices: Tensor,
    updates: Tensor,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    trusted: bool,
    update_consts: object,
    update_jaxpr: object = None,
) -> Tensor:
    _require_known(mode)
    if combine is None and update_jaxpr is not None:
        raise Unsupported("it does not know `.at[...].apply`")
    arrays.settle([indices])
    arrays.settle([updates], only_others=True)
    result = arrays.writable(x, out)
    windows = _Windows(x.shape, indices, updates.shape, dimension_numbers, trusted)

    def visit(position: Position) -> None:
        place, fits = windows.locate(position)
        old, new = result.at(place), updates.at(position)
        new = new if combine is None else combine(old, new)
        if fits is not None and mode != _Mode.CLIP:
            new = arrays.code.select(fits, new, old)
        result.set(place, new)

    arrays.each(updates.shape, visit, in_lanes=False)
    return arrays.loaded(result)


RULES: dict[str, Callable[..., Tensor]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    **{
        f"scatter-{name}": functools.partial(_scatter, ELEMENTWISE[name])
        for name in ("add", "max", "min", "mul", "sub")
    },
}
