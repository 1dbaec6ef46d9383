import numpy as np
import pytest

import jaxpatankar as jp

from ..models import by_scipy


@pytest.mark.parametrize("name", ["linear", "npzd"])
def test_reference_values_are_those_of_scipy(name):
    p = getattr(jp.problems, name)()
    exact = by_scipy(p.system, p.y0, p.t_span, p.args)
    np.testing.assert_allclose(p.reference, exact[-1], rtol=1e-10)


@pytest.mark.parametrize(
    "name", ["brusselator", "sir", "nonlinmod", "bertolazzi", "minmapk", "stratreac"]
)
def test_the_default_settings_agree_with_scipy(name):
    p = getattr(jp.problems, name)()
    ts, scale = np.linspace(*p.t_span, 13), float(p.y0.max())
    exact = by_scipy(p.system, p.y0, ts, p.args, "LSODA", 1e-10, 1e-18 * scale)
    sol = jp.solve(p.system, p.y0, ts, p.args)
    assert len(p.names) == len(p.y0)
    np.testing.assert_allclose(sol.ys, exact, rtol=1e-3, atol=1e-10 * scale)


def test_a_misspelt_parameter_is_refused():
    p = jp.problems.sir()
    with pytest.raises(ValueError, match=r"some of \['beta', 'gamma'\]"):
        jp.solve(p.system, p.y0, p.t_span, {"bta": 1.0})
