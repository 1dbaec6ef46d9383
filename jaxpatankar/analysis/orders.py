"""The order of a scheme, from the Taylor coefficients of a step in h."""

import itertools
import math

import jax

from ..schemes.base import Scheme
from ..trees.enumeration import refuse_too_many
from ..trees.tree import positive_integer
from . import conditions
from .butcher import butcher_form
from .expansion import Expander
from .report import Condition, OrderReport

_USUAL_DEGREE = 8
# Beyond this order, rounding in float64 hides the coefficients of the error.
_HIGHEST_ORDER = 11


def order(scheme: Scheme, *, tolerance: float | None = None) -> int:
    """The order that a scheme really has, whatever it claims.

    This expands one step in powers of h by autodiff, on a few random smooth systems
    with sources, sinks and time-dependent rates, and finds the first power at which it
    leaves the exact solution. It works in float64 even if that is not turned on.

    Args:
        scheme: Any scheme.
        tolerance: The relative size below which a Taylor coefficient counts as zero.
            The default is 1e-10, or 1e-6 for a scheme that holds float32 numbers.

    Returns:
        The order, which is 0 for a scheme that is not consistent.

    Raises:
        ValueError: The step is not smooth in h at 0, or its order is above 11.
    """
    with jax.enable_x64(True):
        expand = Expander(scheme, tolerance)
        for degree in (_USUAL_DEGREE, _HIGHEST_ORDER + 1):
            step = expand(degree)
            if (exponent := step.exponent(step.result - step.exact)) < math.inf:
                return max(int(exponent) - 1, 0)
    raise ValueError(
        f"`scheme` shows no error up to h^{_HIGHEST_ORDER + 1}, so its order is above "
        f"{_HIGHEST_ORDER} or `tolerance` is too loose. Float64 cannot tell more."
    )


def check_order(
    scheme: Scheme, p: int, *, tolerance: float | None = None
) -> OrderReport:
    """Check the conditions for order `p`, and name those that fail.

    Every scheme gets the order of its local error and of its weights. MPRK schemes in
    Butcher form, GeCo and `NSARK` schemes also get the tree conditions, and the first
    two the paper's simpler forms of them. The method is that of `order`.

    Args:
        scheme: Any scheme.
        p: The order, from 1 to 11.
        tolerance: As in `order`.

    Raises:
        ValueError: `p` is out of range, or the step is not smooth in h at 0.
    """
    refuse_too_many(positive_integer("p", p), 1)
    if p > _HIGHEST_ORDER:
        raise ValueError(
            f"`p` is {p}, but float64 resolves orders only up to {_HIGHEST_ORDER}."
        )
    with jax.enable_x64(True):
        step = Expander(scheme, tolerance)(max(p + 1, _USUAL_DEGREE))
    error = step.exponent(step.result - step.exact)
    needed = [Condition("local error", "y_n+1 = y(t + h)", p + 1, error)]
    sufficient = []
    form = butcher_form(scheme)
    if tableaux := conditions.colours(step, form):
        needed += conditions.tree_conditions(step, tableaux, p)
    if form is not None and conditions.tableau_has_order(step, form, p):
        if p <= conditions.HIGHEST_REDUCED:
            forms = conditions.reduced_conditions(step, form, p)
            if form.patankar:
                forms += conditions.explicit_conditions(step, form, p)
            # The paper's lemmas need p stages, and from order 3 on they can fail
            # either way under negative coefficients.
            signed = p >= 3 and min(itertools.chain(*form.rows)) < 0
            if p == 1 or (len(form.rows) == p and not signed):
                needed += forms
            elif not (signed and form.patankar):
                sufficient += forms
        sufficient += conditions.simple_conditions(step, form, p)
    weights = tuple(step.exponent(weight - 1) for weight in step.weights)
    name = type(scheme).__name__
    return OrderReport(name, p, (*needed,), (*sufficient,), weights, step.degree)
