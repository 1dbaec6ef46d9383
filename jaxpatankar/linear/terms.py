"""The network of a system that is a sum of terms. It has no stage solver."""

from typing import NoReturn

import jax.numpy as jnp
from jax import Array
from scipy import sparse

from .network import SINK, SOURCE, Network, PairFlows, RateKey, Rates
from .vectors import Vector


class TermNetwork(Network):
    """One rate a term. What a term adds is a source, and what it takes a sink."""

    def change(self, rates: Rates, like: Vector) -> Vector:
        return (sum(rates.values(), jnp.zeros_like(like[0])),)

    def effect(self, key: RateKey, size: int) -> sparse.csr_array:
        return sparse.eye_array(size, format="csr")

    def flows(self, rates: Rates) -> PairFlows:
        terms = jnp.stack(list(rates.values()))
        sinks = jnp.where(terms < 0, -terms, 0).sum(0)
        return {SOURCE: jnp.where(terms < 0, 0, terms).sum(0), SINK: sinks}

    def net(self, flows: PairFlows, like: Vector) -> Vector:
        return (flows[SOURCE] - flows[SINK],)

    def loss(self, flows: PairFlows, like: Vector) -> Vector:
        return (flows[SINK],)

    def mass(self, y: Vector) -> Array:
        _refuse()

    def solve(self, start: Vector, moved: PairFlows, denominator: Vector) -> Vector:
        _refuse()


def _refuse() -> NoReturn:
    raise ValueError(
        "A `Split` system has no flows, which a Patankar scheme needs. Give a `scheme` "
        "such as `NSARK(...)` or `GeCo4()`, or state the model with `Flows`."
    )
