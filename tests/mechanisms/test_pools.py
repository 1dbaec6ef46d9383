from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from jaxpatankar.linear.network import OUTSIDE
from jaxpatankar.linear.stoichiometry import Stoichiometry
from jaxpatankar.mechanisms.invariants import conservation_laws
from jaxpatankar.mechanisms.pools import find_pools

SIZE = 6
stoichiometries = st.lists(
    st.lists(st.sampled_from([0, 0, 0, 1, -1, 2, -3]), min_size=SIZE, max_size=SIZE),
    min_size=1,
    max_size=5,
)


def as_changes(matrix):
    return [{i: Fraction(c) for i, c in enumerate(row) if c} for row in matrix]


@settings(max_examples=60)
@given(stoichiometries)
def test_laws_are_an_integer_basis_of_the_null_space(matrix):
    laws = conservation_laws(as_changes(matrix), range(SIZE))
    assert all(weight.denominator == 1 for law in laws for weight in law.values())
    basis = sympy.Matrix(SIZE, len(laws), lambda i, k: int(laws[k].get(i, 0)))
    assert (sympy.Matrix(matrix) * basis).is_zero_matrix
    assert basis.rank() == len(laws) == SIZE - sympy.Matrix(matrix).rank()


@settings(max_examples=60)
@given(stoichiometries)
def test_closed_pools_hold_every_species_that_some_conserved_sum_holds(matrix):
    def can_count(i):
        bounds = [(int(i == j), None) for j in range(SIZE)]
        zeros = np.zeros(len(matrix))
        return optimize.linprog(
            np.ones(SIZE), None, None, matrix, zeros, bounds
        ).success

    pools = find_pools(as_changes(matrix), SIZE, {})
    assert set().union(*pools.closed) == set(filter(can_count, range(SIZE)))


@settings(max_examples=60)
@given(stoichiometries)
def test_flows_give_the_stoichiometry_and_never_cross_a_closed_pool(matrix):
    changes = as_changes(matrix)
    pools = find_pools(changes, SIZE, {})
    weights = np.array(pools.weights())
    assert (weights >= 1).all()
    change, homes = sparse.csr_array(np.array(matrix, float)), np.array(pools.numbers())
    found = Stoichiometry.of_changes(change, weights, homes, np.dtype(float))
    for row, (flows, _) in zip(matrix, found.effects()):
        net = np.zeros(SIZE + 1)
        for donor, receiver, mass in flows:
            assert mass > 0
            assert donor == OUTSIDE or row[donor] < 0
            assert all((donor in pool) == (receiver in pool) for pool in pools.closed)
            net[donor] -= mass
            net[receiver] += mass
        assert net[:SIZE] / weights == pytest.approx(row, rel=1e-14)


def test_yields_that_nearly_add_up_are_no_law():
    def laws(third):
        split = {0: Fraction(-1), 1: third, 2: Fraction(2, 3)}
        return conservation_laws(
            [split, *as_changes([[1, -1, 0], [1, 0, -1]])], range(3)
        )

    assert laws(Fraction(1, 3)) == [{0: 1, 1: 1, 2: 1}]
    assert laws(Fraction("0.333333333333")) == []


def test_a_sum_whose_weights_would_overflow_is_left_open():
    doubling = [{i: Fraction(-1), i + 1: Fraction(2)} for i in range(1100)]
    pools = find_pools(doubling, 1101, {})
    assert pools.closed == ()
    assert max(pools.weights()) <= 1e3
