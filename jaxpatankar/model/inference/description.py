"""The description of a system that is given by its dy/dt."""

import dataclasses
import math

import jax
import numpy as np
from jax import Array
from scipy import sparse

from ..._types import State
from ...linear.matrices import from_entries
from ...linear.stoichiometry import Stoichiometry, rounding_of
from ..analysis.demands import find_demands
from ..choice import MOST_UNROLLED_SPECIES
from ..description import Description, RateLaws
from ..passes.tracked import Sign
from ..signs import taken_below, with_reverse
from ..traced import Traced
from .blocks import Blocks, in_blocks
from .conserved import Conserved
from .expansion import Expansion
from .matching import are_sources, matched, pattern_keys
from .sums import Sums
from .terms import bits_of

# A flat state is a field in space if it has so many components for each kind of change.
_FEWEST_REPEATS = 4


def inferred(slopes: Traced, stops: bool) -> Description:
    """From a function whose results are shaped like the leaves of the state.

    A loss that does not vanish with its species `stops` there, or else is followed.
    """
    packing, found = slopes.packing, list[tuple[Blocks, np.ndarray]]()

    def rates(t: Array, state: State) -> list[Array]:
        found.append(_blocks(slopes, t, state, stops))
        return found[0][0].rates

    traced = Traced.of(rates, packing)
    (_, changes, signs, joins_cells), overdrawn = found[0]
    size = packing.size * (math.prod(packing.grid) if joins_cells else 1)
    change = from_entries((len(signs), size), changes.rows, *changes[1:])
    pools, weights = _conserved(change, slopes).pools()
    stoichiometry = Stoichiometry.of_changes(change, weights, pools, packing.dtype)
    spatial = joins_cells or (not packing.grid and _is_field(changes, size))
    own = Description(packing, traced, stoichiometry, weights, spatial)

    # Where a source turns into a sink, no more is stopped than that.
    turns = (signs == Sign.ANY) | (stops & are_sources(changes) & (signs == Sign.FIXED))
    own = with_reverse(own, np.flatnonzero(turns))
    demands = find_demands(own)[0] if stops else None
    groups = demands.groups if demands else ()
    pairs = [pair for x in groups for pair in zip(x.rows.numbers, x.donors)]
    reversible = np.flatnonzero(~turns & (signs == Sign.FIXED)).tolist()
    sinking = None if stops else _may_be_negative(own, overdrawn)
    laws = RateLaws(pairs, reversible, inferred=True, followed=sinking)
    return dataclasses.replace(own, laws=laws)


def _may_be_negative(description: Description, first: np.ndarray) -> tuple[int, ...]:
    packing = description.packing
    first = np.setdiff1d(first, packing.signed)
    if not len(first):
        return ()
    if description.reads is None:
        return tuple(range(packing.size))
    return tuple(np.flatnonzero(taken_below(description, first)).tolist())


def conserved_in(description: Description) -> Conserved:
    """The conserved sums of any description."""
    return _conserved(description.stoichiometry.change, description.traced)


def _conserved(change: sparse.csr_array, like: Traced) -> Conserved:
    packing = like.packing
    flags = np.isin(np.arange(packing.size), packing.signed)
    signed = flags.repeat(change.shape[1] // packing.size)
    return Conserved(change, signed, rounding_of(packing.dtype))


def _blocks(
    slopes: Traced, t: Array, state: State, stops: bool
) -> tuple[Blocks, np.ndarray]:
    """Those, and the species that may lose while they are empty."""
    packing, cells = slopes.packing, math.prod(slopes.packing.grid)
    components, expansion = np.arange(packing.size * cells), Expansion(packing.dtype)
    is_signed = np.isin(components // cells, packing.signed)
    signs = np.where(is_signed, Sign.ANY, Sign.NON_NEGATIVE)
    bits = bits_of(components, packing.size, cells)
    leaves = zip(jax.tree.leaves(state), *map(slopes.as_leaves, (signs, bits)))
    inputs = [
        expansion.input(t, Sign.FIXED),
        *(expansion.input(x, a.ravel(), factors=b.ravel()) for x, a, b in leaves),
    ]
    sums = Sums.stacked([x.sums for x in expansion.run(slopes.closed, inputs)])
    found = matched(sums, expansion.terms, bits, cells, stops)
    computed = expansion.as_computed(found.rates)
    overdrawn = np.unique(found.overdrawn(bits) // cells)
    return in_blocks(found, computed, expansion.terms, packing), overdrawn


def _is_field(changes: Sums, size: int) -> bool:
    if size <= MOST_UNROLLED_SPECIES:
        return False
    offsets = changes.terms - changes.terms[changes.starts][changes.rows]
    kinds = np.unique(pattern_keys(changes, offsets, np.sign(changes.coefficients)))
    return _FEWEST_REPEATS * len(kinds) <= size
