"""Carrying a small change with the factors of a Rosenbrock step."""

import numpy as np
import pytest

from jaxpatankar.schemes.small_changes import carried


def factor(z, time):
    """What becomes of a mode with γhλ = z."""
    return np.asarray(carried(lambda x: (x[0] / (1 - z),), (1.0,), np.float64(time))[0])


@pytest.mark.parametrize("time", [2, 4, 5.5])
def test_it_is_the_exponential_to_second_order(time):
    z = np.array([1e-3, 5e-4]) * (1 + 2j)
    long, short = abs(factor(z, time) - np.exp(time * z))
    assert long / short == pytest.approx(8, rel=0.02)


@pytest.mark.parametrize("time", [2, 4, 5.5, 1e3])
def test_no_oscillation_grows_and_stiff_modes_die(time):
    assert abs(factor(1j * np.geomspace(1e-3, 1e3, 300), time)).max() <= 1 + 1e-12
    assert abs(factor(-1e9, time)) < 1e-8
