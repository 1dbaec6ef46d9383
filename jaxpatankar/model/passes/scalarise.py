"""Rewrite array code over a small state as arithmetic on single numbers.

Users index states and fill matrices. Done as written, that puts gathers and
scatters in the time loop, and hides which entries are always zero. Here the
indexing is resolved at trace time, so only the arithmetic is left.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._backend import (
    ClosedJaxpr,
    JaxprEqn,
    ShapedArray,
    Tracer,
    bind,
    name_of,
    shaped,
)
from .driver import Pass
from .folding import fold, moved_operands, origins, require_in_bounds, targets
from .primitives import Trait, has

Cell: TypeAlias = Array | np.generic
"""One entry: a traced scalar, or a constant."""
Value: TypeAlias = Array | np.ndarray
"""A JAX array (left whole), a NumPy array of numbers (a constant), or one of cells."""

# The matrix of flows of the largest system that is unrolled.
_MOST_CELLS = 1600
# A longer array that no cell touches, such as a network's layer, stays whole. This
# leaves room for any state that is unrolled.
_LONGEST_TAKEN_APART = 64


def is_zero(cell: Cell) -> bool:
    """Whether a cell is zero whatever the state."""
    return not isinstance(cell, Array) and cell == 0


def entrywise(
    closed: ClosedJaxpr, inputs: Sequence[Array | Sequence[Array]]
) -> list[np.ndarray]:
    """Evaluate a jaxpr, giving cells. An array may be given as a list of scalars."""
    given = [x if isinstance(x, Array) else _cells(x, (len(x),)) for x in inputs]
    given = list(map(_settled, given, map(shaped, closed.jaxpr.invars)))
    return list(map(_split, _Entrywise().run(closed, given)))


def _cells(entries: Sequence[Cell], shape: tuple[int, ...]) -> np.ndarray:
    cells = np.empty(len(entries), object)
    for k, entry in enumerate(entries):
        cells[k] = entry
    return cells.reshape(shape)


def _is_cells(value: Value) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_constant(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def _split(value: Value) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value if _is_cells(value) else _cells(list(value.flat), value.shape)
    entries = jnp.unstack(value.ravel()) if value.ndim else [value]
    return _cells(entries, value.shape)


def _whole(value: Value) -> Value:
    if not _is_cells(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape)


def _settled(value: Value, aval: ShapedArray) -> Value:
    """Give a value its simplest form: a constant, a scalar, or as it is."""
    if _is_cells(value):
        if not any(isinstance(cell, Array) for cell in value.flat):
            return value.astype(aval.dtype)
        return value if value.ndim else value.item()
    if isinstance(value, Tracer) or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
        return value
    return np.asarray(value, aval.dtype)


class _Entrywise(Pass[Value]):
    def constant(self, array: ArrayLike, aval: ShapedArray) -> Value:
        return _settled(cast(Value, array), aval)

    def apply(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        avals, results = list(map(shaped, (*eqn.invars, *eqn.outvars))), None
        if eqn.outvars and not eqn.effects and all(map(_is_small, avals)):
            results = _apply_to_small(eqn, operands, avals[-1])
        if results is None:
            results = bind(eqn, list(map(_whole, operands)))
        return list(map(_settled, results, map(shaped, eqn.outvars)))


def _is_small(aval: ShapedArray) -> bool:
    is_key = jnp.issubdtype(aval.dtype, jax.dtypes.extended)
    return 0 < math.prod(aval.shape) <= _MOST_CELLS and not is_key


def _apply_to_small(
    eqn: JaxprEqn, operands: Sequence[Value], out: ShapedArray
) -> Sequence[Value] | None:
    name = name_of(eqn)
    constant = [_is_constant(x) for x in operands]
    has_cells = any(map(_is_cells, operands))
    count = moved_operands(eqn)
    if all(constant) and (count or has(eqn, Trait.ENTRYWISE) or name == "iota"):
        return fold(eqn, operands)
    if count:
        narrow = max(out.size, *map(np.size, operands[:count])) <= _LONGEST_TAKEN_APART
        wanted = has_cells or narrow or any(constant) or np.ndim(operands[0]) == 0
        if wanted and all(constant[count:]):
            return _move(eqn, operands[:count], operands[count:])
    elif name in ("scatter", "scatter-add") and constant[1]:
        applies = name == "scatter" and eqn.params["update_jaxpr"] is not None
        return None if applies else _scatter(eqn, *operands)
    elif (
        has(eqn, Trait.ENTRYWISE)
        and out.shape
        and (has_cells or _is_mask(eqn, operands))
    ):
        rows = zip(*(np.broadcast_to(_split(x), out.shape).flat for x in operands))
        return [_cells([_scalar(eqn, row) for row in rows], out.shape)]
    elif name == "reduce_sum" and has_cells:
        axes = eqn.params["axes"]
        groups = np.moveaxis(_split(operands[0]), axes, range(len(axes))).reshape(
            -1, out.size
        )
        return [_cells([_total(list(group)) for group in groups.T], out.shape)]
    return None


def _is_mask(eqn: JaxprEqn, operands: Sequence[Value]) -> bool:
    """Whether this is a product with a constant array, whose zeros are structural."""
    return name_of(eqn) == "mul" and any(
        _is_constant(x) and x.ndim and not x.all() for x in operands
    )


def _total(cells: Sequence[Cell]) -> Cell:
    first, *rest = [cell for cell in cells if not is_zero(cell)] or [cells[0]]
    return sum(rest, first)  # pyright: ignore[reportCallIssue, reportArgumentType]


def _scalar(eqn: JaxprEqn, cells: Sequence[Cell]) -> Cell:
    name = name_of(eqn)
    if name == "mul" or name == "div":
        for cell in cells if name == "mul" else cells[:1]:
            if is_zero(cell):
                return cell
    if name == "add":
        return _total(cells)
    if name == "select_n" and not isinstance(cells[0], Array):
        return cells[1 + int(cells[0])]
    if not any(isinstance(cell, Array) for cell in cells):
        return fold(eqn, [np.asarray(cell) for cell in cells])[0].flat[0]
    return eqn.primitive.bind(*cells, **eqn.params)


def _move(
    eqn: JaxprEqn, data: Sequence[Value], indices: Sequence[Value]
) -> Sequence[Value] | None:
    require_in_bounds(eqn, np.shape(data[0]), indices)
    pool = [cell for value in data for cell in _split(value).flat]
    moved = origins(eqn, [np.shape(value) for value in data], indices)
    if any((label < 0).any() for label in moved):
        return None
    return [_cells([pool[k] for k in label.flat], label.shape) for label in moved]


def _scatter(
    eqn: JaxprEqn, target: Value, indices: Value, updates: Value
) -> Sequence[Value]:
    shape = np.shape(target)
    places = targets(eqn, shape, indices, np.shape(updates))
    cells = list(_split(target).flat)
    adds = name_of(eqn) == "scatter-add"
    for place, update in zip(places, _split(updates).flat):
        if place >= 0:
            cells[place] = _total([cells[place], update]) if adds else update
    return [_cells(cells, shape)]
