import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpatankar as jp
from jaxpatankar.design import FixedTableau, FreeWeights, ranking
from jaxpatankar.design.forests import tables
from jaxpatankar.design.series import Coefficients, defects

KUTTA = [[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6]


def coefficients(scheme):
    s = len(scheme.stages)
    weights, shares, exponents = np.zeros((s, s)), np.zeros((s, 2)), np.zeros((s, 2, s))
    for k, stage in enumerate(scheme.stages):
        weights[k, list(stage.weights)] = list(stage.weights.values())
        pwd = stage.denominator
        pwd = {pwd: 1} if isinstance(pwd, int) else pwd
        for i, (share, powers) in enumerate(
            [(1, pwd)] if isinstance(pwd, dict) else pwd
        ):
            shares[k, i], exponents[k, i, list(powers)] = share, list(powers.values())
    return Coefficients(weights, shares, exponents)


def random_member(family, seed, size=1.0):
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda x: size * random.normal(size=x.shape), family)


compiled_defects = jax.jit(defects, static_argnums=(1, 2))


def order_by_trees(scheme, highest, signed=False):
    found = compiled_defects(coefficients(scheme), highest, signed)
    return tables(highest, signed).order[abs(np.asarray(found[-1])) > 1e-14].min() - 1


def test_the_trees_are_those_with_two_kinds_of_edge():
    # OEIS A000151; those with one kind are the trees of Runge-Kutta methods.
    table = tables(6)
    assert np.bincount(table.order)[1:].tolist() == [1, 2, 7, 26, 107, 458]
    assert np.bincount(table.order[table.exact > 0])[1:].tolist() == [1, 1, 2, 4, 9, 20]
    # Cayley: n^(n - 1) labelled rooted trees, and two kinds for each of n - 1 edges.
    assert (120 / table.symmetry[table.order == 5]).sum() == 5**4 * 2**4


@pytest.mark.parametrize(
    "scheme", [jp.MPRK22(2.0), jp.MPRK43II(0.6), jp.MPRKord4(), jp.MPRK4()]
)
def test_the_trees_give_the_known_orders(scheme):
    assert order_by_trees(scheme, scheme.order + 1) == scheme.order


def test_the_trees_tell_a_negative_weight_from_a_positive_one():
    # In stage 2, a weight of 1.5 acts on the donor and one of -0.5 on the receiver.
    A = [[], [1], [1.5, -0.5]]
    scheme = jp.MPRK(A, [0.5, 0.5, 0], [0, 0, 2])
    found = compiled_defects(coefficients(scheme), 2, True)
    sides = tables(2, signed=True).side
    np.testing.assert_allclose(found[1, sides > 0], [1.5, -0.5])
    assert order_by_trees(scheme, 3, signed=True) == jp.analysis.order(scheme) == 2


def test_the_closed_forms_of_the_ranking_match_the_stepper(monkeypatch):
    member = random_member(FreeWeights(3, terms=2, embedded=False), 1, 0.5)

    def terms():
        both = ranking.amplification, ranking.step_along_chain
        return jax.jit(lambda member: [term(member) for term in both])(member)

    closed = terms()
    monkeypatch.setattr(ranking, "is_cheap", lambda family: False)
    stepped = terms()
    np.testing.assert_allclose(closed[0], stepped[0], rtol=1e-6)
    # The first column starts at exact zeros, which the two treat differently.
    np.testing.assert_allclose(closed[1][:, 1:], stepped[1][:, 1:], rtol=1e-12)


def test_a_fixed_tableau_keeps_its_weights():
    scheme = random_member(FixedTableau(*KUTTA, solves=5), 0).scheme()
    assert scheme.A[2:4] == ((0.5, 0), (-1, 0, 2))
    assert scheme.b == (1 / 6, 0, 2 / 3, 1 / 6, 0)
    assert scheme.denominators[-1] == 4


@jax.jit
def step_npzd(member, h):
    problem = jp.problems.npzd()
    return jp.step(member.scheme(), problem.system, 0, jnp.array([8.0, 2, 0, 5]), h).y


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.floats(0.1, 10), st.floats(-3, 9))
def test_every_member_is_positive_and_conservative(seed, size, log_h):
    member = random_member(FreeWeights(3, terms=2, embedded=False), seed, size)
    y = step_npzd(member, 10**log_h)
    assert y.min() >= 0
    assert y.sum() == pytest.approx(15, rel=1e-14)
