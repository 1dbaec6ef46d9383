"""Random array code as a right-hand side, which matching must leave as it is.

`python -m tests.model.inference.random_arrays 500` checks that many.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxpatankar as jp

from .finding import found_in

SHAPES = [(5,), (3, 4), (50,), (2, 3, 3)]


def _operations(shape, random):
    """Functions of t, the constants and two arrays. The numbers in each are fixed."""
    size, axis = np.prod(shape), int(random.integers(len(shape)))
    length, c = shape[axis], float(random.choice([-2, -1, 0.3, 0.5, 1, 3]))
    field = random.integers(-1, 3, shape) * 0.5
    matrix = random.integers(-1, 2, (length, length)) * 1.0
    some, other = random.integers(0, size, (2, 4))
    powers, i = random.integers(0, 3, shape), int(random.integers(3))

    def scattered(how):
        places = np.unique(some) if how == "set" else some
        return lambda t, k, a, b: getattr(a.ravel().at[places], how)(
            b.ravel()[other[: len(places)]]
        ).reshape(shape)

    def along(matrix, a):
        return jnp.moveaxis(jnp.tensordot(matrix, a, (1, axis)), 0, axis)

    return [
        *[lambda t, k, a, b: a + b, lambda t, k, a, b: a - b] * 3,
        *[lambda t, k, a, b: a * b, lambda t, k, a, b: k[i] * a] * 2,
        *map(scattered, ("set", "add", "subtract", "max")),
        lambda t, k, a, b: c * a,
        lambda t, k, a, b: -a / c + field,
        lambda t, k, a, b: field * a,
        lambda t, k, a, b: (1 - k[i]) * a,
        lambda t, k, a, b: a / (1 + b * b),
        lambda t, k, a, b: a / (2 * b**2 + 2) * c,
        lambda t, k, a, b: a / (jnp.sin(b) - 2),
        lambda t, k, a, b: a**2,
        lambda t, k, a, b: jnp.tanh(a) ** powers,
        lambda t, k, a, b: (1 - jnp.exp(-jnp.abs(a))) * b,
        lambda t, k, a, b: jnp.sin(c * a + t),
        lambda t, k, a, b: jnp.maximum(a, 0) - jnp.minimum(a, b),
        lambda t, k, a, b: jax.nn.softplus(a) - jax.nn.relu(b),
        lambda t, k, a, b: jnp.where(a > 0.4321, a, b),
        lambda t, k, a, b: jnp.where(t < 0.5, c * a, 0.0),
        lambda t, k, a, b: jnp.where(field > 0, a, b) * (t >= 0.5),
        lambda t, k, a, b: jnp.roll(a, 1, axis) - a,
        lambda t, k, a, b: jnp.flip(a, axis),
        lambda t, k, a, b: jnp.diff(a, axis=axis, prepend=c),
        lambda t, k, a, b: a - a.mean(axis, keepdims=True),
        lambda t, k, a, b: b * jnp.tanh(a).prod(axis, keepdims=True),
        lambda t, k, a, b: lax.cumsum(a, axis, c < 0) / length,
        lambda t, k, a, b: along(matrix, a) / length,
        lambda t, k, a, b: along(k[i] * matrix + k[0] * matrix.T, a) / length,
        lambda t, k, a, b: jnp.einsum("...i,...i->...", a, b)[..., None] / size + b,
        lambda t, k, a, b: jnp.sort(a, axis),
        lambda t, k, a, b: lax.cond(t > 0.5, jnp.add, jnp.subtract, a, b),
        lambda t, k, a, b: lax.fori_loop(0, 2, lambda _, x: c * jnp.cos(x), a),
        lambda t, k, a, b: jax.jit(lambda x: x * field + c)(a),
        lambda t, k, a, b: a * lax.stop_gradient(b),
    ]


def right_hand_side(seed):
    random, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    steps = []
    for count in range(1, random.integers(4, 10)):
        operation = random.choice(_operations(shape, random))
        steps.append((operation, *random.integers(max(count - 3, 0), count, 2)))

    def slope(t, y, k):
        values = [y]
        for operation, a, b in steps:
            values.append(operation(t, k, values[a], values[b]))
        return values[-1] - jnp.roll(values[-2], 1, 0) + values[-3]

    return slope, shape


def check(seed):
    """Its value, and its derivative in a random direction."""
    (slope, shape), random = right_hand_side(seed), np.random.default_rng(seed)
    system = jp.ODE(slope, when_empty=("follow", "stop")[seed // 4 % 2])
    point = [random.uniform(0.1, 1.5, x) for x in (shape, 3)]
    found = found_in(system, *point)[1]
    for t in (0.3, 0.7):
        point[1] = point[1] * random.choice([-1, 1], 3)
        given = (np.float64(t), *point)
        direction = tuple(random.normal(size=x.shape) for x in given)
        results = (jax.jvp(f, given, direction) for f in (found, jax.jit(slope)))
        for own, right in zip(*results):
            assert abs(own - right).max() <= 1e-12 * max(abs(right).max(), 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    wrong = []
    for seed in range(int(sys.argv[1])):
        try:
            check(seed)
        except Exception as error:
            wrong.append(seed)
            print(seed, repr(error), flush=True)
    print(f"{len(wrong)} of {sys.argv[1]} are wrong.")
