import re

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import poisson

import jaxpatankar as jp

# A change in the number of molecules, a catalyst, a source, a sink, and a root.
MIXED = """
    Z + 2 B <-> C : kf, 0.3
    C + E -> Z + 2 B + 3 W + E : 0.7
    -> W : k_in
    2 W -> : 0.2
    0.5 W -> 1.5 V : 0.1
    kf = 2
    Z(0) = 1
    B(0) = 3
    E(0) = 0.5
    N2(0) = 78
"""
DECAY = jp.Reactions("A -> B : k\nA(0) = 2")


def mixed_by_hand(t, y):
    z, b, c, e, w, _, _ = y
    bound = 2 * z * b**2 - 0.3 * c - 0.7 * c * e
    root = 0.1 * np.sqrt(w)
    dw = 2.1 * c * e + 0.4 - 0.4 * w**2 - 0.5 * root
    return [-bound, -2 * bound, bound, 0, dw, 1.5 * root, 0]


def test_what_the_text_says():
    system = jp.Reactions(MIXED)
    assert system.species == ("Z", "B", "C", "E", "W", "V", "N2")
    assert system.y0 == {"Z": 1, "B": 3, "C": 0, "E": 0.5, "W": 0, "V": 0, "N2": 78}
    assert system.args == {"kf": 2}
    assert system.invariants == [
        {"Z": 1, "C": 1},
        {"B": 1, "C": 2},
        {"E": 1},
        {"N2": 1},
    ]
    assert system.conserved == [{"Z": 1, "B": 1, "C": 3}, {"E": 1}, {"N2": 1}]


@pytest.mark.parametrize(
    "options",
    [{}, {"scheme": jp.MPRK43I(), "linear_solver": "dense"}],
    ids=["written out", "stacked"],
)
def test_mass_action_matches_the_equations_by_hand(options):
    system = jp.Reactions(MIXED)
    sol = jp.solve(system, {"W": 0.1}, [0, 2], {"k_in": 0.4}, rtol=1e-8, **options)
    y0 = [1, 3, 0, 0.5, 0.1, 0, 78]
    exact = solve_ivp(mixed_by_hand, (0, 2), y0, "DOP853", rtol=1e-12, atol=1e-14)
    found = [sol.ys[name][-1] for name in system.species]
    np.testing.assert_allclose(found, exact.y[:, -1], rtol=1e-6)


def totals(law, ys):
    return np.asarray(sum(weight * ys[name] for name, weight in law.items()))


def test_mprk_keeps_the_chosen_sum_at_huge_steps_and_not_the_other():
    text = "2 H2 + O2 <-> 2 H2O : 50, 1\nH2(0) = 1\nO2(0) = 3"
    hydrogen, oxygen = {"H2": 1, "H2O": 1}, {"O2": 2, "H2O": 1}
    assert jp.Reactions(text).invariants == [hydrogen, oxygen]
    system = jp.Reactions(text, conserve=oxygen)
    assert system.conserved == [oxygen]
    ys = jp.solve(system, None, [0, 0.1, 1e9], dt=1e9, scheme=jp.MPRK22(1.0)).ys
    assert all((y >= 0).all() for y in ys.values())
    np.testing.assert_allclose(totals(oxygen, ys), 6, rtol=1e-15)
    assert abs(totals(hydrogen, ys)[1] - 1) > 1e-3


def test_sums_that_share_no_species_are_each_kept():
    system = jp.Reactions("A + X -> B + 2 Y : 30\nB -> A : 1\nA(0) = 1\nX(0) = 3")
    assert system.conserved == [{"A": 1, "B": 1}, {"X": 2, "Y": 1}]
    ys = jp.solve(system, None, [0, 10], dt=5, scheme=jp.MPRK22(1.0)).ys
    for law, total in zip(system.conserved, (1, 6)):
        np.testing.assert_allclose(totals(law, ys), total, rtol=1e-15)


