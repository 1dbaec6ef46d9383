"""The order of a Patankar scheme in the stiff limit."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..schemes.base import Scheme
from ..trees.tree import whole_number
from .expansion import Expansion, tolerance_for
from .power_series import Series
from .report import Condition
from .samples import COPIES
from .stiff_limit import (
    KINDS,
    Kind,
    StiffSystems,
    damping,
    limiting_step,
    slow_and_fast,
    stages_of,
)
from .taylor import TaylorMode

HIGHEST_STIFF_ORDER = 5
_SYSTEMS, _SEED = 4, 27182
# R(−∞) = −1 does no harm, since the errors then alternate. This allows for rounding.
_MARGIN = 1e-9


def checked_stiff(stiff_order: int, order: int) -> int:
    """Refuse a stiff order that cannot go with a classical one."""
    if whole_number(stiff_order, "stiff_order") > min(order, HIGHEST_STIFF_ORDER):
        raise ValueError(
            f"`stiff_order` is {stiff_order}, but may be neither above the order, "
            f"{order}, nor above {HIGHEST_STIFF_ORDER}. Lower it, or leave it out."
        )
    return int(stiff_order)


def stiff_conditions(
    scheme: Scheme, order: int, tolerance: float | None = None
) -> list[Condition]:
    """Those for an order in both kinds of limit, beside the classical ones."""
    with jax.enable_x64(True):
        return [x for kind in KINDS for x in _of(scheme, kind, order, tolerance)]


def _of(
    scheme: Scheme, kind: Kind, order: int, tolerance: float | None
) -> list[Condition]:
    stages, (systems, exact) = stages_of(scheme), _cases(kind)
    start, ones = exact.terms[..., 0], np.ones(_SYSTEMS * COPIES)

    def errors(h: Array, end: Array) -> tuple[tuple[Array, Array], Array]:
        found = limiting_step(stages, systems, kind, jnp.asarray(start), h)
        return slow_and_fast(kind, found - end), damping(stages, systems, kind)

    step = TaylorMode(errors, 0.0, start)
    (slow, fast), factors = step(Series.variable(exact.degree), exact)
    tolerance = tolerance_for(scheme, step, tolerance)
    judge = Expansion(exact, exact, [], [], None, tolerance, ones, ones)
    factors = Series.of(factors, 0).terms
    worst = factors.flat[np.argmax(abs(factors))]
    damps = factors.min() >= -1 - _MARGIN and factors.max() < 1 - _MARGIN
    label, stable = f"stiff {kind}", f"R(−∞) = {worst:.3g} lies in [−1, 1)"
    return [
        Condition(label, "slow amounts = y(t + h)", order + 1, judge.exponent(slow)),
        Condition(label, "fast amounts = y(t + h)", order, judge.exponent(fast)),
        Condition(label, stable, 1, math.inf if damps else 0),
    ]


@functools.cache
def _cases(kind: Kind) -> tuple[StiffSystems, Series]:
    systems = StiffSystems.random(kind, _SYSTEMS, _SEED)
    systems = StiffSystems(*(np.repeat(x, COPIES, axis=-1) for x in systems))
    return systems, systems.solution(kind, HIGHEST_STIFF_ORDER + 1)
