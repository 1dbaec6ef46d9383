import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpatankar as jp

from ..models import DECAY

GECO = [jp.GeCo1(), jp.GeCo2(), jp.GeCo3(), jp.GeCo4()]
every_geco = pytest.mark.parametrize("scheme", GECO, ids=lambda s: type(s).__name__)


def production(t, y, args):
    return jnp.array([[0, y[1] / (1 + y[0])], [(2 + jnp.sin(t)) * y[0] ** 2, 0]])


def source(t, y, args):
    return jnp.array([1 + y[1] * jnp.cos(t) ** 2, 0])


def sink(t, y, args):
    return jnp.array([0, (1 + t) * y[1] ** 2])


OPEN = jp.PDS(production, source, sink)


def loss_and_field(t, y):
    P = np.asarray(production(t, y, None))
    loss = P.sum(0) + sink(t, y, None)
    return loss, P.sum(1) + source(t, y, None) - loss


@pytest.mark.parametrize("h", [1e-3, 0.5, 20])
@pytest.mark.parametrize("linear_solver", ["auto", "dense"])
def test_the_published_formulas(h, linear_solver):
    def phi(x):
        return -np.expm1(-x) / x if x else 1.0

    t, y = 0.25, np.array([1.5, 0.5])
    loss, first = loss_and_field(t, y)
    phi1 = phi(h * np.sum(loss / y))
    euler = y + h * phi1 * first
    second = loss_and_field(t + h, euler)[1]
    phi2 = phi(h * np.sum(np.maximum(2 * phi1 * first - first - second, 0) / y))
    heun = y + h / 2 * phi2 * (first + second)

    step = functools.partial(jp.step, linear_solver=linear_solver)
    np.testing.assert_allclose(step(jp.GeCo1(), OPEN, t, y, h).y, euler, rtol=1e-13)
    out = step(jp.GeCo2(), OPEN, t, y, h)
    np.testing.assert_allclose([out.y, out.embedded], [heun, euler], rtol=1e-13)
    np.testing.assert_allclose(out.weights[:, 0], [phi1, phi2], rtol=1e-13)


@pytest.mark.parametrize("k", [0.1, 1, 3])
def test_the_factor_of_geco4(k):
    weights = jp.step(jp.GeCo4(), DECAY, 0, [1, 1], 1, k).weights
    assert weights[0, 0] == pytest.approx((1 + (k / 2) ** 8) ** (-1 / 8), rel=1e-14)


@every_geco
def test_the_observed_order(scheme):
    problem = jp.problems.Problem(OPEN, [1.5, 0.5], (0.25, 1.0), None, ("a", "b"), "")
    orders = jp.analysis.convergence(scheme, problem, [256, 512]).orders
    assert orders[0] == pytest.approx(scheme.order, abs=0.1)


@pytest.mark.parametrize("scheme", GECO[1:])
def test_the_embedded_result_has_one_order_less(scheme):
    def gap(h):
        out = jp.step(scheme, OPEN, 0.25, [1.5, 0.5], h)
        return abs(out.y - out.embedded).max()

    assert np.log2(gap(2e-3) / gap(1e-3)) == pytest.approx(scheme.order, abs=0.1)


@every_geco
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_step_is_non_negative_and_keeps_the_brusselators_invariants(scheme, dtype):
    system = jp.problems.brusselator().system
    invariants = np.array([[1, 0, 0, 1, 1, 1], [0, 1, 1, 0, 0, 0]])
    step = jax.jit(jax.vmap(lambda y, h: jp.step(scheme, system, 0, y, h), (None, 0)))
    sizes = np.logspace(-12, 18, 241, dtype=dtype)
    amount = st.just(0.0) | st.floats(-20, 2).map(lambda e: 10**e)

    @settings(max_examples=150)
    @given(st.lists(amount, min_size=6, max_size=6))
    def check(y):
        y = np.array(y, dtype)
        out = step(y, sizes)
        new = np.asarray(out.y)
        assert new.dtype == dtype and np.all(out.ok)
        assert np.min(new) >= 0 and np.min(np.asarray(out.stages)) >= 0
        drift = abs((new.astype(float) - y) @ invariants.T)
        assert (drift <= 8 * np.finfo(dtype).eps * y.sum()).all()

    check()


