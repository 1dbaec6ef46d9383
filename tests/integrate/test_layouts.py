"""The forms that a model is given for speed, against plain forms of the same model."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpatankar as jp

TS = np.linspace(0, 2, 5)
FORCINGS = {
    "1": lambda t: 1,
    "(1 + sin(3*time))": lambda t: 1 + np.sin(3 * t),
    "piecewise(2, time < 0.7, 0.5)": lambda t: np.where(t < 0.7, 2, 0.5),
    "sqrt(time)": np.sqrt,
}
LAWS = {
    "{a}": lambda a, b: a,
    "{a}*{b}": lambda a, b: a * b,
    "{a}*{b}/(1 + {a}^2)": lambda a, b: a * b / (1 + a**2),
}


def network(seed, size, count, forcings, laws):
    """Random reactions as text, their constants, and dy/dt for SciPy."""
    random, lines, terms = np.random.default_rng(seed), [], []
    for k in range(count):
        a, b, c = np.r_[k % size, random.choice(size - 1, 2, False) + k + 1] % size
        forcing, law = random.choice(forcings), random.choice(laws)
        rate, written = f"k{k}*{forcing}", law.format(a=f"A{a}", b=f"A{b}")
        sides = f"A{a} + A{b} -> A{c} + A{b}" if "b" in law else f"A{a} -> A{c}"
        lines.append(
            f"{sides} ; {rate}*{written}" if "/" in law else f"{sides} : {rate}"
        )
        terms.append((a, b, c, FORCINGS[forcing], LAWS[law]))
    y0 = random.uniform(0.1, 1, size) * (random.random(size) < 0.8)

    def slope(t, y, ks):
        found = np.zeros(size, y.dtype)
        for k, (a, b, c, forcing, law) in zip(ks, terms):
            found[[a, c]] += k * forcing(t) * law(y[a], y[b]) * np.array([-1, 1])
        return found

    lines += [f"A{k}(0) = {x}" for k, x in enumerate(y0)]
    return "\n".join(lines), y0, random.lognormal(0, 1, count), slope


@pytest.mark.parametrize(
    ("size", "count", "forcings", "laws", "layout"),
    [
        (20, 30, 1, 2, "each flow written out"),
        (5, 8, 3, 2, "one array a species"),
        (20, 60, 3, 2, "a list of flows"),
        (6, 45, 4, 2, "a list of flows"),
        (12, 45, 2, 3, "a list of flows"),
    ],
)
def test_values_and_derivatives_match_scipy(size, count, forcings, laws, layout):
    choices = list(FORCINGS)[:forcings], list(LAWS)[:laws]
    text, y0, ks, slope = network(size + count, size, count, *choices)
    system, random = jp.Reactions(text), np.random.default_rng(0)
    direction, weights = ks * random.normal(size=count), random.normal(size=(size, 5))

    def named(ks):
        return {f"k{k}": ks[k] for k in range(count)}

    def loss(ks, autodiff="reverse"):
        ys = jp.solve(system, None, TS, named(ks), rtol=1e-8, autodiff=autodiff).ys
        return sum(weights[k] @ ys[f"A{k}"] for k in range(size))

    # A complex step gives the derivative along with the value.
    start, shifted = y0.astype(complex), ks + 1e-30j * direction
    options = {"t_eval": TS, "args": (shifted,), "rtol": 1e-12, "atol": 1e-14}
    exact = (weights * solve_ivp(slope, (0, 2), start, "DOP853", **options).y).sum()
    with jax.default_device(jax.devices("cpu")[0]):
        assert layout in str(jp.explain(system, None, TS, named(ks)))
        value, gradient = jax.jit(jax.value_and_grad(loss))(ks)
    assert value == pytest.approx(exact.real, abs=1e-7)
    assert gradient @ direction == pytest.approx(1e30 * exact.imag, abs=1e-6)
    if laws == 3:
        forward = jax.jit(jax.jacfwd(lambda ks: loss(ks, "forward")))(ks)
        np.testing.assert_allclose(forward, gradient, atol=1e-9)


@pytest.mark.parametrize(
    ("rate", "is_mass_action"),
    [(": 1 + sin(time)", True), (": sin(time)", False), ("; A*(1 + B)", False)],
)
def test_a_constant_of_the_time_alone_is_mass_action(rate, is_mass_action):
    system = jp.Reactions(f"A -> B {rate}\nB -> A : 2")
    rates = system.describe(np.ones(2), None).rates
    assert hasattr(rates, "factors") == is_mass_action
