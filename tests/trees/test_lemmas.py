"""The paper's two reduction lemmas, for tableaux a_ij γ_i with scalar weights γ_i.

The polynomials come from the trees. A family with free parameters is checked over the
rational functions of those parameters, that is for all but exceptional members.
"""

import pytest
import sympy
from sympy import Rational as Q

from jaxpatankar import trees

u, v, h = sympy.symbols("u v h")


def three_stages(c2, c3):
    a32 = c3 * (c3 - c2) / (c2 * (2 - 3 * c2))
    b2 = (3 * c3 - 2) / (6 * c2 * (c3 - c2))
    b3 = (2 - 3 * c2) / (6 * c3 * (c3 - c2))
    return [[], [c2], [c3 - a32, a32]], [1 - b2 - b3, b2, b3]


def three_stages_with_equal_nodes(b3):
    a32 = 1 / (4 * b3)
    return [[], [Q(2, 3)], [Q(2, 3) - a32, a32]], [Q(1, 4), Q(3, 4) - b3, b3]


def four_stages(c2, c3):
    d = 6 * c2 * c3 - 4 * (c2 + c3) + 3
    b2 = (2 * c3 - 1) / (12 * c2 * (c3 - c2) * (1 - c2))
    b3 = (1 - 2 * c2) / (12 * c3 * (c3 - c2) * (1 - c3))
    b4 = d / (12 * (1 - c2) * (1 - c3))
    a32 = c3 * (c3 - c2) / (2 * c2 * (1 - 2 * c2))
    a43 = b3 * (1 - c3) / b4
    a42 = (b2 * (1 - c2) - b3 * a32) / b4
    rows = [[], [c2], [c3 - a32, a32], [1 - a42 - a43, a42, a43]]
    return rows, [1 - b2 - b3 - b4, b2, b3, b4]


def four_stages_with_equal_nodes(b3):
    a32 = 1 / (6 * b3)
    rows = [[], [Q(1, 2)], [Q(1, 2) - a32, a32], [0, 1 - 3 * b3, 3 * b3]]
    return rows, [Q(1, 6), Q(2, 3) - b3, b3, Q(1, 6)]


ORDER_3 = {
    "distinct nodes": three_stages(u, v),
    "equal nodes": three_stages_with_equal_nodes(u),
    "c3 = 0": (
        [[], [Q(2, 3)], [-1 / (4 * u), 1 / (4 * u)]],
        [Q(1, 4) - u, Q(3, 4), u],
    ),
    "Ralston": three_stages(Q(1, 2), Q(3, 4)),
    "Shu-Osher": three_stages(Q(1), Q(1, 2)),
}
ORDER_4 = {
    "equal nodes": four_stages_with_equal_nodes(u),
    "c3 = 0": (
        [
            [],
            [Q(1, 2)],
            [-1 / (12 * u), 1 / (12 * u)],
            [-Q(1, 2) - 6 * u, Q(3, 2), 6 * u],
        ],
        [Q(1, 6) - u, Q(2, 3), u, Q(1, 6)],
    ),
    "c2 = 1": (
        [[], [1], [Q(3, 8), Q(1, 8)], [1 - 1 / (4 * u), -1 / (12 * u), 1 / (3 * u)]],
        [Q(1, 6), Q(1, 6) - u, Q(2, 3), u],
    ),
    "classical": four_stages_with_equal_nodes(Q(1, 3)),
    "3/8 rule": four_stages(Q(1, 3), Q(2, 3)),
    # SymPy needs minutes for the limits of this family with both nodes free.
    "2/5, 3/5": four_stages(Q(2, 5), Q(3, 5)),
    "1/4, 6/7": four_stages(Q(1, 4), Q(6, 7)),
    "2/3, 1/4": four_stages(Q(2, 3), Q(1, 4)),
}


def cases(*tables):
    return [
        pytest.param(t, id=f"{len(t[1])}-{k}") for d in tables for k, t in d.items()
    ]


def residual(tree, tableau, weights):
    """u(τ) − 1/γ(τ), with one list of weights γ_2 … γ_s for each colour."""
    rows, b = tableau
    A = [
        [[g * a for a in row] + [0] * (len(b) - len(row)) for g, row in zip(gs, rows)]
        for gs in ([1, *colour] for colour in weights)
    ]
    return tree.weight(A, [b] * len(A)) - Q(1, tree.density)


def basis(expressions, unknowns):
    numerators = [sympy.cancel(e).as_numer_denom()[0] for e in expressions]
    found = sympy.groebner(numerators, *unknowns, domain="QQ(u,v)", order="grevlex")
    return set(found.exprs)


def coefficient(expression, k):
    return sympy.diff(expression, h, k).subs(h, 0) / sympy.factorial(k)


@pytest.mark.parametrize("tableau", cases(ORDER_3, ORDER_4))
def test_the_weights_must_tend_to_one(tableau):
    s = len(tableau[1])
    limits = sympy.symbols(f"G2:{s + 1}")
    conditions = [residual(t, tableau, [limits]) for t in trees.up_to_order(s)]
    assert basis(conditions, limits) == {limit - 1 for limit in limits}


@pytest.mark.parametrize(
    "tableau", cases(ORDER_4, {"distinct nodes": four_stages(u, v)})
)
def test_order_four_leaves_no_linear_term_in_the_weights(tableau):
    slopes = sympy.symbols("x2:5")
    weights = [[1 + x * h for x in slopes]]
    conditions = [residual(t, tableau, weights) for t in trees.up_to_order(3)]
    assert basis([coefficient(c, 1) for c in conditions], slopes) == set(slopes)


@pytest.mark.parametrize(
    "tableau", [ORDER_3["distinct nodes"], ORDER_4["equal nodes"]], ids=["3", "4"]
)
def test_what_remains_is_the_one_reduced_condition(tableau):
    rows, b = tableau
    p = len(b)
    terms = [sympy.symbols(f"{name}2:{p + 1}") for name in "xy"]
    weights = [[1 + x * h ** (p - 2) for x in colour] for colour in terms]
    remaining = [
        coefficient(residual(c.tree, tableau, weights), k)
        for c in trees.conditions(p, colours=2)
        for k in range(c.exponent)
    ]
    reduced = [
        sum(bi * sum(row) * x for bi, row, x in zip(b[1:], rows[1:], colour))
        for colour in terms
    ]
    unknowns = [*terms[0], *terms[1]]
    assert basis(remaining, unknowns) == basis(reduced, unknowns) != set()


def test_the_third_order_lemma_has_exceptions_where_b2_equals_b3():
    # Weights that swap the two nodes give another method of order 3.
    tableau = rows, b = three_stages(Q(4, 15), Q(4, 5))
    assert b[1] == b[2] and rows[2][0] < 0
    for tree in trees.up_to_order(3):
        assert residual(tree, tableau, [[3, Q(1, 3)]]) == 0

    # Where the nodes meet, the root is double, and 1 ± √h is near enough.
    nystrom = three_stages_with_equal_nodes(Q(3, 8))
    weights = [[1 + sympy.sqrt(h), 1 - sympy.sqrt(h)]]
    for c in trees.conditions(3, colours=1):
        scaled = sympy.expand(residual(c.tree, nystrom, weights) / h**c.exponent)
        assert scaled.is_number
