"""Arranging matched rates in the blocks of a description, and computing them."""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.matrices import scaled
from ..packing import Packing
from ..passes.recognition import Kind, known_as
from ..passes.tracked import Sign
from .matching import Matched, pattern_keys
from .sums import Sums, counting_within, starts_of_runs
from .terms import ONE, Terms

# A rate of more terms is summed along an axis, and padded to a power of two.
_MOST_WRITTEN_OUT = 8
_ROUNDING_UNITS = 4


class Blocks(NamedTuple):
    """As in a `Description`."""

    rates: list[Array]
    changes: Sums
    signs: np.ndarray
    joins_cells: bool


@known_as(Kind.SMOOTH)
def snapped(net: Array, gains: Array) -> Array:
    """A difference, or zero if it is only rounding, which must start no flow."""
    noise = _ROUNDING_UNITS * jnp.finfo(net.dtype).eps * gains
    return net - lax.stop_gradient(jnp.where((net < noise) == (net > -noise), net, 0))


def in_blocks(found: Matched, computed: Sums, terms: Terms, packing: Packing) -> Blocks:
    """With a row for all cells at once, if the state is a grid of like cells.

    The rates are `computed` from other sums, which are equal to theirs.
    """
    cells, gains = math.prod(packing.grid), _gains(found, terms)

    def values(rows: np.ndarray) -> Array:
        net, some = _total(computed.picked(rows), terms), gains.picked(rows)
        return snapped(net, _total(some, terms)) if len(some.terms) else net

    if packing.grid and (table := _repeated(found.changes, cells)) is not None:
        rates = [values(row).reshape(packing.grid) for row in table]
        changes = found.changes.picked(table[:, 0])
        changes = changes._replace(terms=changes.terms // cells)
        return Blocks(rates, changes, found.signs[table].min(1), False)
    lengths = [_padded(x.counts) for x in (computed, gains)]
    order = np.lexsort((computed.terms[computed.starts], *lengths))
    starts = starts_of_runs(*(x[order] for x in lengths))
    rates = [values(order[a:b]) for a, b in itertools.pairwise([*starts, len(order)])]
    changes, signs = found.changes.picked(order), found.signs[order]
    return Blocks(rates, changes, signs, bool(packing.grid))


def _gains(found: Matched, terms: Terms) -> Sums:
    """For a rate that may cancel, its positive terms: those that surely are, if any."""
    rates, own = found.rates, terms.scaled(found.rates)
    flags = ((found.signs == Sign.ANY) & (rates.counts > 1))[rates.rows] & (
        own["scale"] > 0
    )
    is_sure = flags & (own["sign"] != Sign.ANY)
    flags &= is_sure | ~rates.reduced(np.logical_or, is_sure, False)[rates.rows]
    return Sums.of(
        len(rates.counts), rates.rows, rates.terms, flags * rates.coefficients
    )


def _repeated(changes: Sums, cells: int) -> np.ndarray | None:
    """A row of rates for each change that all cells have, if there are no others."""
    species, cell = divmod(changes.terms, cells)
    own = cell[changes.starts]
    if (cell != own[changes.rows]).any() or len(own) % cells:
        return None
    keys = pattern_keys(changes, species, changes.coefficients)
    order = np.lexsort((own, keys))
    starts = starts_of_runs(keys[order], own[order])
    turns = counting_within(np.diff(np.r_[starts, len(own)]))
    table = order[np.lexsort((own[order], turns, keys[order]))].reshape(-1, cells)
    is_alike = (own[table] == np.arange(cells)) & (keys[table] == keys[table[:, :1]])
    return table if is_alike.all() else None


def _padded(counts: np.ndarray) -> np.ndarray:
    longer = 2 ** np.ceil(np.log2(np.maximum(counts, 1))).astype(int)
    return np.where(counts > _MOST_WRITTEN_OUT, longer, counts)


def _total(sums: Sums, terms: Terms) -> Array:
    shape = sums.counts.max(), len(sums.counts)
    places = counting_within(sums.counts), sums.rows
    numbers, factors = np.full(shape, ONE), np.zeros(shape)
    numbers[places], factors[places] = sums.terms, sums.coefficients

    def products(numbers: np.ndarray, factors: np.ndarray) -> Array:
        values = terms.values(numbers.ravel()).reshape(numbers.shape)
        if (factors == factors.flat[0]).all():
            return scaled(float(factors.flat[0]), values)
        return values * factors.astype(values.dtype)

    if len(numbers) > _MOST_WRITTEN_OUT:
        return products(numbers, factors).sum(0)
    return functools.reduce(jnp.add, map(products, numbers, factors))
