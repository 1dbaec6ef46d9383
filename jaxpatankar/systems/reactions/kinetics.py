"""Mass-action rates, in the form that suits the size of a mechanism."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.banded import pair_network
from ...linear.network import FORWARD, OUTSIDE, SINK, SOURCE, Channels, Vector
from ...linear.unrolled import Channel
from ..base import Model, Plan, listed_model, unrolled_model
from ..packing import Packing
from ..program import Program
from .mechanism import Reaction
from .pools import Pools

# Written-out code runs fastest, but each reaction takes most of a second to compile.
_MOST_UNROLLED_REACTIONS = 32
_MOST_DENSE_SPECIES = 2000
_MOST_REPEATED_FACTORS = 4


def mass_action_model(
    reactions: Sequence[Reaction],
    pools: Pools,
    constants: Mapping[str, Array],
    packing: Packing,
    position: Sequence[int],
    plan: Plan,
) -> Model:
    """Bind reactions to a state that holds species `i` at `position[i]`."""
    reactions = [reaction for reaction in reactions if reaction.change]
    changes = [reaction.change for reaction in reactions]
    place = {OUTSIDE: OUTSIDE, **dict(enumerate(position))}
    channels = [
        Channel(
            tuple((place[src], place[dst], mass) for src, dst, mass in flows),
            tuple((place[index], float(count)) for index, count in change.items()),
        )
        for flows, change in zip(pools.transfers(changes), changes)
    ]
    weights = [weight for _, weight in sorted(zip(position, pools.weights()))]
    factors = [_factors(reaction, position) for reaction in reactions]
    ks = [
        constants[r.constant] if isinstance(r.constant, str) else r.constant
        for r in reactions
    ]

    if len(ks) <= _MOST_UNROLLED_REACTIONS and plan.unrolls(packing.size, channels):

        def separate(t: Array, y: Vector) -> Channels:
            return {
                j: math.prod((y[i] if p == 1 else y[i] ** p for i, p in terms), start=k)
                for j, (k, terms) in enumerate(zip(_on_grid(ks, packing), factors))
            }

        program = Program.trace(separate, packing.abstract())
        return unrolled_model(program, packing, dict(enumerate(channels)), weights)

    stacked = packing.stack()

    def together(t: Array, y: Vector) -> Channels:
        return {0: _all_rates(_stacked(ks, packing), factors, y[0])}

    if packing.size <= _MOST_DENSE_SPECIES or packing.grid:
        program = Program.trace(together, stacked.abstract())
        return listed_model(program, stacked, channels, plan, weights)
    return _banded_model(together, stacked, channels, weights, plan)


_Factors = list[tuple[int, float]]


def _factors(reaction: Reaction, position: Sequence[int]) -> _Factors:
    """The (species, power) pairs whose product is the rate. Low orders are repeats."""

    def powers(order: Fraction) -> list[float]:
        repeats = order.denominator == 1 and order <= _MOST_REPEATED_FACTORS
        return [1.0] * int(order) if repeats else [float(order)]

    orders = reaction.reactants.items()
    return [(position[i], power) for i, order in orders for power in powers(order)]


def _on_grid(ks: Sequence[Any], packing: Packing) -> list[Array]:
    return [jnp.broadcast_to(jnp.asarray(k, packing.dtype), packing.grid) for k in ks]


def _stacked(ks: Sequence[Any], packing: Packing) -> Array:
    """All rate constants in one array, with no operation for those that are floats."""
    named = [j for j, k in enumerate(ks) if not isinstance(k, float)]
    written = [k if isinstance(k, float) else 0.0 for k in ks]
    column = jnp.asarray(np.reshape(written, (-1, *[1] * len(packing.grid))))
    table = jnp.broadcast_to(column.astype(packing.dtype), (len(ks), *packing.grid))
    if not named:
        return table
    rows = jnp.stack(_on_grid([ks[j] for j in named], packing))
    return table.at[np.array(named)].set(rows)


def _all_rates(ks: Array, factors: Sequence[_Factors], y: Array) -> Array:
    """Every rate at once, by looking its factors up in a table of powers of `y`."""
    special = sorted({term for terms in factors for term in terms if term[1] != 1})
    table = [y, jnp.ones_like(y[:1])]
    if special:
        species, powers = map(np.array, zip(*special))
        table.append(
            y[species] ** powers.astype(y.dtype).reshape(-1, *[1] * (y.ndim - 1))
        )
    row = {term: len(y) + 1 + k for k, term in enumerate(special)}
    lookup = np.full(
        (max(map(len, factors), default=0), len(factors)), len(y), np.int32
    )
    for j, terms in enumerate(factors):
        lookup[: len(terms), j] = [row.get(term, term[0]) for term in terms]
    values = jnp.concatenate(table)
    return math.prod((values[indices] for indices in lookup), start=ks)


def _banded_model(
    rates: Any,
    packing: Packing,
    channels: Sequence[Channel],
    weights: Sequence[float],
    plan: Plan,
) -> Model:
    """A model for too many species for a full matrix, solved as `SparsePDS` is."""
    entries = [
        (j, *flow) for j, channel in enumerate(channels) for flow in channel.flows
    ]
    *indices, mass = np.array(entries).reshape(-1, 4).T
    reaction, src, dst = (index.astype(np.int32) for index in indices)
    made, lost = src == OUTSIDE, dst == OUTSIDE
    inner = ~made & ~lost

    def evaluate(t: Array, y: Vector) -> Channels:
        flows = mass.astype(packing.dtype) * rates(t, y)[0][reaction]
        none = jnp.zeros_like(y[0])
        return {
            FORWARD: flows[inner],
            SOURCE: none.at[dst[made]].add(flows[made]),
            SINK: none.at[src[lost]].add(flows[lost]),
        }

    dense = plan.linear_solver == "dense"
    network = pair_network(
        src[inner], dst[inner], packing.size, dense, np.array(weights)
    )
    program = Program.trace(evaluate, packing.abstract())
    return Model(program, network, packing, extended=True)
