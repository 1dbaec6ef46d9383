import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpatankar.linear.dense import eliminate_in_loop
from jaxpatankar.linear.lu import factor_dense, factor_unrolled
from jaxpatankar.linear.network import OUTSIDE
from jaxpatankar.linear.ordering import least_fill
from jaxpatankar.linear.unrolled import eliminate

N = 5
OFF_DIAGONAL = [(i, j) for i in range(N) for j in range(N) if i != j]


def written_out(amounts, flows, sinks, denominator):
    moved = {(j, i): flows[i, j] for i, j in OFF_DIAGONAL}
    moved |= {(k, OUTSIDE): sinks[k] for k in range(N)}
    return jnp.stack(eliminate(tuple(amounts), moved, tuple(denominator)))


@pytest.mark.parametrize("solver", [written_out, eliminate_in_loop])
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


def test_both_lu_factorisations_match_numpy():
    random = np.random.default_rng(0)
    matrix, rhs = (
        random.normal(0, 0.2, (N, N)) * (random.random((N, N)) < 0.6),
        np.ones(N),
    )
    exact = np.linalg.solve(np.eye(N) - matrix, rhs)
    entries = {
        (int(i), int(j)): jnp.asarray(matrix[i, j]) for i, j in np.argwhere(matrix)
    }
    for solve, singular in (
        factor_unrolled(N, entries),
        factor_dense(jnp.asarray(matrix)),
    ):
        assert not singular
        np.testing.assert_allclose(solve(jnp.asarray(rhs)), exact, rtol=1e-13)


def test_a_hub_is_eliminated_after_its_spokes():
    star = frozenset(pair for k in range(1, 9) for pair in ((0, k), (k, 0)))
    assert 0 in least_fill(9, star).pivots[-2:]
