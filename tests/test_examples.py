import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpatankar as jp

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.txt")), ids=lambda p: p.stem)
def test_a_reaction_file_is_complete_and_keeps_its_sums(path):
    system = jp.Reactions.from_file(path)
    y = jp.step(jp.MPE(), system, 0, None, 1).y
    assert any(y[name] != amount for name, amount in system.y0.items())
    assert system.conserved
    for law in system.conserved:
        before, after = (sum(w * x[k] for k, w in law.items()) for x in (system.y0, y))
        assert after == pytest.approx(before, rel=1e-15)


def test_advection_follows_the_exact_upwind_solution(capsys):
    example = runpy.run_path(str(EXAMPLES / "advection.py"))
    example["main"]()
    assert "t = 1.00" in capsys.readouterr().out
    pulse, n = example["pulse"], example["CELLS"]
    growth = np.exp(n * np.expm1(-2j * np.pi * np.arange(n) / n))
    exact = np.fft.ifft(growth * np.fft.fft(pulse)).real
    for courant, error in ((5.0, 0.05), (0.5, 1e-4)):
        y = example["simulate"](courant).ys[-1]
        assert y.min() >= 0
        assert y.sum() == pytest.approx(pulse.sum(), rel=1e-13)
        np.testing.assert_allclose(y, exact, atol=error)


def test_the_water_column_matches_scipy(capsys):
    example = runpy.run_path(str(EXAMPLES / "water_column.py"))
    example["main"]()
    assert capsys.readouterr().out.count("815.000000") == 7
    ys, y0 = np.asarray(example["simulate"]().ys), example["y0"]
    assert ys.min() >= 0
    np.testing.assert_allclose(ys.sum((1, 2)), y0.sum(), rtol=1e-13)
    rates = jax.jit(lambda y: example["rates"](0, y.reshape(y0.shape), example["ARGS"]))

    def slope(t, y):
        flows = np.asarray(rates(y))
        return np.bincount(example["dst"], flows) - np.bincount(example["src"], flows)

    exact = solve_ivp(slope, (0, 30), y0.ravel(), "RK45", rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(ys[-1].ravel(), exact.y[:, -1], rtol=1e-3)
