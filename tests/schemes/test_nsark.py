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


GAUSS = jp.NSARK(0.25 + 3**0.5 / 6 * np.array([[0, -1], [1, 0]]), [0.5, 0.5])


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-4), (np.float64, 1e-12)])
def test_an_implicit_tableau_has_its_pade_approximant(dtype, rtol):
    def pade(k):
        return (12 - 6 * k + k**2) / (12 + 6 * k + k**2)

    def stepped(k):
        linear = jp.Split(lambda t, y, k: [-k * y])
        return jp.step(GAUSS, linear, 0, np.ones(1, dtype), 1, k).y[0]

    k = jnp.array([0.5, 30], dtype)
    found, expected = (jax.vmap(jax.value_and_grad(f))(k) for f in (stepped, pade))
    assert found[0].dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=rtol)


def test_an_implicit_tableau_is_checked():
    assert jp.analysis.check_order(GAUSS, 4).conditions[0].observed == 5
    report = jp.analysis.check_order(jp.NSARK([[0.5]], [1]), 3)
    assert [c.ok for c in report.conditions] == [False, True, True, False, False]


def test_a_semi_implicit_method_has_order_two():
    # For y' = f(y) - g(y) y, the factor y is implicit and g(y) is not.
    def half(stages, h):
        return stages[1][0] / stages[0][0] / 2

    def whole(stages, h):
        return (stages.y[0] + stages.result[0]) / (2 * stages[1][0])

    scheme = jp.NSARK([[[], [0.5]], [[], [half]]], [[0, 1], [0, whole]])
    report = jp.analysis.check_order(scheme, 2)
    assert report.ok and report.conditions[0].observed == 3

    def by_hand(r, y=0.1, h=0.5):
        for _ in range(4):
            middle = y * (1 + r * h / 2) / (1 + r * h / 2 * y)
            y = (y + r * h * middle * (1 - y / 2)) / (1 + r * h / 2 * middle)
        return y

    def end(r):
        return jp.solve(LOGISTIC, [0.1], [0, 2], r, scheme=scheme, dt=0.5).ys[-1, 0]

    expected = by_hand(1.0), by_hand(1 + 1e-30j).imag * 1e30
    np.testing.assert_allclose(jax.value_and_grad(end)(1.0), expected, rtol=1e-13)


def test_a_stage_with_no_solution_fails_its_member_alone():
    # Implicit Euler on y' = y² asks for Y = y + Y², which has no root beyond y = 1/4.
    square, scheme = jp.Split(lambda t, y, _: [y**2]), jp.NSARK([[1]], [1])
    y0 = np.array([[0.09], [0.3]])
    sols = jp.solve_batch(square, y0, [0, 1], scheme=scheme, dt=1, throw=False)
    assert sols.status.name.tolist() == ["ok", "unsolved_stage"]
    assert sols.ys[0, -1, 0] == pytest.approx(0.1, rel=1e-14)


def run(system, scheme=None):
    return jp.solve(system, [0.1], [0, 1], 1.0, scheme=scheme, dt=0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.NSARK([HEUN[0]], [HEUN[1]] * 2), "for each term"),
        (lambda: jp.NSARK(HEUN[0], [HEUN[1]] * 2), "for each term"),
        (lambda: jp.NSARK([[0, 1]], [1]), "1 by 1"),
        (lambda: jp.NSARK(*HEUN, c=[0]), "`c`"),
        (lambda: run(LOGISTIC, jp.NSARK([[[0]]] * 3, [[1]] * 3)), "3 terms"),
        (lambda: jp.step(GAUSS, LOGISTIC, 0, np.ones(2501), 1, 1.0), "5,002 unknowns"),
        (lambda: run(LOGISTIC), "no flows"),
        (lambda: jp.solve(LOGISTIC, [0.1], [0, 1], 1.0), "no flows"),
        (lambda: run(jp.Split(lambda t, y, _: y), jp.GeCo1()), "list of terms"),
        (lambda: run(jp.Split(lambda t, y, _: [y[0]]), jp.GeCo1()), "shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
