"""The residuals of the order conditions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.stiffness import checked_stiff
from ..schemes.base import Scheme
from ..schemes.discovered import GuardedMPRK
from ..schemes.nsark import NSARK
from ..schemes.patankar import PatankarScheme
from ..schemes.step import require_scheme
from ..trees.tree import whole_number
from .expansion import composed, expand
from .families import Family, TreeFamily
from .forests import tables
from .samples import Samples, samples
from .series import defects
from .stiff import stiff_residuals


def residuals(scheme: Scheme, order: int, *, stiff_order: int | None = None) -> Array:
    """A vector that is zero if a scheme has this order, also under `jit` and `grad`.

    It holds the Taylor coefficients of the local error, from h to h^order, on fixed
    random systems with amounts from 1e-4 to 1e4. Its sum of squares is a loss to fit
    a scheme by. `jp.analysis.check_order` then checks the result on other systems.

    A Patankar scheme is cheap at any order, whatever its denominators. Any other is
    differentiated whole, and the time to compile that grows fast with the order.

    Args:
        scheme: Any scheme. Its coefficients may be traced, and so may the values that
            its functions close over.
        order: The order to reach.
        stiff_order: An order to keep in the stiff limit, as in
            `jp.analysis.stiff_order`. Its residuals come last, and include how far
            |R(−∞)| is above 1.

    Returns:
        The residuals, in JAX's default precision.

    Example:
        ```python
        def loss(power):
            pwd = {0: 1 - power, 1: power}
            midpoint = jp.MPRK([[], [0.5]], [0, 1], [0, pwd])
            return jnp.sum(jp.design.residuals(midpoint, 2) ** 2)

        print(jax.grad(loss)(1.0))
        ```
    """
    require_scheme(scheme)
    found = _on_samples(scheme, whole_number(order, "order"))
    if stiff_order is not None:
        found.append(stiff_residuals(scheme, checked_stiff(stiff_order, order)))
    return jnp.concatenate(found)


def errors(member: Family, order: int) -> list[Array]:
    """The coefficients of h, h², ..., h^order in the local error of a member."""
    if not isinstance(member, TreeFamily):
        return _on_samples(member.scheme(), order)
    found = defects(member.coefficients(), order, member.signed)[-1]
    orders = tables(order, member.signed).order
    return [found[orders == n] for n in range(1, order + 1)]


def _on_samples(scheme: Scheme, order: int) -> list[Array]:
    terms = len(scheme.b) if isinstance(scheme, NSARK) else None
    systems, exact = samples(order, terms)
    # A subclass with a step of its own need not be what its stages say.
    is_plain = type(scheme).advance in (PatankarScheme.advance, GuardedMPRK.advance)
    if is_plain and isinstance(scheme, PatankarScheme):
        found = jnp.stack(expand(scheme.stages, systems, order))
    else:
        found = jax.vmap(lambda x: _by_autodiff(scheme, x, order, bool(terms)), -1, -1)(
            systems
        )
    relative = (found - exact) / (systems.start * np.sqrt(systems.start.size))
    return [x.ravel() for x in relative[1:]]


def _by_autodiff(scheme: Scheme, sample: Samples, order: int, split: bool) -> Array:
    model = scheme.model_of(sample.system(split).describe(sample.start, None))
    y = model.packing.pack(sample.start)

    def step(h: Array) -> Array:
        return model.packing.unpack(scheme.advance(model, jnp.zeros(()), y, h).y)

    return jnp.stack(composed(step, list(jnp.eye(order + 1)[1])))
