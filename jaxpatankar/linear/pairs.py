"""Networks whose species are stacked, with a list of flows between fixed pairs."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .entries import UNROLL_IF_IN_EVERY_STAGE
from .matrices import Compressed, Product, from_entries, scaled
from .network import (
    BACKWARD,
    FORWARD,
    OUTSIDE,
    SINK,
    SOURCE,
    Network,
    Pair,
    PairFlows,
    RateKey,
    Rates,
)
from .safe import usable_denominator
from .stoichiometry import Stoichiometry
from .vectors import Vector

StageSolver = Callable[[Array, Array, Array, Array], Array]
"""From amounts, flows, sinks and positive denominators to the state after a stage."""
SolverFor = Callable[[np.ndarray, np.ndarray, int], StageSolver]
"""Gives the solver for flows from `src` to `dst`, among so many species."""


class PairNetwork(Network):
    """One leaf, with `flows[FORWARD][k]` from `src[k]` to `dst[k]`.

    No pair joins a species to itself, but a pair may occur several times.

    Args:
        src: Indices into the leaf, flattened but for the axes of the `cells`.
        dst: Likewise.
        weights: The mass of one unit of each species.
        cells: The shape of a grid that has these flows in every cell.
        solver_for: Makes a stage solver, when one is first needed.
        unroll: The `most` of `unrolled_iterations`.
    """

    def __init__(
        self,
        src: np.ndarray,
        dst: np.ndarray,
        weights: np.ndarray,
        cells: tuple[int, ...],
        solver_for: SolverFor,
        unroll: int,
    ) -> None:
        self._size, self._cells = len(weights), cells
        self._weights = weights.reshape(-1, *[1] * len(cells))
        self._ends = {FORWARD: (src, dst), BACKWARD: (dst, src)}
        self._solver_for = solver_for
        self._leaves = {
            key: Product.taking(donors, self._size, unroll).transpose
            for key, (donors, _) in self._ends.items()
        }
        enters, leaves = (self._leaves[key].matrix for key in (BACKWARD, FORWARD))
        self._incidence = Product(enters - leaves, unroll)

    @functools.cached_property
    def _solvers(self) -> dict[tuple[Pair, ...], StageSolver]:
        return {}

    def effect(self, key: RateKey, size: int) -> sparse.csr_array:
        if key == FORWARD:
            return self._incidence.matrix
        return (1 if key == SOURCE else -1) * sparse.eye_array(size, format="csr")

    def net(self, flows: PairFlows, like: Vector) -> Vector:
        net = self._incidence(flows[FORWARD])
        net = net + flows[SOURCE] if SOURCE in flows else net
        net = net - flows[SINK] if SINK in flows else net
        return (self._unweighted(net, like[0]),)

    def loss(self, flows: PairFlows, like: Vector) -> Vector:
        return (self._unweighted(self._leaving(flows), like[0]),)

    def mass(self, y: Vector) -> Array:
        return self._weighted(y[0]).sum(0)

    def solve(self, start: Vector, moved: PairFlows, denominator: Vector) -> Vector:
        amounts = self._weighted(start[0]) + moved.get(SOURCE, 0)
        sinks = moved.get(SINK, jnp.zeros_like(amounts))
        stays = usable_denominator(self._weighted(denominator[0]), self._leaving(moved))
        keys = tuple(key for key in self._ends if key in moved)
        if keys not in self._solvers:
            src, dst = np.concatenate([self._ends[key] for key in keys], axis=1)
            self._solvers[keys] = self._solver_for(src, dst, self._size)
        flows = jnp.concatenate([moved[key] for key in keys])
        result = self._solvers[keys](amounts, flows, sinks, stays)
        return (self._unweighted(result, start[0]),)

    def _leaving(self, flows: PairFlows) -> Array:
        first, *rest = (self._leaves[k](flows[k]) for k in self._ends if k in flows)
        return sum(rest, first + flows[SINK] if SINK in flows else first)

    def _weighted(self, y: Array) -> Array:
        y = y.reshape(self._size, *self._cells)
        return y if (self._weights == 1).all() else y * self._weights.astype(y.dtype)

    def _unweighted(self, masses: Array, like: Array) -> Array:
        if (self._weights != 1).any():
            masses /= self._weights.astype(like.dtype)
        return masses.reshape(like.shape)


class ListedNetwork(PairNetwork):
    """A `PairNetwork` whose rates are arrays with so many `rows` of a stoichiometry."""

    def __init__(
        self,
        stoichiometry: Stoichiometry,
        rows: Sequence[int],
        weights: np.ndarray,
        cells: tuple[int, ...],
        solver_for: SolverFor,
        unroll: int,
    ) -> None:
        size, (rate, src, dst, mass) = len(weights), stoichiometry.transfers
        made, lost = src == OUTSIDE, dst == OUTSIDE
        inner = ~made & ~lost
        pairs, pair = np.unique(src[inner] * size + dst[inner], return_inverse=True)
        if len(pairs) == len(pair):  # In their own order, the rates may be the flows.
            pairs, pair = pairs[pair], np.arange(len(pair))
        super().__init__(
            pairs // size, pairs % size, weights, cells, solver_for, unroll
        )

        def totals(length: int, places: np.ndarray, which: np.ndarray) -> _Sums:
            shape = length, len(stoichiometry)
            return _Sums(
                from_entries(shape, places, rate[which], mass[which]), rows, unroll
            )

        self._flows = {FORWARD: totals(len(pairs), pair, inner)}
        for key, species, which in ((SOURCE, dst, made), (SINK, src, lost)):
            if which.any():
                self._flows[key] = totals(size, species[which], which)
        self._change = _Sums(stoichiometry.change.T, rows, UNROLL_IF_IN_EVERY_STAGE)

    def effect(self, key: RateKey, size: int) -> sparse.csr_array:
        return self._change.products[key].matrix

    def flows(self, rates: Rates) -> PairFlows:
        return {key: totals(rates) for key, totals in self._flows.items()}

    def change(self, rates: Rates, like: Vector) -> Vector:
        return (self._change(rates).reshape(like[0].shape),)


class _Sums:
    """A matrix times rates in several arrays, with no work for an identity."""

    def __init__(self, matrix: Compressed, rows: Sequence[int], unroll: int) -> None:
        ends = enumerate(itertools.pairwise(np.cumsum([0, *rows])))
        columns = sparse.csc_array(matrix)
        self.products: dict[RateKey, Product] = {
            k: Product(columns[:, a:b], unroll) for k, (a, b) in ends
        }
        used = {k: x.matrix for k, x in self.products.items() if x.matrix.nnz}
        self._factors = {k: _multiple_of_identity(x) for k, x in used.items()} or {0: 0}

    def __call__(self, rates: Rates) -> Array:
        first, *rest = (
            scaled(factor, rates[k]) if factor else self.products[k](rates[k])
            for k, factor in self._factors.items()
        )
        return sum(rest, first)


def _multiple_of_identity(matrix: sparse.csr_array) -> float:
    """The factor by which a matrix is the identity, or else zero."""
    size, factor = matrix.shape[0], float(matrix.data[0])
    is_square = matrix.shape[1] == matrix.nnz == size
    return factor if is_square and (matrix.diagonal() == factor).all() else 0
