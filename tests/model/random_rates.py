"""Random rates, as the time loop sees them, against the user's function as it is.

    python -m tests.model.random_rates --models 200

A model has been through every rewriting: switches are held, demands limited, arrays
taken apart, constants folded, and the Jacobian's pattern found. It runs as plain JAX
and as machine code. The reference calls the function, and `jax.jacfwd` of it.
"""

import argparse
import collections
import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

import jaxpatankar as jp
from jaxpatankar.model.build import build_model
from jaxpatankar.model.linearisation import Linearisation
from jaxpatankar.model.traced import DiscreteState
from jaxpatankar.native import in_kernel

from ..compiling import QUICK_FLAGS

POINTS, SCALE, LAG = 6, 1e-3, 1e-12
KNOTS, VALUES = np.array([-1, 0.3, 0.7, 1.9, 4]), np.array([2, 0, 1.5, 0.25, 3])
NAMES = """remainder floor_divide divmod searchsorted _interp softplus elu hypot sinc
ndtr both_ways lasting always_below _where clip"""


def named(name, fn):
    def helper(*operands):
        return fn(*operands)

    helper.__name__ = helper.__qualname__ = name
    return jax.jit(helper)


def newton_sqrt(a):
    def far(x):
        return abs(x * x - a) > 1e-3 * a

    return lax.while_loop(far, lambda x: (x + a / x) / 2, 1 + a)


def bisected_root(a):
    """The square root, whose value depends on `a` only through branches."""

    @jax.custom_jvp
    def root(a):
        def halve(_, ends):
            middle = (ends[0] + ends[1]) / 2
            low, high = (middle, ends[1]), (ends[0], middle)
            return lax.cond(middle * middle < a, lambda: low, lambda: high)

        return lax.fori_loop(0, 8, halve, (jnp.zeros(()), jnp.full((), 9.0)))[0]

    root.defjvp(lambda x, dx: (root(*x), dx[0] / (1 + 2 * root(*x))))
    return root(a)


def rows(x):
    return np.arange(1.0, len(x) + 1)[:, None]


def order(x):
    return np.arange(len(x)) * 2 % len(x)


