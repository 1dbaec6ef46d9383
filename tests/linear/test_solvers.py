import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxpatankar.linear.fill import Fill, Limits, TooLarge
from jaxpatankar.linear.lu import factor_unrolled
from jaxpatankar.linear.network import OUTSIDE
from jaxpatankar.linear.ordering import least_fill
from jaxpatankar.linear.sparse_elimination import SparseElimination
from jaxpatankar.linear.sparse_lu import SparseLU
from jaxpatankar.linear.unrolled import eliminate
from jaxpatankar.native import in_kernel

N, ROOMY = 5, Limits(10**6, 10**8)
OFF_DIAGONAL = [(i, j) for i in range(N) for j in range(N) if i != j]


def written_out(amounts, flows, sinks, denominator):
    moved = {(j, i): flows[i, j] for i, j in OFF_DIAGONAL}
    moved |= {(k, OUTSIDE): sinks[k] for k in range(N)}
    return jnp.stack(eliminate(tuple(amounts), moved, tuple(denominator)))


def from_tables(amounts, flows, sinks, denominator):
    dst, src = np.transpose(OFF_DIAGONAL)
    solve = SparseElimination(src, dst, N, ROOMY, 0).__call__
    return in_kernel(solve, amounts, flows[dst, src], sinks, denominator)


@pytest.mark.parametrize("solver", [written_out, from_tables])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), stiffness=st.integers(-12, 18))
def test_every_entry_is_accurate_however_stiff(solver, dtype, seed, stiffness):
    random = np.random.default_rng(seed)
    amounts, denominator, sinks = 10 ** random.uniform(-4, 0, (3, N)).astype(dtype)
    flows = 10 ** random.uniform(stiffness - 6, stiffness, (N, N)).astype(dtype)
    flows *= denominator
    flows *= (random.random((N, N)) < 0.6) & ~np.eye(N, dtype=bool)
    found = jax.jit(solver)(amounts, flows, sinks, denominator)
    with mp.workdps(80):
        matrix = -mp.matrix(flows.tolist())
        for j in range(N):
            matrix[j, j] = mp.fsum([*flows[:, j].tolist(), float(sinks[j])])
            matrix[:, j] /= float(denominator[j])
        exact = mp.lu_solve(mp.eye(N) + matrix, amounts.tolist())
    np.testing.assert_allclose(
        found, [float(x) for x in exact], rtol=20 * np.finfo(dtype).eps
    )


def random_matrix(size, density, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(0, 0.2, (size, size)) * (random.random((size, size)) < density)


def test_the_unrolled_lu_matches_numpy():
    matrix, rhs = random_matrix(N, 0.6), np.ones(N)
    entries = {
        (int(i), int(j)): jnp.asarray(matrix[i, j]) for i, j in np.argwhere(matrix)
    }
    solve, pivots = factor_unrolled(N, entries)
    determinant = np.linalg.det(np.eye(N) - matrix)
    assert np.prod([*pivots.values()]) == pytest.approx(determinant, rel=1e-13)
    exact = np.linalg.solve(np.eye(N) - matrix, rhs)
    np.testing.assert_allclose(solve(jnp.asarray(rhs)), exact, rtol=1e-13)


def sparse_lu(matrix, unroll=0):
    pattern = sparse.csr_array(matrix)
    assembly = sparse.eye_array(pattern.nnz, format="csr")
    return SparseLU(
        pattern, Fill.of(pattern, ROOMY), assembly, unroll, unroll
    ), pattern.data


@pytest.mark.parametrize(
    ("size", "unroll", "why_plain"),
    [
        (3, 0, None),
        (40, 0, None),
        (40, 100, None),
        (40, 0, "asked for"),
        (600, 0, None),
    ],
)
def test_the_sparse_lu_and_its_gradient_match_numpy(size, unroll, why_plain):
    matrix, (rhs, seed) = random_matrix(size, 2.5 / size), random_matrix(size, 1, 1)[:2]
    lu, entries = sparse_lu(matrix, unroll)

    def solved(entries):
        x = in_kernel(
            lambda m, b: lu.factor(m)[0](b), entries, rhs, why_plain=why_plain
        )
        return x @ seed, x

    gradient, x = jax.jit(jax.grad(solved, has_aux=True))(entries)
    inverse = np.linalg.inv(np.eye(size) - matrix)
    np.testing.assert_allclose(x, inverse @ rhs, rtol=0, atol=1e-14)
    exact = np.outer(seed @ inverse, inverse @ rhs)[matrix != 0]
    np.testing.assert_allclose(gradient, exact, rtol=0, atol=1e-14)


def test_the_sparse_lu_reports_a_zero_pivot():
    lu, entries = sparse_lu(np.array([[0.5, 0.5], [0.5, 0.5]]))
    assert [lu.factor(x * entries)[1].prod() for x in (1.0, 0.5)] == [
        0,
        pytest.approx(0.5),
    ]


@given(seed=st.integers(0, 2**32), size=st.integers(1, 30), density=st.floats(0, 0.3))
def test_the_fill_is_exactly_that_of_elimination(seed, size, density):
    given = random_matrix(size, density, seed) != 0
    fill = Fill.of(sparse.csr_array(given), ROOMY)
    expected = (given | np.eye(size, dtype=bool))[np.ix_(fill.order, fill.order)]
    for k in range(size):
        expected[k:, k:] |= np.outer(expected[k:, k], expected[k, k:])
    for j, column in zip(fill.order, expected.T, strict=True):
        assert list(fill.rows[fill.start[j] : fill.stop[j]]) == list(fill.order[column])
        assert fill.rows[fill.pivot[j]] == j


def test_a_chain_with_a_hub_gets_no_fill():
    size = 5000
    pattern = sparse.lil_array(sparse.eye_array(size, k=1) + sparse.eye_array(size))
    pattern[7, :] = 1
    pattern = sparse.csr_array(pattern + pattern.T)
    assert len(Fill.of(pattern, ROOMY).rows) <= pattern.nnz + 2


@pytest.mark.parametrize(
    ("limits", "cause"),
    [(Limits(99, 285), "99 entries"), (Limits(100, 284), "284 multiplications")],
)
def test_the_limits_are_exact(limits, cause):
    full = sparse.csr_array(np.ones((10, 10)))
    assert len(Fill.of(full, Limits(100, 285)).rows) == 100
    with pytest.raises(TooLarge, match=cause):
        Fill.of(full, limits)


def test_a_hub_is_eliminated_after_its_spokes():
    star = frozenset(pair for k in range(1, 9) for pair in ((0, k), (k, 0)))
    assert 0 in least_fill(9, star).pivots[-2:]
