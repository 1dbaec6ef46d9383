import itertools
import math
import re
from fractions import Fraction as F
from pathlib import Path
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpatankar import trees
from jaxpatankar.trees import Tree

RK4_A = [[0, 0, 0, 0], [F(1, 2), 0, 0, 0], [0, F(1, 2), 0, 0], [0, 0, 1, 0]]
RK4_B = [F(1, 6), F(1, 3), F(1, 3), F(1, 6)]

any_tree = st.recursive(
    st.builds(Tree, st.just(()), st.integers(1, 2)),
    lambda inner: st.builds(Tree, st.lists(inner, max_size=3), st.integers(1, 2)),
    max_leaves=4,
).filter(lambda tree: tree.order <= 7)


def parents_and_colours(tree):
    nodes = [(None, tree)]
    for index, (_, node) in enumerate(nodes):
        nodes.extend((index, child) for child in node.children)
    return [parent for parent, _ in nodes], [node.colour for _, node in nodes]


@pytest.mark.parametrize(
    ("colours", "counts"),
    [
        (1, [1, 1, 2, 4, 9, 20, 48, 115]),
        (2, [2, 4, 14, 52, 214, 916]),
        (3, [3, 9, 45, 246, 1485]),
    ],
)
def test_counts(colours, counts):
    for n, expected in enumerate(counts, 1):
        listed = trees.of_order(n, colours=colours)
        assert len(listed) == len(set(listed)) == expected == trees.count(n, colours)
        assert {tree.order for tree in listed} == {n}


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("n", range(1, 7))
def test_monotone_labellings_add_up(d, n):
    listed = trees.of_order(n, d)
    total = sum(F(math.factorial(n), t.symmetry * t.density) for t in listed)
    assert total == d**n * math.factorial(n - 1)


def test_symmetry_needs_the_exponent_that_the_paper_omits():
    cherry = Tree([Tree(), Tree()])
    assert Tree([cherry, cherry]).symmetry == 8  # 2! σ(cherry) would be 4


@given(any_tree)
def test_symmetry_counts_automorphisms(tree):
    parents, colours = parents_and_colours(tree)
    rest = range(1, tree.order)
    images = ((0, *image) for image in itertools.permutations(rest))
    assert tree.symmetry == sum(
        all(
            m[parents[k]] == parents[m[k]] and colours[k] == colours[m[k]] for k in rest
        )
        for m in images
    )


@given(any_tree, st.randoms(use_true_random=False))
def test_weight_is_the_sum_over_labellings(tree, random):
    A = [[[random.randint(-3, 3) for _ in "ij"] for _ in "ij"] for _ in "12"]
    b = [[random.randint(-3, 3) for _ in "ij"] for _ in "12"]
    parents, colours = parents_and_colours(tree)
    assert tree.weight(A, b) == sum(
        b[colours[0] - 1][label[0]]
        * math.prod(
            A[colours[k] - 1][label[parents[k]]][label[k]] for k in range(1, tree.order)
        )
        for label in itertools.product(range(2), repeat=tree.order)
    )


@given(any_tree)
def test_a_tree_is_a_value(tree):
    assert Tree(reversed(tree.children), tree.colour) == tree
    assert hash(eval(repr(tree))) == hash(tree)


def test_classical_runge_kutta_has_exactly_order_four():
    def holds(tree):
        return tree.weight([RK4_A] * 2, [RK4_B] * 2) == F(1, tree.density)

    assert all(map(holds, trees.up_to_order(4, colours=2)))
    assert not any(map(holds, trees.of_order(5)))


def test_the_papers_table():
    assert {str(condition) for condition in trees.conditions(4)} == {
        "Σ b_i^[μ] = 1 + O(h^4)",
        "Σ b_i^[μ] a_ij^[ν] = 1/2 + O(h^3)",
        "Σ b_i^[μ] a_ij^[ν] a_jk^[ξ] = 1/6 + O(h^2)",
        "Σ b_i^[μ] a_ij^[ν] a_ik^[ξ] = 1/3 + O(h^2)",
        "Σ b_i^[μ] a_ij^[ν] a_jk^[ξ] a_kl^[η] = 1/24 + O(h)",
        "Σ b_i^[μ] a_ij^[ν] a_ik^[ξ] a_il^[η] = 1/4 + O(h)",
        "Σ b_i^[μ] a_ij^[ν] a_ik^[ξ] a_kl^[η] = 1/8 + O(h)",
        "Σ b_i^[μ] a_ij^[ν] a_jk^[ξ] a_jl^[η] = 1/12 + O(h)",
    }


def test_latex():
    assert trees.conditions(3)[1].latex() == (
        r"\sum_{i,j} b_{i}^{[\mu]} a_{ij}^{[\nu]} = \frac{1}{2} + \mathcal{O}(h^{2})"
    )
    assert trees.conditions(1, colours=2)[1].latex() == (
        r"\sum_{i} b_{i}^{[2]} = 1 + \mathcal{O}(h)"
    )


def test_trees_draw_themselves():
    tree = Tree([Tree(colour=2), Tree([Tree()])])
    shapes = [e.tag.split("}")[1] for e in ElementTree.fromstring(tree._repr_svg_())]
    assert (shapes.count("circle"), shapes.count("path")) == (4, 3)
    assert trees.of_order(3, 2)._repr_html_().count("<svg") == 14
    assert trees.conditions(4)._repr_html_().count("<svg") == 8


@pytest.mark.parametrize(
    ("order", "colours", "count"),
    [(20, 1, "12,826,228"), (2, 10**4, "100,000,000"), (10**9, 3, "more than")],
)
def test_too_many_trees_are_refused_with_the_count(order, colours, count):
    for function in (trees.of_order, trees.conditions):
        with pytest.raises(ValueError, match=count):
            function(order, colours)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trees.of_order(0), "`order`"),
        (lambda: trees.of_order(2.5), "`order`"),
        (lambda: trees.conditions(2, colours=0), "`colours`"),
        (lambda: Tree(colour=0), "`colour`"),
        (lambda: Tree(Tree()), "`children`"),
        (lambda: Tree().weight(RK4_A, RK4_B), r"pass `\[A\] \* 1`"),
        (lambda: Tree(colour=2).weight([RK4_A], [RK4_B]), "2 colour"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_trees_import_neither_jax_nor_the_rest_of_the_package():
    for path in Path(trees.__file__).parent.glob("*.py"):
        assert not re.search(r"(import|from) (jax|numpy|\.\.)", path.read_text("utf-8"))
