"""Step control where the solution's own size says too little."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import jaxpatankar as jp

from ...models import NPZD

LIFE = 25550
EXCHANGE = jp.Flows(
    lambda t, y, a: {(0, 1): a[0] * a[1] * y[0] ** 2, (1, 0): a[0] * y[1]}
)


def sirs(t, y, contact):
    s, i, r = y
    return {
        (0, 1): 0.005 * s * contact(i),
        (1, 2): 0.1 * i,
        (1, 0): i / LIFE,
        (2, 0): r / LIFE,
    }


def patches(t, y, args):
    flows = sirs(t, y.reshape(3, 4), lambda i: i)
    return jnp.concatenate([*flows.values(), y[5:8], y[4:7]])


_CELLS = np.arange(12).reshape(3, 4)
_SRC, _DST = (
    np.concatenate([*_CELLS[[0, 1, 1, 2]], _CELLS[1, 1:], _CELLS[1, :-1]]),
    np.concatenate([*_CELLS[[1, 2, 0, 0]], _CELLS[1, :-1], _CELLS[1, 1:]]),
)
_START = np.array([99.0, 1, 0])
_TEXT = f"S + I -> 2 I : 0.005\nI -> R : 0.1\nI -> S : 1/{LIFE}\nR -> S : 1/{LIFE}"


@pytest.mark.parametrize(
    ("system", "y0", "args"),
    [
        (jp.Flows(sirs), _START, jnp.asarray),
        (jp.Reactions(_TEXT), _START, None),
        (jp.Flows(sirs), np.outer(_START, np.ones(4)), jnp.mean),
        (jp.SparsePDS(_SRC, _DST, patches), _START.repeat(4), None),
    ],
    ids=["Flows", "Reactions", "a coupled grid", "SparsePDS"],
)
def test_a_second_wave_after_a_deep_trough(system, y0, args):
    ys = jp.solve(system, y0, [1, 14999], args).ys
    assert ys[-1].ravel()[0] == pytest.approx(20.796316, rel=1e-5)


def test_growth_from_a_faint_source():
    system = jp.Flows(lambda t, y, _: {(None, 0): 1e-30 + y[0], (1, 2): y[1] / 100})
    ys = jp.solve(system, [0, 1, 0], [0, 60]).ys
    assert ys[-1, 0] == pytest.approx(1e-30 * np.expm1(60), rel=1e-3)


def test_what_cannot_regrow_is_not_followed_down():
    enzyme = jp.Reactions("E + S <-> ES : 2, 1\nES -> E + P : 1")
    steps = [
        jp.solve(enzyme, {"E": 1, "S": 10}, [0, t]).stats.steps for t in (100, 1e4)
    ]
    assert steps[1] < steps[0] + 30


def test_amounts_forty_decades_apart():
    system = jp.Flows(lambda t, y, _: {(0, 1): 0.01 * y[0], (2, 3): 5 * y[2]})
    ys = jp.solve(system, [1e20, 0, 0, 0], [0, 2], doses=[(1.0, {2: 1e-20})]).ys
    assert ys[-1, 2] / 1e-20 == pytest.approx(np.exp(-5), rel=1e-4)


def test_a_purely_relative_tolerance_from_zeros():
    chain = jp.Flows(lambda t, y, _: {(k, k + 1): y[k] for k in range(6)})
    ys = jp.solve(chain, np.eye(7)[0], [0, 1], atol=0).ys
    assert ys[-1, -1] == pytest.approx(5.9418482e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("derivative", "autodiff", "ts"),
    [(jax.grad, "reverse", np.arange(21)), (jax.jacfwd, "forward", np.array([0, 20]))],
    ids=["reverse", "forward"],
)
def test_derivatives_at_rest(derivative, autodiff, ts):
    """One system has the flows of an epidemic, a turnover and a predator's cycle."""

    def flows(t, y, k):
        return {
            (None, 0): k[0] + k[1] * y[0],
            (0, None): k[2] * y[0],
            (0, 1): k[3] * y[0] * y[1],
            (1, None): k[4] * y[1],
        }

    def end(x, y0, k, species):
        sol = jp.solve(jp.Flows(flows), y0 + x * species, ts, k, autodiff=autodiff)
        return sol.ys[-1] @ species

    slope = jax.jit(derivative(end))
    for y0, k, species, right in [
        ([1, 0], [0, 0, 0, 0.5, 0.1], [0, 1], np.exp(8)),
        ([2 / 0.35, 0], [2, 0, 0.35, 0, 0], [1, 0], np.exp(-7)),
        ([1, 1], [0, 5, 0, 5, 5], [1, 0], np.cos(100)),
    ]:
        found = slope(0.0, *(np.array(x, float) for x in (y0, k, species)))
        assert found == pytest.approx(right, rel=3e-4)


