import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

LOGISTIC = jp.Split(lambda t, y, r: [r * y, -r * y**2])
HEUN = [[0, 0], [1, 0]], [0.5, 0.5]


def logistic(r, t):
    return 1 / (1 + 9 * jnp.exp(-r * t))


def exact_scheme(r):
    """Mickens' scheme, which is exact for the logistic equation at any step."""

    def weight(stages, h):
        growth = jnp.expm1(r * h)
        return growth / (r * h) / (1 + growth * stages[0][0])

    return jp.NSARK([[[0]], [[0]]], [[weight], [weight]])


def test_solution_dependent_coefficients_can_be_exact():
    sol = jp.solve(LOGISTIC, [0.1], [0, 2, 6], 1.5, scheme=exact_scheme(1.5), dt=2)
    np.testing.assert_allclose(sol.ys[:, 0], logistic(1.5, sol.ts), rtol=1e-14)


def test_a_scheme_with_functions_in_it_has_gradients():
    def last(y0):
        scheme = exact_scheme(1.5)
        return jp.solve(LOGISTIC, y0, [0, 2], 1.5, scheme=scheme, dt=1).ys[-1, 0]

    slope = float(logistic(1.5, 2)) ** 2 * np.exp(-3) / 0.1**2
    assert jax.grad(last)(jnp.array([0.1]))[0] == pytest.approx(slope, rel=1e-12)


def test_each_term_gets_its_own_coefficients_and_each_stage_its_time():
    system = jp.Split(lambda t, y, _: [{"x": t * y["x"]}, {"x": -3}])
    A = [[[], [1]], [[], [lambda stages, h: h]]]
    b = [[0.25, lambda stages, h: stages[1][0]], [2, -1]]
    stage = 2 + 0.5 * (1 * 2 - 0.5 * 3)
    for c, time in ((None, 1 + 0.5 * 0.75), ([0, 0.1], 1.05)):
        out = jp.step(jp.NSARK(A, b, c), system, 1, {"x": 2}, 0.5)
        assert out.stages["x"].tolist() == [2, stage]
        assert out.y["x"] == pytest.approx(2 + 0.5 * (0.5 + time * stage**2 - 3), 1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_adaptive_steps_batches_and_gradients(dtype):
    scheme = jp.NSARK(*HEUN, embedded=1, order=2)

    def final(r):
        y0 = np.array([0.1], dtype)
        return jp.solve(LOGISTIC, y0, [0, 2], r, scheme=scheme, rtol=1e-4).ys[-1, 0]

    rates = jnp.array([-0.5, 1.5], dtype)
    found = jax.vmap(jax.value_and_grad(final))(rates)
    expected = jax.vmap(jax.value_and_grad(lambda r: logistic(r, 2)))(rates)
    assert found[0].dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_gradient_reaches_the_coefficients():
    def result(b):
        return jp.step(jp.NSARK(jnp.zeros((2, 1, 1)), b), LOGISTIC, 0, [3], 0.5, 1).y[0]

    np.testing.assert_allclose(jax.grad(result)(jnp.ones((2, 1))), [[1.5], [-4.5]])


def test_one_tableau_runs_on_flows():
    decay = jp.Flows(lambda t, y, _: {(0, 1): y[0]})
    assert jp.step(jp.NSARK(*HEUN), decay, 0, [1, 0], 0.5).y.tolist() == [0.625, 0.375]


def run(system, scheme=None):
    return jp.solve(system, [0.1], [0, 1], 1.0, scheme=scheme, dt=0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.NSARK([HEUN[0]], [HEUN[1]] * 2), "for each term"),
        (lambda: jp.NSARK(HEUN[0], [HEUN[1]] * 2), "for each term"),
        (lambda: jp.NSARK([[lambda y, h: 1]], [1]), "explicit"),
        (lambda: jp.NSARK(*HEUN, c=[0]), "`c`"),
        (lambda: run(LOGISTIC, jp.NSARK([[[0]]] * 3, [[1]] * 3)), "3 terms"),
        (lambda: run(LOGISTIC), "no flows"),
        (lambda: jp.solve(LOGISTIC, [0.1], [0, 1], 1.0), "no flows"),
        (lambda: run(jp.Split(lambda t, y, _: y), jp.GeCo1()), "list of terms"),
        (lambda: run(jp.Split(lambda t, y, _: [y[0]]), jp.GeCo1()), "shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