def test_molar_masses_may_be_rounded():
    masses = {"H2": 2 * 1.008, "O2": 2 * 15.999, "H2O": 2 * 1.008 + 15.999}
    assert jp.Reactions("2H2 + O2 -> 2H2O : 1", conserve=masses).conserved == [masses]


def test_batches_grids_and_float32_fill_in_the_missing_species():
    k = np.float32([0.1, 1, 3])
    amounts = np.float32([1, 2, 3])
    batch = jp.solve_batch(DECAY, {"A": amounts}, [0, 1], {"k": k}, in_axes=0, dt=0.01)
    for solver in ("auto", "dense"):
        options = {"dt": 0.01, "linear_solver": solver}
        grid = jp.solve(DECAY, {"A": amounts}, [0, 1], {"k": k}, **options)
        for made in (batch.ys["B"][:, -1], grid.ys["B"][-1]):
            assert made.dtype == np.float32
            np.testing.assert_allclose(made, -amounts * np.expm1(-k), rtol=3e-5)


def test_gradients_reach_constants_and_amounts():
    def made(y0, args):
        return jp.solve(DECAY, y0, [0, 1], args, dt=0.002).ys["B"][-1]

    by_y0, by_args = jax.grad(made, (0, 1))({"A": 2.0}, {"k": 1.0})
    assert by_y0["A"] == pytest.approx(1 - np.exp(-1), rel=1e-7)
    assert by_args["k"] == pytest.approx(2 * np.exp(-1), rel=1e-7)


@pytest.mark.parametrize("size", [200, 2100])
def test_a_long_chain_follows_the_poisson_distribution(size):
    lines = [f"S{i} -> S{i + 1} : {'k' if i % 2 else 2}" for i in range(size)]
    lines += ["S0 -> S0 + 2 X : 1", "2 X -> X2 : 0", "X -> : 1"]
    system = jp.Reactions("\n".join(lines))
    y0 = np.eye(1, size + 3)[0]
    y = jp.solve(system, y0, [0, 2], {"k": 2}, rtol=1e-7).ys[-1]
    np.testing.assert_allclose(y[:12], poisson.pmf(np.arange(12), 4), rtol=1e-4)
    assert y[-2] == pytest.approx(2 * (np.exp(-2) - np.exp(-4)), rel=1e-4)
    assert y[:-2].sum() == pytest.approx(1, rel=1e-13)


def test_equal_texts_share_their_compiled_code():
    def structure(text, **options):
        return jax.tree.structure(jp.Reactions(text, **options))

    assert structure("A -> B : 1") == structure("A -> B : 1")
    assert structure("A -> B : 1") != structure("A -> B : 2")
    assert structure("A -> B : 1") != structure("A -> B : 1", conserve={"A": 2, "B": 2})


@pytest.mark.parametrize(
    ("y0", "args", "cause"),
    [
        ({"a": 1}, {"k": 1}, "`y0` names 'a', which is not among the species"),
        ([1, 0, 0], {"k": 1}, "`y0` has 3 species, but the reactions have 2: A, B"),
        (None, None, "'k' on line 1 has no value"),
        (None, {"k": 1, "K": 2}, "Did you mean 'k'?"),
        (None, 0.5, "`args` must be a dict"),
        (None, {"k": np.ones(3)}, "use `solve_batch`"),
    ],
)
def test_bad_input_is_named(y0, args, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        jp.solve(DECAY, y0, [0, 1], args)


@pytest.mark.parametrize(
    ("conserve", "cause"),
    [
        ({"A": 1, "B": 1}, "line 2 changes it by 1"),
        ({"A": 1, "C": -1}, "non-negative weights"),
        ({"A": float("nan")}, "non-negative weights"),
        ({}, "not all zero"),
        ({"Q": 1}, "`conserve` names 'Q'"),
    ],
)
def test_a_wrong_sum_is_refused(conserve, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        jp.Reactions("\nA + C -> 2 B : 1", conserve=conserve)
