"""The paper's order conditions, evaluated on the series of a step."""

import itertools
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from .. import trees
from ..linear.network import OUTSIDE
from ..trees.order_conditions import equation
from ..trees.tree import Entry, Matrix, Row
from .butcher import Butcher
from .expansion import Expansion
from .power_series import Series
from .report import Condition
from .samples import SPECIES

# One random blend would do, but could show a failure too faintly by chance.
_BLENDS = 4
# The paper reduces its conditions up to this order.
HIGHEST_REDUCED = 4


def colours(step: Expansion, form: Butcher | None) -> list[tuple[Matrix, Row]]:
    """The solution-dependent A and b of each colour, or none if there are none."""
    if step.tableau is not None:
        return [(rows[:-1], rows[-1]) for rows in step.tableau]
    if form is None:
        return []
    if not form.patankar:
        return [form.weighted(step.weights, (0, 0))]
    # Without negative coefficients, flows from one species share their coefficients.
    ends = [*range(SPECIES), OUTSIDE]
    flows = itertools.permutations(ends, 2) if form.switches else zip(ends, ends)
    return [form.weighted(step.weights, flow) for flow in flows]


def tree_conditions(
    step: Expansion, tableaux: list[tuple[Matrix, Row]], order: int
) -> Iterator[Condition]:
    """u(τ) = 1/γ(τ) + O(h^(p+1−|τ|)), for each shape of tree in all its colourings.

    u is linear in the coefficients of each node's colour. So give each node a random
    blend of the colours: the condition then holds only if it holds for every colouring.
    """
    random = np.random.default_rng(0)

    def blend() -> tuple[Matrix, Row]:
        shares = random.dirichlet([0.5] * len(tableaux), (_BLENDS, 1)).T.swapaxes(1, 2)

        def mixed(entries: Row) -> Entry:
            if all(isinstance(x, float) and x == 0 for x in entries):
                return 0.0
            return sum(x * share for x, share in zip(entries, shares))

        by_colour = ((*A, b) for A, b in tableaux)
        *A, b = ([mixed(x) for x in zip(*rows)] for rows in zip(*by_colour))
        return A, b

    A, b = zip(*(blend() for _ in range(order)))
    for condition in trees.conditions(order):
        residual = condition.tree.weight(A, b) - float(condition.value)
        observed = step.exponent(residual)
        name = equation(condition)
        yield Condition("tree", name, condition.exponent, observed, condition.tree)


def _weight_names(form: Butcher) -> list[str]:
    letter = "γ" if form.patankar else "φ"
    return [*(f"{letter}_{i}" for i in range(2, len(form.rows) + 1)), f"{letter}_n+1"]


def _stage_exponent(order: int) -> int:
    """The k in γ_i = 1 + O(h^k) that the paper's lemmas give for orders 1 to 4."""
    return (0, 1, 1, 2)[order - 1]


def _averaged(form: Butcher, weights: Sequence[Series]) -> Series | float:
    """Σ b_i c_i γ_i − 1/2."""
    products = zip(form.rows[-1][1:], form.nodes[1:], weights)
    return sum(b * c * weight for b, c, weight in products) - 0.5


def reduced_conditions(step: Expansion, form: Butcher, order: int) -> list[Condition]:
    """The conditions on the weights that the tree conditions reduce to."""
    *names, last = _weight_names(form)
    *weights, update = step.weights
    found: list[tuple[str, int, Series | float]] = [(f"{last} = 1", order, update - 1)]
    if order >= 3:
        name = f"Σ b_i c_i {last[0]}_i = 1/2"
        found.append((name, order - 1, _averaged(form, weights)))
    if k := _stage_exponent(order):
        found += [(f"{name} = 1", k, w - 1) for name, w in zip(names, weights)]
    return [Condition("reduced", n, k, step.exponent(r)) for n, k, r in found]


def explicit_conditions(step: Expansion, form: Butcher, order: int) -> list[Condition]:
    """The conditions on the denominators ρ and σ of an MPRK scheme."""
    *rhos, sigma = (
        x / w for x, w in zip([*step.stages[1:], step.result], step.weights)
    )
    y, linear, quadratic = (step.exact.up_to(k) for k in range(3))
    slope, curvature = linear - y, 2 * (quadratic - linear)  # h F and h² F′F
    nodes = form.nodes
    eulers = [y + c * slope for c in nodes[1:]]

    found: list[tuple[str, int, Series | float]] = [
        ("σ = y(t + h)", order, sigma - step.exact)
    ]
    if order >= 3:
        stages, text = eulers, "y + h c_i F"
        if order == 4:
            # The paper prints a factor 1/2 on this term, which its own scheme misses.
            text += " + h² Σ a_ik c_k F′F"
            stages = [
                euler + float(np.dot(row, nodes)) * curvature
                for euler, row in zip(eulers, form.rows)
            ]
        residual = _averaged(form, [x / rho for x, rho in zip(stages, rhos)])
        found.append((f"Σ b_i c_i ({text}) / ρ_i = 1/2", order - 1, residual))
    if k := _stage_exponent(order):
        for i, (rho, euler) in enumerate(zip(rhos, eulers), start=2):
            text, target = ("y", y) if k == 1 else (f"y + h c_{i} F", euler)
            found.append((f"ρ_{i} = {text}", k, rho - target))
    return [Condition("explicit", n, k, step.exponent(r)) for n, k, r in found]


def simple_conditions(step: Expansion, form: Butcher, order: int) -> list[Condition]:
    """Weights of 1 + O(h^(p−1)) in the stages and 1 + O(h^p) in the update."""
    required = [*[order - 1] * (len(step.weights) - 1), order]
    return [
        Condition("simple", f"{name} = 1", k, step.exponent(weight - 1))
        for name, k, weight in zip(_weight_names(form), required, step.weights)
        if k
    ]


def tableau_has_order(step: Expansion, form: Butcher, order: int) -> bool:
    """Whether the Runge–Kutta method under the weights has this order."""
    A, b = [[0.0] * len(form.rows), *form.rows[:-1]], form.rows[-1]
    return all(
        abs(cast(float, tree.weight([A], [b])) - 1 / tree.density) <= step.tolerance
        for tree in trees.up_to_order(order)
    )