@every_geco
def test_a_solve_from_zeros_keeps_its_order_and_the_invariants(scheme):
    problem = jp.problems.brusselator()
    study = jp.analysis.convergence(scheme, problem, [1000, 2000])
    assert study.orders[0] == pytest.approx(scheme.order, abs=0.2)
    y = jp.solve(
        problem.system, problem.y0, problem.t_span, problem.args, scheme=scheme, dt=0.5
    ).ys[-1]
    assert [y[0] + y[3:].sum(), y[1] + y[2]] == pytest.approx([10.2, 10], rel=1e-14)


def test_geco2_does_not_stall_on_a_species_that_starts_empty():
    # A falling source makes the published φ zero: the solve would never leave y = 0.
    system = jp.Flows(lambda t, y, k: {(None, 0): k * jnp.exp(-t)})

    def final(k):
        return jp.solve(system, [0], [0, 1], k, scheme=jp.GeCo2(), dt=0.01).ys[-1, 0]

    value, slope = map(float, jax.value_and_grad(final)(1.0))
    assert value == pytest.approx(1 - np.exp(-1), rel=1e-3)
    assert slope == pytest.approx(value, rel=1e-9)


def test_adaptive_steps_notice_a_stall():
    # A first step that is long for the fast species has φ = 0.
    rates = np.array([[-1, 0, 0], [1, -300, 0], [0, 300, 0]])
    system = jp.PDS(lambda t, y, _: rates * y)
    sol = jp.solve(system, [1, 0, 0], [0, 1], scheme=jp.GeCo4(), rtol=1e-7)
    np.testing.assert_allclose(sol.ys[-1], scipy.linalg.expm(rates)[:, 0], rtol=1e-5)


@every_geco
def test_derivatives_at_zero(scheme):
    def final(a):
        y0 = jnp.array([a, 0])
        return jp.solve(DECAY, y0, [0, 1], 1.0, scheme=scheme, dt=0.01).ys[-1, 1]

    assert jax.grad(final)(0.0) == pytest.approx(1 - np.exp(-1), rel=1e-4)


def test_a_grid_shares_one_factor_and_a_split_system_may_be_negative():
    cells = np.array([[1.0, 2.0], [0.0, 1.0]])
    out = jp.step(jp.GeCo1(), DECAY, 0, cells, 0.5, 1.0)
    np.testing.assert_allclose(out.y[0], cells[0] * (1 + np.expm1(-1) / 2), rtol=1e-14)
    split = jp.Split(lambda t, y, _: [-2 * y, y])
    sol = jp.solve(split, [1, -1], [0, 1], scheme=jp.GeCo4(), dt=0.01)
    np.testing.assert_allclose(sol.ys[-1], np.array([1, -1]) / np.e, rtol=1e-9)


def test_a_factor_of_ones_own_is_used_as_it_is():
    plain = jp.GeCo([[0]], [1], lambda stages, increment, h: 1 / (1 + h))
    out = jp.step(plain, DECAY, 0, [1, 0], 1, 4.0)
    assert out.y.tolist() == [-1, 2] and not out.ok


def test_a_negative_rate_is_reported():
    assert not jp.step(jp.GeCo3(), DECAY, 0, [1, 1], 0.1, -1.0).ok


def test_bad_input():
    with pytest.raises(ValueError, match="list of 2"):
        jp.GeCo([[], [1]], [0.5, 0.5], [1])
    with pytest.raises(ValueError, match="`embedded`"):
        jp.GeCo([[], [1]], [0.5, 0.5], 1, embedded=1)
    with pytest.raises(ValueError, match="one number"):
        jp.step(jp.GeCo([[0]], [1], lambda y, d, h: d), DECAY, 0, [1, 0], 1, 1.0)
