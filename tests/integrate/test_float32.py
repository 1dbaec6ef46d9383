"""Solves of a float32 state, as most users first meet them: with float64 turned off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

from ..models import DECAY, ROBERTSON

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NITRIC = "2 NO + O2 -> 2 NO2 : k\nk = 3.3e-39\nNO(0) = 1e15\nO2(0) = 5e18"
BUFFER = f"""
CO2 <-> H2CO3 : 0.0391, 23
H2CO3 <-> H+ + HCO3- : {5e10 * 10**-6.3}, 5e10
HCO3- <-> H+ + CO3-- : {5e10 * 10**-10.3}, 5e10
H2PO4- <-> H+ + HPO4 : {5e10 * 10**-7.21}, 5e10
H2O <-> H+ + OH- : {1.4e11 * 1e-14 / 55.4}, 1.4e11
CO2 = 3\nH2O = 55.4\nH2PO4- = 0.0422\nHPO4 = 0.0578
"""


@pytest.fixture(autouse=True)
def without_float64():
    with jax.enable_x64(False):
        yield
        assert jnp.zeros(1).dtype == np.float32


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_robertson_to_the_end(backend):
    sol = jp.solve(ROBERTSON.system, [1, 0, 0], [0, 1e11], backend=backend)
    assert sol.ys[-1, 0] == pytest.approx(2.0833401e-8, rel=2e-3)
    assert {x.dtype.itemsize for x in jax.tree.leaves(sol)} == {1, 4}


def test_a_fast_buffer():
    sol = jp.solve(jp.Reactions(BUFFER), None, [0, 1e4])
    assert sol.ys["H+"][-1] == pytest.approx(1.1283825e-7, rel=1e-3)


@pytest.mark.parametrize(
    ("system", "args", "dt"),
    [
        (jp.Reactions(NITRIC), None, None),
        (jp.Reactions(NITRIC), {"k": 3.3e-39}, 100.0),
        (
            jp.Flows(lambda t, y, k: {("NO", None): y["NO"] ** 2 * y["O2"] * k[0]}),
            np.array([6.6e-39]),
            None,
        ),
    ],
    ids=["text", "args", "array"],
)
def test_rates_outside_the_range(system, args, dt):
    y0 = {"NO": jnp.float32(1e15), "O2": 5e18}
    sol = jp.solve(system, y0, [0, 1e4], args, dt=dt)
    assert sol.ys["NO"][-1] == pytest.approx(1e15 / 1.33, rel=1e-3)


def test_every_transformation():
    def end(k, **options):
        # In float32 the product would be zero.
        system = jp.Flows(lambda t, y, _: {(0, 1): y[0] * y[0] * (k * 1e25)})
        return 1e25 * jp.solve(system, [1e-25, 0], [0, 1], **options).ys[-1, 0]

    def scanned(ks):
        return jax.lax.scan(lambda total, k: (total + end(k), None), 0.0, ks)[0]

    ks, options = jnp.array([1.0, 3.0]), {"autodiff": "forward", "dt": 0.01}
    slopes = jax.jit(jax.grad(scanned))(ks)
    np.testing.assert_allclose(slopes, -1 / (1 + ks) ** 2, rtol=2e-3)
    slopes = jax.vmap(jax.jacfwd(lambda k: end(k, **options)))(ks)
    np.testing.assert_allclose(slopes, -1 / (1 + ks) ** 2, rtol=1e-4)
    curvature = jax.hessian(lambda k: jax.vmap(lambda k: end(k, dt=0.01))(k).sum())(ks)
    np.testing.assert_allclose(curvature, np.diag(2 / (1 + ks) ** 3), rtol=1e-4)
    assert slopes.dtype == curvature.dtype == np.float32


def test_outputs_include_what_happens_at_their_times():
    ts = jnp.arange(11) / 10
    double = jp.Event(lambda t, y, k: t - 0.7, lambda t, y, k: 2 * y)
    options = {"doses": [(0.9, [1, 0])], "events": double}
    for dt in (None, 0.1):
        sol = jp.solve(DECAY, [1, 0], ts, 0.0, dt=dt, **options)
        assert sol.ys[:, 0].tolist() == [1] * 7 + [2, 2, 3, 3]
        assert (sol.ts == ts).all()


def test_a_late_pulse():
    def flows(t, y, args):
        u = jnp.maximum(t - 24000, 0)
        return {(None, 0): 400 * u * jnp.exp(-20 * u)}

    sol = jp.solve(jp.Flows(flows), [0], [0, 24010], jump_ts=[24000])
    assert sol.ys[-1, 0] == pytest.approx(1, rel=2e-4)


def test_amounts_that_float32_cannot_hold():
    growth = jp.Flows(lambda t, y, k: {(None, 0): y[0]})
    y0 = np.array([[1e-50], [1e-30], [1e30]])
    sols = jp.solve_batch(growth, y0, [0, 30])
    assert sols.status.name.tolist() == ["out_of_range", "ok", "out_of_range"]
    assert "jax_enable_x64" in sols.status.message[0]


def test_a_population_beyond_32_bits():
    sol = jp.solve(DECAY, [8_000_000_000, 0], [0, 1], 1)
    assert sol.ys[-1, 0] == pytest.approx(8e9 / np.e, rel=1e-3)


@pytest.mark.parametrize(
    "factor",
    [
        lambda t, y: jax.lax.cond(t < 2, lambda: y[0], lambda: jnp.float32(0)),
        lambda t, y: jax.pure_callback(lambda x: x, y[0], y[0]),
    ],
    ids=["branches", "callback"],
)
def test_rates_that_need_float32_get_it_with_a_warning(factor):
    problem = jp.Flows(lambda t, y, k: {(0, 1): k * factor(t, y)}), [1, 0], [0, 1], 1.0
    with pytest.warns(RuntimeWarning, match="works in float32.*jax_enable_x64"):
        sol = jp.solve(*problem, dt=0.05)
    assert sol.ys[-1, 0] == pytest.approx(1 / np.e, rel=1e-4)
    assert (jp.solve(*problem, dt=0.05, widen=False).ys == sol.ys).all()
