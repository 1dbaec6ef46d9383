"""Evaluating primitives at trace time, on constants or on the numbers of entries."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ..._backend import JaxprEqn, name_of
from .primitives import Trait, has

# Evaluating these through JAX would compile a program for every index and shape.
_IN_NUMPY: dict[str, Callable[..., ArrayLike]] = {
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: np.transpose(x, permutation),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, tuple(set(range(len(shape))) - set(broadcast_dimensions))),
        shape,
    ),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "lt": np.less,
    "add": np.add,
    "sub": np.subtract,
    "mul": lambda x, y, **_: x * y,
    "neg": np.negative,
    "select_n": lambda which, *cases: np.choose(which, cases, mode="clip"),
}


def fold(
    eqn: JaxprEqn, operands: Sequence[ArrayLike], **changes: int
) -> list[np.ndarray]:
    """Evaluate a primitive on constants, now."""
    name, params = name_of(eqn), eqn.params | changes
    if name in _IN_NUMPY:
        return [np.asarray(_IN_NUMPY[name](*operands, **params))]
    if name == "unstack":
        rows = np.moveaxis(np.asarray(operands[0]), params["axis"], 0)
        return list(map(np.asarray, rows))
    with jax.ensure_compile_time_eval():
        result = eqn.primitive.bind(*operands, **params)
    return list(map(np.asarray, result if eqn.primitive.multiple_results else [result]))


def moved_operands(eqn: JaxprEqn) -> int:
    """How many leading operands a primitive only moves. The others are indices."""
    if has(eqn, Trait.INDEXES):
        return 2 if name_of(eqn) == "dynamic_update_slice" else 1
    return len(eqn.invars) if has(eqn, Trait.MOVES) else 0


def origins(
    eqn: JaxprEqn, shapes: Sequence[tuple[int, ...]], indices: Sequence[ArrayLike]
) -> list[np.ndarray]:
    """For each entry of each result, its number among all moved entries, or else -1."""
    labels, first = [], 0
    for shape in shapes:
        count = math.prod(shape)
        labels.append(np.arange(first, first + count, dtype=np.int32).reshape(shape))
        first += count
    out_of_bounds = {"fill_value": -1} if name_of(eqn) == "gather" else {}
    return fold(eqn, [*labels, *indices], **out_of_bounds)


def require_in_bounds(
    eqn: JaxprEqn, shape: tuple[int, ...], indices: Sequence[ArrayLike]
) -> None:
    """Refuse an index past the end, for which JAX would take the last entry."""
    if name_of(eqn) == "dynamic_slice" and eqn.params["slice_sizes"] == (1,):
        (size,), start = shape, np.asarray(indices[0])
        if start >= size:
            raise ValueError(
                f"The model uses the index {start} on an array of length {size}. "
                "Indices start at 0; check them against `y0` and `args`."
            )


def grouped_for_dot(eqn: JaxprEqn, x: np.ndarray, side: int) -> np.ndarray:
    """An operand of a product, with an axis for the batch, the rest and the sum."""
    summed, batch = (pair[side] for pair in eqn.params["dimension_numbers"])
    groups = batch, [k for k in range(x.ndim) if k not in (*summed, *batch)], summed
    sizes = [math.prod(x.shape[k] for k in group) for group in groups]
    return x.transpose([k for group in groups for k in group]).reshape(sizes)


def targets(
    eqn: JaxprEqn, shape: tuple[int, ...], indices: ArrayLike, updates: tuple[int, ...]
) -> np.ndarray:
    """For each update of a scatter, the number of the entry that gets it, or -1."""
    numbers = eqn.params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(updates[d] for d in numbers.update_window_dims)
    with jax.ensure_compile_time_eval():
        places = lax.gather(
            np.arange(math.prod(shape), dtype=np.int32).reshape(shape),
            indices,
            # The two kinds of numbers have the same fields, under other names.
            lax.GatherDimensionNumbers(*numbers),
            [1 if d in dropped else next(window) for d in range(len(shape))],
            mode="clip" if eqn.params["mode"] == lax.GatherScatterMode.CLIP else "fill",
            fill_value=-1,
        )
    return np.asarray(places).ravel()
