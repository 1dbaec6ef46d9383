"""Mechanisms and grids that are solved from index tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet

import jaxpatankar as jp
from jaxpatankar.linear.fill import Limits

from ..models import ROBERTSON

N = 60
RANDOM = np.random.default_rng(0)
SRC = np.r_[0:N, RANDOM.integers(N, size=2 * N)]
DST = (SRC + np.r_[[1] * N, RANDOM.integers(1, N, 2 * N)]) % N
CATALYST = RANDOM.integers(N, size=len(SRC))
NAMES = [f"A{j:02}" for j in range(N)]
FIRST = np.eye(N)[0]


def reactions(catalysed):
    extra = [f" + {NAMES[c]}" if on else "" for c, on in zip(CATALYST, catalysed)]
    return jp.Reactions(
        "\n".join(
            f"{NAMES[a]}{x} -> {NAMES[b]}{x} : k{j}"
            for j, (a, b, x) in enumerate(zip(SRC, DST, extra))
        )
    )


def forms(catalysed):
    """One network in three forms, each with what turns the constants into `args`."""

    def rates(t, y, k):
        return k * y[SRC] * jnp.where(catalysed, y[CATALYST], 1)

    def matrix(t, y, k):
        return jnp.zeros((N, N), y.dtype).at[DST, SRC].add(rates(t, y, k))

    def named(ks):
        return {f"k{j}": k for j, k in enumerate(ks)}

    return {
        "SparsePDS": (jp.SparsePDS(SRC, DST, rates), lambda ks: ks),
        "PDS": (jp.PDS(matrix), lambda ks: ks),
        "Reactions": (reactions(catalysed), named),
    }


LINEAR, NONLINEAR = forms(SRC < 0), forms(np.arange(len(SRC)) >= 2 * N)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@both_precisions
@pytest.mark.parametrize("form", NONLINEAR)
def test_any_step_is_non_negative_and_keeps_the_mass(form, dtype):
    (system, as_args), random = NONLINEAR[form], np.random.default_rng(1)
    ks = (10 ** random.uniform(-6, 12, (len(SRC), 64))).astype(dtype)
    y0 = 10 ** random.uniform(-12, 0, (64, N)) * (random.random((64, N)) < 0.5)
    options = {"dt": 1.0, "scheme": jp.RosenbrockPatankar(), "in_axes": (0, -1)}
    sols = jp.solve_batch(system, y0.astype(dtype), [0, 1, 2], as_args(ks), **options)
    assert sols.ok.all()
    assert sols.ys.dtype == dtype
    assert sols.ys.min() >= 0
    mass = np.asarray(sols.ys, float).sum(-1)
    np.testing.assert_allclose(mass[:, 1:], mass[:, :-1], 16 * np.finfo(dtype).eps)


def generator(ks):
    matrix = np.zeros((N, N))
    np.add.at(matrix, (DST, SRC), ks)
    return matrix - np.diag(matrix.sum(0))


@both_precisions
@pytest.mark.parametrize("form", ["SparsePDS", "Reactions"])
def test_gradients_from_zeros_match_the_matrix_exponential(form, dtype):
    system, as_args = LINEAR[form]
    ks = 10 ** np.random.default_rng(2).uniform(-1, 4, len(SRC))
    exact = expm(generator(ks))
    watched = exact[:, 0].argmax()

    def end(y0, args):
        return jp.solve(system, y0, [0, 1], args).ys[-1, watched]

    args = as_args(ks.astype(dtype))
    by_y0, by_args = jax.grad(end, (0, 1))(FIRST.astype(dtype), args)
    by_k = [by_args[name] for name in args] if form == "Reactions" else by_args
    by_entry = expm_frechet(generator(ks).T, np.outer(np.eye(N)[watched], FIRST))[1]
    slopes = by_entry[DST, SRC] - by_entry[SRC, SRC]
    tolerance = 1e-5 if dtype == np.float64 else 1e-3
    np.testing.assert_allclose(by_y0, exact[watched], atol=tolerance)
    np.testing.assert_allclose(ks * np.array(by_k), ks * slopes, atol=tolerance)


def radau(field, y0, end, **options):
    found = solve_ivp(field, (0, end), y0, "Radau", rtol=1e-9, atol=1e-13, **options)
    assert found.success
    return found.y[:, -1]


def test_a_stiff_enzyme_in_a_column_is_right_by_default():
    cells = 50
    e, s, c, p = index = np.arange(4 * cells).reshape(4, cells)
    left, right = index[:, :-1].ravel(), index[:, 1:].ravel()
    src = np.r_[e, s, c, c, c, c, left, right]
    dst = np.r_[c, c, e, s, e, p, right, left]

    def rates(t, y, xp):
        bind, free, turn = 1e6 * y[e] * y[s], 5000 * y[c], 2.5 * y[c]
        spread = 0.01 * cells**2 * y[np.r_[left, right]]
        return xp.concatenate([bind, bind, free, free, turn, turn, spread])

    def field(t, y):
        flows = rates(t, y, np)
        return np.bincount(dst, flows) - np.bincount(src, flows)

    x, y0 = (np.arange(cells) + 0.5) / cells, np.zeros(index.size)
    y0[e], y0[s] = 0.05 * (1 + np.cos(np.pi * x)) + 0.01, np.exp(-20 * (x - 0.7) ** 2)
    near = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(cells, cells))
    exact = radau(field, y0, 2, jac_sparsity=sparse.kron(np.ones((4, 4)), near))
    system = jp.SparsePDS(src, dst, lambda t, y, _: rates(t, y, jnp))
    np.testing.assert_allclose(jp.solve(system, y0, [0, 2]).ys[-1], exact, rtol=1e-4)


def test_one_busy_cell_among_many_idle_ones_is_as_accurate_as_alone():
    call = {"ts": [0, 1e3], "args": ROBERTSON.args, "rtol": 1e-3, "atol": 1e-9}
    grid = np.zeros((3, 40, 50))
    grid[2], grid[:, 7, 9] = 1, ROBERTSON.y0
    alone = jp.solve(ROBERTSON.system, ROBERTSON.y0, **call)
    together = jp.solve(ROBERTSON.system, grid, **call)
    np.testing.assert_allclose(together.ys[-1, :, 7, 9], alone.ys[-1], rtol=1e-6)


def test_a_grid_whose_rates_join_its_cells_is_right_when_stiff():
    def rates(y, xp):
        return 1e5 * y[0] * xp.roll(y[1], 1), 2e4 * y[1] + y[1] * y[0].mean()

    def field(t, y):
        there, back = rates(y.reshape(2, -1), np)
        return np.r_[back - there, there - back]

    system = jp.Flows(lambda t, y, _: dict(zip([(0, 1), (1, 0)], rates(y, jnp))))
    y0 = np.random.default_rng(0).uniform(0.1, 1, (2, 9))
    sol = jp.solve(system, y0, [0, 1])
    np.testing.assert_allclose(sol.ys[-1].ravel(), radau(field, y0.ravel(), 1), 1e-6)
    assert sol.stats.steps < 200


@pytest.mark.parametrize("grid", [(), (3,)])
def test_fractional_orders_in_a_large_mechanism_with_names(grid):
    powers = np.resize([0.5, 1, 1.5, 2], N - 1)
    text = (f"{p} {a} -> {p} {b} : 1" for p, a, b in zip(powers, NAMES, NAMES[1:]))

    def field(t, y):
        return -np.diff(np.r_[0, powers * y[:-1] ** powers, 0])

    y0 = np.linspace(1, 2, N)
    named = {name: np.full(grid, x) for name, x in zip(NAMES, y0)}
    ys = jp.solve(jp.Reactions("\n".join(text)), named, [0, 1], rtol=1e-8).ys
    for name, exact in zip(NAMES, radau(field, y0, 1)):
        np.testing.assert_allclose(ys[name][-1], np.full(grid, exact), rtol=1e-7)


@pytest.mark.parametrize(
    "system",
    [
        jp.Flows(lambda t, y, _: {}),
        jp.PDS(lambda t, y, _: jnp.zeros((N, N))),
        jp.SparsePDS([], [], lambda t, y, _: y[:0]),
    ],
)
def test_nothing_moves_in_a_system_without_flows(system):
    assert (jp.solve(system, FIRST, [0, 1]).ys == FIRST).all()


@jax.custom_vjp
def backwards_only(y):
    return y


backwards_only.defvjp(lambda y: (y, None), lambda _, bar: (bar,))


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        (lambda t, y, _: y * y.sum(), "factors would have over 1,000 entries"),
        (lambda t, y, _: backwards_only(y), "`jax.custom_vjp` does not have"),
    ],
)
def test_without_a_jacobian_the_default_warns_and_rosenbrock_refuses(
    rates, cause, monkeypatch
):
    for module in ("passes.dependence", "jacobian"):
        limit = f"jaxpatankar.model.{module}.JACOBIAN_LIMITS"
        monkeypatch.setattr(limit, Limits(1000, 10**6))
    ring = jp.SparsePDS(SRC[:N], DST[:N], rates)
    with pytest.raises(ValueError, match=cause):
        jp.solve(ring, FIRST, [0, 1], scheme=jp.RosenbrockPatankar())
    with pytest.warns(UserWarning, match=f"{cause}.* uses MPRK43I"):
        ys = jp.solve(ring, FIRST, [0, 1]).ys
    np.testing.assert_allclose(ys[-1, :3], np.exp(-1) * np.array([1, 1, 0.5]), 1e-3)
