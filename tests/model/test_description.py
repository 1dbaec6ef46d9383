"""Descriptions that are added, repeated and flattened, against the plain equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.model.linearisation import Linearisation
from jaxpatankar.model.traced import Traced
from jaxpatankar.schemes.base import try_step
from jaxpatankar.systems.base import of_flows

NAMES = "ABCD"
TIME, SCALE = 0.3, 0.01


def random_system(random):
    """A system of four species, its dy/dt in plain JAX, and its weights."""
    k = random.uniform(0.5, 2, 3).tolist()
    a, b, c, d = random.permutation(4).tolist()
    form = random.choice(["flows", "mass action", "rate laws"])
    change, weights = np.zeros((3, 4)), np.ones(4)
    change[[0, 0, 1, 1, 2, 2], [a, b, b, c, c, d]] = -1, 1, -1, 1, -1, 1
    if form != "flows":
        change[0, a], weights[a] = -2, 0.5

    def rates(t, y):
        timed = 1 if form == "mass action" else 1 + t
        return [k[0] * y[a] ** 2, k[1] * y[b] * y[d], k[2] * y[c] * timed]

    def flows(t, y, args):
        pairs = ((NAMES[i], NAMES[j]) for i, j in ((a, b), (b, c), (c, d)))
        return dict(zip(pairs, rates(t, [y[x] for x in NAMES])))

    A, B, C, D = (NAMES[i] for i in (a, b, c, d))
    last = f": {k[2]}" if form == "mass action" else f"; {k[2]}*{C}*(1 + t)"
    text = f"2 {A} -> {B} : {k[0]}\n{B} + {D} -> {C} + {D} : {k[1]}\n{C} -> {D} {last}"
    system = jp.Flows(flows) if form == "flows" else jp.Reactions(text)
    return (
        system,
        lambda t, y: jnp.tensordot(change.T, jnp.stack(rates(t, y)), 1),
        weights,
    )


def described(system, y):
    return system.describe(*system.filled_in(dict(zip(NAMES, y)), None))


def mixing(packing):
    """Each species flows round a ring of cells."""
    src = np.arange(packing.size * packing.grid[0]).reshape(packing.size, -1)
    rates = Traced.of(lambda t, y: [jnp.stack([y[x] for x in NAMES])], packing)
    found = of_flows(packing, rates, src.ravel(), np.roll(src, -1, 1).ravel(), True)
    return found, lambda t, y: jnp.roll(y, 1, 1) - y


def assert_means(description, slope, y, weights=None):
    """dy/dt and the Jacobian are those of `slope`, and a long step keeps the mass."""

    @jax.jit
    def found(y):
        t, state = jnp.asarray(TIME), dict(zip(NAMES, y))
        model = jp.RosenbrockPatankar().model_of(description)
        packed, positive = model.packing.pack(state), jp.MPE().model_of(description)
        solve = Linearisation.at(model, t, packed, (t, packed)).factor(
            jnp.asarray(SCALE)
        )
        step = try_step(jp.MPE(), positive, t, positive.packing.pack(state), 100 * t)
        results = model.derivative(t, packed), solve[0](packed)
        states = *map(model.packing.unpack, results), positive.packing.unpack(step.y)
        return [jnp.stack([x[name] for name in NAMES]) for x in states]

    change, solved, stepped = found(y)
    np.testing.assert_allclose(change, slope(TIME, y), 1e-12, 1e-14)
    jacobian = jax.jacfwd(slope, 1)(TIME, y).reshape(y.size, -1)
    expected = np.linalg.solve(np.eye(y.size) - SCALE * jacobian, y.ravel())
    np.testing.assert_allclose(solved.ravel(), expected, 1e-12)
    assert (stepped >= 0).all()
    if weights is not None:
        assert (weights @ stepped).sum() == pytest.approx((weights @ y).sum(), 1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_a_sum_has_the_sum_of_the_slopes(seed):
    random = np.random.default_rng(seed)
    (one, f, u), (other, g, v) = random_system(random), random_system(random)
    y = random.uniform(0.5, 2, 4)
    both = described(one, y) + described(other, y)
    kept = u if np.array_equal(u, v) else None
    assert_means(both, lambda t, y: f(t, y) + g(t, y), y, kept)


@pytest.mark.parametrize("seed", range(4))
def test_a_repeated_system_holds_in_each_cell_and_joins_transport(seed):
    random = np.random.default_rng(seed)
    (system, f, weights), y = random_system(random), random.uniform(0.5, 2, (4, 3))
    chemistry = described(system, y[:, 0]).repeated((3,))
    assert_means(chemistry, f, y, weights)
    assert_means(chemistry.flattened(), f, y, weights)
    transport, g = mixing(chemistry.packing)
    both = chemistry + transport
    assert_means(both, lambda t, y: f(t, y) + g(t, y), y, weights)


def test_other_states_are_refused():
    system = random_system(np.random.default_rng(0))[0]
    one, many = described(system, np.ones(4)), described(system, np.ones((4, 2)))
    with pytest.raises(ValueError, match="one state"):
        one + many
    with pytest.raises(ValueError, match="one cell"):
        many.repeated((3,))
