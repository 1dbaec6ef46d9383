import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxpatankar.linear.banded import BandElimination
from jaxpatankar.linear.bandwidth import narrowest_numbering
from jaxpatankar.linear.fill import Limits
from jaxpatankar.linear.network import BACKWARD, FORWARD, SINK, SOURCE
from jaxpatankar.linear.pairs import PairNetwork
from jaxpatankar.linear.sparse_elimination import SparseElimination
from jaxpatankar.native import in_kernel

N = 12
CELLS = np.arange(N)
SHUFFLE = np.random.default_rng(0).permutation(N)
GRID = SHUFFLE.reshape(4, 3)
PATTERNS = {
    "chain": (CELLS[:-1], CELLS[1:], 1),
    "shuffled chain": (SHUFFLE[:-1], SHUFFLE[1:], 1),
    "ring": (CELLS, (CELLS + 1) % N, 2),
    "wide ring": (np.tile(CELLS, 3), np.r_[CELLS + 1, CELLS + 1, CELLS - 2] % N, 4),
    "shuffled grid": (
        np.r_[GRID[:-1].ravel(), GRID[:, :-1].ravel()],
        np.r_[GRID[1:].ravel(), GRID[:, 1:].ravel()],
        4,
    ),
}
every_pattern = pytest.mark.parametrize(
    ("src", "dst", "width"), PATTERNS.values(), ids=PATTERNS
)
every_solver = pytest.mark.parametrize(
    "solver", ["band", "loops", "partly written", "plain"]
)


def stage_solver(src, dst, solver):
    unroll = 30 * (solver == "partly written")
    sparse = functools.partial(
        SparseElimination, limits=Limits(999, 9999), unroll=unroll
    )
    solver_for = BandElimination if solver == "band" else sparse
    network = PairNetwork(src, dst, np.ones(N), (), solver_for, unroll)
    why_plain = "asked for" if solver == "plain" else None
    return jax.jit(functools.partial(in_kernel, network.solve, why_plain=why_plain))


@every_pattern
def test_numbering_is_a_narrow_permutation(src, dst, width):
    position, found = narrowest_numbering(src, dst, N)
    assert sorted(position) == list(CELLS)
    assert np.abs(position[src] - position[dst]).max() == found <= width


def exact_stage(src, dst, start, moved, denominator):
    with mpmath.workdps(80):
        matrix = mpmath.diag(denominator.tolist()) + mpmath.diag(moved[SINK].tolist())
        for key, ends in ((FORWARD, zip(src, dst)), (BACKWARD, zip(dst, src))):
            for (j, i), flow in zip(ends, moved[key].tolist()):
                matrix[int(j), int(j)] += flow
                matrix[int(i), int(j)] -= flow
        rhs = mpmath.matrix(start.tolist()) + mpmath.matrix(moved[SOURCE].tolist())
        return np.array(list(mpmath.lu_solve(matrix, rhs))) * denominator


@every_solver
@every_pattern
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_component_is_right_to_rounding_at_any_stiffness(
    solver, src, dst, width, dtype
):
    random = np.random.default_rng(1)
    solve = stage_solver(src, dst, solver)

    def draw(size, scale=1.0):
        return (scale * 10 ** random.uniform(-4, 0, size)).astype(dtype)

    # Past 2**70 times the denominator, float32 solves with a larger denominator.
    for stiffness in (1e-3, 1e6, 1e16):
        start, denominator = draw(N) * (CELLS % 3 > 0), draw(N)
        moved = {key: draw(len(src), stiffness) for key in (FORWARD, BACKWARD)}
        moved |= {SOURCE: draw(N), SINK: draw(N)}
        (x,) = solve((start,), moved, (denominator,))
        assert x.dtype == dtype
        expected = exact_stage(src, dst, start, moved, denominator).astype(float)
        np.testing.assert_allclose(x, expected, rtol=16 * np.finfo(dtype).eps)


@every_solver
def test_an_empty_stretch_stays_empty(solver):
    solve = stage_solver(CELLS[:-1], CELLS[1:], solver)
    y = jnp.where(CELLS >= 6, 1.0, 0.0)
    (x,) = solve((y,), {FORWARD: 1e9 * y[:-1]}, (y,))
    assert not x[:6].any()
    assert x.sum() == pytest.approx(6, rel=1e-15)


@every_solver
@pytest.mark.parametrize(
    ("dtype", "stiffness"), [(np.float32, 1e6), (np.float64, 1e14)]
)
def test_derivatives_lose_no_digits_to_stiffness(solver, dtype, stiffness):
    src, dst, _ = PATTERNS["shuffled grid"]
    random, solve = np.random.default_rng(2), stage_solver(src, dst, solver)
    start, denominator, sinks = random.uniform(0.1, 1, (3, N)).astype(dtype)
    forward, backward, change = stiffness * random.uniform(
        0.1, 1, (3, len(src))
    ).astype(dtype)
    others = {BACKWARD: backward, SOURCE: sinks, SINK: sinks}

    def stage(s):
        return solve(
            (start,), others | {FORWARD: forward + s * change}, (denominator,)
        )[0]

    def exact(s):
        moved = others | {FORWARD: forward.astype(object) + s * change.astype(object)}
        return exact_stage(src, dst, start, moved, denominator)

    with mpmath.workdps(80):
        h = mpmath.mpf(1e-30)
        expected = ((exact(h) - exact(-h)) / (2 * h)).astype(float)
    for derive in (jax.jacfwd, jax.jacrev):
        found = jax.jit(derive(stage))(dtype(0))
        np.testing.assert_allclose(
            found, expected, rtol=0, atol=30 * np.finfo(dtype).eps
        )


def test_second_derivatives_hold_in_every_mixture_of_modes():
    src, dst, _ = PATTERNS["wide ring"]
    solve, random = stage_solver(src, dst, "loops"), np.random.default_rng(3)

    def stage(y, flows):
        return solve((y,), {FORWARD: flows}, (y**2,))[0]

    check_grads(stage, (random.uniform(0.5, 1, N), random.uniform(0.5, 1, len(src))), 2)
