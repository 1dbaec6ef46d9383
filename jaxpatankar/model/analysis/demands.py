"""Finding the demands: rates that may not vanish when what they take from is empty."""

import math

import numpy as np
from scipy import sparse

from ... import _backend
from ..._backend import JaxprEqn
from ...linear.matrices import from_entries
from ..description import Description
from ..jacobian import column_colours
from ..passes.dependence import Marks, Tracker, labelled
from ..passes.primitives import Trait, has
from ..traced import Rows
from .depletion import Demands, Group

# Each set of components that is emptied takes a pass over the rates, so there are at
# most so many. A larger system has its components emptied together.
_MOST_SETS = 40


class _Emptying(Tracker):
    """Finds the entries that go to zero as some of the inputs fall to zero."""

    def apply(self, eqn: JaxprEqn, operands: list[Marks]) -> list[Marks]:
        avals = list(map(_backend.shaped, eqn.outvars))
        values = [x.value for x in operands if x.value is not None]
        are_floats = [x.dtype.kind for x in values] == ["f", "f"]
        if are_floats and avals and avals[0].dtype == bool and np.equal(*values).any():
            return [Marks.unknown(avals[0].shape)]  # `y > 0` holds all the way down.
        return [
            x if x.nonzero.any() else Marks.of(np.zeros(x.shape, aval.dtype))
            for x, aval in zip(super().apply(eqn, operands), avals)
        ]


class _Corner(Exception):
    """The rates are not smooth in the state."""


class _Smooth(Tracker):
    def apply(self, eqn: JaxprEqn, operands: list[Marks]) -> list[Marks]:
        bends = has(eqn, Trait.COMPARES | Trait.BENDS) and not has(eqn, Trait.REDUCES)
        is_corner = bends or _backend.name_of(eqn) == "sign"
        if is_corner and any(x.depends is not None for x in operands):
            raise _Corner
        return super().apply(eqn, operands)


def _has_corners(rows: Rows) -> bool:
    inputs = [Marks.unknown(x.shape) for x in rows.blocks.closed.in_avals]
    inputs[1:] = (labelled(np.zeros(x.shape, int), 1) for x in inputs[1:])
    try:
        _Smooth(math.inf).run(rows.blocks.closed, inputs)
    except _Corner:
        return True
    return False


def _may_last(rows: Rows, emptied: np.ndarray) -> np.ndarray:
    """For each row, whether it may last while some columns are empty."""
    kept = rows.rates.as_leaves(~emptied.repeat(math.prod(rows.cells)))
    found = _Emptying(0).run(rows.blocks.closed, [Marks.unknown(()), *map(Marks, kept)])
    flags = np.concatenate(rows.picked([x.nonzero for x in found]))
    return np.asarray(flags.reshape(len(flags), -1).any(1))


def _colours(description: Description, takes: sparse.csr_array) -> np.ndarray | None:
    """The columns of one colour are emptied together, and meet in no rate.

    In a large system that would take every flux limiter for a demand. So one whose
    rates have corners gets `None`, and has all emptied at once.
    """
    reads, rows = description.reads, np.unique(takes.nonzero()[0])
    if description.laws is None and len(description.weights) <= _MOST_SETS:
        return np.arange(len(description.weights))
    if reads is None:
        return None
    meet = sparse.csr_array(reads + takes)[rows]
    if description.laws is not None:
        return column_colours(meet)
    if _has_corners(Rows(description.traced, description.cells, rows)):
        return None
    counts = np.diff(meet.indptr)
    joining = np.flatnonzero((counts > 1) & (counts <= _MOST_SETS))
    return column_colours(meet[joining]) % _MOST_SETS


def _takings(description: Description) -> sparse.csr_array:
    """How much each rate takes of each amount, as far as that could be a demand."""
    takes = (-description.stoichiometry.change).maximum(0)
    takes = takes.multiply(~np.isin(description.species, description.packing.signed))
    if (laws := description.laws) is not None:
        takes = takes.multiply(
            from_entries(takes.shape, *np.reshape(laws.demands, (-1, 2)).T)
        )
    takes = sparse.csr_array(takes)
    takes.eliminate_zeros()
    return takes


def find_demands(description: Description) -> tuple[Demands | None, bool]:
    """The demands, and whether more may hide.

    Rate laws bring their own, and other constants than the file's may add to those.
    """
    takes, has_laws = _takings(description), description.laws is not None
    if description.signed or not takes.nnz:
        return None, has_laws
    colours, groups = _colours(description, takes), []
    every = sparse.coo_array(takes)
    heedless = np.zeros(every.nnz, bool)
    if (
        len(description.weights) > _MOST_SETS
        and (reads := description.reads) is not None
    ):
        # Emptied with the others, these would seem to vanish.
        heedless = (reads[every.row, every.col] == 0) & (
            np.diff(reads.indptr)[every.row] > 0
        )
    together = np.zeros(takes.shape[1], int) if colours is None else colours
    for colour in np.unique(together[every.col]):
        own = np.flatnonzero(together[every.col] == colour)
        if not has_laws:
            rows = Rows(description.traced, description.cells, every.row[own])
            own = own[_may_last(rows, together == colour) | heedless[own]]
        if len(own):
            rows = Rows(description.traced, description.cells, every.row[own])
            groups.append(Group(rows, every.col[own], every.data[own]))
    return Demands(description, groups) if groups else None, has_laws or colours is None
