"""Building a model: trace the description once, choose, and lay it out."""

import functools
import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import LinearSolver
from ..linear.banded import pair_network
from ..linear.dense import ListedNetwork, MatrixNetwork, eliminate_in_loop, solve_by_lu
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
from ..linear.terms import TermNetwork
from ..linear.unrolled import Stoichiometry, UnrolledNetwork
from ..linear.vectors import Vector
from .choice import Choice, Sparsity, choose
from .description import (
    Description,
    FlowList,
    FlowMatrix,
    MassAction,
    NamedFlows,
    Terms,
)
from .mass_action import separate_rates, stacked_rates
from .model import Model
from .program import Program, RatesOfVector
from .scalarise import entrywise, is_zero


def build_model(
    description: Description, solves: int = 4, linear_solver: LinearSolver = "auto"
) -> Model:
    """The model for a scheme with so many linear solves in a step."""
    packing = description.packing
    if isinstance(description, MassAction):
        form, weights = _Reactions(description), description.weights
    else:
        form, weights = _Traced(description), [1.0] * packing.size

    @functools.cache
    def separate() -> tuple[Program, Sparsity]:
        program = Program.trace(form.separate, packing.abstract())
        return program, Sparsity(form.stoichiometry(program), program.depends)

    choice = choose(description, lambda: separate()[1], solves, linear_solver)
    if choice.layout == "separate":
        program, sparsity = separate()
        network = UnrolledNetwork(sparsity.stoichiometry, tuple(weights))
        return Model(program, network, packing, choice)
    rates, network = form.stacked(choice)
    packing = packing.stack()
    return Model(Program.trace(rates, packing.abstract()), network, packing, choice)


def _listed(
    choice: Choice,
    weights: Sequence[float],
    stoichiometry: Sequence[Stoichiometry] | None,
) -> Network:
    solver = solve_by_lu if choice.solver == "dense" else eliminate_in_loop
    if stoichiometry is None:
        return MatrixNetwork(solver, np.array(weights))
    return ListedNetwork(solver, np.array(weights), stoichiometry)


class _Traced:
    """A user's function as a jaxpr, which can be evaluated in either layout."""

    def __init__(self, description: NamedFlows | FlowMatrix | FlowList | Terms) -> None:
        self._description, self._packing = description, description.packing
        time = jax.ShapeDtypeStruct((), self._packing.dtype)
        trace = jax.make_jaxpr(description.rates, return_shape=True)
        self._jaxpr, shapes = trace(time, self._packing.abstract_state())
        self._keys = sorted(shapes)

    def _evaluate(self, t: Array, state: object) -> Rates:
        closed, inputs = self._jaxpr, [t, *jax.tree.leaves(state)]
        return dict(
            zip(self._keys, jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs))
        )

    def separate(self, t: Array, y: Vector) -> Rates:
        """One rate for each pair with a flow, from one leaf a species."""
        if self._packing.grid:
            return self._evaluate(t, self._packing.unpack(y))
        inputs = [t, *y] if self._packing.names else [t, y]
        cells = dict(zip(self._keys, entrywise(self._jaxpr, inputs)))
        if isinstance(self._description, NamedFlows):
            return {pair: cell.item() for pair, cell in cells.items()}
        flows = {(j, i): x for (i, j), x in np.ndenumerate(cells[FORWARD]) if i != j}
        flows |= {(OUTSIDE, i): x for i, x in enumerate(cells.get(SOURCE, ()))}
        flows |= {(i, OUTSIDE): x for i, x in enumerate(cells.get(SINK, ()))}
        return {pair: x for pair, x in flows.items() if not is_zero(x)}

    def stoichiometry(self, separate: Program) -> dict[RateKey, Stoichiometry]:
        """What each of those rates does."""
        return {
            pair: Stoichiometry.of_flow(*cast(Pair, pair)) for pair in separate.depends
        }

    def stacked(self, choice: Choice) -> tuple[RatesOfVector, Network]:
        """The rates of a stacked state, and the network that takes them."""
        description, packing = self._description, self._packing.stack()
        ones = [1.0] * packing.size

        def rates(t: Array, y: Vector) -> Rates:
            return self._evaluate(t, packing.unpack(y))

        def off_diagonal(t: Array, y: Vector) -> Rates:
            found, diagonal = rates(t, y), np.eye(packing.size, dtype=bool)
            return found | {FORWARD: jnp.where(diagonal, 0, found[FORWARD])}

        def rows(t: Array, y: Vector) -> Rates:
            flows = jnp.array(list(rates(t, y).values()), packing.dtype)
            return {0: flows.reshape(len(self._keys), *packing.grid)}

        match description:
            case Terms():
                return rates, TermNetwork()
            case FlowList(src=src, dst=dst):
                size = packing.size * math.prod(packing.grid)
                return rates, pair_network(src, dst, size, choice.solver == "dense")
            case FlowMatrix():
                return off_diagonal, _listed(choice, ones, None)
            case NamedFlows():
                pairs = [Stoichiometry.of_flow(*pair) for pair in self._keys]
                return rows, _listed(choice, ones, pairs)


class _Reactions:
    """Mass action, with the methods of `_Traced`."""

    def __init__(self, reactions: MassAction) -> None:
        self._reactions = reactions

    def separate(self, t: Array, y: Vector) -> Rates:
        return separate_rates(self._reactions, y)

    def stoichiometry(self, separate: Program) -> dict[RateKey, Stoichiometry]:
        return dict(enumerate(self._reactions.stoichiometry))

    def stacked(self, choice: Choice) -> tuple[RatesOfVector, Network]:
        reactions = self._reactions
        if choice.layout == "matrix":
            network = _listed(choice, reactions.weights, reactions.stoichiometry)
            return lambda t, y: {0: stacked_rates(reactions, y[0])}, network
        entries = [
            (j, *flow)
            for j, x in enumerate(reactions.stoichiometry)
            for flow in x.flows
        ]
        *indices, mass = np.array(entries).reshape(-1, 4).T
        reaction, src, dst = (index.astype(np.int32) for index in indices)
        made, lost = src == OUTSIDE, dst == OUTSIDE
        inner = ~made & ~lost

        def rates(t: Array, y: Vector) -> Rates:
            flows = mass.astype(y[0].dtype) * stacked_rates(reactions, y[0])[reaction]
            none = jnp.zeros_like(y[0])
            return {
                FORWARD: jnp.asarray(flows[inner]),
                SOURCE: none.at[dst[made]].add(flows[made]),
                SINK: none.at[src[lost]].add(flows[lost]),
            }

        size, dense = reactions.packing.size, choice.solver == "dense"
        weights = np.array(reactions.weights)
        return rates, pair_network(src[inner], dst[inner], size, dense, weights)
