"""Reactions with whole rates, and with constants that change."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxpatankar as jp


def test_michaelis_and_menten_in_a_batch():
    model = jp.Reactions("S -> P ; V*[S]/(K + S)\nV = 2*K\nK = 1\nS(0) = 3\nf = P/3")
    args, ts = {"K": np.array([0.5, 2])}, np.array([0, 1, 4])
    sols = jp.solve_batch(model, None, ts, args, in_axes=(None, 0))
    k = args["K"][:, None]
    left = k * lambertw(3 / k * np.exp(3 / k - 2 * ts)).real
    np.testing.assert_allclose(
        model.observe(sols, "f", args)["f"], 1 - left / 3, atol=1e-5
    )
    assert model.conserved == [{"S": 1, "P": 1}]


@pytest.mark.filterwarnings("ignore:The fixed steps")
def test_a_rate_of_either_sign_keeps_the_guarantees_at_any_step():
    model = jp.Reactions("A -> B ; 5*A*B*sin(t)\nA(0) = 1\nB(0) = 1")
    ys = jp.solve(model, np.ones((2, 3)), np.arange(9), dt=1).ys
    assert (ys >= 0).all() and ys[3, 0, 0] < 0.1 < ys[6, 0, 0]
    np.testing.assert_allclose(ys.sum(1), 2, rtol=1e-14)


def test_constants_that_undo_a_guarantee_fail_the_solve():
    model = jp.Reactions("A -> B ; piecewise(1, A > c, 0)\nc = 0.5\nA(0) = 1")
    sol = jp.solve(model, None, [0, 3], {"c": -1.0}, throw=False)
    assert sol.status == "overdrawn"


def test_a_large_ring_runs_from_arrays():
    n, random = 90, np.random.default_rng(0)
    v, y0 = random.uniform(1, 2, (2, n))
    lines = (f"X{k} -> X{(k + 1) % n} ; {v[k]}*u*X{k}^2/(K + X{k})" for k in range(n))
    model = jp.Reactions("\n".join([*lines, "u = piecewise(1, t < 1, 0.2)"]))

    def slope(t, y):
        rates = v * y**2 / (0.3 + y)
        return np.roll(rates, 1) - rates

    right = solve_ivp(slope, [0, 1.2], y0, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(
        jp.solve(model, y0, [0, 2], {"K": 0.3}).ys[-1], right, 1e-4
    )


def test_a_whole_number_is_not_taken_for_another_part_of_the_formulas():
    model = jp.Reactions("B -> C ; 2*B\nA -> D ; A*B\nA(0) = 10\nB(0) = 1")
    right = 10 * np.exp(np.expm1(-2) / 2)
    assert jp.solve(model, None, [0, 1]).ys["A"][-1] == pytest.approx(right, rel=1e-5)
