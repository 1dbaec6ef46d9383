"""What a failure says: when, where, and what would help in that call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

from ...models import DECAY
from ..marks import both_modes


def message(system, y0, args=None, **options):
    return str(jp.solve(system, y0, [0, 2], args, throw=False, **options).status)


def test_a_nan_names_its_flow_also_under_debug_nans():
    def flows(t, y, args):
        return {("A", "B"): y["A"], ("B", "C"): y["B"] * jnp.sqrt(y["A"] - 0.5)}

    words = "flow from B to C became NaN or infinite at t = 0.693.*A = 0.5, B ="
    with jax.debug_nans(True), pytest.raises(jp.SolveError, match=words):
        jp.solve(jp.Flows(flows), {"A": 1, "B": 0, "C": 0}, [0, 1])


def test_a_negative_rate_names_its_cell_or_its_pair():
    grid = jp.Flows(
        lambda t, y, _: {(0, 1): y[0], (1, None): y[1] * (1 - t * np.arange(3) / 2)}
    )
    found = message(grid, np.ones((2, 3)), dt=0.25)
    assert "flow from y[1, 2] turned negative at t = 1" in found
    assert "reversible=True" in found
    cells = np.arange(50)
    ring = jp.SparsePDS(cells, np.roll(cells, -1), lambda t, y, k: k * y)
    found = message(ring, np.ones(50), np.where(cells == 17, -1.0, 1), dt=0.25)
    assert "from y[17] to y[18]" in found
    assert "reversible" not in found and "last state" not in found


def test_reactions_get_advice_of_their_own():
    found = message(jp.Reactions("A -> B : 1\nB -> C : k"), [1, 1, 0], {"k": -1}, dt=1)
    assert "from B to C" in found and "rate constant is negative" in found
    assert "reverse flow" not in found


def test_a_blow_up_and_too_many_steps_name_the_species_and_fit_the_call():
    system = jp.Flows(lambda t, y, _: {(0, None): y[0], (None, 1): y[1] ** 2})
    found = message(system, [1, 1])
    assert "at t = 1, with y[1] changing fastest" in found and "jump_ts" not in found
    assert "Rosenbrock" not in message(system, [1, 1], max_steps=3)
    assert "Rosenbrock" in message(system, [1, 1], max_steps=3, scheme=jp.MPRK22())
    found = message(DECAY, [1, 1], 1.0, max_steps=3, dt=0.25)
    assert "t = 0.75" in found or "t = 1" in found
    assert "larger `dt`" in found and "rtol" not in found


def test_a_failure_is_raised_under_jit_when_only_a_gradient_is_used():
    def loss(ks):
        options = {"in_axes": (None, 0), "dt": 0.5, "throw": True}
        return jp.solve_batch(DECAY, [1, 0], [0, 1], ks, **options).ys.sum()

    slope = jax.jit(jax.grad(loss))
    assert np.isfinite(slope(np.ones(3))).all()
    words = r"1 of 3 members failed, first member 2 .* from y\[0\] to y\[1\] .* t = 0"
    with pytest.raises((RuntimeError, ValueError), match=words):
        jax.block_until_ready(slope(np.array([1.0, 1, -1])))


def test_each_member_has_its_own_message():
    y0 = jnp.array([[1.0, 0], [1, -1]])
    status = jax.jit(lambda y0: jp.solve_batch(DECAY, y0, [0, 1], 1.0, dt=0.5))(
        y0
    ).status
    assert status.message[0] == "The solve succeeded."
    assert status.message[1] == status[1].message
    assert "1 x bad_y0: `y0` has a negative, NaN or infinite entry for y[1]" in str(
        status
    )


def test_a_reactant_that_nothing_sets_is_warned_of(recwarn):
    model = jp.Reactions("A + X -> B : 1\nA(0) = 1")
    jp.solve(model, {"X": 0.0}, [0, 1], dt=1)
    jp.solve(model, None, [0, 1], dt=0.02, doses=[(0.5, {"X": 1.0})])
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"line 1: .* 'X' has no amount"):
        jp.solve(model, None, [0, 1], dt=1)


BLOW_UP = jp.Reactions("2 A -> 3 A : k\nA(0) = 1\nsquare = A^2")


@both_modes
def test_an_output_past_a_failure_has_no_derivative(derivative, autodiff):
    def outputs(k):
        options = {"throw": False, "autodiff": autodiff}
        sol = jp.solve(BLOW_UP, None, [0, 0.5, 2], {"k": k}, **options)
        return sol.ys["A"], BLOW_UP.observe(sol, "square")["square"]

    right = [[0, 2, np.nan], [0, 8, np.nan]]
    np.testing.assert_allclose(derivative(outputs)(1.0), right, rtol=1e-4)


def test_a_failed_member_that_the_loss_masks_adds_nothing_to_its_gradient():
    def loss(ks):
        sols = jp.solve_batch(BLOW_UP, None, [0, 2], {"k": ks}, in_axes=(None, 0))
        return jnp.where(sols.ok, sols.ys["A"][:, -1] ** 2, 0).sum()

    np.testing.assert_allclose(jax.grad(loss)(np.array([0.25, 1])), [32, 0], rtol=1e-4)
