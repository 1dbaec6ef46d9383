"""NSARK forms and NB-series: the paper's main theorem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.analysis import elementary_differential, nb_series, nsark_form
from jaxpatankar.trees import Tree

OPEN = jp.Flows(
    lambda t, y, k: {
        ("a", "b"): k * (2 + jnp.sin(t)) * y["a"] ** 2,
        ("b", "a"): y["b"] / (1 + y["a"]),
        (None, "a"): 1 + t * y["b"],
        ("b", None): y["b"] ** 2,
    }
)
CLOSED = jp.Flows(
    lambda t, y, _: {(0, 1): y[0] ** 2 * jnp.exp(y[1] / 4), (1, 0): y[1] / (1 + y[0])}
)
KUTTA = jp.MPRK([[], [0.5], [-1, 2]], [1 / 6, 2 / 3, 1 / 6], [0, 1, 2])
LOGISTIC = jp.Split(lambda t, y, _: [y, -(y**2)])


@pytest.mark.parametrize(
    ("scheme", "shape"),
    [
        (jp.MPE(), (3, 1, 1)),
        (jp.MPRK43I(0.5, 0.75), (3, 3, 3)),
        (jp.MPRKord4(), (3, 4, 4)),
        (KUTTA, (4, 3, 3)),
        (jp.MPRK([[], [0], [0.5, 0.5]], [0.2, 0.3, 0.5], [0, 0, 2]), (3, 2, 2)),
        (jp.GeCo2(), (1, 2, 2)),
        (jp.GeCo4(), (1, 4, 4)),
    ],
)
def test_a_step_and_its_nsark_form_agree(scheme, shape):
    start = (0.25, {"a": 1.5, "b": 0.5}, 0.5, 0.8)
    form = nsark_form(scheme, OPEN, *start)
    assert form.A.shape == shape
    original, again = (
        jp.step(scheme, OPEN, *start),
        jp.step(form.scheme, form.system, *start),
    )
    for name in "ab":
        assert abs(again.y[name] - original.y[name]) < 1e-14
        assert abs(again.stages[name] - original.stages[name]).max() < 1e-14


def test_the_papers_splitting_and_coefficients_on_the_linear_problem():
    problem, h = jp.problems.linear(), 0.1
    form = nsark_form(jp.MPE(), problem.system, 0, problem.y0, h)
    terms = form.system.fn(0.0, problem.y0, None)
    np.testing.assert_allclose(terms, [[-4.5, 4.5], [0.1, -0.1]], rtol=1e-15)
    implicit = np.linalg.solve(np.eye(2) - h * np.array([[-5, 1], [5, -1]]), problem.y0)
    np.testing.assert_allclose(form.b[:, 0], implicit / problem.y0, rtol=1e-14)


@pytest.mark.parametrize("k", [0, 1, 2, 3])
def test_the_series_of_the_stages_and_the_update_leave_the_next_order(k):
    scheme, y = jp.MPRK43I(), np.array([1.2, 0.7])

    def remainders(h):
        form = nsark_form(scheme, CLOSED, 0, y, h)
        A, b = np.asarray(form.A), np.asarray(form.b)
        real = jp.step(scheme, CLOSED, 0, y, h)
        return [
            abs(
                x
                - nb_series(form.system, y, h, k, weight=lambda t, r=r: t.weight(A, r))
            ).max()
            for x, r in ((real.stages[2], A[:, 2]), (real.y, b))
        ]

    slopes = np.log2(np.divide(remainders(2e-3), remainders(1e-3)))
    np.testing.assert_allclose(slopes, k + 1, atol=0.05)


def test_the_series_of_the_exact_flow_is_its_taylor_polynomial():
    # From 1/2, the logistic curve is 1/2 + t/4 − t³/48 + t⁵/480 − …
    value = jax.jit(lambda h: nb_series(LOGISTIC, [0.5], h, 5))(0.3)
    assert value[0] == pytest.approx(0.5 + 0.3 / 4 - 0.3**3 / 48 + 0.3**5 / 480, 1e-14)


def test_elementary_differentials_by_hand():
    system = jp.Split(
        lambda t, y, k: [{"u": y["u"] * y["v"], "v": 0}, {"u": k, "v": y["u"] ** 2}]
    )
    y, first, second = {"u": 2.0, "v": 3.0}, Tree(), Tree(colour=2)
    for tree, expected in [
        (second, {"u": 5, "v": 4}),
        (Tree([second]), {"u": 3 * 5 + 2 * 4, "v": 0}),
        (Tree([first, second]), {"u": 6 * 4, "v": 0}),
        (Tree([Tree([second])], colour=2), {"u": 0, "v": 4 * 23}),
    ]:
        assert elementary_differential(tree, system, y, 5.0) == expected


def test_bad_input():
    with pytest.raises(ValueError, match="Shu–Osher form"):
        nsark_form(jp.MPDeC(3), CLOSED, 0, [1, 1], 0.1)
    with pytest.raises(ValueError, match="no grid"):
        nsark_form(jp.MPE(), CLOSED, 0, np.ones((2, 3)), 0.1)
    with pytest.raises(TypeError, match="nsark_form"):
        nb_series(CLOSED, [1, 1], 0.1, 2)
    with pytest.raises(ValueError, match="only 2 terms"):
        elementary_differential(Tree(colour=3), LOGISTIC, [1.0])
