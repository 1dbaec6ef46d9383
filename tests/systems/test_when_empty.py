"""A flow that does not vanish with its source stops, or is followed below zero."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxpatankar as jp

# G -> A at G, A -> B at the constant k, and B -> outside at B.
TS = np.array([0, 0.5, 1, 3])
Y0 = np.array([0.5, 1.0, 0.0])
TEXT = "G -> A ; G\nA -> B ; k\nB -> ; B\nk = 1"


def listed(t, y, k):
    return jnp.stack([y[0], k])


def matrix(t, y, k):
    return jnp.zeros((3, 3)).at[1, 0].set(y[0]).at[2, 1].set(k)


def sink(t, y, k):
    return y * np.array([0, 0, 1])


def pairs(t, y, k):
    return {(0, 1): y[0], (1, 2): k, (2, None): y[2]}


SYSTEMS = {
    "Flows": lambda **policy: jp.Flows(pairs, **policy),
    "PDS": lambda **policy: jp.PDS(matrix, sink=sink, **policy),
    "SparsePDS": lambda **policy: jp.SparsePDS(
        [0, 1], [1, 2], listed, sink=sink, **policy
    ),
    "Reactions": lambda **policy: jp.Reactions(TEXT, **policy),
}


def solved(system, k=1.0, **options):
    args = {"k": k} if isinstance(system, jp.Reactions) else k
    return jp.solve(system, Y0, TS, args, **options)


def free(t):
    return 1 + 0.5 * (1 - np.exp(-t)) - t


@pytest.mark.parametrize("kind", SYSTEMS)
def test_following_goes_below_zero_and_warns(kind):
    policy = {} if kind == "Reactions" else {"when_empty": "follow"}
    with pytest.warns(RuntimeWarning, match=r"^(A|y\[1\]) went below zero"):
        sol = solved(SYSTEMS[kind](**policy))
    exact = [0.5 * np.exp(-TS), free(TS), 1 - np.exp(-TS)]
    assert_allclose(sol.ys.T, exact, atol=2e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SYSTEMS)
def test_stopping_ends_at_zero(kind):
    sol = solved(
        SYSTEMS[kind](**({"when_empty": "stop"} if kind == "Reactions" else {}))
    )
    dry = brentq(free, 1, 2)
    # From then on, B gets what G gives.
    last = (np.exp(dry) - 1 + 0.5 * (3 - dry)) * np.exp(-3)
    assert_allclose(sol.ys[:, 1], np.maximum(free(TS), 0), atol=2e-5)
    assert_allclose(sol.ys[-1, 2], last, rtol=1e-4)
    assert (sol.ys >= 0).all() and sol.ran_dry.tolist() == [False, True, False]


@pytest.mark.parametrize("policy", ["stop", "follow"])
@pytest.mark.parametrize("kind", ["Flows", "Reactions"])
def test_the_gradient_follows_the_policy(kind, policy):
    system = SYSTEMS[kind](when_empty=policy)
    slope = jax.jit(jax.grad(lambda k: solved(system, k).ys[-1, 1]))(1.0)
    assert_allclose(slope, -3 * (policy == "follow"), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"dt": 1e-3}, {"scheme": jp.MPRK22()}])
def test_a_reaction_stops_as_a_whole(options):
    text = "A + 2 B -> C ; 1\n-> A ; 0.1\n-> B ; 0.4\nA(0) = 0.9\nB(0) = 0.8"
    model = jp.Reactions(text, when_empty="stop")
    assert model.unguarded == ()
    sol = jp.solve(model, None, [0, 0.25, 4, 10], **options)
    # B runs out at t = 0.5, and limits the rate to 0.2 until A does so at t = 5.
    exact = {"A": [0.9, 0.675, 0.1, 0], "B": [0.8, 0.4, 0, 1], "C": [0, 0.25, 1.2, 1.9]}
    for name, values in exact.items():
        assert_allclose(sol.ys[name], values, atol=1e-4)
        assert (sol.ys[name] >= 0).all()


def test_a_reverse_direction_stops_too_and_in_every_cell():
    model = jp.Reactions("A -> B ; A - 2", when_empty="stop")
    sol = jp.solve(model, {"A": [0.0, 0.0], "B": [1.0, 3.0]}, [0, 2])
    assert_allclose(sol.ys["A"][-1], [1, 2 - 2 * np.exp(-2)], rtol=1e-4)
    assert_allclose(sol.ys["A"][-1] + sol.ys["B"][-1], [1, 3], rtol=1e-14)


def test_what_a_negative_amount_drives_is_followed_too():
    def flows(t, y, args):
        return {("A", None): 1.0, ("B", "C"): y["A"] * y["B"]}

    y0 = {"A": np.array([0.0, 4.0]), "B": np.ones(2), "C": np.zeros(2)}
    with pytest.warns(RuntimeWarning, match="^A, C went below zero"):
        sol = jp.solve(jp.Flows(flows, when_empty="follow"), y0, [0, 1])
    assert_allclose(sol.ys["C"][-1], 1 - np.exp([0.5, -3.5]), rtol=1e-4)


def test_a_dip_between_the_outputs_is_warned_of():
    model = jp.Reactions("A -> ; 1\n-> A ; 2*time")
    with pytest.warns(RuntimeWarning, match="A went below zero"):
        assert jp.solve(model, None, [0, 2]).ys["A"][-1] == pytest.approx(2)


def test_a_batch_says_how_many_went_below_zero():
    with pytest.warns(RuntimeWarning, match="in 1 of 2 members"):
        args = {"k": np.array([0.1, 1.0])}
        jp.solve_batch(jp.Reactions(TEXT), Y0, TS, args, in_axes=(None, 0))


def test_no_warning_for_what_stays_above_zero_or_was_meant_to_be_negative(tmp_path):
    path = tmp_path / "voltage.ant"
    path.write_text("V = 1; V' = -1; species S = 1; S -> ; 1")
    voltage = jp.Flows(lambda t, y, args: {(None, 0): -1.0}, signed=[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solved(jp.Reactions(TEXT), 0.1)
        assert jp.solve(voltage, [0.0], [0, 1]).ys[-1] < 0
        assert jp.solve(jp.Reactions(TEXT), {"A": -1.0}, [0, 1]).ys["A"][-1] < -1
        stopped = jp.Reactions.from_file(path, when_empty="stop")
        end = jp.solve(stopped, None, [0, 3]).y_end
    assert_allclose([end["V"], end["S"]], [-2, 0], atol=1e-8)


@pytest.mark.parametrize("kind", SYSTEMS)
def test_an_unknown_policy_is_refused(kind):
    with pytest.raises(ValueError, match=r"'stop'.*'follow'"):
        SYSTEMS[kind](when_empty="clip")


def test_a_patankar_scheme_says_how_to_get_a_model_that_it_takes():
    with pytest.raises(ValueError, match="when_empty='stop'"):
        solved(jp.Reactions(TEXT), scheme=jp.MPRK22())


@pytest.mark.parametrize("form", ["text", "dy/dt"])
def test_a_rate_that_a_constant_reverses_goes_on_where_a_species_runs_dry(form):
    def slope(t, y, p):
        return {"A": -p["d"], "B": p["d"] - p["k"] * y["B"]}

    text = "A -> B ; d\nB -> ; k * B\nd = 1\nk = 1"
    kind, model = (jp.Reactions, text) if form == "text" else (jp.ODE, slope)
    system = kind(model, when_empty="stop")

    def end(d):
        args = {"d": d, "k": -0.5}
        return jp.solve(system, {"A": 1.0, "B": 0.0}, [0, 2], args, rtol=1e-8).ys["B"][
            -1
        ]

    def exact(d):
        return 2 * d * (jnp.exp(1.0) - jnp.exp(1 - 0.5 / d))

    found, right = (jax.value_and_grad(f)(0.8) for f in (end, exact))
    np.testing.assert_allclose(found, right, rtol=1e-6)
