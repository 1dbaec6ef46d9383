"""Test problems whose flows keep the plain sum of the species.

Where the paper gives no rates, they are those of PositiveIntegrators.jl.
"""

import math

import jax.numpy as jnp
from jax import Array

from ..systems.flows import Ends, Flows
from .base import Problem, WithDefaults

FlowRates = dict[Ends, Array]


@WithDefaults
def _linear(t: Array, y: Array, *, k1: float = 5.0, k2: float = 1.0) -> FlowRates:
    return {(0, 1): k1 * y[0], (1, 0): k2 * y[1]}


def linear() -> Problem:
    """Exchange between two species, with y1 = 1/6 + 11/15 exp(-6t)."""
    first = 1 / 6 + 11 / 15 * math.exp(-6 * 1.75)
    return Problem(
        Flows(_linear),
        jnp.array([0.9, 0.1]),
        (0.0, 1.75),
        _linear.defaults,
        ("y1", "y2"),
        "Burchard, Deleersnijder and Meister (2003)",
        jnp.array([first, 1 - first]),
    )


@WithDefaults
def _npzd(
    t: Array,
    y: Array,
    *,
    uptake: float = 1.0,
    half_saturation: float = 0.01,
    grazing: float = 0.5,
    ivlev: float = 1.21,
    respiration: float = 0.01,
    excretion: float = 0.01,
    remineralisation: float = 0.003,
    p_mortality: float = 0.05,
    z_mortality: float = 0.02,
) -> FlowRates:
    n, p, z, d = y
    return {
        (0, 1): uptake * n * p / (half_saturation + n),
        (1, 2): grazing * (1 - jnp.exp(-ivlev * p**2)) * z,
        (1, 0): respiration * p,
        (2, 0): excretion * z,
        (3, 0): remineralisation * d,
        (1, 3): p_mortality * p,
        (2, 3): z_mortality * z,
    }


def npzd() -> Problem:
    """Nutrients, phytoplankton, zooplankton and detritus. Stiff once N runs out."""
    return Problem(
        Flows(_npzd),
        jnp.array([8.0, 2.0, 1.0, 4.0]),
        (0.0, 5.0),
        _npzd.defaults,
        ("N", "P", "Z", "D"),
        "Burchard, Deleersnijder and Meister (2005)",
        jnp.array([0.00362107942417, 0.389759693955, 9.16429980833, 5.44231941829]),
    )


@WithDefaults
def _brusselator(
    t: Array,
    y: Array,
    *,
    k1: float = 1.0,
    k2: float = 1.0,
    k3: float = 1.0,
    k4: float = 1.0,
) -> FlowRates:
    exchange = k2 * y[1] * y[4]
    return {
        (0, 4): k1 * y[0],
        (1, 2): exchange,
        (4, 5): exchange,
        (5, 4): k3 * y[4] ** 2 * y[5],
        (4, 3): k4 * y[4],
    }


def brusselator() -> Problem:
    """The Brusselator with all six species. It keeps B + D, and the sum of the rest."""
    return Problem(
        Flows(_brusselator),
        jnp.array([10.0, 10.0, 0.0, 0.0, 0.1, 0.1]),
        (0.0, 10.0),
        _brusselator.defaults,
        ("A", "B", "D", "E", "X", "Y"),
        "Lefever and Nicolis (1971)",
    )


@WithDefaults
def _sir(t: Array, y: Array, *, beta: float = 2.0, gamma: float = 1.0) -> FlowRates:
    return {(0, 1): beta * y[0] * y[1], (1, 2): gamma * y[1]}


def sir() -> Problem:
    """An epidemic, to the paper's final time. The outbreak is over by t = 20."""
    return Problem(
        Flows(_sir),
        jnp.array([0.99, 0.005, 0.005]),
        (0.0, 150.0),
        _sir.defaults,
        ("S", "I", "R"),
        "Mickens and Washington (2013)",
    )


@WithDefaults
def _nonlinmod(t: Array, y: Array, *, mortality: float = 0.3) -> FlowRates:
    return {(0, 1): y[0] * y[1] / (y[0] + 1), (1, 2): mortality * y[1]}


def nonlinmod() -> Problem:
    """An algal bloom: nutrients, phytoplankton and detritus."""
    return Problem(
        Flows(_nonlinmod),
        jnp.array([9.98, 0.01, 0.01]),
        (0.0, 30.0),
        _nonlinmod.defaults,
        ("N", "P", "D"),
        "Burchard, Deleersnijder and Meister (2003)",
    )


@WithDefaults
def _robertson(
    t: Array, y: Array, *, k1: float = 0.04, k2: float = 3e7, k3: float = 1e4
) -> FlowRates:
    return {(0, 1): k1 * y[0], (1, 2): k2 * y[1] ** 2, (1, 0): k3 * y[1] * y[2]}


def robertson() -> Problem:
    """Robertson's stiff reactions (ROBER), from two species at zero."""
    return Problem(
        Flows(_robertson),
        jnp.array([1.0, 0.0, 0.0]),
        (0.0, 1e11),
        _robertson.defaults,
        ("A", "B", "C"),
        "Robertson (1966); reference values from the Test Set for IVP Solvers",
        jnp.array([2.083340149701255e-08, 8.333360770334713e-14, 0.999999979166505]),
    )


def _bertolazzi(t: Array, y: Array, args: None) -> FlowRates:
    v = y[1] * y[2]
    gains = (
        5 * v / (0.01 + v**2) + v / (1e-16 + v * (1e-8 + v)),
        10 * y[0] * y[2] ** 2,
        0.1 * (y[2] - y[1] - 2.5) ** 2 * y[0] * y[1],
    )
    return {(j, i): gains[i] for i in range(3) for j in range(3) if i != j}


def bertolazzi() -> Problem:
    """Three species with sharply varying rates."""
    return Problem(
        Flows(_bertolazzi),
        jnp.array([0.0, 1.0, 2.0]),
        (0.0, 1.0),
        None,
        ("y1", "y2", "y3"),
        "Bertolazzi (1996)",
    )
