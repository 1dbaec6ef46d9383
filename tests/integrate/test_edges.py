"""Rates that are large, infinite or reversed at the edge of where they are meant."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpatankar as jp


def test_a_rate_that_is_large_at_an_empty_species():
    system = jp.Flows(lambda t, y, args: {("F", "P"): 1 / (y["F"] + 1e-12)})
    sol = jp.solve(system, {"F": 1.0, "P": 0.0}, [0, 0.2, 1])
    assert_allclose(sol.ys["F"], [1, 0.77459667, 0], rtol=1e-5, atol=1e-9)
    assert_allclose(sol.ys["F"] + sol.ys["P"], 1, rtol=1e-14)


def power_law(t, y, args):
    return {("F", "P"): args["k"] * y["F"] ** args["n"]}


@pytest.mark.parametrize("order", [-2.0, -0.5, 0.0, 0.5])
@pytest.mark.parametrize(
    "system",
    [jp.Flows(power_law), jp.Reactions("F -> P ; k*F^n\nn = -1", when_empty="stop")],
    ids=["Flows", "Reactions"],
)
def test_any_order_empties_its_species_on_time(system, order):
    def run(k):
        sol = jp.solve(system, {"F": 1.0, "P": 0.0}, [0, 0.2, 3], {"k": k, "n": order})
        return sol.ys["P"][1:].sum(), sol

    slope, sol = jax.grad(run, has_aux=True)(1.0)
    left = (1 - (1 - order) * 0.2) ** (1 / (1 - order))
    assert_allclose(sol.ys["P"], [0, 1 - left, 1], rtol=3e-5)
    assert_allclose(slope, 0.2 * left**order, rtol=1e-3)
    assert sol.ran_dry["F"] == (order <= 0)


def test_a_whole_negative_power_is_a_demand():
    system = jp.Flows(lambda t, y, args: {(0, 1): y[0] ** -2})
    sol = jp.solve(system, [1.0, 0.0], [0, 0.2, 1])
    assert_allclose(sol.ys[:, 0], [1, 0.4 ** (1 / 3), 0], atol=1e-5)


@pytest.mark.parametrize(("start", "offset"), [(1e-30, 0), (0, 1e-30)])
def test_the_advice_for_a_rate_that_is_infinite_at_the_start_works(start, offset):
    def weibull(t, y, offset):
        absorbed = 0.35 * ((t + offset) / 2) ** -0.3 * y["gut"]
        return {("gut", "blood"): absorbed, ("blood", None): 0.2 * y["blood"]}

    system, y0 = jp.Flows(weibull), {"gut": 100.0, "blood": 0.0}
    with pytest.raises(jp.SolveError, match="infinite at the first time"):
        jp.solve(system, y0, [0, 6.0], 0.0)
    sol = jp.solve(system, y0, [start, 6.0], float(offset))
    assert_allclose(sol.ys["blood"][-1], 37.606765, rtol=2e-5)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}, {"scheme": jp.MPRK43I()}])
def test_a_constant_may_change_its_sign(options):
    model = jp.Reactions("A -> ; 1.5*A\n-> A ; slope*A\nslope = 0.1\nA(0) = 1")

    def end(slope):
        return jp.solve(model, None, [0, 1], {"slope": slope}, **options).ys["A"][-1]

    assert_allclose(jax.value_and_grad(end)(-0.1), np.exp(-1.6), rtol=2e-4)


def test_a_reaction_runs_backwards_until_it_would_overdraw():
    model, y0 = jp.Reactions("A -> B ; k*A\nk = 1"), {"A": 1.0, "B": 1.0}
    sol = jp.solve(model, y0, [0, 0.5, 1], {"k": -1.0}, throw=False)
    assert_allclose(sol.ys["B"][1], 2 - np.exp(0.5), rtol=1e-4)
    assert sol.status == "overdrawn"


def test_a_derivative_passes_through_a_trough_of_1e_minus_174():
    def flows(t, y, k):
        return {(None, 0): 2 * t * y[0], (0, None): k * y[0]}

    def end(k):
        return jp.solve(jp.Flows(flows), [1.0, 1.0], [0, 40], k).ys[-1, 0]

    assert_allclose(jax.value_and_grad(end)(40.0), [1, -40], rtol=1e-2)


def test_a_derivative_by_a_seed_is_right_until_it_overflows():
    """A change of the empty species grows as exp(2000 t), and nothing damps it."""
    system = jp.Flows(lambda t, y, args: {(0, 1): 2000 * y[0] * y[1]})

    def run(seed):
        y0 = jax.numpy.array([1, seed])
        return jp.solve(system, y0, [0, 0.01, 1], autodiff="forward").ys[:, 1]

    slope = jax.jacfwd(run)(0.0)
    assert_allclose(slope[1], np.exp(20), rtol=1e-2)
    assert not np.isfinite(slope[2])
