import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxpatankar as jp
from jaxpatankar.integrate.adjoint import checkpoints, sweep

from ...models import DECAY, central_differences, forced
from ..marks import both_modes

SCALED = jp.Flows(lambda t, y, k: forced(t, y) | {(0, None): k * y[0] * y[1]})
POINT = np.array([1.5, 0.5, 0.7, 0.1, 0.63, 1.27, 0.8])


def outputs(x, **options):
    """Two outputs, as a function of y0, args, ts and a scheme's coefficient."""
    scheme = jp.MPRK22(x[6]) if "dt" in options else None
    return jp.solve(SCALED, x[:2], x[3:6], x[2], scheme=scheme, **options).ys[1:]


@pytest.mark.parametrize(
    "options", [{"dt": 0.05}, {"rtol": 1e-10}], ids=["fixed", "adaptive"]
)
@both_modes
def test_derivatives_match_finite_differences(derivative, autodiff, options):
    plain = jax.jit(lambda x: outputs(x, **options))
    jacobian = derivative(lambda x: outputs(x, autodiff=autodiff, **options))
    points = np.stack([POINT, 1.03 * POINT])
    expected = [central_differences(plain, x, 1e-5) for x in points]
    np.testing.assert_allclose(jacobian(POINT), expected[0], atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.vmap(jacobian))(points), expected, atol=1e-7)


def test_a_step_works_in_every_mode():
    def new(x):
        return jp.step(jp.MPRK22(x[6]), SCALED, x[3], x[:2], x[4], x[2]).y

    expected = central_differences(jax.jit(new), POINT)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(new)(POINT), expected, atol=1e-8)

    def total(k):
        ends = jax.vmap(lambda a: jp.step(jp.MPE(), DECAY, 0, [a, 0.0], 1, k).y[0])
        return ends(jnp.arange(4.0)).sum()

    # The total is 6 / (1 + k), and k is shared by the members.
    assert jax.grad(jax.grad(total))(1.0) == pytest.approx(12 / 8)


@pytest.mark.parametrize(
    "options", [{"dt": 0.01}, {"rtol": 1e-8}], ids=["fixed", "adaptive"]
)
def test_the_hessian_at_a_zero(options):
    def end(x):
        return jp.solve(DECAY, [x[0], 0.0], [0, 1], x[1], **options).ys[-1, 1]

    # B = a (1 - exp(-k)), with B(0) = 0.
    e = np.exp(-1)
    np.testing.assert_allclose(
        jax.hessian(end)(jnp.array([2.0, 1.0])), [[0, e], [e, -2 * e]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("scheme", "solver"),
    [
        (jp.MPRK43I(), "auto"),
        (jp.MPRK43I(), "dense"),
        (jp.RosenbrockPatankar(), "dense"),
    ],
    ids=["unrolled", "dense", "Rosenbrock-dense"],
)
def test_the_jacobian_along_a_chain_of_zeros(scheme, solver):
    chain = jp.Flows(lambda t, y, _: {(k, k + 1): (k + 1) * y[k] for k in range(3)})
    rates = np.diag([-1.0, -2, -3, 0]) + np.diag([1.0, 2, 3], -1)

    def end(y0):
        options = {"scheme": scheme, "dt": 0.002, "linear_solver": solver}
        return jp.solve(chain, y0, [0, 1], **options).ys[-1]

    found = jax.jacrev(end)(jnp.array([1.0, 0, 0, 0]))
    np.testing.assert_allclose(found, expm(rates), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"scheme": jp.MPRK43II(), "rtol": 1e-6}, {"scheme": jp.SSPMPRK22(), "dt": 0.002}],
    ids=["adaptive", "fixed"],
)
def test_a_power_in_a_denominator_leaves_the_slopes_at_zero_right(options):
    chain = jp.Flows(lambda t, y, _: {(0, 1): y[0], (1, 2): 2 * y[1]})
    rates = np.diag([-1.0, -2, 0]) + np.diag([1.0, 2], -1)

    def states(y0):
        return jp.solve(chain, y0, [0, 0.5, 1], **options).ys[1:]

    slopes, right = jax.jit(jax.jacrev(states)), [expm(rates / 2), expm(rates)]
    for trace in (0, 1e-12, 1e-7):
        found = slopes(jnp.array([1, trace, trace], float))
        np.testing.assert_allclose(found, right, atol=1e-4)


def test_long_runs_have_the_exact_gradient_in_flat_memory():
    def end(k, dt):
        return (
            jp.solve(DECAY, [1, 0], [0, 0.3, 1], k, scheme=jp.MPE(), dt=dt)
            .ys[1:, 0]
            .sum()
        )

    # The number of steps is traced, so one program with one workspace serves them all.
    gradient = jax.jit(jax.grad(end)).lower(1.0, 0.1).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 100_000
    capacity = sweep._SEGMENT_STEPS * checkpoints._SLOTS
    for steps in (10, 190, 200, 1000, 10 * round(0.35 * capacity)):
        exact = sum(-t * (1 + 1 / steps) ** (-t * steps - 1) for t in (0.3, 1))
        assert gradient(1.0, 1 / steps) == pytest.approx(exact, rel=1e-9)


def test_gradients_reach_closures_and_modules():
    def closed_over(k):
        system = jp.Flows(lambda t, y, _: {(0, 1): k * y[0]})
        return jp.solve(system, [1, 0], [0, 1], dt=0.01).ys[-1, 0]

    assert jax.grad(closed_over)(1.0) == pytest.approx(-np.exp(-1), rel=1e-5)

    system = jp.Flows(lambda t, y, net: {(0, 1): net(y)[0] * y[0]})
    net = eqx.nn.MLP(2, 1, 8, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))

    @eqx.filter_jit
    def loss(net):
        y0 = jnp.array([[1.0, 0.0], [0.5, 0.2]])
        return jp.solve_batch(system, y0, [0, 1], net, dt=0.1).ys[:, -1, 0].sum()

    def with_bias(bias):
        return loss(eqx.tree_at(lambda n: n.layers[0].bias, net, jnp.asarray(bias)))

    expected = central_differences(with_bias, net.layers[0].bias)
    np.testing.assert_allclose(
        eqx.filter_grad(loss)(net).layers[0].bias, expected, atol=1e-8
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strict_promotion_is_no_obstacle(dtype):
    def flows(t, y, k):
        return {(0, 1): k * y[0], (1, None): jnp.where(t % 2 > 0.7, 9.0, 0)}

    def end(k):
        double = jp.Event(lambda t, y, k: t - 0.8, lambda t, y, k: 2 * y)
        options = {"doses": [(0.5, [1, 0])], "events": double}
        y0 = np.array([1, 0], dtype)
        return jp.solve(jp.Flows(flows), y0, [0, 0.3, 1], k, **options).ys[-1, 0]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope = jax.grad(end)(1.0)
    rel = 1e-4 if dtype == np.float64 else 1e-3
    assert slope == pytest.approx(-2 * np.exp(-1) - np.exp(-0.5), rel=rel)


def test_forward_mode_can_be_linearised_but_not_transposed():
    def end(k):
        return jp.solve(DECAY, [1, 0], [0, 1], k, dt=0.01, autodiff="forward").ys[-1, 0]

    value, linear = jax.linearize(end, 1.0)
    assert (value, linear(2.0)) == pytest.approx(
        (np.exp(-1), -2 * np.exp(-1)), rel=1e-5
    )
    with pytest.raises(ValueError, match="Leave `autodiff` out"):
        jax.grad(end)(1.0)
