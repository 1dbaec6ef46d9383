"""The cotangents of the outputs, from which the reverse sweep starts."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.vectors import Vector
from ...model.packing import Packing
from ..loop.step import Piece
from ..loop.tables import only_if, read_row, write_row

_Summing = tuple[Array, Piece, Array | None]


def read_seed(packing: Packing, seeds: Vector, row: Array | int) -> Vector:
    """The cotangent of one output, from tables of which an unused one is `None`."""
    own = zip(read_row(seeds, row), packing.for_output.abstract())
    return packing.from_output(
        tuple(jnp.zeros_like(x) if bar is None else bar for bar, x in own)
    )


def pull_back_outputs(
    packing: Packing,
    times: Array,
    rows: tuple[Array, Array],
    piece: Piece,
    seeds: Vector,
    times_bar: Array | None,
) -> tuple[Piece, Array | None]:
    """The cotangent of a piece, from those of a range of outputs."""

    def one(carry: _Summing) -> _Summing:
        row, sums, times_bar = carry
        more = row < rows[1]
        pull_back = jax.vjp(Piece.at, piece, read_row(times, row))[1]
        terms, by_time = only_if(more, pull_back(read_seed(packing, seeds, row)))
        if times_bar is not None:
            times_bar = write_row(times_bar, row, read_row(times_bar, row) + by_time)
        return (
            row + more.astype(jnp.int32),
            jax.tree.map(jnp.add, sums, terms),
            times_bar,
        )

    start = rows[0], jax.tree.map(jnp.zeros_like, piece), times_bar
    return lax.while_loop(lambda x: in_any_member(x[0] < rows[1]), one, start)[1:]


def pull_back_last_outputs(
    packing: Packing, rows: tuple[Array, Array], seeds: Vector, y_bar: Vector
) -> Vector:
    """Add the cotangents of the outputs that are the last state."""

    def one(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        row, total = carry
        seed = only_if(row < rows[1], read_seed(packing, seeds, row))
        return row + 1, jax.tree.map(jnp.add, total, seed)

    return lax.while_loop(
        lambda x: in_any_member(x[0] < rows[1]), one, (rows[0], y_bar)
    )[1]
