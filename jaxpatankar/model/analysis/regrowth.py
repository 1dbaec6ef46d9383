"""The species that may regrow from almost nothing, as the infected do after a trough.

However little of one is left, its relative error decides when it comes back. A rate
amplifies if it makes more of the species that lead back to one of its factors than it
takes of that factor. This is read from the pattern alone, so it errs towards too many.
"""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from ...linear.matrices import Product, from_entries
from ...linear.vectors import Vector
from ..description import Description
from ..mass_action import MassAction
from ..packing import Packing

# A chain of amplifying flows through more components than this is limited advection.
_LONGEST_FOOD_CHAIN = 40


@dataclasses.dataclass(frozen=True, eq=False)
class Regrowth:
    """The species that may regrow, or the components of a list of flows that may."""

    flags: np.ndarray
    fields: sparse.csr_array | None
    """For such components, a row for each set that is one species spread in space."""

    def levels(self, packing: Packing, y: Vector) -> Vector:
        """The mean of each species over space."""
        if self.fields is None:
            axes = tuple(range(-len(packing.grid), 0))
            return tuple(x.mean(axes, keepdims=True) for x in y)
        counts = np.diff(self.fields.indptr)
        means = Product(sparse.csr_array(self.fields / counts[:, None]))
        found: Array = Product(self.fields).transpose(means(y[0].ravel()))
        return (found.reshape(y[0].shape),)


class _Pattern(NamedTuple):
    """Both have a row for each rate, and a column for each species."""

    change: sparse.csr_array
    factors: sparse.csr_array


def find_regrowth(description: Description) -> Regrowth | None:
    """What may regrow, if anything."""
    if description.signed:
        return None
    change, rates = description.stoichiometry.change, description.rates
    if not description.is_mechanism:  # What was declared no amount has no trough.
        packing = description.packing
        declared = np.setdiff1d(packing.signed, packing.followed)
        change = sparse.csr_array(
            change.multiply(~np.isin(description.species, declared))
        )
    if isinstance(rates, MassAction):
        factors = _of_low_order(rates, change.shape)
    elif (factors := description.reads) is None:
        # So many dependences are taken to hold one on every product.
        factors = sparse.csr_array(change.maximum(0))
    amplifies, made, catalysts = _amplification(_Pattern(change, factors))
    if not made.any():
        return None
    if description.spatial:
        return Regrowth(made, _fields(change, amplifies, made))
    return Regrowth(made | catalysts, None)


def _of_low_order(rates: MassAction, shape: tuple[int, int]) -> sparse.csr_array:
    """A rate of higher order in a species fades faster than that species does."""
    entries = [(k, *entry) for k, row in enumerate(rates.factors) for entry in row]
    orders = from_entries(shape, *np.reshape(entries, (-1, 3)).T)
    orders.data = (orders.data <= 1).astype(float)
    orders.eliminate_zeros()
    return orders


def _amplification(pattern: _Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flags for the rates that amplify, the species that they make, and the factors."""
    change, factors = pattern
    (count, size), gains = change.shape, sparse.coo_array(change.maximum(0))
    gains.eliminate_zeros()
    _, loop = sparse.csgraph.connected_components(
        factors.T @ gains, connection="strong"
    )
    amplifies, made, catalysts = (np.zeros(n, bool) for n in (count, size, size))
    rate, factor = factors.nonzero()
    if not len(rate):
        return amplifies, made, catalysts
    counts = _returns(pattern, gains, loop)
    back = from_entries(change.shape, gains.row, loop[gains.col], counts * gains.data)
    used = np.maximum(-change[rate, factor], 0)
    more = back[rate, loop[factor]] > used * (1 + 1e-9)
    amplifies[rate[more]], catalysts[factor[more]] = True, True
    in_loop = np.isin(loop[gains.col], loop[catalysts])
    made[gains.col[amplifies[gains.row] & in_loop]] = True
    return amplifies, made, catalysts


def _returns(
    pattern: _Pattern, gains: sparse.coo_array, loop: np.ndarray
) -> np.ndarray:
    """For each product of a rate, whether it can lead back without the other products.

    The enzyme and the substrate from a complex cannot, so they amplify nothing.
    """
    flags = np.ones(gains.nnz, bool)
    shared = np.flatnonzero(np.bincount(gains.row, minlength=1)[gains.row] > 1)
    if not len(shared):
        return flags
    products, factors, uses = (collections.defaultdict(set) for _ in range(3))
    for rate, species in zip(gains.row.tolist(), gains.col.tolist()):
        products[rate].add(species)
    for rate, species in np.transpose(pattern.factors.nonzero()).tolist():
        factors[rate].add(species)
        if loop[species] in loop[list(products[rate])]:
            uses[species].add(rate)
    for k in shared:
        own, species = products[gains.row[k]], gains.col[k]
        flags[k] = any(len(factors[rate] & own) == 1 for rate in uses[species])
    return flags


def _fields(
    change: sparse.csr_array, amplifies: np.ndarray, made: np.ndarray
) -> sparse.csr_array:
    """Group the components that are `made` by the transport between them.

    Limited advection amplifies, as grazing does. It shows by joining many components.
    """

    def groups(rates: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = abs(change[np.flatnonzero(rates)][:, np.flatnonzero(members)])
        found = np.full(len(members), -1)
        found[members] = sparse.csgraph.connected_components(ends.T @ ends)[1]
        return found, np.bincount(found + 1)[found + 1]

    field, sizes = groups(~amplifies, made)
    if (alone := made & (sizes == 1)).any():
        chain, lengths = groups(amplifies, alone)
        advected = alone & (lengths > _LONGEST_FOOD_CHAIN)
        field = np.where(advected, chain + len(made), field)
    names, rows = np.unique(field[made], return_inverse=True)
    return from_entries((len(names), len(made)), rows, np.flatnonzero(made))
