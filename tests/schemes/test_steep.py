"""Rates that are steep near zero: low orders, and saturation at a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

LOW_ORDER = jp.Reactions("F -> P ; F^n\nn = 0.25\nF(0) = 1")


@pytest.mark.parametrize("order", [0.1, 0.25, 0.4])
def test_a_low_order_empties_its_species(order):
    ts = np.linspace(0, 5, 21)
    sol = jp.solve(LOW_ORDER, None, ts, {"n": order}, max_steps=400)
    left = np.maximum(1 - (1 - order) * ts, 0) ** (1 / (1 - order))
    np.testing.assert_allclose(sol.ys["F"], left, rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(sol.ys["F"] + sol.ys["P"], 1, rtol=1e-14)


def test_so_it_does_with_fixed_steps():
    options = {"scheme": jp.RosenbrockPatankar(), "dt": 0.1}
    assert jp.solve(LOW_ORDER, None, [0, 3, 4, 5], **options).ys["F"][1:].max() < 1e-12


@pytest.mark.parametrize("order", [0.1, 0.25, 0.5])
def test_no_step_throws_a_species_back_up(order):
    system = jp.Flows(lambda t, y, n: {(0, 1): y[0] ** n})

    def left(h):
        return jp.step(jp.RosenbrockPatankar(), system, 0, [1, 0], h, order).y[0]

    assert jax.vmap(left)(np.geomspace(2, 1e8, 200)).max() < 0.25


@pytest.mark.parametrize("atol", [None, 1e-9])
def test_a_fuel_of_low_order_burns_no_longer_than_it_lasts(atol):
    model = jp.Reactions("""
        F + 3.5 O2 -> 4 CO + 3 H2O ; F^0.25*O2^1.5
        CO + 0.5 O2 -> CO2 ; 2*CO*sqrt(H2O*O2)
        F(0) = 0.1; O2(0) = 1
    """)
    ys = jp.solve(model, None, [0, 1], atol=atol, max_steps=400).ys
    assert ys["CO2"][-1] == pytest.approx(0.2043884, rel=1e-5)
    assert ys["H2O"][-1] == pytest.approx(0.3, abs=10 * (atol or 1e-12))


@pytest.mark.parametrize("order", [0.1, 0.25])
def test_a_species_far_below_its_floor_passes_on_its_inflow_and_its_signal(order):
    """It holds about 1e-20 or 1e-8, so its outflow is its inflow."""

    def flows(t, y, n):
        out = 100 * y[0] ** n
        return {(None, 0): jnp.exp(-2 * t), (0, 1): out, (2, None): out * y[2]}

    ys = jp.solve(jp.Flows(flows), [0, 0, 1], [0, 10], order, max_steps=2000).ys
    np.testing.assert_allclose(ys[-1, 1:], [0.5, np.exp(-0.5)], rtol=1e-4)


@pytest.mark.parametrize("half", [1e-14, 1e-16, 1e-30])
def test_what_exceeds_a_sharp_saturation_piles_up(half):
    def flows(t, y, half):
        return {(None, 0): 2 * jnp.sin(t / 2) ** 2, (0, 1): y[0] / (half + y[0])}

    ys = jp.solve(jp.Flows(flows), [0, 1], [0, 3, 10], half, max_steps=2000).ys
    assert ys[1, 0] == pytest.approx(1 - np.sin(3), rel=1e-4)
