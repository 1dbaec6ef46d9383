"""The rates of each kind of description, in either layout, and what they depend on."""

import abc
import dataclasses
import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ..linear.matrices import from_entries
from ..linear.network import (
    FORWARD,
    OUTSIDE,
    SINK,
    SOURCE,
    Network,
    Pair,
    RateKey,
    Rates,
)
from ..linear.pairs import ListedNetwork, PairNetwork
from ..linear.terms import TermNetwork
from ..linear.unrolled import Stoichiometry
from ..linear.vectors import Vector
from .choice import JACOBIAN_LIMITS, Choice, stage_solver
from .description import FlowList, FlowMatrix, MassAction, NamedFlows, RateLaws, Terms
from .jacobian import SparseJacobian, by_colours, by_copies
from .mass_action import separate_rates, stacked_rates
from .model import Model
from .program import Program, RatesOfVector
from .passes.scalarise import entrywise, is_zero
from .passes.dependence import Marks, Tracker, labelled
from .traced import Traced

Shape = tuple[int, ...]


class Form(abc.ABC):
    """A description, ready to be laid out."""

    held: tuple[jax.ShapeDtypeStruct, ...] = ()
    """The shapes of what its rates take after the state."""

    @abc.abstractmethod
    def separate(self, t: Array, y: Vector, *held: Array) -> Rates:
        """One array for each rate, from one leaf a species."""

    @abc.abstractmethod
    def stoichiometry(self, separate: Program) -> dict[RateKey, Stoichiometry]:
        """What each of those rates does."""

    @abc.abstractmethod
    def stacked(self, choice: Choice) -> tuple[Program, Network]:
        """The rates of a stacked state, and the network that takes them."""

    @abc.abstractmethod
    def independent_cells(self) -> Shape:
        """The shape of the grid if no rate joins two of its cells, and else `()`."""

    @abc.abstractmethod
    def jacobian(self, model: Model, effect: sparse.csr_array) -> SparseJacobian:
        """The Jacobian of a model that was laid out from this form."""


