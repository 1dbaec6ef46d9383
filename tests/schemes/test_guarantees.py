"""What every scheme promises: its order, no negative value, and no lost mass."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpatankar as jp

from ..catalogue import SCHEMES, every_scheme
from ..models import FORCED, NONLINEAR, by_scipy

SPECIES, MEMBERS = 4, 256
PAIRS = [(0, 1), (1, 0), (1, 2), (2, 3), (3, 0), (3, 1)]
RANDOM = jp.Flows(
    lambda t, y, k: {
        (i, j): y[i] * (k[n, 0] + k[n, 1] * y[j]) for n, (i, j) in enumerate(PAIRS)
    }
)


@functools.cache
def exact(system, y0):
    return by_scipy(system, y0, [0, 0.5])[-1]


@every_scheme
@pytest.mark.parametrize(
    ("system", "y0"),
    [(NONLINEAR, (1.5, 0.5, 0.75)), (FORCED, (1.5, 0.5))],
    ids=["nonlinear", "forced"],
)
def test_order_is_as_declared(scheme, system, y0):
    steps = np.array([1, 2]) * (24 if system is NONLINEAR else 256)
    ends = [
        jp.solve(system, y0, [0, 0.5], scheme=scheme, dt=0.5 / n).ys[-1] for n in steps
    ]
    coarse, fine = np.abs(np.array(ends) - exact(system, y0)).max(1)
    assert np.log2(coarse / fine) == pytest.approx(scheme.order, abs=0.2)


@functools.cache
def stepper(name):
    return jax.jit(jax.vmap(lambda *x: jp.step(SCHEMES[name], RANDOM, 0, *x).y))


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32), stiffness=st.integers(-12, 18), empty=st.floats(0, 0.8)
)
def test_no_step_goes_negative_or_loses_mass(name, dtype, seed, stiffness, empty):
    random = np.random.default_rng(seed)
    y = 10 ** random.uniform(-8, 0, (MEMBERS, SPECIES))
    y *= random.random(y.shape) >= empty
    k = 10 ** random.uniform(-8, 0, (MEMBERS, len(PAIRS), 2))
    k *= random.random(k.shape) >= empty / 2
    y, k, h = y.astype(dtype), k.astype(dtype), np.full(MEMBERS, 10.0**stiffness, dtype)
    new = np.asarray(stepper(name)(y, h, k))
    assert new.dtype == dtype
    assert (new >= 0).all()
    before, after = (x.astype(np.longdouble).sum(1) for x in (y, new))
    assert (abs(after - before) <= 50 * jnp.finfo(dtype).eps / 2 * before).all()
