"""Large batches on JAX's default device, beside Diffrax, at the same measured error.

Each solver has a process of its own for each problem. They find their tolerances on
the CPU and compile all at once, and are then timed one by one.
"""

import contextlib
import functools
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from adaptive import Run, best_run, median_error, sweep
from measure import Call, chosen, fastest, once, report
from solvers import Diffrax, Ours, Scipy, Solver, diffrax_methods
from workloads import Workload, workloads

import jaxpatankar as jp

T = TypeVar("T")

SIZES, ERRORS = (65_536, 1024), (1e-3, 1e-6)
SAMPLE = 64
"""The first members of a batch, whose errors are measured."""
_SECONDS_TO_REPEAT = 0.5


class Timing(NamedTuple):
    seconds: float
    rtol: float
    error: float
    failed: int
    negative: int


def _solvers(work: Workload) -> dict[str, Solver]:
    theirs = (Diffrax(work, method) for method in diffrax_methods(work))
    return {x.name: x for x in (Ours(work, jp.RosenbrockPatankar()), *theirs)}


class Entrant:
    """One solver on one problem, with its tolerances for each of `ERRORS`."""

    def __init__(self, problem: str, solver: str) -> None:
        self.work = workloads()[problem]
        self.solver, self.ts = _solvers(self.work)[solver], np.array([0, self.work.end])
        self.sample, reference = self.work.parameters(SAMPLE), Scipy(self.work, "LSODA")
        ys = reference.prepare(self.sample, self.ts, 1e-12, 1e-24)()
        self.exact = reference.states(ys)[:, -1]
        with jax.default_device("cpu"):
            curves = sweep(self.solver, self.exact, [])
            self.runs = {error: self._tuned(curves, error) for error in ERRORS}

    def _tuned(self, curves: list[list[Run]], error: float) -> Run:
        """The fastest run, with the tolerances loosened until it only just passes."""
        run = best_run(curves, error)
        for factor in 10 ** (0.5 ** np.arange(1, 5)):
            looser = run._replace(rtol=factor * run.rtol, atol=factor * run.atol)
            ys = self.solver.prepare(self.sample, self.ts, looser.rtol, looser.atol)()
            states = self.solver.states(ys)
            if np.isfinite(states).all() and median_error(states, self.exact) <= error:
                run = looser
        return run

    def _values(self, members: int, error: float) -> Call:
        run, parameters = self.runs[error], self.work.parameters(members)
        return self.solver.prepare(parameters, self.ts, run.rtol, run.atol)

    def compile_values(self) -> None:
        for members in SIZES:
            once(self._values(members, ERRORS[0]))

    def time_values(self, members: int, error: float) -> Timing:
        ys, seconds = fastest(self._values(members, error), _SECONDS_TO_REPEAT)
        states = self.solver.states(ys)
        failed, negative = ~np.isfinite(states).all((1, 2)), (states < 0).any((1, 2))
        rtol, found = self.runs[error].rtol, median_error(states[:SAMPLE], self.exact)
        return Timing(seconds, rtol, found, failed.sum(), negative.sum())

    def compile_gradient(self) -> None:
        run = self.runs[ERRORS[0]]
        fn = jax.jit(jax.grad(self.solver.loss(self.ts, run.rtol, run.atol)))
        args = self.solver.place(self.work.parameters(SIZES[0]))
        self._gradient = functools.partial(fn.lower(args).compile(), args)

    def time_gradient(self) -> tuple[float, int]:
        """The time, and the number of members whose gradient is not finite."""
        once(self._gradient)
        slopes, seconds = fastest(self._gradient, _SECONDS_TO_REPEAT)
        slopes = np.column_stack(jax.tree.leaves(slopes))
        return seconds, (~np.isfinite(slopes)).any(1).sum()


_entrant = functools.cache(Entrant)


def _call(problem: str, solver: str, method: Callable[..., T], *args: float) -> T:
    jax.config.update("jax_enable_x64", True)
    return method(_entrant(problem, solver), *args)


class Remote:
    """An `Entrant` in a process of its own."""

    def __init__(self, problem: str, solver: str, stack: contextlib.ExitStack) -> None:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self.name = solver
        self.submit = functools.partial(
            stack.enter_context(pool).submit, _call, problem, solver
        )


def _all_at_once(method: Callable[..., None], groups: dict[str, list[Remote]]) -> None:
    for future in [x.submit(method) for group in groups.values() for x in group]:
        future.result()


def _compare_values(group: list[Remote], members: int, error: float) -> Remote:
    """Print the times, of which the first is ours, and return the fastest peer."""
    print(f"  {members} members at {error:.0e}")
    times = {}
    for remote in group:
        found = remote.submit(Entrant.time_values, members, error).result()
        times[remote] = found.seconds
        print(
            f"    {remote.name:<20}{1e3 * found.seconds:10.1f} ms, "
            f"rtol {found.rtol:.1e}, error {found.error:.1e}, "
            f"{found.failed} failed, {found.negative} negative",
            flush=True,
        )
    peer = min(group[1:], key=times.__getitem__)
    report(f"  times as fast as {peer.name}", times[peer] / times[group[0]])
    return peer


def _compare_gradients(pair: list[Remote]) -> None:
    times = []
    for remote in pair:
        seconds, bad = remote.submit(Entrant.time_gradient).result()
        times.append(seconds)
        print(f"    {remote.name:<20}{1e3 * seconds:10.1f} ms, {bad} not finite")
    report(f"  times as fast as {pair[1].name}", times[1] / times[0])


def run(only: list[str]) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share it.
    print(f"\nOn {jax.devices()[0].device_kind}, with jax {jax.__version__}")
    problems, pairs = workloads(), {}
    with contextlib.ExitStack() as stack:
        groups = {
            name: [Remote(name, solver, stack) for solver in _solvers(problems[name])]
            for name in chosen(problems, only)
        }
        _all_at_once(Entrant.compile_values, groups)
        for name, group in groups.items():
            print(f"\n{name}, to t = {problems[name].end:g}")
            peers = [_compare_values(group, n, e) for n in SIZES for e in ERRORS]
            pairs[name] = [group[0], peers[0]]
        _all_at_once(Entrant.compile_gradient, pairs)
        for name, pair in pairs.items():
            print(f"\n{name}: the gradient for {SIZES[0]} members at {ERRORS[0]:.0e}")
            _compare_gradients(pair)