def test_derivatives_by_a_forcing_and_a_dose_that_are_zero():
    def end(x):
        forced = jp.Flows(
            lambda t, y, a: {(None, 0): 1 + a * jnp.sin(20 * t), (0, None): y[0]}
        )
        plain = jp.Flows(lambda t, y, _: {(0, None): y[0]})
        dosed = jp.solve(plain, [1], [0, 104], doses=[(100.0, {0: x[1]})])
        return jp.solve(forced, [2], [0, 10], x[0]).ys[-1, 0] + dosed.ys[-1, 0]

    by_forcing = (np.sin(200) - 20 * np.cos(200) + 20 * np.exp(-10)) / 401
    np.testing.assert_allclose(
        jax.grad(end)(np.zeros(2)), [by_forcing, np.exp(-4)], rtol=1e-4
    )


def test_derivatives_with_a_power_of_time_at_the_start():
    def end(x):
        def flows(t, y, x):
            n, k = x[0], (x[0] + 1) / x[1]
            pulse = 20 * k * (k * t) ** n * jnp.exp(-k * t - jax.lax.lgamma(n + 1))
            return {
                (None, 0): pulse,
                (0, 1): 0.38 * y[0],
                (1, None): 17.2 / 45.1 * y[1],
            }

        return jp.solve(jp.Flows(flows), [0, 0], [0, 7], x).ys[-1, 1]

    found = jax.grad(end)(np.array([1.5, 0.37]))
    np.testing.assert_allclose(found, [-0.0012017949, 0.94354512], rtol=1e-4)


@pytest.mark.parametrize(
    "scheme", [None, jp.MPRK43II(), jp.RosenbrockPatankar(), jp.GeCo2()]
)
def test_every_false_steady_state_of_fixed_steps_is_warned_of(scheme):
    cases = itertools.product([0.1, 1, 1000], 10.0 ** np.arange(1, 10), [1e-6, 0.6])
    speed, k, a = np.transpose(list(cases))
    problem = EXCHANGE, np.c_[a, 1 - a], [0, 1000], np.c_[speed, k]
    with pytest.warns(RuntimeWarning, match=r"too long in \d+ of 54 members"):
        sols = jp.solve_batch(*problem, in_axes=0, scheme=scheme, dt=1)
    wrong = abs(sols.ys[:, -1, 0] * 2 * k / (np.sqrt(1 + 4 * k) - 1) - 1) > 0.1
    assert sols.ok.all() and wrong.any()
    assert ((sols.stats.error > 0.05) | (sols.stats.doubtful > 100))[wrong].all()


@pytest.mark.filterwarnings("error")
def test_fixed_steps_that_are_short_enough_report_their_error_quietly():
    errors = [
        jp.solve(NPZD.system, NPZD.y0, [0, 5], dt=dt).stats.error for dt in (0.05, 0.01)
    ]
    assert 0 < errors[1] < errors[0] / 4 < 0.01
    assert (
        jp.solve(NPZD.system, NPZD.y0, [0, 5], dt=5, scheme=jp.MPE()).stats.error
        is None
    )
    with pytest.raises(RuntimeWarning, match="Give a smaller `dt`"):
        jp.solve(NPZD.system, NPZD.y0, [0, 5], dt=1.0)


@pytest.mark.filterwarnings("ignore:The fixed steps")
def test_a_species_that_overshoots_does_not_collapse():
    options = {"scheme": jp.RosenbrockPatankar(), "dt": 1}
    sol = jp.solve(EXCHANGE, [1e-6, 1 - 1e-6], [0, 1000], (1, 10), **options)
    assert sol.ys[-1, 0] == pytest.approx(0.27015621)


def test_an_empty_species_with_a_root_stays_empty_and_costs_no_steps():
    def flows(t, y, args):
        return {(0, 1): jnp.sqrt(y[0]) + 1e9 * y[0] * y[1], (1, 2): y[1]}

    sol = jp.solve(jp.Flows(flows), [0, 1, 0], [0, 1], max_steps=30)
    assert sol.ys[-1].tolist() == [
        0,
        pytest.approx(1 / np.e, rel=1e-5),
        pytest.approx(1 - 1 / np.e, rel=1e-5),
    ]


@pytest.mark.parametrize(
    ("derivative", "options"),
    [(jax.grad, {}), (jax.jacfwd, {"autodiff": "forward", "dt": 0.01})],
    ids=["reverse", "forward"],
)
def test_an_outbreak_that_nothing_seeds_leaves_the_derivative_alone(
    derivative, options
):
    def flows(t, y, k):
        return {
            (0, 1): k[0] * y[0] * y[1] + k[1] * y[0],
            (1, 2): y[1],
            (3, 2): jnp.cos(50 * t) ** 2 * y[3],
        }

    def end(k, t):
        return jp.solve(jp.Flows(flows), [1, 0, 0, 1], [0, t], k, **options).ys[-1, 1]

    def by_contact(k):
        return end((k, 0.0), 300.0)

    assert derivative(by_contact)(2.0) == 0
    by_import = derivative(lambda k: end((2.0, k), 3.0))(0.0)
    assert by_import == pytest.approx(np.expm1(3), rel=1e-3)


