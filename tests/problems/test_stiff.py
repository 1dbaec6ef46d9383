"""SciPy solves each text, so a slip in a reaction or a reference value shows here."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpatankar as jp
from jaxpatankar.model.build import build_model


@pytest.mark.parametrize("name", ["pollu", "hires", "orego", "e5"])
def test_scipy_reaches_the_reference(name):
    problem = getattr(jp.problems, name)()
    system, order = problem.system, problem.system.species
    assert set(order) == set(problem.names) == set(problem.reference)
    y0, reference = (
        np.array([state[name] for name in order])
        for state in (problem.y0, problem.reference)
    )
    model = build_model(system.describe(y0, problem.args), linear_solver="dense")

    def slope(t, y):
        return model.derivative(t, (y,))[0]

    options = {"rtol": 1e-9, "atol": 1e-9 * reference}
    jacobian = jax.jit(jax.jacfwd(slope, 1))
    sol = solve_ivp(
        jax.jit(slope), problem.t_span, y0, "LSODA", jac=jacobian, **options
    )
    np.testing.assert_allclose(sol.y[:, -1], reference, rtol=1e-5)


def test_the_invariants_of_pollu_count_its_atoms():
    nitrogen, carbon, sulphur = jp.problems.pollu().system.invariants
    assert nitrogen == {"NO": 1, "NO2": 1, "NO3": 1, "HNO3": 1, "PAN": 1, "N2O5": 2}
    assert carbon == {
        **dict.fromkeys(["HCHO", "CO", "CO2", "MEO2", "CH3O"], 1),
        **dict.fromkeys(["ALD", "C2O3", "PAN"], 2),
    }
    assert sulphur == {"SO2": 1, "SO4": 1}


def test_the_invariant_of_e5_is_a_difference():
    system = jp.problems.e5().system
    assert system.invariants == [{"y2": 1, "y3": -1, "y4": -1}]
    assert system.conserved == []
