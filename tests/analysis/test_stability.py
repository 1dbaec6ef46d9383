import jax
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.analysis import stability_function


def two_stage(alpha, z):
    """R of MPRK22(alpha), from Izgin, Kopecz and Meister (2022)."""
    return (2 - 2 * alpha * z - z**2) / (2 * (1 - alpha * z) * (1 - z))


@pytest.mark.parametrize(
    ("scheme", "limit"),
    [
        (jp.MPRK43I(1.0, 0.5), -0.333),
        (jp.MPRK43I(0.5, 0.75), -0.778),
        (jp.MPRK43II(0.5), -0.625),
        (jp.MPRKord4(), -0.278),
        (jp.MPDeC(4), 0.012),
        (jp.RosenbrockPatankar(), 0),
        (jp.GeCo1(), 0),
        (jp.GeCo3(), -np.inf),
    ],
)
def test_the_limit_at_minus_infinity(scheme, limit):
    assert stability_function(scheme, -np.inf) == pytest.approx(limit, abs=5e-4)


@pytest.mark.parametrize("z", [[[0, -0.5], [-3, -1e6]], [-1 + 2j, -0.1 - 0.9j, -4, 0]])
def test_a_closed_form_even_without_float64(z):
    with jax.enable_x64(False):
        found = stability_function(jp.MPRK22(0.7), z)
    np.testing.assert_allclose(found, two_stage(0.7, np.array(z)), rtol=1e-12)


def test_geco4_has_the_polynomial_of_rk4():
    z = np.array([-0.3, -2.5, -7])
    expected = 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24
    np.testing.assert_allclose(stability_function(jp.GeCo4(), z), expected, rtol=1e-13)


def test_the_gradient_reaches_the_coefficients():
    slope = jax.grad(lambda alpha, z: stability_function(jp.MPRK22(alpha), z), (0, 1))
    expected = jax.grad(two_stage, (0, 1))(0.7, -2.0)
    np.testing.assert_allclose(jax.jit(slope)(0.7, -2.0), expected, rtol=1e-12)


@pytest.mark.parametrize("z", [0.5, 1j, np.nan])
def test_eigenvalues_that_no_flows_have_are_refused(z):
    with pytest.raises(ValueError, match="left half-plane"):
        stability_function(jp.MPE(), z)