def test_derivatives_after_a_root_has_emptied_its_species():
    system = jp.Flows(lambda t, y, k: {(0, 1): k * jnp.sqrt(y[0]), (1, None): y[1]})

    def end(x):
        return jp.solve(system, jnp.array([x[0], 0]), [0, 5], x[1]).ys[-1, 1]

    def exact(x):
        """The inflow falls in a straight line until t = 2 √a / k."""
        last = 2 * jnp.sqrt(x[0]) / x[1]
        return x[1] ** 2 / 2 * (jnp.expm1(last) - last) * np.exp(-5)

    slope, point = jax.jit(jax.grad(end)), np.array([1.0, 2.0])
    np.testing.assert_allclose(slope(point), jax.grad(exact)(point), rtol=1e-3)
    np.testing.assert_allclose(
        slope(np.array([0, 2.0])), [np.exp(-5), 0], rtol=1e-3, atol=1e-20
    )


def test_a_species_that_could_regrow_may_also_die_out():
    system = jp.Flows(lambda t, y, _: {(None, 0): y[0], (0, 1): 2 * jnp.sqrt(y[0])})
    sol = jp.solve(system, [1, 0], [0, 1, 3], max_steps=2000)
    assert sol.ys[1, 0] == pytest.approx((2 - np.exp(0.5)) ** 2, rel=1e-4)
    assert sol.ys[2].tolist() == pytest.approx(
        [0, 8 * np.log(2) - 4], rel=1e-4, abs=1e-30
    )


def test_the_first_step_does_not_pass_over_a_fast_growth_from_zero():
    """Nucleation and growth, by the closed form of Finke and Watzky."""
    seed, growth, ts = 1e-20, 1e5, np.array([0, 4e-4, 5.7e-4, 7e-4, 1])
    system = jp.Reactions(f"A -> B : {seed}\nA + B -> 2 B : {growth}")
    left = (seed + growth) / (growth + seed * np.exp(np.minimum(growth * ts, 600)))
    found = jp.solve(system, {"A": 1}, ts).ys["A"]
    np.testing.assert_allclose(found, left, rtol=3e-3, atol=1e-12)


def test_derivatives_in_a_species_that_is_empty_or_has_faded():
    """Species 1 is made and lost ever faster, so that it follows species 2."""

    def flows(t, y, args):
        return {(None, 0): 1.0, (0, 1): 4e5 * y[0] * y[2], (1, None): 1e3 * y[0] * y[1]}

    def end(x, y0):
        return jp.solve(jp.Flows(flows), jnp.append(y0, x), [0, 10]).ys[-1, 1]

    slope = jax.vmap(jax.grad(end), (None, 0))(0.0, np.array([[0, 0], [1, 1.0]]))
    np.testing.assert_allclose(slope, 400, rtol=1e-4)


def test_a_change_circles_through_a_root_that_is_all_but_empty():
    """The root passes on what arrives, so species 0 and 2 exchange directly."""

    def flows(t, y, args):
        return {(0, 1): 3 * y[0], (1, 2): 1e3 * jnp.sqrt(y[1]), (2, 0): y[2]}

    def end(x, y0):
        return jp.solve(jp.Flows(flows), y0 + x * np.eye(3)[1], [0, 1]).ys[-1, 0]

    starts = np.array([[0, 0, 0], [1e-20, 0, 0], [0, 0, 1e-12]])
    slope = jax.vmap(jax.grad(end), (None, 0))(0.0, starts)
    np.testing.assert_allclose(slope, -np.expm1(-4) / 4, rtol=1e-3)


def test_what_an_empty_catalyst_would_do_before_it_is_gone():
    def flows(t, y, args):
        return {
            (0, 1): 1e12 * y[0] * y[2] + 8 * y[0],
            (2, None): 1e8 * y[2] * (y[1] + 2 * y[0]),
        }

    def end(x):
        y0 = jnp.array([1, 1, x])
        return jp.solve(jp.Flows(flows), y0, [0, 0.5], rtol=1e-4).ys[-1, 0]

    assert jax.grad(end)(0.0) == pytest.approx(-1e4 / 3 * np.exp(-4), rel=1e-3)


@pytest.mark.parametrize("start", [0, 1], ids=["from y0", "from a dose"])
def test_no_floor_reaches_an_early_output_if_atol_is_zero(start):
    chain = jp.Flows(lambda t, y, _: {(k, k + 1): y[k] for k in range(6)})
    for early in (2.0**-10, 2.0**-24):
        ts, doses = [0, start + early, 2], [(start, {0: 1.0})]
        ys = jp.solve(chain, np.zeros(7), ts, doses=doses, atol=0).ys
        np.testing.assert_allclose(ys[1, :6], poisson.pmf(range(6), early), rtol=1e-5)
