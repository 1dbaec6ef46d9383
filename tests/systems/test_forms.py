"""`PDS` and `Flows`, over every kind of state and every way to write the rates."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.model.build import build_model

from ..models import NPZD

K = np.array([[0, 0.5, 0], [2.0, 0, 0], [0, 3.0, 0]])
Y, H = np.array([1.0, 2.0, 0.5]), 0.3
ROWS, COLUMNS = np.nonzero(K)


def implicit_step(production, y):
    """One step of MPE, by NumPy."""
    flows = np.array(production) * (1 - np.eye(len(y)))
    return np.linalg.solve(np.eye(len(y)) + H * (np.diag(flows.sum(0)) - flows) / y, y)


SPARSE = {
    "nested lists": lambda t, y, k: jnp.array(
        [[0, 0.5 * y[1], 0], [2 * y[0], 0, 0], [0, 3 * y[1], 0]]
    ),
    "set": lambda t, y, k: (
        jnp.zeros((3, 3))
        .at[0, 1]
        .set(k[0, 1] * y[1])
        .at[1, 0]
        .set(y[0])
        .at[-1, 1]
        .set(1.0)
    ),
    "add, with repeats": lambda t, y, k: (
        jnp.zeros((3, 3))
        .at[np.tile(ROWS, 2), np.tile(COLUMNS, 2)]
        .add(y[np.arange(6) % 3])
    ),
    "constant matrix": lambda t, y, k: K * y[None, :] ** 2 / y.sum(),
    "mask": lambda t, y, k: jnp.where(K > 0, jnp.outer(y[::-1], jnp.sqrt(y)), 0),
    "transposed": lambda t, y, k: (K.T * jnp.roll(y, 1)[:, None]).T + jnp.diag(y),
}
OTHERS = {
    "traced matrix": lambda t, y, k: k * y,
    "product": lambda t, y, k: jax.nn.softplus(k @ jnp.diag(y)),
    "traced index": lambda t, y, k: jnp.zeros((3, 3)).at[jnp.argmax(y), 0].set(y[0]),
    "interpolated": lambda t, y, k: jnp.interp(t + y[0], jnp.arange(3.0), Y) * K * y,
    "branch": lambda t, y, k: jax.lax.cond(t > 1, lambda: 0 * k, lambda: k * y),
    "sorted": lambda t, y, k: K * jnp.cumsum(jnp.sort(y)),
}


@pytest.mark.parametrize("name", SPARSE | OTHERS)
def test_any_way_of_writing_a_matrix_gives_its_flows(name):
    production = (SPARSE | OTHERS)[name]
    sol = jp.solve(jp.PDS(production), Y, [0, H], K, scheme=jp.MPE(), dt=H)
    exact = implicit_step(production(0.0, jnp.array(Y), jnp.array(K)), Y)
    np.testing.assert_allclose(sol.ys[1], exact, rtol=1e-14)


@pytest.mark.parametrize("name", SPARSE)
def test_structural_zeros_are_found(name):
    model = build_model(jp.PDS(SPARSE[name]).describe(Y, jnp.array(K)))
    assert set(model.rates.depends) == {(1, 0), (0, 1), (1, 2)}


def test_the_jacobians_pattern_is_found():
    depends = build_model(NPZD.system.describe(NPZD.y0, NPZD.args)).rates.depends
    assert (depends[0, 1], depends[1, 2], depends[3, 0]) == ({0, 1}, {1, 2}, {3})


@pytest.mark.parametrize("size", [3, 60])
def test_flows_and_matrices_agree_with_sources_and_sinks(size):
    random = np.random.default_rng(size)
    y, (a, b, c) = random.uniform(1, 2, size), random.uniform(1, 2, (3, size))
    onward = np.roll(np.diag(a), 1, axis=0)
    matrix = jp.PDS(
        lambda t, y, _: onward * y, lambda t, y, _: b, lambda t, y, _: c * y
    )

    def flows(t, y, _):
        ring = {(k, (k + 1) % size): a[k] * y[k] for k in range(size)}
        outside = {(None, k): b[k] for k in range(size)}
        return ring | outside | {(k, None): c[k] * y[k] for k in range(size)}

    exact = np.linalg.solve(np.eye(size) + H * (np.diag(a + c) - onward), y + H * b)
    for system in (matrix, jp.Flows(flows)):
        np.testing.assert_allclose(
            jp.step(jp.MPE(), system, 0, y, H).y, exact, rtol=1e-13
        )


def test_the_program_for_a_dense_system_does_not_grow_with_it():
    def lines(n):
        def step(y):
            return jp.step(
                jp.MPRK43I(), jp.PDS(lambda t, y, _: jnp.outer(y, y)), 0, y, H
            ).y

        return jax.jit(step).lower(np.ones(n)).as_text().count("\n")

    assert lines(200) <= lines(20)


def test_rows_follow_a_named_tuple_or_sorted_keys():
    State = collections.namedtuple("State", "z a")
    pds = jp.PDS(lambda t, y, first: jnp.array([[0, 0], [jax.tree.leaves(y)[0], 0]]))
    assert jp.step(jp.MPE(), pds, 0, State(1, 0), 1).y == State(0.5, 0.5)
    with pytest.warns(UserWarning, match=r"sorted keys of `y0`, \['a', 'z'\]"):
        assert jp.step(jp.MPE(), pds, 0, {"z": 0, "a": 1}, 1).y == {"a": 0.5, "z": 0.5}


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_a_grid_solves_each_cell(solver):
    system = jp.Flows(lambda t, y, k: {("a", "b"): k * y["a"], (None, "b"): 1.0})
    ks = np.linspace(0.1, 3, 60).reshape(6, 10)
    y0 = {"a": np.ones((6, 10)), "b": np.zeros((6, 10))}
    doses = [(0, {"a": 1.0})]
    ys = jp.solve(system, y0, [0, 1], ks, doses=doses, linear_solver=solver).ys
    np.testing.assert_allclose(ys["a"][1], 2 * np.exp(-ks), rtol=1e-4)
    np.testing.assert_allclose(ys["a"][1] + ys["b"][1], 3, rtol=1e-13)


@pytest.mark.parametrize(
    ("system", "y0", "message"),
    [
        (jp.PDS(lambda t, y, _: y), Y, r"`production` returned the shape \(3,\)"),
        (jp.PDS(lambda t, y, _: {}), Y, "use `Flows`"),
        (jp.PDS(lambda t, y, _: K, sink=lambda t, y, _: 1.0), Y, "`sink` returned"),
        (jp.PDS(lambda t, y, _: K), np.ones((3, 2)), "`solve_batch`"),
        (jp.Flows(lambda t, y, _: K), Y, "use `PDS`"),
        (jp.Flows(lambda t, y, _: {0: y[0]}), Y, r"a key `\(src, dst\)`"),
        (jp.Flows(lambda t, y, _: {("a", "c"): 1.0}), {"a": 1, "b": 0}, "species 'c'"),
        (
            jp.Flows(lambda t, y, _: {("a", "b"): y["c"]}),
            {"a": 1, "b": 0},
            "'c'.*lacks",
        ),
        (jp.Flows(lambda t, y, _: {(0, 1): y[3]}), Y, "index 3"),
        (jp.Flows(lambda t, y, _: {}), {"a": 1, "b": [0, 1]}, "one shape"),
        (jp.Flows(lambda t, y, _: {}), [], "empty"),
        (jp.Flows(lambda t, y, _: {}), None, "`y0` is missing"),
    ],
)
def test_mistakes_in_a_model_are_named(system, y0, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(system, y0, [0, 1])