class TracedForm(Form):
    """A user's function as a jaxpr."""

    def __init__(
        self,
        description: NamedFlows | FlowMatrix | FlowList | Terms | RateLaws,
        rates: Traced,
    ) -> None:
        self._description, self._rates, self.held = description, rates, rates.held
        self._packing = dataclasses.replace(description.packing, native=False)
        self._jaxpr, self._keys = rates.closed, rates.keys

    def separate(self, t: Array, y: Vector, *held: Array) -> Rates:
        if self._packing.grid:
            return self._rates(t, self._packing.unpack(y), *held)
        inputs = [t, *y, *held] if self._packing.names else [t, y, *held]
        cells = dict(zip(self._keys, entrywise(self._jaxpr, inputs)))
        if isinstance(self._description, NamedFlows):
            return {pair: cell.item() for pair, cell in cells.items()}
        flows = {(j, i): x for (i, j), x in np.ndenumerate(cells[FORWARD]) if i != j}
        flows |= {(OUTSIDE, i): x for i, x in enumerate(cells.get(SOURCE, ()))}
        flows |= {(i, OUTSIDE): x for i, x in enumerate(cells.get(SINK, ()))}
        return {pair: x for pair, x in flows.items() if not is_zero(x)}

    def stoichiometry(self, separate: Program) -> dict[RateKey, Stoichiometry]:
        return {
            pair: Stoichiometry.of_flow(*cast(Pair, pair)) for pair in separate.depends
        }

    def _rows(self, t: Array, y: Vector, *held: Array) -> Rates:
        """The rates of a stacked state."""
        packing = self._packing.stack()
        rates = self._rates(t, packing.unpack(y), *held)
        if isinstance(self._description, NamedFlows):
            flows = jnp.array(list(rates.values()), packing.dtype)
            return {0: flows.reshape(len(self._keys), *packing.grid)}
        if isinstance(self._description, FlowMatrix):
            src, dst = self._pairs_in_matrix
            return rates | {FORWARD: rates[FORWARD][dst, src]}
        return rates

    @functools.cached_property
    def _pairs_in_matrix(self) -> tuple[np.ndarray, np.ndarray]:
        inputs = [Marks.unknown(x.shape) for x in self._jaxpr.in_avals]
        matrix = Tracker(0).run(self._jaxpr, inputs)[self._keys.index(FORWARD)]
        dst, src = (matrix.nonzero & ~np.eye(self._packing.size, dtype=bool)).nonzero()
        return src, dst

    def stacked(self, choice: Choice) -> tuple[Program, Network]:
        packing, solving = self._packing.stack(), (stage_solver(choice), choice.written)
        ones = np.ones(packing.size)
        match self._description:
            case Terms():
                network = TermNetwork()
            case FlowList(src=src, dst=dst):
                ones = np.ones(packing.size * math.prod(packing.grid))
                network = PairNetwork(src, dst, ones, (), *solving)
            case FlowMatrix():
                network = PairNetwork(*self._pairs_in_matrix, ones, (), *solving)
            case RateLaws(stoichiometry=listed, weights=weights):
                network = ListedNetwork(
                    listed, np.array(weights), packing.grid, *solving
                )
            case NamedFlows():
                pairs = [Stoichiometry.of_flow(*cast(Pair, x)) for x in self._keys]
                network = ListedNetwork(pairs, ones, packing.grid, *solving)
        return Program.trace(self._rows, packing.abstract(), self.held), network

    def independent_cells(self) -> Shape:
        grid = self._packing.grid
        if not grid or not isinstance(self._description, NamedFlows):
            return ()
        count = math.prod(grid)
        numbers = np.arange(count).reshape(grid)
        shapes = [x.shape for x in jax.tree.leaves(self._packing.abstract_state())]
        # One object serves all species, which spares the work of joining them.
        inputs = [labelled(np.broadcast_to(numbers, shapes[0]), count)] * len(shapes)
        found = Tracker(JACOBIAN_LIMITS.entries).dependences(self._jaxpr, inputs, count)
        own = found is not None and all(x.diagonal().sum() == x.nnz for x in found)
        return grid if own else ()

    def jacobian(self, model: Model, effect: sparse.csr_array) -> SparseJacobian:
        (size, count), like = effect.shape, model.packing.abstract()
        cells = math.prod(model.choice.cells or ())
        numbers = np.arange(size).repeat(cells).reshape(len(like), *like[0].shape)
        rates = self._rows if model.packing.stacked else self.separate
        found = Tracker(JACOBIAN_LIMITS.entries).dependences(
            jax.make_jaxpr(rates)(
                jax.ShapeDtypeStruct((), like[0].dtype), like, *self.held
            ),
            [labelled(np.asarray(x), size) for x in numbers],
            size,
        )
        depends = None
        if found is not None:
            rows = sparse.vstack(
                [sparse.csr_array((0, size), dtype=bool), *found], "coo"
            )
            depends = from_entries((count, size), rows.row // cells, rows.col)
        return by_colours(effect, depends, model.choice.written)


class RateLawForm(TracedForm):
    """Reactions with any rates, as a jaxpr."""

    def separate(self, t: Array, y: Vector, *held: Array) -> Rates:
        if self._packing.grid:
            return dict(enumerate(jnp.unstack(self._rates(t, jnp.stack(y), *held)[0])))
        return dict(enumerate(entrywise(self._jaxpr, [t, y, *held])[0]))

    def stoichiometry(self, separate: Program) -> dict[RateKey, Stoichiometry]:
        return dict(enumerate(cast(RateLaws, self._description).stoichiometry))

    def independent_cells(self) -> Shape:
        return self._packing.grid


class ReactionForm(Form):
    """Mass action."""

    def __init__(self, reactions: MassAction) -> None:
        self._reactions = reactions

    def separate(self, t: Array, y: Vector, *held: Array) -> Rates:
        return separate_rates(self._reactions, y)

    def stoichiometry(self, separate: Program) -> dict[RateKey, Stoichiometry]:
        return dict(enumerate(self._reactions.stoichiometry))

    @functools.cached_property
    def _stacked(self) -> tuple[RatesOfVector, np.ndarray]:
        return stacked_rates(self._reactions)

    def stacked(self, choice: Choice) -> tuple[Program, Network]:
        reactions, (rates, species) = self._reactions, self._stacked
        network = ListedNetwork(
            reactions.stoichiometry,
            np.array(reactions.weights),
            reactions.packing.grid,
            stage_solver(choice),
            choice.written,
        )
        copies = reactions.packing.stack().abstract() * len(species)
        return Program.trace(rates, copies), network

    def independent_cells(self) -> Shape:
        return self._reactions.packing.grid

    def jacobian(self, model: Model, effect: sparse.csr_array) -> SparseJacobian:
        return by_copies(effect, self._stacked[1], model.choice.written)
