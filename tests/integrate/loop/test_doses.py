import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

from ...models import DECAY

ORAL = jp.Flows(
    lambda t, y, ka: {
        ("gut", "blood"): ka * y["gut"],
        ("blood", None): 0.1 * y["blood"],
    }
)
EMPTY = {"gut": 0.0, "blood": 0.0}
TS, WEEK = np.linspace(0, 168, 15), np.arange(0.0, 168, 8)
either_steps = pytest.mark.parametrize(
    "options", [{"dt": 0.005}, {"rtol": 1e-9}], ids=["fixed", "adaptive"]
)


def bateman(amounts, times, ka):
    since = TS[:, None] - times
    curves = ka / (ka - 0.1) * (jnp.exp(-0.1 * abs(since)) - jnp.exp(-ka * abs(since)))
    return (jnp.where(since >= 0, curves, 0) * amounts).sum(1)


@either_steps
@pytest.mark.parametrize(
    ("derivative", "autodiff"), [(jax.grad, "reverse"), (jax.jacfwd, "forward")]
)
def test_a_week_of_doses_matches_the_closed_form(options, derivative, autodiff):
    def blood(amounts, times, ka):
        doses = [(t, {"gut": x}) for t, x in zip(times, amounts)]
        sol = jp.solve(ORAL, EMPTY, TS, ka, doses=doses, autodiff=autodiff, **options)
        return sol.ys["blood"]

    def results(curve):
        def score(*inputs):
            values = curve(*inputs)
            # The curve has a kink where an output meets a dose, so leave those out.
            return (values[1::2] ** 2).sum(), values

        point = (100 + WEEK, WEEK, 1.2)
        return jax.jit(derivative(score, (0, 1, 2), has_aux=True))(*point)

    for found, exact in zip(*map(jax.tree.leaves, (results(blood), results(bateman)))):
        np.testing.assert_allclose(found, exact, atol=1e-5 * abs(exact).max())


@either_steps
def test_doses_at_the_ends_together_and_within_rounding(options):
    doses = [(0, [1, 0]), (0.1 + 0.2, [2, 0]), (0.3, {0: 4}), (1, [8, 0]), (2, [16, 0])]
    sol = jp.solve(DECAY, [0, 0], [0, 0.3, 1], 1.0, doses=doses, **options)
    exact = [1, np.exp(-0.3) + 6, np.exp(-1) + 6 * np.exp(-0.7) + 8]
    np.testing.assert_allclose(sol.ys[:, 0], exact, rtol=1e-7)
    np.testing.assert_allclose(sol.ys.sum(1), [1, 7, 15], rtol=1e-13)


def test_a_thousand_doses_trace_to_the_program_of_two():
    def lines(count):
        def end(amount):
            doses = [(0.1 * k, {"gut": amount}) for k in range(count)]
            return jp.solve(
                ORAL, EMPTY, [0, 100], 1.2, doses=doses, dt=1.0, throw=False
            ).ys

        return jax.jit(end).lower(1.0).as_text().count("\n")

    assert lines(1000) <= 1.05 * lines(2)


def test_doses_in_a_batch_and_with_an_array_of_times():
    kas, doses = np.linspace(0.5, 2, 9), [(WEEK, {"gut": 100})]
    sols = jp.solve_batch(ORAL, EMPTY, TS, kas, in_axes=(None, 0), doses=doses)
    exact = [bateman(100, WEEK, ka) for ka in kas]
    np.testing.assert_allclose(sols.ys["blood"], exact, rtol=1e-4)

    def own_time(t):
        return jp.solve(ORAL, EMPTY, TS, 1.2, doses=[(t, {"gut": 100})]).ys["blood"]

    exact = [bateman(100, np.array([t]), 1.2) for t in WEEK]
    np.testing.assert_allclose(jax.vmap(own_time)(WEEK), exact, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("switch", [jnp.less, jnp.less_equal])
@pytest.mark.parametrize(
    "scheme", [jp.MPRK22(2.0), jp.RosenbrockPatankar()], ids=["MPRK", "Rosenbrock"]
)
def test_each_step_sees_its_own_side_of_a_jump(switch, scheme):
    infusion = jp.Flows(
        lambda t, y, off: {(None, 0): jnp.where(switch(t, off), 3.0, 1.0)}
    )
    options = {"scheme": scheme, "dt": 10, "jump_ts": [-5, 0.3, 7]}
    sol = jp.solve(infusion, [0], [0, 0.1 + 0.2, 1], 0.3, **options)
    np.testing.assert_allclose(sol.ys[:, 0], [0, 0.9, 1.6], rtol=1e-13)


def test_the_gradient_by_the_time_of_a_jump():
    infusion = jp.Flows(lambda t, y, off: {(None, 0): 1.0 * (t < off), (0, None): y[0]})

    def end(off):
        return jp.solve(infusion, [0], [0, 2], off, jump_ts=[off], dt=0.005).ys[-1, 0]

    assert jax.grad(end)(0.5) == pytest.approx(np.exp(-1.5), rel=1e-5)


def test_an_unknown_species_in_a_dose():
    with pytest.raises(ValueError, match=r"`doses` names the species 'gutt'.*'gut'"):
        jp.solve(ORAL, EMPTY, TS, 1.2, doses=[(1, {"gutt": 1})])


@pytest.mark.parametrize("named", [True, False])
def test_a_dosing_table_is_as_many_single_doses(named):
    times, amounts = np.linspace(0, 160, 200), np.linspace(1, 2, 200)
    system = (
        ORAL
        if named
        else jp.Flows(lambda t, y, k: {(0, 1): k * y[0], (1, None): y[1] / 10})
    )

    def blood(amounts):
        table = {"gut": amounts} if named else amounts[:, None] * np.array([1, 0])
        ys = jp.solve(
            system, EMPTY if named else [0, 0], TS, 1.2, doses=[(times, table)]
        ).ys
        return ys["blood"] if named else ys[:, 1]

    np.testing.assert_allclose(blood(amounts), bateman(amounts, times, 1.2), rtol=1e-5)
    exact = jax.jacfwd(bateman)(amounts, times, 1.2)
    np.testing.assert_allclose(jax.jacrev(blood)(amounts), exact, atol=1e-5)


def test_amounts_that_fit_the_state_are_no_table():
    sol = jp.solve(DECAY, [0, 0], [0, 3], 0.0, doses=[([1, 2], [1, 10]), (4, [5, 5])])
    assert sol.y_end.tolist() == [2, 20]


@pytest.mark.parametrize(
    ("cause", "autodiff"), [("dose", "reverse"), ("switch", "forward")]
)
def test_the_second_derivative_by_a_lag_holds_between_steps(cause, autodiff):
    def flows(t, y, lag):
        opened = 1 if cause == "dose" else t > lag
        return {(0, 1): opened * 1.2 * y[0], (1, None): 0.2 * y[1]}

    def blood(lag):
        doses = [(lag if cause == "dose" else 0, [100, 0])]
        problem = jp.Flows(flows), [0, 0], [0, 4, 12, np.inf], lag
        return jp.solve(*problem, doses=doses, autodiff=autodiff).ys[1:3, 1].sum()

    since = np.array([3.5, 11.5])
    right = 120 * (0.04 * np.exp(-0.2 * since) - 1.44 * np.exp(-1.2 * since)).sum()
    slope = jax.grad(blood) if autodiff == "reverse" else jax.jacfwd(blood)
    assert jax.jacfwd(slope)(0.5) == pytest.approx(right, rel=2e-5)
