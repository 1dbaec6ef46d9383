"""Calls that continue each other, by `first_step` and `next_step`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

from ..marks import both_modes

SWAYING = jp.Flows(lambda t, y, k: {(0, 1): k * (1 + jnp.sin(t)) * y[0]})
START, TS = np.array([1.0, 0]), np.linspace(0, 4, 21)


def exact(k, t=TS[-1]):
    return jnp.exp(-k * (t + 1 - jnp.cos(t)))


def tried(sol):
    return sol.stats.steps + sol.stats.rejected


@pytest.mark.parametrize("scheme", [None, jp.MPRK43I()], ids=["default", "MPRK43I"])
def test_many_calls_take_about_the_steps_of_one(scheme):
    sol = jp.solve(SWAYING, START, TS[:2], 2.0, scheme=scheme, first_step=1e-3)
    count = tried(sol)
    for span in itertools.pairwise(TS[1:]):
        sol = jp.solve(
            SWAYING, sol.y_end, span, 2.0, scheme=scheme, first_step=sol.next_step
        )
        count += tried(sol)
    np.testing.assert_allclose(sol.y_end[0], exact(2.0), rtol=1e-3)
    whole = jp.solve(SWAYING, START, TS, 2.0, scheme=scheme, interpolate=False)
    assert count <= 1.3 * tried(whole)


def test_a_continued_call_may_be_one_step_and_rejects_one_that_is_too_long():
    assert tried(jp.solve(SWAYING, START, [0, 1e-3], 2.0)) >= 32
    assert tried(jp.solve(SWAYING, START, [0, 1e-3], 2.0, first_step=1.0)) == 1
    sol = jp.solve(SWAYING, START, [0, 4], 2.0, first_step=np.inf)
    assert sol.stats.rejected > 0
    np.testing.assert_allclose(sol.y_end[0], exact(2.0), rtol=1e-4)


def test_remnants_of_an_earlier_call_cost_no_steps():
    system = jp.Flows(lambda t, y, _: {(0, None): y[0], (1, None): 100 * y[1]})
    counts = [
        tried(jp.solve(system, [1, rest], [0, 1], first_step=0.1))
        for rest in (0.0, 1e-40, 1e-12)
    ]
    assert counts[0] == counts[1] < counts[2] / 3


def test_each_member_has_its_own_and_a_bad_one_fails_alone():
    ks, firsts = np.array([1.0, 2, 3]), np.array([1e-4, np.nan, 0.3])
    sols = jp.solve_batch(
        SWAYING, START, [0, 1], ks, in_axes=(None, 0), first_step=firsts
    )
    assert sols.ok.tolist() == [True, False, True] and np.isnan(sols.next_step[1])
    assert "`first_step` is not positive" in str(sols.status[1])
    for k in (0, 2):
        alone = jp.solve(SWAYING, START, [0, 1], ks[k], first_step=firsts[k])
        assert tried(sols)[k] == tried(alone)
        np.testing.assert_allclose(sols.next_step[k], alone.next_step, rtol=1e-5)
    shared = jp.solve_batch(
        SWAYING, START, [0, 1], ks, in_axes=(None, 0), first_step=0.3
    )
    assert tried(shared)[2] == tried(sols)[2]


@both_modes
def test_a_derivative_passes_a_loop_of_calls(derivative, autodiff):
    def end(k):
        def call(carry, span):
            options = {"first_step": carry[1], "rtol": 1e-8, "autodiff": autodiff}
            sol = jp.solve(SWAYING, carry[0], span, k, **options)
            return (sol.y_end, sol.next_step), None

        return jax.lax.scan(call, (START, 0.01), np.c_[TS[:-1], TS[1:]])[0][0][0]

    np.testing.assert_allclose(derivative(end)(0.7), jax.grad(exact)(0.7), rtol=1e-6)


def test_the_next_step_is_always_fit_to_pass_on():
    assert jp.solve(SWAYING, START, [0, 1], 2.0, dt=0.01).next_step is None
    assert jp.solve(SWAYING, START, [1, 1], 2.0).next_step > 0
    with jax.enable_x64(False):
        step = jp.solve(SWAYING, [1.0, 0], [0, 1], 2.0, first_step=0.1).next_step
    assert step.dtype == np.float32 and 0 < step < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_step": 0}, "must be a positive number, but got 0"),
        ({"first_step": np.nan}, "must be a positive number"),
        ({"first_step": [0.1, 0.2]}, "must be a positive number"),
        ({"first_step": 0.1, "dt": 0.1}, "is for adaptive steps"),
    ],
)
def test_a_first_step_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(SWAYING, START, TS, 2.0, **options)


def test_a_batch_needs_one_or_as_many_as_its_members():
    with pytest.raises(ValueError, match="one for each of the 3 members"):
        jp.solve_batch(SWAYING, np.ones((3, 2)), TS, 2.0, first_step=[0.1, 0.2])
