"""The patterns that tracing finds, against Jacobians at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpatankar.linear.fill import TooLarge
from jaxpatankar.model.passes.dependence import Marks, Tracker, labelled

N = 12
PICKS = np.array([3, 3, 0, 7, 11])
BAND = np.eye(N) + 2 * np.eye(N, k=2)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (straight_through(*x), dx[0]))

EXACT = {
    "entry by entry": lambda x: jnp.exp(x) * x,
    "special functions": lambda x: jnp.polyval(BAND[0], jnp.sinc(x)) + jnp.log2(x * x),
    "differences": lambda x: jnp.diff(x) ** 2,
    "roll and flip": lambda x: jnp.roll(x, 2) * x[::-1],
    "pad and transpose": lambda x: jnp.pad(x.reshape(3, 4).T, 1),
    "gather": lambda x: x[PICKS] * x[0],
    "scatter": lambda x: jnp.zeros(N).at[PICKS].add(x[:5] ** 2),
    "sum of rows": lambda x: x.reshape(3, 4).sum(1),
    "running sum": lambda x: jnp.cumsum(x.reshape(3, 4), 1),
    "running sum from the end": lambda x: lax.cumsum(x, reverse=True),
    "banded matrix": lambda x: BAND @ x,
    "layer in each cell": lambda x: jnp.tanh(np.ones((2, 3)) @ x.reshape(3, 4)),
    "product of two": lambda x: x[:6].reshape(2, 3) @ x[6:].reshape(3, 2),
    "constant mask": lambda x: jnp.where(np.arange(N) < 4, x, x[0]),
    "a comparison has no slope": lambda x: jnp.where(x.sum() > 0, x, 2 * x),
    "stopped": lambda x: x * lax.stop_gradient(x.sum()),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x, lambda: jnp.roll(x, 1)),
    "own derivative": straight_through,
    "loop": lambda x: lax.fori_loop(0, 3, lambda _, y: y * x + x[0], x),
}
TOO_MANY = {
    "traced index": lambda x: x[jnp.argmax(x)],
    "sort": jnp.sort,
    "convolution": lambda x: jnp.convolve(x, jnp.ones(3)),
    "spreading loop": lambda x: lax.fori_loop(0, 3, lambda _, y: jnp.roll(y, 1), x),
    "overwritten": lambda x: x.at[PICKS[2:]].set(x[1]),
    "scan": lambda x: lax.scan(lambda c, y: (c + y, c * y), 0.0, x)[1],
}


def marks(fn, most=10**6):
    jaxpr = jax.make_jaxpr(fn)(np.ones(N))
    return Tracker(most).run(jaxpr, [labelled(np.arange(N), N)])[0]


@pytest.mark.parametrize("name", EXACT | TOO_MANY)
def test_no_dependence_is_missed(name):
    fn = (EXACT | TOO_MANY)[name]
    points = np.random.default_rng(0).normal(size=(16, N))
    slopes = jax.jit(jax.vmap(jax.jacfwd(fn)))(points)
    seen, found = np.any(slopes, 0).reshape(-1, N), marks(fn).depends.toarray()
    assert seen.any()
    assert (found >= seen).all()
    assert name in TOO_MANY or (found == seen).all()


def test_zeros_by_construction_are_found():
    def matrix(x):
        return (jnp.diag(x[1:], -1) + BAND * x).at[0, 5].set(x[3]) / (1 + x)

    assert (marks(matrix).nonzero == (matrix(np.ones(N)) != 0)).all()


def test_a_traced_value_may_be_anything():
    def pattern(weights):
        assert marks(lambda x: weights @ x).depends.toarray().all()
        assert Marks.of(weights).value is None

    jax.eval_shape(pattern, BAND)


def test_a_pattern_past_the_limit_is_not_built():
    with pytest.raises(TooLarge, match="over 100 entries"):
        marks(lambda x: x * x.sum(), most=100)
