"""Rewrite array code over a small state as arithmetic on single numbers.

Users index states and fill matrices. Done as written, that puts gathers and
scatters in the time loop, and hides which entries are always zero. Here the
indexing is resolved at trace time, so only the arithmetic is left.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeGuard

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from ..._backend import ELEMENTWISE, name_of, run_equations, shaped
from .folding import fold, moved_operands, origins, targets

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
    return list(map(_split, _interpret(closed.jaxpr, closed.consts, given)))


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


def _settled(value: Value, aval: jax.core.ShapedArray) -> Value:
    """Give a value its simplest form: a constant, a scalar, or as it is."""
    if _is_cells(value):
        if not any(isinstance(cell, Array) for cell in value.flat):
            return value.astype(aval.dtype)
        return value if value.ndim else value.item()
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(
        aval.dtype, jax.dtypes.extended
    ):
        return value
    return np.asarray(value, aval.dtype)


def _interpret(
    jaxpr: Jaxpr, consts: Sequence[Value], args: Sequence[Value]
) -> Sequence[Value]:
    inputs = zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args])
    values = {x: _settled(value, shaped(x)) for x, value in inputs}

    def read(x: jax.core.Atom) -> Value:
        return _settled(x.val, shaped(x)) if isinstance(x, Literal) else values[x]

    for eqn in jaxpr.eqns:
        results = _apply(jaxpr, eqn, [read(x) for x in eqn.invars])
        values |= {x: _settled(r, shaped(x)) for x, r in zip(eqn.outvars, results)}
    return [read(x) for x in jaxpr.outvars]


def _bind(jaxpr: Jaxpr, eqn: JaxprEqn, operands: Sequence[Value]) -> Sequence[Value]:
    pairs = zip(eqn.invars, operands)
    known = {x: _whole(value) for x, value in pairs if not isinstance(x, Literal)}
    return run_equations(jaxpr, [eqn], known, list(eqn.outvars))


def _apply(jaxpr: Jaxpr, eqn: JaxprEqn, operands: Sequence[Value]) -> Sequence[Value]:
    name = name_of(eqn)
    if name == "jit":
        inner = eqn.params["jaxpr"]
        return _interpret(inner.jaxpr, inner.consts, operands)
    if eqn.effects or not eqn.outvars:
        return _bind(jaxpr, eqn, operands)
    avals = [shaped(x) for x in (*eqn.invars, *eqn.outvars)]
    if all(
        0 < math.prod(aval.shape) <= _MOST_CELLS
        and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)
        for aval in avals
    ):
        results = _apply_to_small(eqn, operands, avals[-1])
        if results is not None:
            return results
    return _bind(jaxpr, eqn, operands)


def _apply_to_small(
    eqn: JaxprEqn, operands: Sequence[Value], out: jax.core.ShapedArray
) -> Sequence[Value] | None:
    name = name_of(eqn)
    constant = [_is_constant(x) for x in operands]
    has_cells = any(map(_is_cells, operands))
    count = moved_operands(eqn)
    if all(constant) and (count or name in ELEMENTWISE or name == "iota"):
        return fold(eqn, operands)
    if count:
        narrow = max(out.size, *map(np.size, operands[:count])) <= _LONGEST_TAKEN_APART
        wanted = has_cells or narrow or any(constant) or np.ndim(operands[0]) == 0
        if wanted and all(constant[count:]):
            return _move(eqn, operands[:count], operands[count:])
    elif name in ("scatter", "scatter-add") and constant[1]:
        applies = name == "scatter" and eqn.params["update_jaxpr"] is not None
        return None if applies else _scatter(eqn, *operands)
    elif name in ELEMENTWISE and out.shape and (has_cells or _is_mask(eqn, operands)):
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
    if name_of(eqn) == "dynamic_slice" and np.ndim(data[0]) == 1:
        # JAX would take the last entry, and so hide the mistake.
        size, start = len(data[0]), int(indices[0])
        if start >= size and eqn.params["slice_sizes"] == (1,):
            raise ValueError(
                f"The model uses the index {start} on an array of length {size}. "
                "Indices start at 0; check them against `y0` and `args`."
            )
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
