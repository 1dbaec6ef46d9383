"""The schemes of stiff order 2 against their rivals, in time at equal final error.

The error is the largest relative one, among species above 1e-12 of the largest.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from measure import warm

import jaxpatankar as jp
from jaxpatankar._types import Args, State
from jaxpatankar.schemes.base import Scheme
from jaxpatankar.systems.base import System

PAIRS = (jp.StiffMPRK3(), jp.MPRK43I()), (jp.StiffMPRK4(), jp.MPRK4())
ERRORS = (1e-2, 1e-4)
MOST_STEPS, CELLS = 2**20, 8

Problem = tuple[System, State, tuple[float, float], Args]


def _chain(t: jax.Array, y: jax.Array, args: None) -> dict:
    decays = {(k, k + 1): rate * y[k] for k, rate in enumerate((1e6, 0.5, 1e5, 1e7))}
    return {(None, 0): 2 + jnp.sin(3 * t), **decays}


def _diffusion(t: jax.Array, y: jax.Array, args: None) -> dict:
    """Along a line of cells, from a source at one end to a sink at the other."""
    flows = {(None, 0): 1e6, (CELLS - 1, None): 1e6 * y[-1]}
    for k, speed in enumerate(1e6 * (1.2 + jnp.sin(3 * t + np.arange(CELLS - 1)))):
        flows |= {(k, k + 1): speed * y[k], (k + 1, k): speed * y[k + 1]}
    return flows


def problems() -> dict[str, Problem]:
    chain = jp.Flows(_chain), np.array([2e-6, 1, 5e-6, 5e-8, 1]), (0.0, 4.0), None
    diffusion = jp.Flows(_diffusion), np.ones(CELLS), (0.0, 4.0), None
    found = {"a decay chain": chain, "diffusion": diffusion}
    named = {"NPZD": "npzd", "HIRES": "hires", "stratosphere": "stratreac"}
    for label, name in named.items():
        own = getattr(jp.problems, name)()
        found[label] = own.system, own.y0, own.t_span, own.args
    return found


def _end(sol: jp.Solution) -> jax.Array:
    return jnp.hstack([x[-1] for x in jax.tree.leaves(sol.ys)])


def times(
    solver: Callable[[float], jax.Array], settings: np.ndarray, right: jax.Array
) -> np.ndarray:
    """For each of `ERRORS`; infinite if no setting reaches it and stays there."""
    runs, counts = [], right > 1e-12 * right.max()
    for setting in settings:
        found, seconds = warm(lambda x=setting: solver(x), 0.02)
        error = np.nan_to_num(abs(found / right - 1)[counts].max(), nan=1e9)
        runs.append((error, seconds))
        if error < ERRORS[-1] / 4:
            break
    errors, seconds = np.log(runs[::-1]).T
    worst_from_here = np.maximum.accumulate(errors)
    return np.exp(np.interp(np.log(ERRORS), worst_from_here, seconds, left=np.inf))


def both_kinds(problem: Problem, scheme: Scheme, right: jax.Array) -> np.ndarray:
    """The times with fixed steps, and then with adaptive ones."""
    span = problem[2][1] - problem[2][0]

    def solver(option: str) -> Callable[[float], jax.Array]:
        shared = {"scheme": scheme, "max_steps": MOST_STEPS, "throw": False}
        return jax.jit(lambda x: _end(jp.solve(*problem, **shared, **{option: x})))

    fixed = times(solver("dt"), span / 2.0 ** np.arange(3, 20), right)
    return np.r_[fixed, times(solver("rtol"), 10 ** -np.arange(1, 9, 0.5), right)]


def run() -> None:
    warnings.simplefilter("ignore")
    print("\nTimes as fast as the rival, at errors of", ERRORS)
    print(f"{'':28}{'fixed steps':>16}{'adaptive steps':>16}")
    for name, problem in problems().items():
        right = _end(jp.solve(*problem, rtol=1e-10))
        for pair in PAIRS:
            ours, theirs = (both_kinds(problem, scheme, right) for scheme in pair)
            ratios = "".join(f"{x:8.2f}" for x in theirs / ours)
            print(f"{name:16}{type(pair[0]).__name__:12}{ratios}", flush=True)
