import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaxpatankar as jp
from jaxpatankar.diffrax import PatankarSolver, PatankarTerm

DECAY = jp.Flows(lambda t, y, k: {(0, 1): k * y[0]})
START = jnp.array([1.0, 0.0])
ADAPTIVE = {"stepsize_controller": diffrax.PIDController(rtol=1e-7, atol=1e-10)}


def through_diffrax(scheme, system, t1, dt, y0, args, **options):
    term, solver = PatankarTerm(system), PatankarSolver(scheme)
    return diffrax.diffeqsolve(term, solver, 0.0, t1, dt, y0, args, **options)


@pytest.mark.parametrize(
    "scheme",
    [jp.MPRK43I(), jp.GeCo2(), jp.RosenbrockPatankar()],
    ids=["MPRK43I", "GeCo2", "RosenbrockPatankar"],
)
def test_values_and_gradients_equal_those_of_solve(scheme):
    system = jp.Flows(lambda t, y, k: {("A", "B"): k * (1 + t) * y["A"] * (1 + y["B"])})

    def theirs(y0, k):
        return through_diffrax(scheme, system, 1.0, 0.125, y0, k).ys["B"][-1]

    def ours(y0, k):
        return jp.solve(system, y0, [0, 1], k, scheme=scheme, dt=0.125).ys["B"][-1]

    point = ({"A": 1.0, "B": 0.0}, 0.7)
    found, expected = (
        np.array(jax.tree.leaves(jax.value_and_grad(f, (0, 1))(*point)))
        for f in (theirs, ours)
    )
    # At an empty species a derivative is good to the square root of the precision.
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert found[0] == pytest.approx(expected[0], rel=1e-14)


def test_outputs_between_long_stiff_steps_are_accurate_and_conserve():
    robertson = jp.Reactions("A -> B : 0.04\n2B -> B + C : 3e7\nB + C -> A + C : 1e4")
    y0, ts = jnp.array([1.0, 0, 0]), jnp.linspace(0, 1000, 1001)
    options = {"saveat": diffrax.SaveAt(ts=ts), **ADAPTIVE}
    scheme = jp.RosenbrockPatankar()
    sol = through_diffrax(scheme, robertson, 1000.0, None, y0, None, **options)
    assert sol.stats["num_steps"] < 500
    assert sol.ys.min() >= 0
    np.testing.assert_allclose(sol.ys.sum(1), 1, rtol=1e-13)
    published = [0.617234882, 6.15359127e-6, 0.382758964]
    np.testing.assert_allclose(sol.ys[100], published, rtol=1e-6)


