"""Two schemes with fixed steps: their errors, and their times at equal final error.

Times are CPU times, the least of several runs that alternate between the schemes, for
one trajectory and for each member of a batch.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measure import Call

import jaxpatankar as jp
from jaxpatankar.schemes.base import Scheme

COUNTS = np.arange(10, 401)
TIMED_COUNTS = (20, 50, 100, 200, 400)
BATCH, SINGLES = 4096, 256
REPEATS = 5


def final_errors(
    problem: jp.problems.Problem, scheme: Scheme, truth: jax.Array
) -> np.ndarray:
    """The largest error at the end, for each of `COUNTS`."""

    def final(scheme: Scheme, steps: jax.Array) -> jax.Array:
        dt = problem.t_span[1] / steps
        sol = jp.solve(problem.system, problem.y0, problem.t_span, scheme=scheme, dt=dt)
        return sol.ys[-1]

    ends = jax.jit(lambda counts: jax.lax.map(lambda n: final(scheme, n), counts))
    return np.abs(ends(COUNTS) - truth).max(axis=1)


def runner(
    problem: jp.problems.Problem, scheme: Scheme, batched: bool
) -> Callable[[int], jax.Array]:
    """A function that solves the problem many times over, in some number of steps."""
    y0s = jnp.tile(jnp.asarray(problem.y0, float), (BATCH if batched else SINGLES, 1))

    def run(
        solve: Callable[..., jp.Solution], y0: jax.Array, steps: jax.Array
    ) -> jax.Array:
        dt = problem.t_span[1] / steps
        return solve(problem.system, y0, problem.t_span, scheme=scheme, dt=dt).ys

    if batched:
        return functools.partial(jax.jit(functools.partial(run, jp.solve_batch)), y0s)
    # One after another inside one call, so that Python's overhead is not timed.
    each = jax.jit(lambda y0s, n: jax.lax.map(lambda y: run(jp.solve, y, n), y0s))
    return functools.partial(each, y0s)


def seconds(*calls: Call) -> np.ndarray:
    """The least CPU time of each call."""
    times = np.empty((REPEATS, len(calls)))
    for repeat, k in np.ndindex(times.shape):
        start = time.process_time()
        jax.block_until_ready(calls[k]())
        times[repeat, k] = time.process_time() - start
    return times.min(axis=0)


def compare(name: str, problem: jp.problems.Problem, new: Scheme, old: Scheme) -> None:
    """Print the comparison on one problem."""
    truth = jp.solve(problem.system, problem.y0, problem.t_span, rtol=1e-12).ys[-1]
    ours, theirs = (final_errors(problem, scheme, truth) for scheme in (new, old))
    ratio = ours / theirs
    print(
        f"\n{name}: over 10 to 400 steps, the error is {ratio.min():.2f} to "
        f"{ratio.max():.2f} times the rival's (median {np.median(ratio):.2f})"
    )
    # A lucky dip in the error must not count: take the worst from each count on.
    envelope = np.maximum.accumulate(ours[::-1])[::-1]
    runners = [[runner(problem, s, b) for s in (new, old)] for b in (False, True)]
    print("    error   rival's steps    own steps  time ratio: single  batch")
    for steps in TIMED_COUNTS:
        error = theirs[steps - COUNTS[0]]
        if envelope[-1] > error:
            print(f"{error:9.1e}  {steps:14}     over 400")
            continue
        needed = int(COUNTS[envelope <= error][0])
        single, batch = (
            np.divide(
                *seconds(functools.partial(a, needed), functools.partial(b, steps))
            )
            for a, b in runners
        )
        print(f"{error:9.1e}  {steps:14}  {needed:11}  {single:18.2f}  {batch:5.2f}")


def race(new: Scheme, old: Scheme) -> None:
    print(f"\n{type(new).__name__} against its rival {type(old).__name__}")
    compare("NPZD", jp.problems.npzd(), new, old)
    compare("Brusselator", jp.problems.brusselator(), new, old)


def run(saved: Path | None) -> None:
    if saved is not None:
        scheme = jp.design.load(saved)
        return race(scheme, jp.MPDeC(scheme.order))
    race(jp.MPRK4(), jp.MPRKord4())
    race(jp.SteadyMPRK4(), jp.MPRK4())
