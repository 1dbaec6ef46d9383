"""Rates with a part that is infinite or NaN, though their value is not."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.model.passes.singular import with_finite_slopes

from ...integrate.marks import both_modes

# Each takes an amount, a constant, and the module that does the arithmetic.
FUNCTIONS = {
    "sigmoid": lambda x, k, xp: x * (0.1 + k / (1 + xp.exp(2000 * (x - 0.5)))),
    "scaled": lambda x, k, xp: x + 1 / (1 + k * xp.exp(2000 * (x - 0.5))),
    "logistic": lambda x, k, xp: k * xp.exp(700 * x) / (k + xp.exp(700 * x)) + x,
    "hill": lambda x, k, xp: k * x / (1 + (8 * x / k) ** (400 * k)),
    "whole hill": lambda x, k, xp: k * x + 1 / (1 + (1e3 * x) ** 150),
    "gompertz": lambda x, k, xp: k * x + xp.exp(-xp.exp(1000 * k * x)),
    "sech": lambda x, k, xp: k * x + 1 / xp.cosh(1000 * x) ** 2,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives_are_those_of_exact_arithmetic(name):
    def value(point):
        return with_finite_slopes(lambda: FUNCTIONS[name](*point, jnp))

    def exact(point, *orders):
        with mpmath.workdps(40):
            found = mpmath.diff(lambda *x: FUNCTIONS[name](*x, mpmath), point, orders)
        return float(found)

    def derivatives(point):
        return (
            jax.jacfwd(value)(point),
            jax.grad(value)(point),
            jax.hessian(value)(point),
        )

    points = np.array([[x, 1.25] for x in (0.001, 0.3, 0.5, 0.7, 0.853, 0.95)])
    for point, *slopes, bends in zip(points, *jax.jit(jax.vmap(derivatives))(points)):
        right = exact(point, 1, 0), exact(point, 0, 1)
        np.testing.assert_allclose(slopes, [right, right], rtol=1e-9, atol=1e-9)
        right = [[exact(point, 2 - a - b, a + b) for a in (0, 1)] for b in (0, 1)]
        np.testing.assert_allclose(bends, right, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("name", ["sigmoid", "scaled", "sech"])
@pytest.mark.parametrize("unit", [1e-15, 1e-21, 1e-30])
def test_derivatives_are_the_same_in_tiny_units(name, unit):
    def derivatives(unit):
        def value(x):
            return with_finite_slopes(lambda: FUNCTIONS[name](x / unit, 1.25, jnp))

        slope, xs = jax.jacfwd(value), unit * np.linspace(0.01, 1, 2000)
        return jax.vmap(slope)(xs) * unit, jax.vmap(jax.grad(slope))(xs) * unit**2

    right = np.array(derivatives(1.0))
    assert np.isfinite(right).all()
    np.testing.assert_allclose(derivatives(unit), right, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize(
    ("fn", "slope"),
    [
        (lambda x: jnp.exp(x) / (jnp.exp(x) + jnp.exp(1200 - x)), 0.5),
        (lambda x: 1 / jnp.log(1 + jnp.exp(x)), -(600.0**-2)),
        (lambda x: (1 + jnp.exp(x)) ** -0.001, -0.001 * np.exp(-0.6)),
        (lambda x: jnp.log(1 / (1 + jnp.exp(x))), -1),
        (lambda x: jnp.exp(1200 - x) * (1 / (1 + jnp.exp(x))), -2),
    ],
    ids=["softmax", "softplus", "root", "log of a sigmoid", "product"],
)
def test_a_huge_part_that_matters_keeps_its_slope(fn, slope):
    found = jax.grad(lambda x: with_finite_slopes(lambda: fn(x)))(600.0)
    assert found == pytest.approx(slope, rel=1e-12)


STEEP = {
    "Reactions": jp.Reactions("A -> B ; A*(0.1 + k/(1 + exp(2000*(A - 0.5))))"),
    "Flows": jp.Flows(
        lambda t, y, p: {("A", "B"): FUNCTIONS["sigmoid"](y["A"], p["k"], jnp)}
    ),
}


@pytest.mark.parametrize(("form", "cells"), [("Reactions", ()), ("Flows", (2,))])
def test_a_switch_so_steep_that_its_exponential_overflows(form, cells):
    def left(k):
        y0 = {"A": np.ones(cells), "B": np.zeros(cells)}
        return (
            jp.solve(STEEP[form], y0, [0, 10], {"k": k}, rtol=1e-7).ys["A"][-1].mean()
        )

    right = 0.016698071, -0.05178959
    assert jax.value_and_grad(left)(1.0) == pytest.approx(right, rel=1e-5)


def test_a_dose_of_zero_leaves_the_other_derivatives_as_they_are():
    model = jp.Reactions("""
        -> R ; (D/K)^n/(1 + (D/K)^n)
        -> S ; 1 + (D*exp(-t)/K)^n
        -> T : 1/(1 + K/D)
        R -> : 1
        S -> : K
    """)

    def ends(args):
        return jp.solve(model, None, [0, 1], args).y_end

    slopes = jax.jacrev(ends)({"D": 0.0, "n": 0.7, "K": 1.0})
    assert slopes["R"]["K"] == 0 and slopes["R"]["n"] == 0 and slopes["R"]["D"] > 1e20
    assert slopes["S"]["K"] == pytest.approx(2 / np.e - 1, rel=1e-5)
    assert slopes["T"] == pytest.approx({"D": 1, "n": 0, "K": 0})


def test_a_root_in_a_branch_that_is_dropped():
    model = jp.Reactions("-> A ; piecewise(k*sqrt(t - lag), t > lag, 0)")
    slopes = jax.grad(lambda args: jp.solve(model, None, [0, 2], args).ys["A"][-1])
    assert slopes({"k": 1.0, "lag": 1.0}) == pytest.approx(
        {"k": 2 / 3, "lag": -1}, 1e-5
    )


@both_modes
def test_what_is_observed_at_an_empty_species(derivative, autodiff):
    model = jp.Reactions("C -> : ke\neff = C^0.7/(1 + C^0.7)")

    def effect(ke):
        options = {"doses": [(2, {"C": 1})], "autodiff": autodiff}
        sol = jp.solve(model, None, [0, 1, 2, 3], {"ke": ke}, **options)
        return model.observe(sol, "eff", {"ke": ke})["eff"]

    last = -0.7 / (2 * np.cosh(0.035)) ** 2
    np.testing.assert_allclose(derivative(effect)(0.1), [0, 0, 0, last], 1e-5, 1e-20)


@both_modes
def test_what_is_observed_beside_padding(derivative, autodiff):
    model = jp.Reactions("A <-> B : k, 1\nA(0) = 1\nobs = scale*B\nclock = scale*t")

    def observed(args):
        sol = jp.solve(model, None, [0, 1, np.inf], args, autodiff=autodiff)
        return {k: x[1] for k, x in model.observe(sol, ["obs", "clock"], args).items()}

    slopes, gone = derivative(observed)({"k": 2.0, "scale": 3.0}), np.exp(-3)
    right = {"scale": 2 / 3 * (1 - gone), "k": (1 - gone) / 3 + 2 * gone}
    assert slopes["obs"] == pytest.approx(right, rel=1e-5)
    assert slopes["clock"] == {"scale": 1, "k": 0}


def test_a_negative_number_over_a_constant_of_zero():
    def flows(t, y, x):
        return {(0, 1): (1 + jnp.exp(-1 / jnp.maximum(-(x - 1), 0))) * y[0]}

    sol = jp.solve(jp.Flows(flows), [1.0, 0.0], [0, 1], 1.0, scheme=jp.MPRK22())
    assert sol.ys[-1, 0] == pytest.approx(np.exp(-1), rel=1e-4)
