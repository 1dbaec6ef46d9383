"""Flows that run either way, and components that are no amounts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxpatankar as jp

from ..models import central_differences

EXCHANGE = jp.Flows(lambda t, y, k: {(0, 1): k * (y[0] - y[1])}, reversible=True)


@pytest.mark.parametrize("scheme", [None, jp.MPRK43I(), jp.GeCo3()])
def test_a_negative_rate_runs_its_flow_backwards(scheme):
    def first(k, y0):
        sol = jp.solve(EXCHANGE, y0, [0, 1], k, scheme=scheme, rtol=1e-7)
        return sol.ys[-1, 0], sol

    y0 = np.array([[1.0, 0], [0, 1], [1, 1]])
    slopes, sols = jax.vmap(jax.grad(first, has_aux=True), (None, 0))(0.5, y0)
    gaps = (y0[:, 0] - y0[:, 1]) * np.exp(-1)
    np.testing.assert_allclose(sols.y_end[:, 0], y0.mean(1) + gaps / 2, rtol=1e-6)
    np.testing.assert_allclose(slopes, -gaps, rtol=1e-5)
    assert not sols.ran_dry.any()


@pytest.mark.parametrize("scheme", [jp.MPRK43I(), jp.RosenbrockPatankar()])
def test_a_stiff_reversible_flow_keeps_the_guarantees(scheme):
    ys = jp.solve(EXCHANGE, [0, 1], np.arange(9), 1e12, scheme=scheme, dt=1).ys
    assert ys.min() >= 0
    np.testing.assert_allclose(ys.sum(1), 1, rtol=1e-14)


def hodgkin_huxley(t, y, current):
    v, m, h, n = y["V"], y["m"], y["h"], y["n"]
    ions = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
    gates = {
        "m": (
            0.1 * (v + 40) / (1 - jnp.exp(-(v + 40) / 10)),
            4 * jnp.exp(-(v + 65) / 18),
        ),
        "h": (0.07 * jnp.exp(-(v + 65) / 20), 1 / (1 + jnp.exp(-(v + 35) / 10))),
        "n": (
            0.01 * (v + 55) / (1 - jnp.exp(-(v + 55) / 10)),
            0.125 * jnp.exp(-(v + 65) / 80),
        ),
    }
    changes = {(None, x): a * (1 - y[x]) - b * y[x] for x, (a, b) in gates.items()}
    return changes | {(None, "V"): current - ions}


NEURON = jp.Flows(hodgkin_huxley, reversible=True, signed=["V"])
REST = {"V": -65.0, "m": 0.05, "h": 0.6, "n": 0.32}


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}], ids=["adaptive", "fixed"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_hodgkin_and_huxley(options, dtype):
    y0 = jax.tree.map(dtype, REST)
    sol = jp.solve(NEURON, y0, np.linspace(0, 50, 51), 10.0, **options)
    assert sol.ys["V"][-1] == pytest.approx(-73.815705, rel=1e-4)


def test_the_time_of_a_spike_has_its_derivative():
    spike = jp.Event(lambda t, y, current: y["V"])

    def time(current):
        return jp.solve(
            NEURON, REST, [0, 50], current[0], events=spike, rtol=1e-9
        ).t_end

    expected = central_differences(time, [10.0], 1e-4)
    np.testing.assert_allclose(jax.grad(time)(np.array([10.0])), expected, rtol=1e-6)


@pytest.mark.parametrize("size", [4, 44], ids=["unrolled", "stacked"])
def test_amounts_beside_a_signed_component_keep_their_guarantees(size):
    def flows(t, y, k):
        chain = {(j, j + 1): k * y[j] for j in range(1, size - 1)}
        return chain | {(None, 0): -y[1] - 1}

    system, y0 = jp.Flows(flows, signed=0), np.r_[-2.0, 1, np.zeros(size - 2)]
    ys = jp.solve(system, y0, [0, 1, 2], 30.0, dt=1).ys
    assert ys[:, 1:].min() >= 0
    np.testing.assert_allclose(ys[:, 1:].sum(1), 1, rtol=1e-14)
    ys = jp.solve(system, y0, [0, 1, 2], 1.0).ys
    np.testing.assert_allclose(ys[-1, 0], -5 + np.exp(-2), rtol=1e-5)
    np.testing.assert_allclose(ys[-1, 1:3], expm([[-2, 0], [2, -2]])[:, 0], rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scheme": jp.MPRK43I()}, "MPRK43I, which .* cannot take `signed`"),
        ({"scheme": jp.GeCo2()}, "GeCo2, which .* cannot take `signed`"),
        ({"y0": REST | {"m": -0.1}}, r"y0\['m'\] = -0.1 is negative"),
        ({"system": jp.Flows(hodgkin_huxley, signed=["V", "W"])}, "species 'W'"),
        ({"system": jp.Flows(lambda *_: {("V", "m"): 1}, signed="V")}, "no amount"),
    ],
)
def test_what_cannot_be_signed_says_so(changes, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(**{"system": NEURON, "y0": REST, "ts": [0, 1], "args": 0} | changes)
