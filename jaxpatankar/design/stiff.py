"""The residuals of the conditions for an order in the stiff limit."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import eval_context
from ..analysis.stiff_limit import (
    KINDS,
    Kind,
    StiffFlows,
    StiffSystems,
    damping,
    limiting_stage,
    limiting_step,
    slow_and_fast,
    stages_of,
)
from ..schemes.base import Scheme
from .expansion import composed
from .families import Family
from .series import Coefficients
from .trials import is_cheap, pwd_of

# A search asks this of |R(−∞)|, so that it does not end on the edge of stability.
_MOST_DAMPING_IF_SOUGHT = 0.9


def stiff_residuals(scheme: Scheme, order: int, most: float = 1.0) -> Array:
    """The local error's coefficients in both limits, and |R(−∞)| beyond the `most`."""
    stages = stages_of(scheme)
    factors = (damping(stages, _cases(kind, order)[0], kind)[0] for kind in KINDS)
    errors = _local_errors(functools.partial(limiting_step, stages), order)
    return jnp.concatenate([errors, *(_excess(x, most) for x in factors)])


def stiff_errors(member: Family, order: int) -> Array:
    """Residuals for a member of a family, which must also meet the classical ones."""
    if not is_cheap(member):
        return stiff_residuals(member.scheme(), order, _MOST_DAMPING_IF_SOUGHT)
    coefficients = member.coefficients()
    *conditions, factor = lags(coefficients)
    found = jnp.stack(conditions) if order == 2 else jnp.zeros(0)
    if order > 2:
        found = _local_errors(functools.partial(_step_in_a_loop, coefficients), order)
    return jnp.append(found, _excess(factor, _MOST_DAMPING_IF_SOUGHT))


def _local_errors(
    step: Callable[[StiffSystems, Kind, Array, Array], Array], order: int
) -> Array:
    found = []
    for kind in KINDS:
        systems, exact = _cases(kind, order)
        of_h = functools.partial(step, systems, kind, jnp.asarray(exact[0]))
        terms = composed(of_h, list(jnp.eye(order + 1)[1]))
        for n in range(1, order + 1):
            slow, fast = slow_and_fast(kind, terms[n] - exact[n])
            found += [slow.ravel(), fast] if n < order else [slow.ravel()]
    return jnp.concatenate(found)


def _step_in_a_loop(
    coefficients: Coefficients, systems: StiffSystems, kind: Kind, y: Array, h: Array
) -> Array:
    """`limiting_step` for a built-in family, in code that does not grow with it."""
    count = len(coefficients.weights)

    def advance(
        known: tuple[Array, StiffFlows], solve: tuple[Array, Coefficients]
    ) -> tuple[tuple[Array, StiffFlows], Array]:
        (stages, flows), (k, row) = known, solve
        moved = StiffFlows(*(jnp.tensordot(row.weights, x, 1) for x in flows))
        stage = limiting_stage(kind, y, moved, pwd_of(row, stages), h)
        new = stage, systems.flows(row.weights.sum() * h, stage)
        return jax.tree.map(lambda a, x: a.at[k].set(x, mode="drop"), known, new), stage

    first = y, systems.flows(0.0, y)
    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), first)
    return jax.lax.scan(advance, start, (jnp.arange(1, count + 1), coefficients))[1][-1]


def lags(coefficients: Coefficients) -> tuple[Array, Array, Array]:
    """δ of the update, the weighted sum of the stages' δ, and R(−∞).

    To first order, a stage has a fast species as it is at the time (c + δ) h. Stiff
    order 2 needs the first two to vanish. docs/theory.md derives that.
    """
    weights, shares, exponents, ratios = coefficients
    slopes = exponents if ratios is None else exponents + ratios
    powers, times = (shares[..., None] * slopes).sum(1), weights.sum(1)
    passed_on = powers - weights / times[:, None]
    missed = powers[:, 1:] @ times[:-1] - times
    found = [jnp.array([0.0, 1.0])]
    for k, row in enumerate(passed_on):
        found.append(row[: k + 1] @ jnp.stack(found) + missed[k] * np.array([1, 0]))
    lag, factor = jnp.stack(found).T
    return lag[-1], weights[-1] @ lag[:-1], factor[-1]


def _excess(factor: Array, most: float) -> Array:
    return jnp.maximum(abs(factor) - most, 0)[None]


@functools.cache
def _cases(kind: Kind, order: int) -> tuple[StiffSystems, np.ndarray]:
    """Systems whose species outnumber the conditions, and their solutions' series."""
    systems = StiffSystems.random(kind, 2 ** min(order, 4), order)
    with eval_context(), jax.enable_x64(True):
        return systems, np.moveaxis(systems.solution(kind, order).terms, -1, 0)