# Each makes a vector of two that have its length, and of a positive number.
STEPS = {
    "product": lambda a, b, c: a * b + c,
    "mask": lambda a, b, c: a * (np.arange(len(a)) % 2) + b[0],
    "where": lambda a, b, c: jnp.where(a > c, b, -a),
    "guard": lambda a, b, c: jnp.where(a > 0, a * b, c),
    "corners": lambda a, b, c: jnp.maximum(a, c) - abs(b - 1) + jnp.clip(a, 0.5, 1),
    "clamp": lambda a, b, c: lax.clamp(-c, a - 1, abs(b)),
    "extremes": lambda a, b, c: a.max() * b - jnp.outer(a, b[:2]).min(1),
    "sign": lambda a, b, c: jnp.sign(a - c) * b + jnp.heaviside(b - 1, 0.5),
    "stairs": lambda a, b, c: jnp.floor(a / c) * b + jnp.ceil(b) - jnp.round(3 * a),
    "trunc": lambda a, b, c: (3 * a - 2).astype(int) * b + jnp.trunc(b - 2.1),
    "modulo": lambda a, b, c: (a - 1) % c + b % -c + jnp.fmod(a - 1, c),
    "quotient": lambda a, b, c: a // (c + b * b) * b,
    "both parts": lambda a, b, c: jnp.multiply(*divmod(a, c)) + divmod(b, c)[1],
    "no period": lambda a, b, c: abs(a) % jnp.inf,
    "mapped remainder": lambda a, b, c: jax.vmap(jnp.remainder)(
        jnp.outer(a, b), c + b * b
    )[:, 1],
    "slope of remainder": lambda a, b, c: sum(jax.jvp(jnp.remainder, (a, c), (b, c))),
    "modulus": lambda a, b, c: abs(jnp.exp(1j * a) + c),
    "activations": lambda a, b, c: (
        jax.nn.elu(a - 1) + jax.nn.leaky_relu(b - 1, c) + jax.nn.relu(a - c)
    ),
    "special": lambda a, b, c: (
        jnp.polyval(b[:3], jnp.sinc(a)) + jnp.log2(c + b * b) * special.ndtr(a - 1)
    ),
    "gamma": lambda a, b, c: special.gammaln(c + a * a) * special.erf(b),
    "interp": lambda a, b, c: jnp.interp(a, KNOTS, VALUES),
    "ends": lambda a, b, c: jnp.interp(a, c * KNOTS, VALUES, "extrapolate", c),
    "period": lambda a, b, c: jnp.interp(a, KNOTS[1:4], VALUES[1:4], period=2.5),
    "table of state": lambda a, b, c: jnp.interp(a, KNOTS[1:4], b[:3]),
    "mapped interp": lambda a, b, c: jax.vmap(jnp.interp)(
        a, rows(a) * KNOTS, b[:, None] * VALUES
    ),
    "mapped values": lambda a, b, c: jax.vmap(jnp.interp, (None, None, 0))(
        a[0], KNOTS, rows(a) * VALUES
    ),
    "search": lambda a, b, c: b * jnp.searchsorted(KNOTS, a, "right"),
    "mapped search": lambda a, b, c: (
        b * jax.vmap(jnp.searchsorted, (0, None))(c * rows(a) * KNOTS, a)[:, 1]
    ),
    "index": lambda a, b, c: b[jnp.digitize(a, KNOTS[1:3])] + a[jnp.argmax(b)],
    "gather": lambda a, b, c: a[order(a)] - jnp.roll(b, 1) * b[::-1],
    "fill": lambda a, b, c: a.at[order(a) + 1].get(mode="fill", fill_value=2.0),
    "pad": lambda a, b, c: jnp.diff(jnp.pad(a, (1, 0), constant_values=c)),
    "set": lambda a, b, c: a.at[1].set(b[2]).at[order(a) // 2].add(b),
    "apply": lambda a, b, c: (
        lax.stop_gradient(a).at[np.array([0, 2])].apply(jnp.cos).at[1].max(b[0])
    ),
    "sums": lambda a, b, c: jnp.cumsum(a) / len(a) + (a > b).sum() * b.mean(),
    "sort": lambda a, b, c: jnp.sort(a + 1e-3 * np.arange(len(a))),
    "matrix": lambda a, b, c: np.tri(len(a), k=-1)[::-1] @ a / len(a) + b,
    "convolve": lambda a, b, c: jnp.convolve(a, np.array([1, 0, 0.5]), "same"),
    "while": lambda a, b, c: newton_sqrt(c + 9 * a[0] ** 2) * b,
    "mapped while": lambda a, b, c: jax.vmap(newton_sqrt)(c + 9 * a * a),
    "constant while": lambda a, b, c: jax.vmap(newton_sqrt)(rows(a)[:, 0] ** 2) * a,
    "twice mapped while": lambda a, b, c: jax.vmap(jax.vmap(newton_sqrt))(
        c + jnp.outer(a, b[:2]) ** 2
    )[:, 1],
    "mapped count": lambda a, b, c: jax.vmap(
        lambda n, x: lax.fori_loop(0, n, lambda k, z: z[::-1] / 2 + x, jnp.ones(2))[0]
    )(np.arange(len(a)) % 4, a),
    "fori": lambda a, b, c: lax.fori_loop(0, 3, lambda k, x: jnp.roll(x, 1) * b[k], a),
    "scan": lambda a, b, c: lax.scan(
        lambda z, x: (jnp.where(x > c, z / 2, x), z), b[0], a, reverse=True
    )[1],
    "map": lambda a, b, c: lax.map(lambda x: jnp.floor(x) * b[1] + x, a),
    "cond": lambda a, b, c: lax.cond(a[0] > c, lambda: a[::-1], lambda: a * b),
    "mapped cond": lambda a, b, c: jax.vmap(
        lambda x, z: lax.cond(x < c, jnp.sin, lambda z: z * x, z)
    )(a, b),
    "switch": lambda a, b, c: lax.switch(
        (2 * b[1]).astype(int), [jnp.cos, jnp.zeros_like, lambda x: x * b], a
    ),
    "checkpoint": lambda a, b, c: jax.checkpoint(lambda x: (x > c) * b)(a),
    "own rule": lambda a, b, c: bisected_root(c + a[0] ** 2) + b,
}
# What a helper with the name of one of JAX's may do in its place.
HELPERS = (
    lambda a, b, c: a - b,
    lambda a, b, c: jnp.where(a < b, a, c),
    lambda a, b, c: jnp.remainder(b, c + a * a),
    lambda a, b, c: jnp.searchsorted(KNOTS, a) * b,
)


def random_step(random, name=None):
    """The step of that name, or a helper if it is one of `NAMES`, or else any."""
    c = random.choice([0.5, 1, 2, random.uniform(0.3, 2)]).item()
    if name in NAMES.split() or (name is None and random.random() < 0.2):
        name = name or random.choice(NAMES.split()).item()
        k = random.integers(len(HELPERS))
        helper = named(name, functools.partial(HELPERS[k], c=c))
        return f"helper {k} as {name}", helper
    name = name or random.choice(list(STEPS)).item()
    step = functools.partial(STEPS[name], c=c)
    return name, named(name, step) if random.random() < 0.2 else step


def random_rates(seed, wanted=()):
    """A description in words, a system, the shape of its state, and its flows.

    The flows go round a ring, from each species to the next.
    """
    random = np.random.default_rng(seed)
    form = random.choice(["Flows", "cells", "PDS", "SparsePDS"]).item()
    size = random.choice([3, 3, 3, 4, 5, 70 if form == "cells" else 42]).item()
    wanted = wanted or [None] * random.integers(1, 5)
    names, steps = zip(*(random_step(random, name) for name in wanted))
    picks = [random.integers(4 + k, size=2) for k in range(len(steps))]
    is_demand = random.random() < 0.25

    def rates(t, y, args):
        own, other = y if form == "cells" else (y, jnp.roll(y, -1))
        values = [own, other, t * np.linspace(0.6, 1.1, size), args]
        for step, (i, j) in zip(steps, picks):
            values.append(step(values[i], values[j]))
        factor = 2 + jnp.sin(sum(values[4:]) / 4)
        found = factor * (other if is_demand else own)
        return jnp.stack([found, other / 3]) if form == "cells" else found

    shape = (2, size) if form == "cells" else (size,)
    src, dst = np.arange(shape[0]), np.roll(np.arange(shape[0]), -1)
    if form == "PDS":
        system = jp.PDS(
            lambda *xs: jnp.zeros((size, size)).at[dst, src].set(rates(*xs))
        )
    elif form == "SparsePDS":
        system = jp.SparsePDS(src, dst, rates)
    else:
        pairs = list(zip(src.tolist(), dst.tolist()))
        system = jp.Flows(lambda *xs: dict(zip(pairs, rates(*xs))))
    return f"{form} of {size}: {', '.join(names)}", system, shape, rates


def as_it_is(rates, args, t, y, later):
    def slope(t, y):
        flows = rates(t, y, args)
        return jnp.roll(flows, 1, 0) - flows

    by_time, by_state = jax.jacfwd(slope, (0, 1))(t, y)
    return slope(t, y), by_time, by_state.reshape(y.size, -1), slope(*later)


def as_rewritten(model, t, y, later):
    """With the modes of `(t, y)`, also at the `later` point."""
    packing, discrete, distances = model.packing, None, [-jnp.ones(1)] * 2
    y, later = packing.pack(y), (later[0], packing.pack(later[1]))
    if model.switches:
        free = DiscreteState(jnp.asarray(LAG), jnp.full(len(model.switches), jnp.nan))
        discrete = free._replace(modes=model.during(None, free).switches(t, y)[1])
        distances = [
            model.during(None, discrete).switches(*x)[0] for x in ((t, y), later)
        ]
    model = model.during(None, discrete)
    linear = Linearisation.at(model, t, y, (t, y))
    vectors = (
        model.derivative(t, y),
        linear.drift() or tuple(map(jnp.zeros_like, y)),
        linear.factor(jnp.asarray(SCALE))[0](y),
        model.derivative(*later),
    )
    return *map(packing.unpack, vectors), *(x.max() for x in distances)


def trial(seed, wanted=()):
    """A description, whether it ran as machine code, and what is wrong."""
    label, system, shape, rates = random_rates(seed, wanted)
    random = np.random.default_rng([seed, 1])
    t, y = random.uniform(0, 3, POINTS), random.uniform(0.1, 2, (POINTS, *shape))
    reach = 10 ** random.uniform(-3, 0, POINTS)
    later = t + reach, (y.T * (1 + reach * random.uniform(-0.9, 1, y.T.shape))).T
    args = jnp.asarray(random.uniform(0.1, 2, shape[-1]))
    reference = jax.jit(jax.vmap(functools.partial(as_it_is, rates, args)))
    slope, drift, jacobian, then = map(np.asarray, reference(t, y, later))
    matrices = np.eye(jacobian.shape[-1]) - SCALE * jacobian
    solved = np.linalg.solve(matrices, y.reshape(POINTS, -1, 1)).reshape(y.shape)

    demands = lasting_flows(rates, args, t[0], y[0])
    faults = []

    def on_both_paths(args, *points):
        """The constants are traced, as in a solve."""
        description = system.describe(y[0], args)
        model = build_model(description, linearised=True, steps="adaptive")
        known = set(model.demands.components if model.demands else ())
        if not model.facts.may_hide_demands and not demands <= known:
            faults.append("a demand is missed")
        kernel = functools.partial(in_kernel, as_rewritten)
        return {
            path: jax.vmap(functools.partial(run, model))(*points)
            for path, run in (("plain JAX", as_rewritten), ("a kernel", kernel))
        }

    lowered = jax.jit(on_both_paths).lower(args, t, y, later)
    for path, results in lowered.compile()(args, t, y, later).items():
        found = list(map(np.asarray, results))
        holds = found[5] < 0
        pairs = {
            "dy/dt": (found[0], slope),
            "its slope in t": (found[1], drift),
            "the Jacobian": ((found[2] - y) / SCALE, (solved - y) / SCALE),
            "dy/dt while no switch is passed": (found[3][holds], then[holds]),
            "modes that are right": (found[4] < 0, True),
        }
        wrong = (k for k, x in pairs.items() if not np.allclose(*x, 1e-7, 1e-9))
        faults += [f"{what}, in {path}" for what in wrong]
    return label, "@jaxpatankar_kernel" in lowered.as_text(), faults


def lasting_flows(rates, args, t, y):
    """Those that go on when their source is empty."""
    emptied = y * (1 - np.eye(y.size).reshape(-1, *y.shape))
    flows = np.asarray(jax.jit(jax.vmap(rates, (None, 0, None)))(t, emptied, args))
    return set(np.flatnonzero(flows.reshape(y.size, -1).diagonal() > 0))


def main():
    os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, counts = parser.parse_args(), collections.Counter()
    for seed in range(options.first, options.first + options.models):
        try:
            label, is_native, faults = trial(seed)
        except Exception as error:
            label, is_native, faults = random_rates(seed)[0], False, [repr(error)]
        counts["wrong" if faults else "right"] += 1
        counts["as machine code too"] += is_native
        if faults:
            print(f"{seed=} {label}: {'; '.join(faults)}", flush=True)
        if seed % 20 == 19:
            jax.clear_caches()
    print(dict(counts))


if __name__ == "__main__":
    main()
