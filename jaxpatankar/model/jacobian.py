"""A sparse Jacobian: its pattern, and its entries from a few directional derivatives.

Species that no rate joins are moved together, as one colour (Curtis, Powell and Reid
1974). Colouring the rates takes far fewer colours than colouring dy/dt, in which a hub
such as OH joins all species. Mass action needs no colours: its rates take a copy of the
state for each of their factors, and each copy is moved as a whole.
"""

import dataclasses

import numpy as np
from scipy import sparse

from ..linear.fill import JACOBIAN_LIMITS, Fill, TooLarge
from ..linear.matrices import Product, from_entries
from ..linear.sparse_lu import SparseLU

# The slopes of the rates are kept unless they outnumber the Jacobian's entries and the
# rates by this much. Those of a full matrix of flows do.
_MOST_SLOPES_AN_ENTRY = 16


@dataclasses.dataclass(frozen=True, eq=False)
class SparseJacobian:
    """Which slopes to take, and what factors I - J given a row of them for each."""

    lu: SparseLU
    colours: np.ndarray | None
    """Of each species; or `None` to move each copy of the state."""
    of_rates: bool
    """Whether the slopes are those of the rates, or else of dy/dt."""


def by_copies(
    effect: sparse.csr_array, species: np.ndarray, unroll: int
) -> SparseJacobian:
    """The Jacobian of `effect @ rates`, where copy c gives rate k `species[c, k]`.

    That is -1 if it gives none. `unroll` is as in `Choice`.
    """
    copy, rate = (species >= 0).nonzero()
    read = species[copy, rate]
    size, count = effect.shape
    pattern = _pattern(effect, from_entries((count, size), rate, read))
    fill = Fill.of(pattern, JACOBIAN_LIMITS)
    assembly = _assembly(effect, pattern, rate, read, copy, len(species))
    return SparseJacobian(SparseLU(pattern, fill, assembly, unroll), None, True)


def by_colours(
    effect: sparse.csr_array, depends: sparse.csr_array | None, unroll: int
) -> SparseJacobian:
    """Likewise, given the species that each rate depends on, or `None` for all."""
    size, count = effect.shape
    if depends is not None:
        pattern = _pattern(effect, depends)
    elif size**2 <= JACOBIAN_LIMITS.entries:
        pattern = sparse.csr_array(np.ones((size, size), bool))
    else:
        raise TooLarge(f"have over {JACOBIAN_LIMITS.entries:,} entries")
    fill = Fill.of(pattern, JACOBIAN_LIMITS)
    colours = np.arange(size) if depends is None else column_colours(depends)
    of_rates = count * int(colours.max()) <= _MOST_SLOPES_AN_ENTRY * (
        pattern.nnz + count
    )
    if depends is None or not of_rates:
        effect, depends = sparse.eye_array(size, format="csr"), pattern
        colours, of_rates = column_colours(pattern), False
    rate, read = depends.nonzero()
    assembly = _assembly(
        effect, pattern, rate, read, colours[read], int(colours.max()) + 1
    )
    return SparseJacobian(SparseLU(pattern, fill, assembly, unroll), colours, of_rates)


def _pattern(effect: sparse.csr_array, depends: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(effect.astype(bool) @ depends.astype(bool)).sorted_indices()


def column_colours(pattern: sparse.csr_array) -> np.ndarray:
    """A colour for each column, with none twice in a row: greedily, fullest first."""
    columns = sparse.csc_array(pattern)
    starts, indices = columns.indptr.tolist(), columns.indices.tolist()
    in_row, colours = [0] * pattern.shape[0], np.zeros(pattern.shape[1], np.int32)
    for j in np.argsort(-np.diff(starts), kind="stable").tolist():
        rows, taken = indices[starts[j] : starts[j + 1]], 0
        for i in rows:
            taken |= in_row[i]
        free = ~taken & (taken + 1)  # Sets of colours are bits, and this is the lowest.
        for i in rows:
            in_row[i] |= free
        colours[j] = free.bit_length() - 1
    return colours


def _assembly(
    effect: sparse.csr_array,
    pattern: sparse.csr_array,
    rate: np.ndarray,
    species: np.ndarray,
    direction: np.ndarray,
    directions: int,
) -> sparse.csr_array:
    """The map from a row of slopes for each direction to the entries of the pattern.

    The slope of `rate[k]` by `species[k]` is in the row `direction[k]`.
    """
    size, count = effect.shape
    terms = sparse.coo_array(effect @ Product.taking(rate, count).matrix.T)
    rows, columns = pattern.nonzero()
    entry = np.searchsorted(
        rows.astype(np.int64) * size + columns,
        terms.row.astype(np.int64) * size + species[terms.col],
    )
    slope = direction[terms.col] * count + rate[terms.col]
    return from_entries((pattern.nnz, count * directions), entry, slope, terms.data)
