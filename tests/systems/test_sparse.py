import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

import jaxpatankar as jp

N = 6
# A ring, with a repeated pair, a chord, and a pair that goes nowhere.
SRC, DST = np.r_[0:N, 0, 4, 2], np.r_[1:N, 0, 1, 1, 2]
K = np.linspace(0.5, 2, len(SRC))
Y0 = np.array([1.0, 0, 0.5, 0, 0, 2])
LINEAR = jp.SparsePDS(SRC, DST, lambda t, y, k: k * y[SRC])


def generator(k):
    matrix = np.zeros((N, N))
    np.add.at(matrix, (DST, SRC), k)
    return matrix - np.diag(matrix.sum(0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linear_solver": "dense"},
        {"scheme": jp.MPDeC(3)},
        {"scheme": jp.GeCo2()},
        {"scheme": jp.RosenbrockPatankar()},
    ],
    ids=["default", "dense", "negative weights", "GeCo", "Rosenbrock"],
)
def test_steps_equal_those_of_the_same_matrix(options):
    def rates(t, y, args):
        return (1 + t) * K * y[SRC] * (1 + y[DST])

    def production(t, y, args):
        return jnp.zeros((N, N)).at[DST, SRC].add(rates(t, y, args))

    outside = (lambda t, y, args: t * jnp.arange(N), lambda t, y, args: y**2)
    scheme = options.get("scheme", jp.MPRK43I())
    solver = options.get("linear_solver", "auto")
    start = (0.5, Y0 + 0.1, 0.2)
    sparse = jp.SparsePDS(SRC, DST, rates, *outside)
    found = jp.step(scheme, sparse, *start, linear_solver=solver)
    full = jp.step(scheme, jp.PDS(production, *outside), *start, linear_solver="dense")
    np.testing.assert_allclose(found.y, full.y, rtol=1e-13)


def test_a_float32_batch_matches_the_matrix_exponential():
    ks = np.outer([1, 3, 10], K).astype(np.float32)
    sols = jp.solve_batch(LINEAR, np.float32(Y0), [0, 1], ks, in_axes=(None, 0))
    assert sols.ys.dtype == np.float32
    exact = [expm(generator(k)) @ Y0 for k in ks]
    np.testing.assert_allclose(sols.ys[:, -1], exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("derive", "autodiff"), [(jax.grad, "reverse"), (jax.jacfwd, "forward")]
)
def test_derivatives_hold_at_empty_components(derive, autodiff):
    def last(y0, k):
        return jp.solve(LINEAR, y0, [0, 1], k, dt=0.002, autodiff=autodiff).ys[-1, 4]

    by_y0, by_k = derive(last, (0, 1))(Y0, K)
    np.testing.assert_allclose(by_y0, expm(generator(K))[4], rtol=1e-4)
    slopes = [expm_frechet(generator(K), generator(e))[1] for e in np.eye(len(K))]
    np.testing.assert_allclose(by_k, (slopes @ Y0)[:, 4], rtol=1e-4, atol=1e-12)


def test_the_program_does_not_grow_with_the_grid():
    def operations(n):
        cells = np.arange(n)
        ring = jp.SparsePDS(cells, np.roll(cells, 1), lambda t, y, args: y)
        step = jax.make_jaxpr(lambda y: jp.step(jp.MPE(), ring, 0, y, 1).y)
        return str(step(np.ones(n))).count(" = ")

    assert operations(100) == operations(100_000)


@pytest.mark.parametrize(
    ("linear_solver", "cause"), [("auto", "too wide"), ("dense", "GB of memory")]
)
def test_a_matrix_too_large_for_memory_is_refused(linear_solver, cause):
    src, dst = np.random.default_rng(0).integers(9000, size=(2, 180_000))
    system = jp.SparsePDS(src, dst, lambda t, y, args: y[src])
    with pytest.raises(ValueError, match=cause):
        jp.solve(system, np.ones(9000), [0, 1], dt=1, linear_solver=linear_solver)


@pytest.mark.parametrize(
    ("src", "dst", "y0", "cause"),
    [
        ([0, 1], [1], [1, 1], "`src` has 2 entries and `dst` has 1"),
        ([0.0, 1.0], [1, 0], [1, 1], "`src` must be a flat array of integers"),
        ([0, 1], [-1, 0], [1, 1], "`dst` holds the negative index -1"),
        ([0, 1], [1, 2], [1, 1], "`dst` holds the index 2, but `y0` has 2"),
        ([0], [1], [1, 1], "`rates` returned the shape (2,), where (1,)"),
        ([0], [1], {"a": 1, "b": 1}, "`y0` is a dict"),
    ],
)
def test_bad_input_is_named(src, dst, y0, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        jp.solve(jp.SparsePDS(src, dst, lambda t, y, args: y), y0, [0, 1])


def test_the_pattern_is_fixed_and_the_rates_are_a_function():
    with pytest.raises(ValueError, match="`src` is traced"):
        jax.jit(lambda src: jp.SparsePDS(src, DST, LINEAR.rates))(SRC)
    with pytest.raises(TypeError, match="`rates` is a ndarray"):
        jp.SparsePDS(SRC, DST, K)
