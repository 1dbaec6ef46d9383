"""Stage solvers for a long list of flows, each between a fixed pair of components."""

import abc
import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from .band_elimination import eliminate_band
from .bandwidth import narrowest_numbering
from .dense import solve_by_lu
from .guards import usable_denominator
from .network import BACKWARD, FORWARD, SINK, SOURCE, Network, PairFlows
from .vectors import Vector

# A solve holds about four arrays of this many numbers: 2 GB in float64.
MOST_ENTRIES = 2**26


@dataclasses.dataclass(frozen=True, eq=False)
class PairNetwork(Network):
    """One leaf of any shape, with `flows[FORWARD][k]` from `src[k]` to `dst[k]`.

    Indices, sources and sinks refer to the flattened leaf. No pair joins a component
    to itself, but a pair may occur several times.
    """

    src: np.ndarray
    dst: np.ndarray
    weights: np.ndarray | float

    def net(self, flows: PairFlows, like: Vector) -> Vector:
        net = self._leaving(flows, like[0], reverse=True) - self._leaving(
            flows, like[0]
        )
        return (self._unweighted(net, like[0]),)

    def loss(self, flows: PairFlows, like: Vector) -> Vector:
        return (self._unweighted(self._leaving(flows, like[0]), like[0]),)

    def mass(self, y: Vector) -> Array:
        return self._weighted(y[0]).sum()

    def solve(self, start: Vector, moved: PairFlows, denominator: Vector) -> Vector:
        amounts = self._weighted(start[0]) + moved.get(SOURCE, 0)
        sinks = moved.get(SINK, jnp.zeros_like(amounts))
        leaving = self._leaving(moved, amounts)
        stays = usable_denominator(self._weighted(denominator[0]), leaving)
        result = self._solve(amounts, self._directed(moved), sinks, stays)
        return (self._unweighted(result, start[0]),)

    @abc.abstractmethod
    def _solve(
        self, amounts: Array, flows: "_Directed", sinks: Array, denominator: Array
    ) -> Array: ...

    def _directed(self, flows: PairFlows) -> "_Directed":
        ends = {FORWARD: (self.src, self.dst), BACKWARD: (self.dst, self.src)}
        return [(*ends[key], flows[key]) for key in ends if key in flows]

    def _leaving(self, flows: PairFlows, like: Array, reverse: bool = False) -> Array:
        """What leaves each component; or what enters it, if the flows are reversed."""
        total = flows.get(SOURCE if reverse else SINK, jnp.zeros(like.size, like.dtype))
        for src, dst, flow in self._directed(flows):
            total = total.at[dst if reverse else src].add(flow, **_IN_BOUNDS)
        return total

    def _weighted(self, y: Array) -> Array:
        return y.ravel() * jnp.asarray(self.weights, y.dtype)

    def _unweighted(self, masses: Array, like: Array) -> Array:
        return (masses / jnp.asarray(self.weights, like.dtype)).reshape(like.shape)


_Directed = list[tuple[np.ndarray, np.ndarray, Array]]
_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@dataclasses.dataclass(frozen=True, eq=False)
class BandedNetwork(PairNetwork):
    """Solves without subtraction, in a numbering where no flow reaches far."""

    position: np.ndarray
    width: int

    def _solve(
        self, amounts: Array, flows: _Directed, sinks: Array, denominator: Array
    ) -> Array:
        n, width = len(amounts), self.width
        bands = jnp.zeros(2 * n * width, amounts.dtype)
        for src, dst, flow in flows:
            i, j = self.position[src], self.position[dst]
            slots = ((i > j) * n + np.minimum(i, j)) * width + np.abs(i - j) - 1
            bands = bands.at[slots.astype(np.int32)].add(flow, **_IN_BOUNDS)
        onward, back = bands.reshape(2, n, width)
        if (self.position == np.arange(n)).all():
            return eliminate_band(amounts, onward, back, sinks, denominator)
        order = np.argsort(self.position).astype(np.int32)
        result = eliminate_band(
            amounts[order], onward, back, sinks[order], denominator[order]
        )
        return result[self.position.astype(np.int32)]


class _DenseNetwork(PairNetwork):
    def _solve(
        self, amounts: Array, flows: _Directed, sinks: Array, denominator: Array
    ) -> Array:
        matrix = jnp.zeros((len(amounts), len(amounts)), amounts.dtype)
        for src, dst, flow in flows:
            matrix = matrix.at[dst, src].add(flow)
        return solve_by_lu(amounts, matrix, sinks, denominator)


def pair_network(
    src: np.ndarray,
    dst: np.ndarray,
    size: int,
    dense: bool,
    weights: np.ndarray | float = 1.0,
) -> PairNetwork:
    """The network for a list of pairs, unless its matrix is too large for memory."""
    src, dst = src.astype(np.int32), dst.astype(np.int32)
    if dense:
        if size**2 > MOST_ENTRIES:
            raise ValueError(
                f"`linear_solver='dense'` would need {_gigabytes(size**2)} of memory "
                f"for {size:,} components. Leave it out, to solve over a band."
            )
        return _DenseNetwork(src, dst, weights)
    position, width = narrowest_numbering(src, dst, size)
    if size * width > MOST_ENTRIES:
        raise ValueError(
            f"The pattern of flows is too wide to solve in memory: its {size:,} "
            f"components have a bandwidth of {width:,} even when reordered, which "
            f"would need {_gigabytes(size * width)}. Their product may be at most "
            f"{MOST_ENTRIES:,}. Use a coarser grid, or state flows that join one "
            "component to very many as a `source` and a `sink`."
        )
    return BandedNetwork(src, dst, weights, position, width)


def _gigabytes(entries: int) -> str:
    return f"{4 * 8 * entries / 1e9:,.1f} GB"
