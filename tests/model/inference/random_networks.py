"""Random reaction networks, each written as a right-hand side in one of many ways.

`python -m tests.model.inference.random_networks 500` checks that many.
"""

import collections
import functools
import operator
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space

import jaxpatankar as jp

from .finding import conserved_sums, found_in

FORMS = ("by hand", "factored", "matrix", "scatter", "helper")
STATES = ("array", "dict", "named tuple")
LAWS = ("mass action", "mass action", "saturating", "gated", "hill", "ivlev")


class Network:
    """Its reactions keep a random positive sum, and may keep others."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.size = size = int(random.integers(3, 8))
        self.mass = random.integers(1, 3, size)
        rows, count = [], random.integers(2, size + 2)
        while len(rows) < count:
            left, right = (
                np.bincount(random.integers(0, size, random.integers(1, 3)), None, size)
                for _ in range(2)
            )
            if (left != right).any() and (left - right) @ self.mass == 0:
                rows.append((left, right - left))
        self.orders, self.change = map(np.array, zip(*rows))
        self.laws = random.choice(LAWS, count)
        self.constants = 10 ** random.uniform(-1, 2, count)
        self.form, self.state = FORMS[seed % 5], STATES[seed // 5 % 3]
        self.has_args = bool(seed // 15 % 2 == 0)
        self.names = [f"x{k}" for k in range(size)]
        self.tuple = collections.namedtuple("State", self.names)
        self._writing = int(random.integers(2**31))

    def reference(self, t, y):
        """dy/dt in NumPy, and the sum of the sizes of its terms."""
        rates = self.constants * np.prod(y**self.orders, 1)
        x = y[self.orders.argmax(1)]
        factors = {
            "saturating": 1 / (0.3 + x),
            "gated": np.full(len(x), float(t > 0.25)),
            "hill": x**1.5 / (1 + x**1.5),
            "ivlev": 1 - np.exp(-2 * x),
        }
        for law, factor in factors.items():
            rates = np.where(self.laws == law, rates * factor, rates)
        return rates @ self.change, rates @ abs(self.change)

    def _rate(self, j, t, y, k, random, without=None):
        """Written anew at each use: in another order, and scaled another way."""
        orders = self.orders[j] - (np.arange(self.size) == without)
        factors, x = [k[j]], y[self.orders[j].argmax()]
        for i in np.flatnonzero(orders):
            factors += (
                [y[i]] * orders[i] if random.random() < 0.5 else [y[i] ** orders[i]]
            )
        ways = {
            "mass action": [lambda: 1.0],
            "saturating": [lambda: 1 / (0.3 + x), lambda: 2 / (2 * x + 0.6)],
            "gated": [lambda: jnp.where(t > 0.25, 1.0, 0.0), lambda: t > 0.25],
            "hill": [lambda: x**1.5 / (1 + x**1.5), lambda: 1 / (x**1.5 + 1) * x**1.5],
            "ivlev": [lambda: 1 - jnp.exp(-2 * x), lambda: -(jnp.exp(x * -2) - 1)],
        }[self.laws[j]]
        factors.append(ways[random.integers(len(ways))]())
        return functools.reduce(
            operator.mul, (factors[i] for i in random.permutation(len(factors)))
        )

    def _entry(self, i, t, y, k, random):
        reactions = random.permutation(np.flatnonzero(self.change[:, i]))
        own = [j for j in reactions if self.orders[j, i] and self.form == "factored"]
        inner = sum(self.change[j, i] * self._rate(j, t, y, k, random, i) for j in own)
        total = y[i] * inner
        for j in (j for j in reactions if j not in own):
            count, rate = self.change[j, i], self._rate(j, t, y, k, random)
            total = (
                total - rate * -count if random.random() < 0.5 else count * rate + total
            )
        return total

    def slope(self, t, state, args):
        random, k = np.random.default_rng(self._writing), args
        y = [state[name] for name in self.names] if self.state == "dict" else state
        k = k if self.has_args else self.constants.tolist()

        def rates(t, y):
            every = range(len(self.change))
            return jnp.stack([self._rate(j, t, y, k, random) for j in every])

        if self.form == "matrix":
            found = self.change.T @ rates(t, y)
        elif self.form == "helper":
            found = jax.jit(lambda v: jnp.dot(v, self.change))(jax.jit(rates)(t, y))
        elif self.form == "scatter":
            j, i = self.change.nonzero()
            found = jnp.zeros(self.size).at[i].add(self.change[j, i] * rates(t, y)[j])
        else:
            found = [self._entry(i, t, y, k, random) for i in range(self.size)]
        return found if self.state == "array" else self.as_state(found)

    def as_state(self, y):
        if self.state == "array":
            return y
        return dict(zip(self.names, y)) if self.state == "dict" else self.tuple(*y)

    def start(self):
        """Amounts of many sizes, with zeros among them."""
        y = 10 ** self.random.uniform(-3, 0.5, self.size)
        return y * (self.random.random(self.size) < 0.7)


def flat(state):
    """With the species along the last axis."""
    return (
        np.array(state)
        if hasattr(state, "ndim")
        else np.transpose(jax.tree.leaves(state))
    )


def check_structure(seed):
    """That dy/dt is the network's, and that its invariants are all found."""
    network = Network(seed)
    system, y = jp.ODE(network.slope), network.as_state(network.start())
    description, slope = found_in(system, y, network.constants)
    laws = conserved_sums(description)
    for t in (0.1, 0.5, 0.7):
        y = network.start()
        right, gross = network.reference(t, y)
        error = flat(slope(t, network.as_state(y), network.constants)) - right
        # 1 - exp(-2 x) has up to three digits less.
        assert (abs(error) <= 1e-12 * gross).all()
        assert (abs(laws @ right) <= 1e-12 * abs(laws) @ gross).all()
    # Two reactions with one rate law may keep a sum that neither keeps by itself.
    both = np.vstack([laws, null_space(network.change).T])
    assert np.linalg.matrix_rank(both, 1e-9) == len(laws)


def check_guarantees(seed):
    """That long steps keep every sign, and a sum over all species."""
    network = Network(seed)
    system, y0 = jp.ODE(network.slope), network.start()
    start, ts = network.as_state(y0), [0, 0.2, 3, 100, 1e6]
    weights = found_in(system, start, network.constants)[0].weights
    assert (weights > 0).all()
    for scheme in (jp.MPRK22(), jp.RosenbrockPatankar()):
        sol = jp.solve(system, start, ts, network.constants, scheme=scheme, dt=1e6)
        ys = flat(sol.ys)
        assert (ys >= 0).all()
        np.testing.assert_allclose(ys @ weights, y0 @ weights, rtol=1e-13)


if __name__ == "__main__":
    import warnings

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The fixed steps are too long")
    wrong = []
    for seed in range(int(sys.argv[1])):
        try:
            check_structure(seed)
            if seed % 4 == 0:
                check_guarantees(seed)
        except (AssertionError, jp.SolveError) as error:
            wrong.append(seed)
            print(seed, error, flush=True)
    print(f"{len(wrong)} of {sys.argv[1]} are wrong.")
