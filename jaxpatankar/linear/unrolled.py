"""Subtraction-free elimination, written out over the pattern of a small system."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from scipy import sparse

from .matrices import from_entries, scaled
from .network import OUTSIDE, Network, PairFlows, RateKey, Rates
from .ordering import least_fill
from .safe import share, shares, usable_denominator
from .stoichiometry import Effect
from .vectors import Vector, accumulate


def eliminate(amounts: Vector, moved: PairFlows, denominator: Vector) -> Vector:
    """Solve a Patankar stage by the elimination of Grassmann, Taksar and Heyman.

    Each pivot is rebuilt as a sum of non-negative numbers, so nothing cancels and no
    pivoting is needed. The unknowns are the amounts that pass through each species,
    which stay in range however small or large the denominators are.
    """
    leaving = accumulate((src, amount) for (src, _), amount in moved.items())
    stays = [usable_denominator(d, leaving.get(k)) for k, d in enumerate(denominator)]
    through, ends, flows = list(amounts), list(stays), dict(moved)
    for src, dst in moved:
        if src == OUTSIDE:
            through[dst] += flows.pop((src, dst))
        elif dst == OUTSIDE:
            ends[src] += flows.pop((src, dst))

    order = least_fill(len(amounts), frozenset(flows)).pivots
    pivots: dict[int, Array] = {}
    returns: dict[int, dict[int, Array]] = {k: {} for k in order}
    for k in order:
        outgoing = {dst: flows.pop((k, dst)) for src, dst in list(flows) if src == k}
        incoming = {src: flows.pop((src, k)) for src, dst in list(flows) if dst == k}
        pivots[k] = sum(outgoing.values(), ends[k])
        ending, passing = shares((ends[k], outgoing), pivots[k])
        for dst, fraction in passing.items():
            through[dst] += fraction * through[k]
        for src, amount in incoming.items():
            returns[src][k] = amount
            ends[src] += ending * amount if outgoing else amount
            for dst, fraction in passing.items():
                if dst != src:
                    detour = fraction * amount
                    direct = flows.get((src, dst))
                    flows[src, dst] = detour if direct is None else direct + detour

    for k in reversed(order):
        for dst, fraction in shares(returns[k], pivots[k]).items():
            through[dst] += fraction * through[k]
    return tuple(
        through[k] * share(stay, pivots[k]) if k in leaving else through[k]
        for k, stay in enumerate(stays)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class UnrolledNetwork(Network):
    """A small network: one leaf a species, and one array a flow."""

    effects: Mapping[RateKey, Effect]
    weights: tuple[float, ...]

    def flows(self, rates: Rates) -> PairFlows:
        return accumulate(
            ((src, dst), scaled(amount, rate))
            for key, rate in rates.items()
            for src, dst, amount in self.effects[key].flows
        )

    def touched(self, rates: Rates) -> dict[int, Array]:
        """dy/dt of only those species that some of the given rates change."""
        return accumulate(
            (species, scaled(amount, rate))
            for key, rate in rates.items()
            for species, amount in self.effects[key].change
        )

    def change(self, rates: Rates, like: Vector) -> Vector:
        return _filled(self.touched(rates), like)

    def effect(self, key: RateKey, size: int) -> sparse.csr_array:
        species, amounts = zip(*self.effects[key].change)
        return from_entries(
            (len(self.weights), 1), species, [0] * len(species), amounts
        )

    def net(self, flows: PairFlows, like: Vector) -> Vector:
        gains = [(dst, rate) for (_, dst), rate in flows.items()]
        losses = [(src, -rate) for (src, _), rate in flows.items()]
        return self._unweighted(_filled(accumulate(gains + losses), like))

    def loss(self, flows: PairFlows, like: Vector) -> Vector:
        losses = accumulate((src, rate) for (src, _), rate in flows.items())
        return self._unweighted(_filled(losses, like))

    def mass(self, y: Vector) -> Array:
        first, *rest = self._weighted(y)
        return sum(rest, first)

    def solve(self, start: Vector, moved: PairFlows, denominator: Vector) -> Vector:
        result = eliminate(self._weighted(start), moved, self._weighted(denominator))
        return self._unweighted(result)

    def _weighted(self, y: Vector) -> Vector:
        return tuple(map(scaled, self.weights, y))

    def _unweighted(self, y: Vector) -> Vector:
        return tuple(x if w == 1 else x / w for w, x in zip(self.weights, y))


class StackedNetwork(UnrolledNetwork):
    """The same flows, for a state whose species are stacked in one leaf."""

    def change(self, rates: Rates, like: Vector) -> Vector:
        return _stacked(super().change(rates, _apart(like)))

    def net(self, flows: PairFlows, like: Vector) -> Vector:
        return _stacked(super().net(flows, _apart(like)))

    def loss(self, flows: PairFlows, like: Vector) -> Vector:
        return _stacked(super().loss(flows, _apart(like)))

    def mass(self, y: Vector) -> Array:
        return super().mass(_apart(y))

    def solve(self, start: Vector, moved: PairFlows, denominator: Vector) -> Vector:
        return _stacked(super().solve(_apart(start), moved, _apart(denominator)))


def _apart(y: Vector) -> Vector:
    return jnp.unstack(*y)


def _stacked(y: Vector) -> Vector:
    return (jnp.stack(y),)


def _filled(some: dict[int, Array], like: Vector) -> Vector:
    return tuple(
        some[k] if k in some else jnp.zeros_like(x) for k, x in enumerate(like)
    )
