"""Seeded random programs on matrices, with loops, branches and indices of any value.

Their arithmetic is exact, so two right compilers agree in every bit. Each step takes
two matrices of one shape and an integer, and gives a matrix of that shape.
"""

import random

import jax.numpy as jnp
import numpy as np
from jax import lax

SHAPES = [(1, 3), (2, 2), (4, 4), (3, 7), (2, 16), (19, 2), (5, 21)]


def tamed(x):
    """Small whole numbers, so that no sum or product is ever rounded."""
    return jnp.where(jnp.isfinite(x), jnp.fmod(x, 8), x)


def indices(x):
    return x.astype(int) * 3


def shifted(a, b, i):
    window = lax.dynamic_slice(b, (i, i - 2), (-(-len(b) // 2), b.shape[1] - 1))
    return lax.dynamic_update_slice(a, window, (2 - i, i))


def padded(a, b, i):
    wide = lax.pad(a, b[0, 0], [(-1, 1, 1), (2, -1, 1)])
    return wide[: len(a), : a.shape[1]]


STEPS = [
    lambda a, b, i: a + b,
    lambda a, b, i: a * b - i,
    lambda a, b, i: jnp.where(a > b, -a, jnp.maximum(a, b)),
    lambda a, b, i: a[::-1] - b[:, ::-1],
    lambda a, b, i: a.T.reshape(a.shape) + jnp.arange(a.shape[1]),
    lambda a, b, i: lax.reshape(a, a.shape, (1, 0)),
    lambda a, b, i: jnp.roll(a, 1, 0) + jnp.roll(b, i, 1),
    lambda a, b, i: jnp.concatenate([a[:, 1::2] + 1, b[:, ::2]], 1),
    lambda a, b, i: jnp.stack(jnp.unstack(a)[::-1], 1).T,
    lambda a, b, i: jnp.tile(a[:1], (len(a), 1)) - b[:, -1:],
    lambda a, b, i: jnp.concatenate(jnp.split(a, [1], 1)[::-1], 1),
    lambda a, b, i: a - (a * b).sum(),
    lambda a, b, i: a + b.sum(0) - b.max(1, keepdims=True),
    lambda a, b, i: a * jnp.sign(b).prod(0) + jnp.nanmin(b),
    lambda a, b, i: jnp.where((a > 0).any(0) ^ (b < 7).all(1)[:, None], a, b),
    lambda a, b, i: a + b.argmax(0) - b.argmin(1)[:, None],
    lambda a, b, i: (
        a.cumsum(1) + lax.cummax(jnp.nan_to_num(b, posinf=1), 0, reverse=True)
    ),
    lambda a, b, i: (a @ b.T) @ a,
    lambda a, b, i: a + jnp.einsum("ij,ij->i", a, b)[:, None] + a[:, 0] @ b,
    lambda a, b, i: a + b[i] + b[:, i - 3][:, None],
    lambda a, b, i: a.ravel()[indices(b)],
    lambda a, b, i: a.at[indices(b[:, 0])].get(mode="fill", fill_value=5),
    lambda a, b, i: jnp.take_along_axis(a, indices(b), 1),
    lambda a, b, i: (
        a + jnp.asarray(np.arange(40.0))[indices(b)[0, 0] + jnp.arange(a.shape[1])]
    ),
    lambda a, b, i: a.at[i].set(b[0]),
    lambda a, b, i: a.at[0].set(a[-1] + a[0]),
    lambda a, b, i: a.at[:, i].add(a[:, 0]),
    lambda a, b, i: a.at[indices(b[:, 0])].add(b),
    lambda a, b, i: a.at[indices(b), i].max(1.0, mode="clip"),
    lambda a, b, i: a.at[i, 1].multiply(b[0, 0]).at[0, i].min(2.0),
    shifted,
    padded,
]


def program(seed, depth=2, length=6):
    """A function of two matrices and an integer, which gives two matrices."""

    def run(a, b, i):
        dice, pool = random.Random(seed), [a, b]
        for _ in range(length):
            a, b = dice.choice(pool[-3:]), dice.choice(pool)
            if depth and dice.random() < 0.3:
                inner = [
                    program(dice.random(), depth - 1, dice.randrange(3)) for _ in "abc"
                ]
                count = dice.choice([i, indices(b[0, 0]), 2])
                pool += dice.choice([branched, looped, scanned])(inner, a, b, i, count)
            else:
                pool.append(tamed(dice.choice(STEPS)(a, b, i)).astype(a.dtype))
        return pool[-1], dice.choice(pool)

    return run


def branched(inner, a, b, i, count):
    return lax.switch(jnp.asarray(count) % 4, inner, a, b, i)


def looped(inner, a, b, i, count):
    def body(state):
        k, x, y = state
        return k + 1, *inner[0](y, x, k - i)

    return lax.while_loop(lambda state: state[0] < count % 4, body, (0, a, b))[1:]


def scanned(inner, a, b, i, count):
    def body(x, row):
        x, y = inner[0](x, tamed(b + row), i)
        return x, y[0]

    return lax.scan(body, a, a, reverse=isinstance(count, int))


def inputs(seed, members, dtype):
    """Members' matrices and integers. Some have NaNs, infinities and many zeros."""
    generator = np.random.default_rng(seed)
    shape = (2, members, *SHAPES[seed % len(SHAPES)])
    matrices = generator.integers(-4, 5, shape).astype(dtype)
    strange = generator.choice([np.nan, np.inf, -np.inf, 0, 0, 0], shape)
    rare = generator.random(shape) < generator.choice([0, 0.1], (members, 1, 1))
    return *np.where(rare, strange, matrices).astype(dtype), generator.integers(
        -25, 25, members
    )