def test_a_demand_does_not_overfeed_the_species_downstream():
    system = jp.Flows(lambda t, y, k: {(0, 1): k, (1, None): y[1]})

    def downstream(k):
        scheme = jp.RosenbrockPatankar()
        return through_diffrax(scheme, system, 9.0, None, START, k, **ADAPTIVE).ys[0, 1]

    def exact(k):
        return k * jnp.expm1(1 / k) * jnp.exp(-9.0)

    found, expected = (jax.value_and_grad(f)(0.5) for f in (downstream, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


# Diffrax fills its buffers with infinity, which an integer cannot hold.
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_events_and_dense_output():
    system = jp.Flows(lambda t, y, args: {(0, 1): args["k"] * y[args["index"]]})
    half = diffrax.Event(
        lambda t, y, args, **_: y[0] - 0.5, optimistix.Newton(1e-10, 1e-10)
    )
    options = {"event": half, "saveat": diffrax.SaveAt(t1=True, dense=True), **ADAPTIVE}
    args = {"k": 2.0, "index": jnp.array(0)}
    sol = through_diffrax(jp.MPRK43I(), system, 9.0, None, START, args, **options)
    assert sol.result == diffrax.RESULTS.event_occurred
    assert sol.ts[-1] == pytest.approx(np.log(2) / 2, rel=1e-6)
    assert sol.evaluate(0.2)[0] == pytest.approx(np.exp(-0.4), rel=1e-6)


def test_a_short_pulse_between_jumps():
    def flows(t, y, args):
        return {(None, 0): 100.0 * ((t >= 50) & (t < 50.01)), (0, None): 0.1 * y[0]}

    controller = diffrax.PIDController(1e-7, 1e-10, jump_ts=jnp.array([50, 50.01]))
    problem = (jp.Flows(flows), 60.0, 1.0, jnp.zeros(1), None)
    sol = through_diffrax(jp.MPRK43I(), *problem, stepsize_controller=controller)
    assert sol.ys[-1, 0] == pytest.approx(0.368063442, rel=1e-6)


@pytest.mark.parametrize("options", [{}, ADAPTIVE], ids=["fixed", "adaptive"])
def test_a_bad_member_fails_alone(options):
    def member(k):
        problem = (DECAY, 1.0, 0.005, START, k)
        return through_diffrax(jp.MPRK43I(), *problem, throw=False, **options)

    sols = jax.vmap(member)(jnp.array([1.0, -1.0, jnp.nan]))
    assert (sols.result == diffrax.RESULTS.nonfinite).tolist() == [False, True, True]
    assert sols.ys[0, -1, 0] == pytest.approx(np.exp(-1), rel=1e-6)


def test_running_backwards_is_refused():
    with pytest.raises(RuntimeError, match="cannot run backwards"):
        through_diffrax(jp.MPE(), DECAY, -1.0, -0.1, START, 1.0)


def test_the_term_serves_the_solvers_of_diffrax_too():
    term = PatankarTerm(DECAY)
    sol = diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, START, 1.0)
    assert sol.ys[-1].tolist() == [0.25, 0.75]


def test_dense_output_with_a_random_key_in_args():
    system = jp.Flows(lambda t, y, key: {(0, 1): jax.random.uniform(key) * y[0]})
    key, saveat = jax.random.key(0), diffrax.SaveAt(dense=True)
    sol = through_diffrax(jp.MPRK43I(), system, 1.0, 0.02, START, key, saveat=saveat)
    exact = np.exp(-0.55 * jax.random.uniform(key))
    assert sol.evaluate(0.55)[0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("slope", "y0"),
    [
        (lambda t, y, k: jnp.array([-k * y[0], k * y[0]]), START),
        (lambda t, y, k: (-k * y[0], k * y[0] * jnp.ones(2) / 2), (1.0, jnp.zeros(2))),
    ],
    ids=["an array", "a pytree"],
)
def test_only_the_solver_changes_for_a_plain_term(slope, y0):
    def solve(k):
        term, saveat = diffrax.ODETerm(slope), diffrax.SaveAt(ts=[0.5, 1, 30])
        options = {"saveat": saveat, **ADAPTIVE}
        ys = diffrax.diffeqsolve(
            term, PatankarSolver(), 0, 30, None, y0, k, **options
        ).ys
        return jnp.column_stack(jax.tree.leaves(ys))

    ys, slopes = solve(3.0), jax.grad(lambda k: solve(k)[0, 0])(3.0)
    assert ys.min() >= 0
    np.testing.assert_allclose(ys.sum(1), 1, rtol=1e-14)
    np.testing.assert_allclose(ys[:2, 0], np.exp([-1.5, -3]), rtol=1e-6)
    np.testing.assert_allclose(slopes, -0.5 * np.exp(-1.5), rtol=1e-5)


def test_an_ode_is_followed_below_zero_and_a_sum_of_terms_is_refused():
    system = jp.ODE(lambda t, y, k: [-k, k])
    sol = through_diffrax(jp.RosenbrockPatankar(), system, 1.0, 0.3, START, 2.0)
    np.testing.assert_allclose(sol.ys[-1], [-1, 2], rtol=1e-14)
    term = diffrax.ODETerm(lambda t, y, _: -y)
    with pytest.raises(ValueError, match="Give all of dy/dt in one function"):
        diffrax.diffeqsolve(
            diffrax.MultiTerm(term, term), PatankarSolver(), 0, 1, 0.5, START
        )
