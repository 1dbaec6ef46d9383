import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpatankar as jp
from jaxpatankar.analysis.exchanges import Exchange
from jaxpatankar.design import FixedTableau, FreeWeights, residuals, trials
from jaxpatankar.design.forests import tables
from jaxpatankar.design.optimise import compiled
from jaxpatankar.design.series import Coefficients, defects

from ..catalogue import SCHEMES

KUTTA = [[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6]


def coefficients(scheme):
    s = len(scheme.stages)
    weights, shares, exponents = np.zeros((s, s)), np.zeros((s, 2)), np.zeros((s, 2, s))
    ratios = np.zeros_like(exponents)
    for k, stage in enumerate(scheme.stages):
        weights[k, list(stage.weights)] = list(stage.weights.values())
        pwd = stage.denominator
        pwd = {pwd: 1} if isinstance(pwd, int) else pwd
        for i, (share, powers, *more) in enumerate(
            [(1, pwd)] if isinstance(pwd, dict) else pwd
        ):
            shares[k, i], exponents[k, i, list(powers)] = share, list(powers.values())
            for ratio in more:
                ratios[k, i, list(ratio)] = list(ratio.values())
    return Coefficients(weights, shares, exponents, ratios)


def random_member(family, seed, size=1.0):
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda x: size * random.normal(size=x.shape), family)


def compiled_defects(coefficients, order, signed):
    return compiled(lambda x: defects(x, order, signed))(coefficients)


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


def test_the_trees_see_where_a_bounded_ratio_leaves_the_plain_one():
    def ending_in(pwd):
        scheme = jp.MPRK4()
        return jp.MPRK(scheme.A, scheme.b, [*scheme.denominators[:5], pwd])

    # Y5 itself, but for a term in (Y5 / Y0 - 1)³.
    scheme = ending_in([(1, {0: 1}, {0: -1, 5: 1})])
    assert order_by_trees(scheme, 5) == jp.analysis.order(scheme) == 3


def test_the_closed_forms_of_the_ranking_match_the_stepper(monkeypatch):
    member = random_member(
        FreeWeights(2, terms=2, embedded=False, bounded=True), 1, 0.5
    )
    rates = Exchange(*np.array([[3.0, 0], [0, 1e4], [2, 10]]))

    def terms(member):
        return (
            trials.amplification(member, np.array([-0.5, -7, -1e4])),
            trials.step_along_chain(member, trials.chain(np.array([1e-3, 0.1])), 0.1),
            trials.step_of_exchange(
                member, rates, np.array([[0.9, 1e-3], [0.1, 0.999]])
            ),
        )

    closed = compiled(terms)(member)
    monkeypatch.setattr(trials, "is_cheap", lambda family: False)
    for found, expected in zip(closed, compiled(terms)(member)):
        np.testing.assert_allclose(found, expected, rtol=1e-11)


def largest_residual(scheme, order):
    return abs(compiled(lambda: residuals(scheme, order))()).max()


@pytest.mark.parametrize(
    "scheme",
    [
        *map(SCHEMES.get, ["MPRK22(0.5)", "SSPMPRK43", "MPDeC(3,equispaced)"]),
        jp.MPRK([[], [0.5]], [0, 1], [0, lambda s, h, r: s[0] + h * r[1].net]),
        jp.NSARK([[[], [1]], [[], [0.5]]], [[0.5, 0.5], [0, 1]], order=1),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_residuals_vanish_up_to_the_order_and_no_further(scheme):
    order = scheme.order or 2
    assert largest_residual(scheme, order) < 1e-13
    assert largest_residual(scheme, order + 1) > 1e-3


def test_the_residuals_are_those_of_the_real_step():
    class Stepped(jp.MPRK):
        def advance(self, *start):
            return super().advance(*start)

    # Nothing is consistent here: not the weights, nor the PWDs at h = 0.
    def pwd(stages, h, rates):
        return stages[1] * (1.5 + h) + h * rates[1].production + rates[0].destruction

    data = [[], [-0.3]], [0.4, 0.9], [lambda s, h: 2 * s[0], pwd]
    by_hand, by_autodiff = (
        compiled(lambda kind=kind: residuals(kind(*data), 2))()
        for kind in (jp.MPRK, Stepped)
    )
    assert abs(by_hand).min() > 1e-5
    np.testing.assert_allclose(by_hand, by_autodiff, atol=1e-14)


@pytest.mark.parametrize("x64", [True, False])
def test_the_residuals_have_a_gradient_in_a_closed_over_parameter(x64):
    # The local error at h² is linear in the slope of the PWD, and vanishes at 2.
    def misfit(slope):
        def pwd(stages, h):
            return stages[0] * (1 + jnp.tanh(slope * (stages[1] / stages[0] - 1)))

        return jnp.sum(residuals(jp.MPRK([[], [0.5]], [0, 1], [0, pwd]), 2) ** 2)

    with jax.enable_x64(x64):
        value, slope = jax.jit(jax.value_and_grad(misfit))(0.5)
        assert 0.5 - 2 * value / slope == pytest.approx(2, rel=1e-13 if x64 else 1e-5)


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
    member = random_member(
        FreeWeights(3, terms=2, embedded=False, bounded=True), seed, size
    )
    y = step_npzd(member, 10**log_h)
    assert y.min() >= 0
    assert y.sum() == pytest.approx(15, rel=1e-14)
