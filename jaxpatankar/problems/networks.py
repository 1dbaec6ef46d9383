"""Problems with sources, sinks and two invariants, as in PositiveIntegrators.jl."""

import jax.numpy as jnp
from jax import Array

from ..systems.flows import Ends, Flows
from .base import Problem


def _sunlight(t: Array) -> Array:
    x = (2 * (t / 3600 % 24) - 24) / 15
    return jnp.where(jnp.abs(x) <= 1, (1 + jnp.cos(jnp.pi * x * jnp.abs(x))) / 2, 0)


def _stratreac(t: Array, y: Array, args: None) -> dict[Ends, Array]:
    o1d, o, o3, o2, no, no2 = y
    light = _sunlight(t)
    r1 = 2.643e-10 * light**3 * o2
    r2 = 8.018e-17 * o * o2
    r3 = 6.12e-4 * light * o3
    r4 = 1.567e-15 * o * o3
    r5 = 1.07e-3 * light**2 * o3
    r6 = 7.11e-11 * 8.12e16 * o1d
    r7 = 1.2e-10 * o1d * o3
    r8 = 6.062e-15 * o3 * no
    r9 = 1.069e-11 * o * no2
    r10 = 1.289e-2 * light * no2
    r11 = 1e-8 * o * no
    return {
        (2, 0): r5,
        (0, 1): r6,
        (2, 1): r3,
        (3, 1): r1,
        (1, 2): r2,
        (0, 3): r7,
        (1, 3): r4 + r9,
        (2, 3): r4 + r7 + r8,
        (5, 4): r9 + r10,
        (4, 5): r8 + r11,
        (None, 1): r1 + r10,
        (None, 3): r3 + r5,
        (1, None): r11,
        (3, None): r2,
    }


def stratreac() -> Problem:
    """Ozone in the stratosphere over three days, in molecules per cm³ and seconds.

    It keeps NO + NO2, and the oxygen atoms (1, 1, 3, 2, 1, 2) · y.
    """
    return Problem(
        Flows(_stratreac),
        jnp.array([99.06, 6.624e8, 5.326e11, 1.697e16, 4e6, 1.093e9]),
        (43200.0, 302400.0),
        None,
        ("O1D", "O", "O3", "O2", "NO", "NO2"),
        "Nüßlein, Ranocha and Ketcheson (2021)",
    )


def _minmapk(t: Array, y: Array, args: None) -> dict[Ends, Array]:
    binding, release = 100 / 3 * y[0] * y[1], y[3] / 3
    return {
        (0, 3): binding,
        (1, None): binding,
        (3, 0): release,
        (None, 2): release,
        (2, 4): 50 * y[0] * y[2],
        (4, 2): 0.5 * y[4],
        (2, 1): 10 / 3 * y[2],
        (5, 0): 0.1 * y[5],
        (0, 5): 0.7 * y[0],
    }


def minmapk() -> Problem:
    """A minimal MAPK cascade. It keeps y1 + y4 + y6 and y2 + y3 + y4 + y5."""
    return Problem(
        Flows(_minmapk),
        jnp.array([0.1, 0.175, 0.15, 1.15, 0.81, 0.5]),
        (0.0, 200.0),
        None,
        ("y1", "y2", "y3", "y4", "y5", "y6"),
        "Hadač et al. (2017); Blanes, Iserles and Macnamara (2022)",
    )
