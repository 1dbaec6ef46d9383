import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxpatankar.linear.banded import pair_network
from jaxpatankar.linear.bandwidth import narrowest_numbering
from jaxpatankar.linear.network import BACKWARD, FORWARD, SINK, SOURCE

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
        return np.array(list(mpmath.lu_solve(matrix, rhs)), float) * denominator


@every_pattern
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_component_is_right_to_rounding_at_any_stiffness(src, dst, width, dtype):
    random = np.random.default_rng(1)
    solve = jax.jit(pair_network(src, dst, N, dense=False).solve)

    def draw(size, scale=1.0):
        return (scale * 10 ** random.uniform(-4, 0, size)).astype(dtype)

    # Past 2**70 times the denominator, float32 solves with a larger denominator.
    for stiffness in (1e-3, 1e6, 1e16):
        start, denominator = draw(N) * (CELLS % 3 > 0), draw(N)
        moved = {key: draw(len(src), stiffness) for key in (FORWARD, BACKWARD)}
        moved |= {SOURCE: draw(N), SINK: draw(N)}
        (x,) = solve((start,), moved, (denominator,))
        assert x.dtype == dtype
        expected = exact_stage(src, dst, start, moved, denominator)
        np.testing.assert_allclose(x, expected, rtol=16 * np.finfo(dtype).eps)


def test_an_empty_stretch_stays_empty():
    network = pair_network(CELLS[:-1], CELLS[1:], N, dense=False)
    y = jnp.where(CELLS >= 6, 1.0, 0.0)
    (x,) = network.solve((y,), {FORWARD: 1e9 * y[:-1]}, (y,))
    assert not x[:6].any()
    assert x.sum() == pytest.approx(6, rel=1e-15)
