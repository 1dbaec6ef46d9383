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
def difference(gains: Array, losses: Array) -> Array:
    """It is zero if they agree to rounding, as (1 - f) k is for f = 1."""
    net, noise = gains - losses, _ROUNDING_UNITS * jnp.finfo(gains.dtype).eps * gains
    return net - lax.stop_gradient(jnp.where((net < noise) == (net > -noise), net, 0))


def in_blocks(found: Matched, terms: Terms, packing: Packing) -> Blocks:
    """With a row for all cells at once, if the state is a grid of like cells."""
    cells = math.prod(packing.grid)
    if packing.grid and (table := _repeated(found.changes, cells)) is not None:
        rates = [
            _values(found.rates.picked(row), terms).reshape(packing.grid)
            for row in table
        ]
        changes = found.changes.picked(table[:, 0])
        changes = changes._replace(terms=changes.terms // cells)
        return Blocks(rates, changes, found.signs[table].min(1), False)
    gains, losses = (_padded(x.counts) for x in _by_sign(found.rates))
    order = np.lexsort((found.rates.terms[found.rates.starts], losses, gains))
    starts = starts_of_runs(gains[order], losses[order])
    rates = [
        _values(found.rates.picked(order[a:b]), terms)
        for a, b in itertools.pairwise([*starts, len(order)])
    ]
    return Blocks(
        rates, found.changes.picked(order), found.signs[order], bool(packing.grid)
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


def _by_sign(rates: Sums) -> list[Sums]:
    count, terms, factors = len(rates.counts), rates.terms, rates.coefficients
    return [
        Sums.of(count, rates.rows, terms, np.maximum(x, 0)) for x in (factors, -factors)
    ]


def _values(rates: Sums, terms: Terms) -> Array:
    gains, losses = (
        _total(x, terms) if len(x.terms) else None for x in _by_sign(rates)
    )
    if gains is None:
        assert losses is not None
        return -losses
    return gains if losses is None else difference(gains, losses)


def _total(sums: Sums, terms: Terms) -> Array:
    shape, places = (
        (sums.counts.max(), len(sums.counts)),
        (counting_within(sums.counts), sums.rows),
    )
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
