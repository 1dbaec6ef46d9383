import math

import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.analysis import overshoot_limit, steady_state_scan


def counts(scheme):
    return [steady_state_scan(scheme, x).count for x in ("linear", "nonlinear")]


def test_a_scan_repeats_the_steps_written_out_in_numpy():
    scan = steady_state_scan(jp.MPE(), "nonlinear")
    a = scan.start
    for _ in range(2000):
        a = (a + scan.back) / (1 + scan.forward * a + scan.back)
    np.testing.assert_allclose(scan.end, a, rtol=1e-9)
    steady = scan.equilibrium
    np.testing.assert_allclose(scan.forward * steady**2, scan.back * (1 - steady))
    assert scan.count == (abs(a / steady - 1) > 0.1).sum() > 0
    assert str(scan).startswith(f"{scan.count} of 112 runs")


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (jp.MPRK22(1), [0, 0]),
        (jp.MPRK43I(), [0, 76]),
        (jp.MPRK4(), [0, 77]),
        (jp.SteadyMPRK4(), [0, 0]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_counts_of_false_steady_states(scheme, expected):
    assert counts(scheme) == expected


def test_the_papers_scheme_settles_far_from_a_lopsided_equilibrium():
    scan = steady_state_scan(jp.MPRKord4())
    assert len(scan.end) == 486
    lopsided = np.isclose(scan.forward, 9990) & np.isclose(scan.back, 10)
    assert scan.end[lopsided].min() == pytest.approx(3.6e-6, rel=0.02)


def test_a_failed_step_makes_a_run_wrong():
    scheme = jp.MPRK([[], [0.5]], [0, 1], [0, lambda s, h: 2 * s[1] - s[0]])
    scan = steady_state_scan(scheme)
    assert np.isnan(scan.end).any() and scan.wrong[np.isnan(scan.end)].all()


def test_the_largest_step_that_does_not_overshoot():
    # Implicit Euler never does, and the explicit method does beyond 1.
    assert overshoot_limit(jp.MPE()) == math.inf
    assert overshoot_limit(jp.GeCo([[0]], [1], 1)) == pytest.approx(1, abs=0.005)
    # From Torlo, Öffner and Ranocha (2022).
    assert overshoot_limit(jp.MPRK22(1)) == pytest.approx(2, abs=0.005)


def test_bad_input():
    with pytest.raises(ValueError, match="'linear' or 'nonlinear'"):
        steady_state_scan(jp.MPE(), "cubic")
