"""Rates that may be negative, and amounts whose equations take them below zero."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._types import State
from ..linear.matrices import from_entries
from .analysis.demands import find_demands
from .description import Description
from .passes.recognition import Kind, known_as
from .traced import Rows, Traced


@known_as(Kind.SMOOTH)
def both_ways(rate: Array) -> tuple[Array, Array]:
    """The flows forwards and backwards. Their difference is as smooth as the rate."""
    return jnp.where(rate < 0, 0, rate), jnp.where(rate < 0, -rate, 0)


def with_reverse(description: Description, numbers: np.ndarray) -> Description:
    """The same system, in which each of these rates has another for its reverse."""
    if not len(numbers):
        return description
    own, stoichiometry = description.traced, description.stoichiometry
    rows = Rows(own, description.cells, numbers)

    def rates(t: Array, y: State) -> list[Array]:
        blocks = own(t, y)
        forward, backward = both_ways(rows.read(blocks))
        return [*rows.replaced(blocks, forward), backward]

    return dataclasses.replace(
        description,
        rates=Traced.of(rates, own.packing),
        stoichiometry=stoichiometry + stoichiometry.reverse(numbers),
    )


def _of_species(description: Description) -> sparse.csr_array:
    species = description.species
    shape = len(species), description.packing.size
    return from_entries(shape, range(len(species)), species)


def _needs(description: Description) -> sparse.csr_array:
    """For each rate, the species that it reads or takes."""
    assert description.reads is not None
    takes = description.stoichiometry.change.minimum(0)
    return (description.reads - takes) @ _of_species(description)


def taken_below(description: Description, first: np.ndarray) -> np.ndarray:
    """Flags for these species, and all amounts that get a flow which depends on one."""
    packing = description.packing
    feeds = description.stoichiometry.change.maximum(0) @ _of_species(description)
    far = sparse.csgraph.dijkstra(
        _needs(description).T @ feeds, indices=first, unweighted=True, min_only=True
    )
    return np.isfinite(far) & ~np.isin(np.arange(packing.size), packing.signed)


def followed(description: Description) -> Description:
    """The same equations, with a sign for each species that they may take below zero.

    Those are the sources of demands, and all that get a flow which depends on one.
    """
    if (demands := find_demands(description)[0]) is None:
        return description
    if description.reads is None:
        raise ValueError(
            "The rates have too many dependences to tell which species may go below "
            "zero. Use `when_empty='stop'`, or make each rate depend on fewer species."
        )
    packing, species = description.packing, description.species
    stoichiometry = description.stoichiometry
    transfers = stoichiometry.transfers
    below = taken_below(description, np.unique(species[demands.donors]))
    amounts = tuple(np.flatnonzero(below).tolist())
    signed = tuple(sorted((*packing.signed, *amounts)))
    is_signed = np.append(below[species], False)
    found = dataclasses.replace(
        description,
        packing=dataclasses.replace(packing, signed=signed, followed=amounts),
        stoichiometry=stoichiometry.cut(
            is_signed[transfers.src] | is_signed[transfers.dst]
        ),
    )
    return with_reverse(found, np.flatnonzero(_needs(description) @ below))
