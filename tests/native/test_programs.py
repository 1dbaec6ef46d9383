import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpatankar.native import blocks

from .programs import SHAPES, STEPS, branched, inputs, looped, program
from .running import assert_same, natively, plainly

# JAXPATANKAR_PROGRAMS=2000 pytest tests/native/test_programs.py runs many more.
SEEDS = range(int(os.environ.get("JAXPATANKAR_PROGRAMS", 28)))
MEMBERS = 11


def compare(fn, operands, shared):
    """As a batch in which some operands are shared, and as one member alone."""
    in_axes = tuple(None if k in shared else 0 for k in range(3))
    given = [x[0] if k in shared else x for k, x in enumerate(operands)]
    # One member at a time, XLA has real branches and loops, and no batching rule.
    expected = plainly(
        lambda *xs: lax.map(
            lambda own: fn(*(x if o is None else o for x, o in zip(xs, own))),
            [None if k in shared else x for k, x in enumerate(xs)],
        ),
        *given,
    )
    assert_same(natively(fn, *given, in_axes=in_axes), expected, label="batch")
    first = jax.tree.map(lambda x: x[0], expected)
    assert_same(natively(fn, *(x[0] for x in operands)), first, label="alone")


@pytest.mark.parametrize("seed", [SHAPES.index(shape) for shape in [(4, 4), (5, 21)]])
def test_each_step(seed):
    compare(lambda *xs: [step(*xs) for step in STEPS], inputs(seed, MEMBERS, float), ())


@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs(seed):
    dtype = np.float32 if seed % 5 == 0 else np.float64
    shared = [(), (2,), (0, 1), (1, 2)][seed % 4]
    compare(program(seed), inputs(seed, MEMBERS, dtype), shared)


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_random_programs_that_call_functions(seed, monkeypatch):
    inner = jax.jit(program(seed, depth=1, length=3))

    @jax.jit
    def outer(a, b, i):
        return looped([inner], *inner(b, a, i), i, i)

    def fn(a, b, i):
        a, b = branched([outer, inner, lambda a, b, i: inner(a, a, 3)], a, b, i, i)
        return outer(jnp.ones_like(a), b, i), a

    monkeypatch.setattr(blocks, "SHORTEST_FUNCTION", 1)
    operands = inputs(seed, MEMBERS, np.float32 if seed % 3 == 0 else np.float64)
    jaxpr = jax.make_jaxpr(fn)(*(x[0] for x in operands))
    assert "call" in {x.name for x in blocks.to_block(jaxpr).walk()}
    compare(fn, operands, [(), (2,), (0, 1)][seed % 3])


@pytest.mark.parametrize("shortest", [1, 1000], ids=["called", "in line"])
def test_a_lane_does_not_run_a_loop_that_its_branch_skips(shortest, monkeypatch):
    monkeypatch.setattr(blocks, "SHORTEST_FUNCTION", shortest)

    @jax.jit
    def count_down(n):
        return lax.while_loop(
            lambda s: s[0] != 0, lambda s: (s[0] - 1, s[1] + 2), (n, 0)
        )[1]

    def fn(n):
        return lax.cond(n >= 0, count_down, lambda n: n, n) + count_down(abs(n))

    assert natively(fn, np.array([3, -1, 5]), in_axes=0).tolist() == [12, 1, 20]


@pytest.mark.parametrize("size", [3, 500])
def test_tables_are_those_of_numpy(size):
    knots = np.linspace(0, 1, size) ** 2
    x = np.r_[np.linspace(-0.1, 1.1, 50), knots[:3], np.inf, -np.inf]
    found = natively(lambda x: jnp.interp(x, knots, np.sin(knots)), x, in_axes=0)
    np.testing.assert_allclose(found, np.interp(x, knots, np.sin(knots)), rtol=1e-14)


def test_arrays_without_entries():
    def fn(x, nothing):
        total, rows = lax.scan(lambda total, y: (total + y, total), x, nothing)
        return total + nothing.sum() + nothing @ nothing, jnp.append(rows, x), nothing

    operands = np.arange(3.0), np.zeros((3, 0))
    assert_same(natively(fn, *operands, in_axes=0), plainly(fn, *operands, in_axes=0))
