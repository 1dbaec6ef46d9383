"""Laying a description out: as arithmetic on single species, or loops over tables."""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._types import LinearSolver
from ..linear.fill import TooLarge
from ..linear.matrices import from_entries
from ..linear.network import Network, RateKey, Rates
from ..linear.pairs import ListedNetwork
from ..linear.terms import TermNetwork
from ..linear.unrolled import StackedNetwork, UnrolledNetwork
from ..linear.vectors import Vector
from .choice import Choice, Sparsity, choose, stage_solver
from .description import Description
from .jacobian import SparseJacobian, by_colours, by_copies
from .mass_action import MassAction
from .model import Model
from .passes.dependence import dependences
from .passes.scalarise import entrywise, is_zero
from .program import Program


class NoJacobian(ValueError):
    """A system cannot take a Rosenbrock step."""


def laid_out(
    description: Description, solves: int, linear_solver: LinearSolver, linearised: bool
) -> Model:
    """The model for so many solves a step, with a Jacobian if `linearised`."""
    packing, layout = description.packing, _Layout(description)
    cells = layout.independent_cells() if linearised else None
    choice = choose(
        description, lambda: layout.separate[1], solves, linear_solver, cells
    )
    if choice.layout in ("separate", "written"):
        program, (effects, _) = layout.separate
        kind, weights = UnrolledNetwork, tuple(description.weights.tolist())
        if choice.layout == "written":
            kind, packing = StackedNetwork, packing.stack()
        network = kind(effects, weights)
    else:
        (program, network), packing = layout.stacked(choice), packing.stack()
    model = Model(program, network, packing, choice)
    if linearised and (name := program.without_forward_derivative):
        raise NoJacobian(
            f"RosenbrockPatankar needs the Jacobian of the rates, which `{name}` does "
            "not have in forward mode. Give that part a `jax.custom_jvp`."
        )
    if choice.jacobian != "sparse":
        return model
    try:
        return dataclasses.replace(model, jacobian=layout.jacobian(model))
    except TooLarge as error:
        size = packing.size * math.prod(packing.grid)
        raise NoJacobian(
            f"The Jacobian of these {size:,} components is too large for "
            f"RosenbrockPatankar: its factors would {error}. Use fewer components, or "
            "make each rate depend on fewer of them. An index array in `args` makes a "
            "rate count as depending on all, so close over a NumPy array instead."
        ) from None


class _Layout:
    def __init__(self, description: Description) -> None:
        self._description, rates = description, description.rates
        self._packing, self._cells = description.packing, description.cells
        traced = rates.forcing if isinstance(rates, MassAction) else rates
        self._discrete = traced.discrete if traced else ()

    @functools.cached_property
    def separate(self) -> tuple[Program, Sparsity]:
        """The rates of a state with one leaf a species, each in an array of its own."""
        program = Program.trace(self._each, self._packing.abstract(), self._discrete)
        effects = dict(zip(self._keys, self._description.stoichiometry.effects()))
        return program, Sparsity(
            {k: effects[k] for k in program.depends}, program.depends
        )

    @functools.cached_property
    def _keys(self) -> list[RateKey]:
        """Plain flows are known by their ends, and other rates by their numbers."""
        stoichiometry = self._description.stoichiometry
        pairs = None if self._description.reacts else stoichiometry.pairs()
        return [*(pairs or range(len(stoichiometry)))]

    def _each(self, t: Array, y: Vector, *discrete: Array) -> Rates:
        rates, cells = self._description.rates, self._cells
        if isinstance(rates, MassAction):
            return dict(zip(self._keys, rates.each(self._packing, t, y, *discrete)))
        if cells:
            rows = (
                [x] if x.shape == cells else jnp.unstack(x.reshape(-1, *cells))
                for x in rates.of_packed(t, y, *discrete)
            )
            return dict(zip(self._keys, itertools.chain(*rows)))
        state = y if rates.packing.names else [y]
        blocks = entrywise(rates.closed, [t, *state, *discrete])
        entries = zip(
            self._keys, ((x, block.ndim) for block in blocks for x in block.flat)
        )
        return {
            key: x for key, (x, in_array) in entries if not (in_array and is_zero(x))
        }

    def _blocks(self, t: Array, y: Vector, *discrete: Array) -> Rates:
        """The rates of a stacked state. Neighbours with one row each share an array."""
        blocks, cells = [], self._cells
        found = self._description.traced.of_packed(t, y, *discrete)
        for is_row, run in itertools.groupby(found, lambda x: x.shape == cells):
            own = [x if is_row else x.reshape(-1, *cells) for x in run]
            blocks += [jnp.stack(own)] if is_row else own
        return dict(enumerate(blocks or [jnp.zeros((0, *cells), t.dtype)]))

    def stacked(self, choice: Choice) -> tuple[Program, Network]:
        """The rates of a stacked state, and the network that takes them."""
        own, like = self._description, self._packing.stack().abstract()
        if isinstance(own.rates, MassAction):
            copies = like * len(own.rates.species)
            rates = own.rates.stacked(self._packing)
            program = Program.trace(rates, copies, self._discrete)
        else:
            program = Program.trace(self._blocks, like, self._discrete)
        if own.signed:
            return program, TermNetwork()
        rows = [shape[0] for shape in program.shapes]
        solving = functools.partial(stage_solver, choice), choice.unroll
        return program, ListedNetwork(
            own.stoichiometry, rows, own.weights, own.cells, *solving
        )

    def independent_cells(self) -> tuple[int, ...]:
        """The shape of the grid if no rate joins two of its cells, and else `()`."""
        own, cells = self._description, self._cells
        if not cells or own.local or own.signed:
            return () if own.signed else cells
        count, leaves = math.prod(cells), own.traced.closed.in_avals[1:]
        labels = np.broadcast_to(np.arange(count).reshape(cells), leaves[0].shape)
        state = [labels] * (len(leaves) - len(self._discrete))
        found = dependences(own.traced.closed, state, count)
        return (
            cells
            if found is not None and (found.row % count == found.col).all()
            else ()
        )

    def jacobian(self, model: Model) -> SparseJacobian:
        """That of a model which was laid out here."""
        rates, effect = self._description.rates, _effect(model)
        if isinstance(rates, MassAction):
            return by_copies(effect, rates.species, model.choice.unroll)
        (size, count), like = effect.shape, model.packing.abstract()
        cells = math.prod(model.choice.cells or ())
        numbers = np.arange(size).repeat(cells).reshape(len(like), *like[0].shape)
        trace = jax.make_jaxpr(self._blocks if model.packing.stacked else self._each)
        closed = trace(jax.ShapeDtypeStruct((), like[0].dtype), like, *self._discrete)
        found = dependences(closed, list(map(np.asarray, numbers)), size)
        depends = None
        if found is not None:
            depends = from_entries((count, size), found.row // cells, found.col)
        return by_colours(effect, depends, model.choice.unroll)


def _effect(model: Model) -> sparse.csr_array:
    """The change of each component by one unit of each rate, in an independent cell."""
    packing, cells = model.packing, model.choice.cells or ()
    joined = math.prod(packing.grid) // math.prod(cells)
    size = packing.size * joined
    blocks = [model.network.effect(key, size) for key in sorted(model.rates.depends)]
    # A network that acts in each cell does so also where the rates join the cells.
    blocks = [
        x if x.shape[0] == size else sparse.kron(x, sparse.eye_array(joined), "csr")
        for x in blocks
    ]
    return sparse.hstack([sparse.csr_array((size, 0)), *blocks], "csr")
