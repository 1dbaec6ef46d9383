"""A held corner keeps what a comparison cannot tell: NaN, and the sign of a zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad

import jaxpatankar as jp
from jaxpatankar.model.passes.modes import FixedModes
from jaxpatankar.model.passes.tracked import Input, Sign, Tracked

CORNERS = {
    "max": jnp.maximum,
    "min": jnp.minimum,
    "abs": lambda a, b: abs(a),
    "sign": lambda a, b: jnp.sign(a),
    "clamp": lambda a, b: lax.clamp(b, a, 0.0),
    "largest": lambda a, b: jnp.stack([a, b, b]).max(0),
}


@pytest.mark.parametrize("name", CORNERS)
def test_a_held_corner_has_the_value_of_the_function(name):
    values = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan]
    pairs = [x.ravel() for x in np.meshgrid(values, values)]
    closed = jax.make_jaxpr(CORNERS[name])(0.0, 0.0)

    def held(*pair):
        modes = FixedModes(None, Input.TIME)
        (out,) = modes.run(closed, [Tracked(x, Input.TIME, Sign.ANY) for x in pair])
        assert modes.switches
        return out.array

    found, right = (jax.jit(jax.vmap(fn))(*pairs) for fn in (held, CORNERS[name]))
    assert list(map(str, found.tolist())) == list(map(str, right.tolist()))


@pytest.mark.parametrize(
    "gap",
    [
        lambda t, x: jnp.maximum(-(x - 1), 0),
        lambda t, x: jnp.maximum(0, -(t - 1)),
        lambda t, x: abs(t - 1),
    ],
    ids=["of the state", "of the time", "abs"],
)
def test_a_quotient_by_a_corner_that_is_zero(gap):
    def constant(t, x):
        return 1 + jnp.exp(-1 / gap(t, x))

    system = jp.Flows(lambda t, y, _: {(0, 1): constant(t, y[2]) * y[0]})
    found = jp.solve(system, [1, 0, 1], [1, 2], scheme=jp.MPRK22()).ys[-1, 0]
    exact = np.exp(-quad(lambda t: constant(jnp.asarray(t), 1.0), 1, 2)[0])
    assert found == pytest.approx(exact, rel=1e-5)
