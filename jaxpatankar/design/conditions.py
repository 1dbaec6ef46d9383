"""The residuals of the order conditions, from the trees or by autodiff in h."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.vectors import Vector
from ..model.build import build_model
from ..systems.flows import Ends, Flows
from .families import Family, TreeFamily
from .forests import tables
from .series import defects

_FLOWS = [(0, 1), (1, 0), (None, 0), (None, 1), (0, None), (1, None)]


def residuals(family: Family, order: int) -> list[Array]:
    """The coefficients of h, h², ..., h^order in the local error of a member."""
    if not isinstance(family, TreeFamily):
        return _by_autodiff(family, order)
    found = defects(family.coefficients(), order, family.signed)[-1]
    orders = tables(order, family.signed).order
    return [found[orders == n] for n in range(1, order + 1)]


def _by_autodiff(family: Family, order: int) -> list[Array]:
    """Expand one step on random smooth systems, one in each cell of a grid."""
    cells = max(8, np.count_nonzero(tables(order).order == order))
    random = np.random.default_rng(order)
    sizes = random.uniform(0.3, 1.0, (len(_FLOWS), cells))
    slopes = random.uniform(-1.0, 1.0, (len(_FLOWS), 2, cells))
    start = random.uniform(0.7, 1.3, (2, cells))

    def flows(t: Array, y: Array, args: None) -> dict[Ends, Array]:
        rates = sizes * jnp.exp((slopes * (y - start)).sum(axis=1))
        return dict(zip(_FLOWS, rates))

    scheme, zero = family.scheme(), jnp.zeros(())
    model = build_model(Flows(flows).describe(start, None))
    y = model.packing.pack(start)

    def exact(y: Vector, n: int) -> Vector:
        if n == 0:
            return y
        slope = tuple(x / n for x in model.derivative(zero, y))
        return jax.jvp(lambda y: exact(y, n - 1), (y,), (slope,))[1]

    steps = _taylor(lambda h: jnp.stack(scheme.advance(model, zero, y, h).y), order)
    return [
        (steps[n] - jnp.stack(exact(y, n))).ravel() / np.sqrt(2 * cells)
        for n in range(1, order + 1)
    ]


def _taylor(fn: Callable[[Array], Array], degree: int) -> list[Array]:
    """The Taylor coefficients of `fn` at 0, from degree 0 up."""

    def upto(n: int, h: Array) -> list[Array]:
        if n == 0:
            return [fn(h)]
        lower, slopes = jax.jvp(lambda h: upto(n - 1, h), (h,), (jnp.ones_like(h),))
        return [*lower, slopes[-1] / n]

    return upto(degree, jnp.zeros(()))
