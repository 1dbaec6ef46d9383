"""Calls to time in two installations. They use only what the first release had."""

import functools
import os
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import networks
import numpy as np
from workloads import workloads

import jaxpatankar as jp

Call = Callable[[], jax.Array]
LOOSEST_RTOL = 1e-3


def _amounts(*shape: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).lognormal(0, 0.2, shape))


def adaptive(name: str, members: int = 1024, gradient: bool = False) -> Call:
    work = workloads()[name]
    system, y0 = work.problem.system, jax.tree.map(np.asarray, work.problem.y0)
    args = dict(zip(work.problem.args, map(jnp.asarray, work.parameters(members).T)))

    def loss(args: dict[str, jax.Array]) -> jax.Array:
        options = {"in_axes": (None, 0), "rtol": 1e-4, "atol": 1e-9}
        ys = jp.solve_batch(system, y0, [0, work.end], args, **options).ys
        return sum((x[:, -1] ** 2).sum() for x in jax.tree.leaves(ys))

    return functools.partial(jax.jit(jax.grad(loss) if gradient else loss), args)


def fixed() -> Call:
    npzd = jp.problems.npzd()
    y0 = np.asarray(npzd.y0) * _amounts(4096, 4)
    return lambda: jp.solve_batch(npzd.system, y0, [0, 10], dt=0.05).ys


def grid(*cells: int, dt: float | None) -> Call:
    npzd = jp.problems.npzd()
    y0 = (np.asarray(npzd.y0) * _amounts(*cells, 4)).T
    return lambda: jp.solve(npzd.system, y0, [0, 1], dt=dt, scheme=jp.MPRK43I()).ys


def diffusion(rows: int, columns: int) -> Call:
    cells = np.arange(rows * columns).reshape(rows, columns)
    one = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    other = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    src, dst, y0 = np.r_[one, other], np.r_[other, one], _amounts(cells.size)
    system = jp.SparsePDS(src, dst, lambda t, y, k: k * y[src])
    return lambda: jp.solve(system, y0, [0, 1], 3.0, dt=0.1).ys


def network(width: int, members: int, dt: float | None, gradient: bool = False) -> Call:
    def flows(t: jax.Array, y: jax.Array, net: eqx.nn.MLP) -> dict:
        return {(k, (k + 1) % 3): rate * y[k] for k, rate in enumerate(net(y))}

    def loss(net: eqx.nn.MLP) -> jax.Array:
        return jp.solve_batch(system, y0, [0, 5], net, dt=dt).ys[:, -1, 0].sum()

    system, y0 = jp.Flows(flows), _amounts(members, 3)
    net = eqx.nn.MLP(3, 3, width, 2, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))
    return functools.partial(
        eqx.filter_jit(eqx.filter_grad(loss) if gradient else loss), net
    )


def mechanism(members: int) -> Call:
    """The reactions in the file that `MECHANISM` names, or else generated ones."""
    path = os.environ.get("MECHANISM")
    system = jp.Reactions.from_file(path) if path else jp.Reactions(networks.smog())
    y0 = np.array(list(system.y0.values())) * _amounts(members, len(system.species))
    options = {"rtol": LOOSEST_RTOL, "atol": 1.0}
    return lambda: jp.solve_batch(system, y0, [0, networks.DAY], **options).ys


PROBLEMS = ("robertson", "npzd", "brusselator", "pollu")

CASES: dict[str, Callable[[], Call]] = {
    **{f"{name} batch": functools.partial(adaptive, name) for name in PROBLEMS},
    **{f"{name} alone": functools.partial(adaptive, name, 1) for name in PROBLEMS},
    **{
        f"{name} gradient": functools.partial(adaptive, name, 1024, True)
        for name in PROBLEMS
    },
    "npzd fixed": fixed,
    "mechanism alone": lambda: mechanism(1),
    "mechanism batch": lambda: mechanism(256),
    "grid 1000": lambda: grid(1000, dt=0.01),
    "grid 64x64 adaptive": lambda: grid(64, 64, dt=None),
    "grid 300x300": lambda: grid(300, 300, dt=0.1),
    "sparse 10000x1": lambda: diffusion(10_000, 1),
    "sparse 40x40": lambda: diffusion(40, 40),
    "network 32 alone": lambda: network(32, 1, 0.1),
    "network 32 batch": lambda: network(32, 256, 0.1),
    "network 32 adaptive": lambda: network(32, 256, None),
    "network 32 gradient": lambda: network(32, 64, 0.1, True),
    "network 256 batch": lambda: network(256, 64, 0.5),
    "network 256 gradient": lambda: network(256, 16, 0.5, True),
}
