"""Convergence and work-precision studies."""

import functools
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from .._types import Number, State, Tolerance
from ..integrate.solution import Solution
from ..integrate.solve import solve
from ..problems.base import Problem
from ..schemes.base import Scheme
from ..schemes.step import require_scheme
from ..trees.order_conditions import columns
from .reference import Yardstick, require_problem

_TIMED_RUNS = 5


@dataclass(frozen=True, repr=False, eq=False)
class Convergence:
    """Errors at fixed steps. It prints as a table.

    Attributes:
        scheme: The name of the scheme.
        steps: The number of steps in each run.
        step_sizes: Their size.
        errors: The largest error at the end, relative to the largest true value.
    """

    scheme: str
    steps: np.ndarray
    step_sizes: np.ndarray
    errors: np.ndarray

    @property
    def orders(self) -> np.ndarray:
        """The observed order between each run and the next."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.diff(np.log(self.errors)) / np.diff(np.log(self.step_sizes))

    def __repr__(self) -> str:
        orders = ["", *(f"{order:.2f}" for order in self.orders)]
        runs = zip(self.steps, self.step_sizes, self.errors, orders)
        rows = [(str(n), f"{h:.3e}", f"{e:.3e}", order) for n, h, e, order in runs]
        return columns([("steps", "h", "error", "order"), *rows])


@dataclass(frozen=True, repr=False, eq=False)
class WorkPrecision:
    """Errors and what they cost. It prints as a table.

    Attributes:
        scheme: The name of the scheme.
        steps: The number of steps tried in each run, rejected ones included.
        seconds: The least wall time of five calls of `solve`, after compiling.
        errors: As in `Convergence`, and NaN for a run that failed.
        statuses: The name of each run's status: `"ok"`, or why it failed.
    """

    scheme: str
    steps: np.ndarray
    seconds: np.ndarray
    errors: np.ndarray
    statuses: tuple[str, ...]

    def __repr__(self) -> str:
        runs = zip(self.steps, self.seconds, self.errors, self.statuses)
        rows = [(str(n), f"{s:.2e}", f"{e:.3e}", status) for n, s, e, status in runs]
        return columns([("steps", "seconds", "error", "status"), *rows])


def convergence(
    scheme: Scheme,
    problem: Problem,
    steps: Sequence[int] = (16, 32, 64, 128, 256, 512),
    *,
    reference: State | None = None,
) -> Convergence:
    """Solve a problem with ever more fixed steps, in float64.

    Args:
        scheme: Any scheme.
        problem: The problem, such as `jp.problems.npzd()`.
        steps: The numbers of steps.
        reference: The true final state. By default it comes from SciPy at a
            tolerance of 1e-13, so errors below about 1e-13 mean nothing.

    Raises:
        SolveError: A run failed.
    """
    require_scheme(scheme)
    counts, sizes = _fixed_steps(steps, require_problem(problem))
    with jax.enable_x64(True):
        yardstick = Yardstick(problem, reference)
        runs = (_solve(scheme, yardstick.problem, dt=size) for size in sizes)
        errors = [yardstick.error(run.ys) for run in runs]
    return Convergence(type(scheme).__name__, counts, sizes, np.array(errors))


def work_precision(
    scheme: Scheme,
    problem: Problem,
    rtols: Sequence[float] = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8),
    *,
    steps: Sequence[int] | None = None,
    atol: Tolerance | None = None,
    reference: State | None = None,
) -> WorkPrecision:
    """Time a problem's solve at several accuracies, in float64.

    Args:
        scheme: Any scheme. One without an error estimate needs `steps`.
        problem: The problem, such as `jp.problems.npzd()`.
        rtols: The relative tolerances of the adaptive runs.
        steps: Numbers of fixed steps, to run in place of the tolerances.
        atol: The absolute tolerance of all adaptive runs, as in `solve`.
        reference: As in `convergence`.
    """
    require_scheme(scheme)
    require_problem(problem)
    if steps is not None:
        settings = [{"dt": size} for size in _fixed_steps(steps, problem)[1]]
    elif scheme.embedded_order is None or np.ndim(rtols) != 1 or not len(rtols):
        raise ValueError(
            "Adaptive runs need a list of `rtols` and a scheme with an error estimate. "
            "Give `steps=[...]` for fixed steps."
        )
    else:
        settings = [{"rtol": rtol, "atol": atol} for rtol in rtols]
    rows = []
    with jax.enable_x64(True):
        yardstick = Yardstick(problem, reference)
        run = functools.partial(_solve, scheme, yardstick.problem, throw=False)
        for setting in settings:
            solution, seconds = run(**setting), []
            for _ in range(_TIMED_RUNS):
                start = time.perf_counter()
                run(**setting)
                seconds.append(time.perf_counter() - start)
            tried = int(solution.stats.steps + solution.stats.rejected)
            error = yardstick.error(solution.ys)
            rows.append((tried, min(seconds), error, solution.status.name))
    tried, seconds, errors, statuses = zip(*rows)
    arrays = np.array(tried), np.array(seconds), np.array(errors)
    return WorkPrecision(type(scheme).__name__, *arrays, statuses)


def _solve(
    scheme: Scheme,
    problem: Problem,
    dt: Number | None = None,
    rtol: float | None = None,
    atol: Tolerance | None = None,
    throw: bool = True,
) -> Solution:
    system, y0, span, args = problem.system, problem.y0, problem.t_span, problem.args
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fixed steps")  # Their error is measured.
        solution = solve(
            system,
            y0,
            span,
            args,
            scheme=scheme,
            dt=dt,
            rtol=rtol,
            atol=atol,
            throw=throw,
        )
    return jax.block_until_ready(solution)


def _fixed_steps(
    steps: Sequence[int], problem: Problem
) -> tuple[np.ndarray, np.ndarray]:
    counts = np.asarray(steps)
    if counts.ndim != 1 or counts.dtype.kind not in "iu" or counts.min(initial=1) < 1:
        raise ValueError(
            f"`steps` must be a list of positive whole numbers, but got {steps!r}. "
            "Use `[16, 32, 64]`, for example."
        )
    start, end = problem.t_span
    return counts, (end - start) / counts
