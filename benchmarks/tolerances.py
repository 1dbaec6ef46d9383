"""What the default `atol` costs: in steps, and in time beside another checkout.

An error is the largest over the outputs, as a share of the species' peak plus 1e-8 of
the largest. The reference is a solve at `rtol=1e-10`.
"""

import csv
import functools
import itertools
import json
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import real_models
from measure import report, use_cores, warm
from networks import DAY
from waiting import HERE, ROUNDS, in_checkout
from workloads import workloads

import jaxpatankar as jp

Solver = Callable[..., jp.Solution]
"""Takes the tolerances, and solves for a batch or for one member."""

ERRORS, RTOLS = (1e-3, 1e-4, 1e-5, 1e-6), 10 ** -np.arange(2, 7.1, 0.5)
# A well-chosen `atol` is the best power of ten whose error is within so many times the
# default's, or the default `rtol`.
_GOOD, _RTOL = 3, 1e-5


def _errors(sol: jp.Solution, exact: jp.Solution) -> np.ndarray:
    """That of each member."""
    found, right = (
        np.reshape(np.stack(jax.tree.leaves(x.ys), -1), (x.ok.size, x.ts.shape[-1], -1))
        for x in (sol, exact)
    )
    peaks = abs(right).max(1, keepdims=True)
    errors = abs(found - right) / (peaks + 1e-8 * peaks.max(2, keepdims=True))
    return errors.max((1, 2))


def _of_file(models: Path, name: str) -> Solver:
    task = real_models.task(models, name)
    return functools.partial(jp.solve, task.system, None, task.ts)


def _boehm(models: Path) -> Solver:
    """Fifty points at random within the bounds of the PEtab problem."""
    folder, random = next(models.glob("petab/*/Boehm*")), np.random.default_rng(0)
    model = jp.Reactions.from_file(next(folder.glob("model*.xml")))
    with open(next(folder.glob("parameters*")), newline="") as table:
        rows = {x["parameterId"]: x for x in csv.DictReader(table, delimiter="\t")}

    def draw(row: dict[str, str]) -> np.ndarray:
        if row["estimate"] == "0":
            return np.full(50, float(row["nominalValue"]))
        bounds = np.log10([float(row["lowerBound"]), float(row["upperBound"])])
        return 10 ** random.uniform(*bounds, 50)

    args = {name: draw(row) for name, row in rows.items() if name in model.args}
    ts = np.linspace(0, 240, 49)
    return functools.partial(jp.solve_batch, model, None, ts, args, in_axes=(None, 0))


def steps(models: Path) -> None:
    print("\nSteps by default, over those with a well-chosen atol")
    solvers = {name: _of_file(models, name) for name in ("146", "151", "saprc99")}
    for name, solver in (solvers | {"Boehm": _boehm(models)}).items():
        exact, runs = solver(rtol=1e-10), []
        for atol in (None, *10.0 ** np.arange(-14, 9)):
            sol = solver(atol=atol, throw=False)
            tried = np.sum(sol.stats.steps + sol.stats.rejected)
            runs.append((tried, _errors(sol, exact).max(), atol))
        (ours, error, _), *others = runs
        fewest, theirs, atol = min(
            x for x in others if x[1] <= _GOOD * max(error, _RTOL)
        )
        detail = f"{ours} for {error:.0e}; {fewest} for {theirs:.0e} with {atol=:g}"
        report(name, ours / fewest, "<= 2", detail)


def _times_at_errors(solver: Solver) -> list[float]:
    """From a line through the nearby runs, in logarithms."""
    call = jax.jit(lambda rtol: solver(rtol=rtol, throw=False))
    exact, runs = call(1e-10), [warm(lambda x=x: call(x), 0.15) for x in RTOLS]
    errors, times = np.log([(np.median(_errors(x, exact)), t) for x, t in runs]).T

    def at(error: float) -> float:
        weights = np.exp(-((errors - error) ** 2) / 8)
        return np.exp(np.polyval(np.polyfit(errors, times, 1, w=weights), error))

    return list(map(at, np.log(ERRORS)))


def serve(models: str) -> None:
    """Print the times to reach each of `ERRORS`."""
    jax.config.update("jax_enable_x64", True)
    use_cores(1)
    solvers = {"SAPRC-99": _of_file(Path(models), "saprc99")}
    for name, work in workloads().items():
        system, y0 = work.problem.system, jax.tree.map(np.asarray, work.problem.y0)
        args = dict(zip(work.problem.args, work.parameters(1024).T))
        call = system, y0, np.linspace(0, work.end, 11), args
        solvers[name] = functools.partial(jp.solve_batch, *call, in_axes=(None, 0))
    print(json.dumps({name: _times_at_errors(x) for name, x in solvers.items()}))


def equal_errors(models: Path, code: Path) -> None:
    print("\nTimes as fast as the other checkout, with the default atol")
    script = f"import tolerances; tolerances.serve({str(models.absolute())!r})"
    runs = [
        [
            json.loads(in_checkout(x, "off", "-c", script)[0])
            for x in (HERE.parent, code)
        ]
        for _ in range(ROUNDS)
    ]
    for name in runs[0][0]:
        best = np.min([[side[name] for side in pair] for pair in runs], 0)
        for error, ours, theirs in zip(ERRORS, *best):
            target = ">= 1.3" if name == "SAPRC-99" else ">= 1"
            detail = f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms"
            report(f"{name}, at an error of {error:.0e}", theirs / ours, target, detail)


def continued(models: Path) -> None:
    print("\nSteps of SAPRC-99 for a day in 96 calls, over one solve with those stops")
    task, ts = real_models.task(models, "saprc99"), np.linspace(0, DAY, 97) + DAY / 2
    for label, options in (("rtol 1e-3, atol 1", task.options), ("by default", {})):
        whole = jp.solve(task.system, None, ts, interpolate=False, **options)
        y, step, tried = None, None, 0
        for span in itertools.pairwise(ts):
            sol = jp.solve(task.system, y, span, first_step=step, **options)
            y, step = sol.y_end, sol.next_step
            tried += sol.stats.steps + sol.stats.rejected
        fewest = whole.stats.steps + whole.stats.rejected
        report(label, tried / fewest, "<= 1.5", f"{tried} against {fewest}")
