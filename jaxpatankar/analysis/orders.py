"""The order of a scheme, from the Taylor coefficients of a step in h."""

import itertools
import math

import jax

from .._types import Args, Number, State
from ..schemes.base import Scheme
from ..systems.base import System
from ..trees.enumeration import refuse_too_many
from ..trees.tree import whole_number
from . import conditions
from .butcher import butcher_form
from .expansion import Expander
from .report import Condition, OrderReport
from .samples import COPIES, Cases, own_case
from .stiffness import HIGHEST_STIFF_ORDER, checked_stiff, stiff_conditions

# The first expansion, which settles any order up to 7. Its cost grows as the square.
_USUAL_DEGREE = 8
# Beyond this order, rounding in float64 hides the coefficients of the error.
_HIGHEST_ORDER = 11


def order(
    scheme: Scheme,
    *,
    tolerance: float | None = None,
    system: System | None = None,
    y: State = None,
    args: Args = None,
    t: Number = 0.0,
) -> int:
    """The order that a scheme really has, whatever it claims.

    This expands one step in powers of h by autodiff, and finds the first power at which
    it leaves the exact solution. It does so on random smooth systems with sources,
    sinks and time-dependent rates, one for each decade of amounts from 1e-18 to 1e18.
    It works in float64 even if that is not turned on.

    Args:
        scheme: Any scheme.
        tolerance: The relative size below which a Taylor coefficient counts as zero.
            The default is 1e-10, or 1e-6 for a scheme that holds float32 numbers.
        system: A model of your own, in place of the random ones. The order is then that
            of a step from `y` at the time `t`, and can be higher than in general.
        y: A state of that model, as in `step`.
        args: Passed on to the model's functions.
        t: The time at the start of the step.

    Returns:
        The order, which is 0 for a scheme that is not consistent.

    Raises:
        ValueError: The step is not smooth in h at 0, its order is above 11, or rounding
            hides it.
    """
    with jax.enable_x64(True):
        expand = Expander(scheme, tolerance, _cases(system, t, y, args))
        for degree in (_USUAL_DEGREE, _HIGHEST_ORDER + 1):
            step = expand(degree)
            if (exponent := step.local_error(degree)) < math.inf:
                return max(int(exponent) - 1, 0)
    raise ValueError(
        f"`scheme` shows no error up to h^{_HIGHEST_ORDER + 1}, so its order is above "
        f"{_HIGHEST_ORDER} or `tolerance` is too loose. Float64 cannot tell more."
    )


def stiff_order(scheme: Scheme, *, tolerance: float | None = None) -> int:
    """The order that a Patankar scheme keeps when some flows are infinitely fast.

    This takes the limit of a step on random systems with a radical or a fast exchange,
    and expands that in powers of h by autodiff. Each fast flow is linear in its source.
    `check_order` with `stiff_order=` names the conditions that fail.

    Args:
        scheme: A scheme whose stages are Patankar solves, with any denominators.
        tolerance: As in `order`.

    Returns:
        The order, which is at most the classical one, and is not sought above 5. It is
        0 for a scheme that is unstable in the limit.

    Raises:
        ValueError: The scheme is of another kind, or its limit is not smooth in h.
    """
    needed = stiff_conditions(scheme, HIGHEST_STIFF_ORDER, tolerance)
    kept = min(HIGHEST_STIFF_ORDER + x.observed - x.required for x in needed)
    if any(x.observed == 0 for x in needed):
        return 0
    return max(int(min(kept, HIGHEST_STIFF_ORDER)), 0)


def check_order(
    scheme: Scheme,
    p: int,
    *,
    stiff_order: int | None = None,
    tolerance: float | None = None,
    system: System | None = None,
    y: State = None,
    args: Args = None,
    t: Number = 0.0,
) -> OrderReport:
    """Check the conditions for order `p`, and name those that fail.

    Every scheme gets the order of its local error and of its weights. MPRK, SSP-MPRK,
    GeCo and `NSARK` schemes also get the tree conditions, and MPRK and GeCo schemes the
    paper's simpler forms of them. The method is that of `order`.

    Args:
        scheme: Any scheme.
        p: The order, from 1 to 11.
        stiff_order: If given, also check the conditions for this order in the stiff
            limit, as the function of that name does. It may be up to `p`.
        tolerance: As in `order`.
        system: As in `order`, like `y`, `args` and `t`. One system need not show every
            tree, so its report has only the local error and the weights.

    Raises:
        ValueError: `p` is out of range, the step is not smooth in h at 0, or rounding
            hides its order.
    """
    refuse_too_many(whole_number(p, "p"), 1)
    if p > _HIGHEST_ORDER:
        raise ValueError(
            f"`p` is {p}, but float64 resolves orders only up to {_HIGHEST_ORDER}."
        )
    with jax.enable_x64(True):
        cases = _cases(system, t, y, args)
        step = Expander(scheme, tolerance, cases)(max(p + 1, _USUAL_DEGREE))
    needed = [Condition("local error", "y_n+1 = y(t + h)", p + 1, step.local_error(p))]
    sufficient = []
    form = None if cases else butcher_form(scheme)
    if not cases and (tableaux := conditions.colours(step, form)):
        needed += conditions.tree_conditions(step, tableaux, p)
    if form and not form.starts and conditions.tableau_has_order(step, form, p):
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
    if stiff_order is not None:
        needed += stiff_conditions(scheme, checked_stiff(stiff_order, p), tolerance)
    weights = tuple(step.exponent(weight - 1) for weight in step.weights)
    name = type(scheme).__name__
    failing, amounts = step.amounts_that_fail(p), None
    if 0 < len(failing) < len(step.amounts) // COPIES:
        amounts = float(failing.min()), float(failing.max())
    return OrderReport(
        name, p, (*needed,), (*sufficient,), weights, step.degree, amounts, stiff_order
    )


def _cases(system: System | None, t: Number, y: State, args: Args) -> Cases | None:
    if system is not None:
        return own_case(system, t, y, args)
    if y is not None or args is not None:
        raise ValueError(
            "`y` and `args` belong to a `system`. Give one, or leave them out to check "
            "on random systems."
        )
    return None
