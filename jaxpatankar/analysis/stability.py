"""The stability function, from the Jacobian of a step at a steady state."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jit.compiled import call_compiled
from ..model.build import build_model
from ..native import in_kernel
from ..schemes.base import Scheme
from ..schemes.step import require_scheme
from ..systems.inputs import on_host
from ..systems.pds import PDS

# R nears its limit as 1/z, so this stands for infinity to about 13 digits.
_FAR = 1e13
# A ring of n species comes within π/n of the imaginary axis: here, 3°.
_LARGEST_RING = 64


def stability_function(
    scheme: Scheme, z: ArrayLike | Sequence[complex]
) -> Array | np.ndarray:
    """R(z): the factor by which a step multiplies a small departure from equilibrium.

    The system is a linear exchange between two equal species, with the eigenvalue
    λ = z/h. For complex z it is a ring of as many species as that eigenvalue needs.
    For GeCo1, GeCo2 and schemes with negative weights, R depends on that choice.

    Args:
        scheme: Any scheme. Under `jax.grad`, the gradient reaches its coefficients.
        z: Any array of numbers with a real part of at most 0. `-inf` gives the limit.

    Returns:
        R at each z, computed in float64.

    Raises:
        ValueError: No small system of flows has such an eigenvalue.
    """
    require_scheme(scheme)
    with jax.enable_x64(True):
        z = z if isinstance(z, Array) else np.asarray(z)
        species = _ring_size(z)
        points = jnp.asarray(z, complex if species > 2 else None).ravel()
        points = points if species > 2 else points.real.astype(float)
        infinite = jnp.isinf(points)
        points = jnp.append(jnp.where(infinite, -_FAR, points), -_FAR / 100)
        values = call_compiled(_factors, (scheme, species), points, None)
        values, nearer = values[:-1], values[-1]
        unbounded = infinite & (abs(values) > 10 * (1 + abs(nearer)))
        values = jnp.where(unbounded, jnp.copysign(jnp.inf, values.real), values)
        values = values.reshape(z.shape)
    known = on_host(values)
    return values if known is None else known[()]


def _ring_size(z: Array | np.ndarray) -> int:
    """The fewest species in a ring whose slowest mode can have each eigenvalue."""
    known = on_host(z)
    if known is None:
        return _LARGEST_RING if jnp.iscomplexobj(z) else 2
    steepest = abs(np.angle(-known[known != 0])).max(initial=0.0)
    if np.isnan(known).any() or steepest > math.pi / 2 - math.pi / _LARGEST_RING:
        raise ValueError(
            "`z` must lie in the left half-plane, at least 3° from the imaginary axis: "
            "no small system of flows has other eigenvalues. Use z = hλ ≤ 0."
        )
    return math.ceil(math.pi / (math.pi / 2 - steepest)) if steepest else 2


def _ring(t: Array, y: Array, rates: tuple[Array, Array]) -> Array:
    shift = np.roll(np.eye(len(y)), 1, axis=0)
    return (rates[0] * shift + rates[1] * shift.T) * y[None, :]


def _factors(scheme: Scheme, species: int, points: Array) -> Array:
    angle = 2 * math.pi / species
    total = points.real / (math.cos(angle) - 1)
    bias = points.imag / math.sin(angle) if species > 2 else 0.0
    column = functools.partial(in_kernel, response, scheme, species)
    columns = jax.vmap(column)((total + bias) / 2, (total - bias) / 2)
    # The Jacobian is circulant, so the Fourier mode is an eigenvector.
    values = columns @ np.exp(1j * angle * np.arange(species))
    return values if species > 2 else values.real


def response(scheme: Scheme, species: int, *rates: Array) -> Array:
    """The first column of a step's Jacobian, on a ring with a rate each way."""
    steady = np.ones(species)
    # A ring of many species compiles faster with the sparse solver.
    solves = 1 if species == 2 else 1000
    model = build_model(
        PDS(_ring).describe(steady, rates), solves, linearised=scheme.uses_jacobian
    )

    def step(y: Array) -> Array:
        trial = scheme.advance(
            model, jnp.zeros(()), model.packing.pack(y), jnp.ones(())
        )
        return model.packing.unpack(trial.y)

    return jax.jvp(step, (steady,), (np.eye(species)[0],))[1]
