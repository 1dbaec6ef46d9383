"""Stage solvers for flows held as a matrix, whose compile time does not grow with n."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .guards import share, shares, usable_denominator
from .network import BACKWARD, FORWARD, OUTSIDE, SINK, SOURCE, Network, PairFlows, Rates
from .unrolled import Stoichiometry
from .vectors import Vector

MatrixSolver = Callable[[Array, Array, Array, Array], Array]
"""`(amounts, flows, sinks, denominator) -> x`; `flows[i, j]` goes from j to i."""


def eliminate_in_loop(
    amounts: Array, flows: Array, sinks: Array, denominator: Array
) -> Array:
    """The elimination of `unrolled.eliminate`, as a loop over the pivots."""
    index = jnp.arange(len(amounts))

    def forward(carry: Vector, k: Array) -> tuple[Vector, Vector]:
        flows, ends, through = carry
        outgoing = jnp.where(index > k, flows[:, k], 0)
        incoming = jnp.where(index > k, flows[k], 0)
        pivot = ends[k] + outgoing.sum()
        ending, passing = shares((ends[k], outgoing), pivot)
        return (
            flows + passing[:, None] * incoming[None, :],
            ends + ending * incoming,
            through + passing * through[k],
        ), (incoming, pivot)

    def backward(through: Array, row: Vector) -> tuple[Array, None]:
        k, fractions = row
        return through + jnp.where(index == k, (fractions * through).sum(), 0), None

    start = (flows, denominator + sinks, amounts)
    (_, _, through), (incoming, pivots) = lax.scan(forward, start, index)
    rows = (index, shares(incoming, pivots[None, :]))
    through, _ = lax.scan(backward, through, rows, reverse=True)
    return through * share(denominator, pivots)


@jax.custom_batching.custom_vmap
def _lapack_solve(matrix: Array, rhs: Array) -> Array:
    """`jnp.linalg.solve`, a block of systems at a time.

    jaxlib 0.10 spreads a large batch over XLA's thread pool and waits for it, so two
    such calls side by side can take every thread and hang. Blocks stay on one thread.
    """
    if rhs.ndim == 1:
        return jnp.linalg.solve(matrix, rhs)
    n = rhs.shape[-1]
    solved = lax.map(
        lambda system: jnp.linalg.solve(*system),
        (matrix.reshape(-1, n, n), rhs.reshape(-1, n)),
        batch_size=max(1, min(512, 2**15 // n**3)),
    )
    return solved.reshape(rhs.shape)


@_lapack_solve.def_vmap
def _(size: int, batched: Sequence[bool], *operands: Array) -> tuple[Array, bool]:
    matrix, rhs = (
        x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
        for has_axis, x in zip(batched, operands)
    )
    return _lapack_solve(matrix, rhs), True


def solve_by_lu(
    amounts: Array, flows: Array, sinks: Array, denominator: Array
) -> Array:
    """Solve by pivoted LU, which loses positivity and mass on very stiff steps."""
    laplacian = jnp.diag(flows.sum(0) + sinks) - flows
    matrix = jnp.eye(len(amounts), dtype=amounts.dtype)
    matrix += shares(laplacian, denominator[None, :])
    return lax.custom_linear_solve(
        lambda x: (matrix * x[None, :]).sum(1),
        amounts,
        solve=lambda _, rhs: _lapack_solve(matrix, rhs),
        transpose_solve=lambda _, rhs: _lapack_solve(matrix.T, rhs),
    )


def _along_first_axis(values: np.ndarray, like: Array) -> Array:
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixNetwork(Network):
    """Species stacked in one leaf, with an (n, n) matrix of flows in each cell.

    The matrix has a zero diagonal, and any axes of a grid come last.
    """

    solver: MatrixSolver
    weights: np.ndarray

    def net(self, flows: PairFlows, like: Vector) -> Vector:
        matrix, sources, sinks = self._parts(flows, like[0])
        net = (matrix - matrix.swapaxes(0, 1)).sum(1) + sources - sinks
        return (net / _along_first_axis(self.weights, net),)

    def loss(self, flows: PairFlows, like: Vector) -> Vector:
        matrix, _, sinks = self._parts(flows, like[0])
        return ((matrix.sum(0) + sinks) / _along_first_axis(self.weights, sinks),)

    def mass(self, y: Vector) -> Array:
        return (_along_first_axis(self.weights, y[0]) * y[0]).sum(0)

    def solve(self, start: Vector, moved: PairFlows, denominator: Vector) -> Vector:
        flows, sources, sinks = self._parts(moved, start[0])
        weights = _along_first_axis(self.weights, sinks)
        stays = usable_denominator(weights * denominator[0], flows.sum(0) + sinks)
        solver = self.solver
        for _ in range(sinks.ndim - 1):
            solver = jax.vmap(solver, in_axes=-1, out_axes=-1)
        return (solver(weights * start[0] + sources, flows, sinks, stays) / weights,)

    def _parts(self, flows: PairFlows, like: Array) -> tuple[Array, Array, Array]:
        none = jnp.zeros_like(like)
        matrix = flows.get(FORWARD, jnp.zeros((len(like), *like.shape), like.dtype))
        if BACKWARD in flows:
            matrix = matrix + flows[BACKWARD].swapaxes(0, 1)
        return matrix, flows.get(SOURCE, none), flows.get(SINK, none)


@dataclasses.dataclass(frozen=True, eq=False)
class ListedNetwork(MatrixNetwork):
    """A `MatrixNetwork` whose model gives one array, with a row for each rate."""

    stoichiometry: Sequence[Stoichiometry]

    def flows(self, rates: Rates) -> PairFlows:
        (rows,) = rates.values()
        n = len(self.weights)
        row, src, dst, amount = self._flow_table
        table = jnp.zeros((n + 1, n + 1, *rows.shape[1:]), rows.dtype)
        table = table.at[dst, src].add(_along_first_axis(amount, rows) * rows[row])
        flows: PairFlows = {FORWARD: table[:n, :n]}
        if OUTSIDE in src:
            flows[SOURCE] = table[:n, OUTSIDE]
        if OUTSIDE in dst:
            flows[SINK] = table[OUTSIDE, :n]
        return flows

    def change(self, rates: Rates, like: Vector) -> Vector:
        (rows,) = rates.values()
        row, species, amount = self._change_table
        terms = _along_first_axis(amount, rows) * rows[row]
        return (jnp.zeros_like(like[0]).at[species].add(terms),)

    @functools.cached_property
    def _flow_table(self) -> list[np.ndarray]:
        return _columns([x.flows for x in self.stoichiometry], 4)

    @functools.cached_property
    def _change_table(self) -> list[np.ndarray]:
        return _columns([x.change for x in self.stoichiometry], 3)


def _columns(
    groups: Sequence[Sequence[tuple[float, ...]]], width: int
) -> list[np.ndarray]:
    """The group, the indices and the amount of every entry, each as an array."""
    rows = [(k, *entry) for k, group in enumerate(groups) for entry in group]
    *indices, amounts = np.array(rows, float).reshape(-1, width).T
    return [*(index.astype(np.int32) for index in indices), amounts]
