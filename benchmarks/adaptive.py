"""The time to a given accuracy with adaptive steps, beside the other solvers."""

import collections
import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from measure import Call, chosen, fastest, in_turns, once, report, warm
from solvers import Loss, Lsoda, Solver, contenders, quietly
from workloads import Workload, workloads

import jaxpatankar as jp
from jaxpatankar import plot
from jaxpatankar.schemes.base import Scheme

MEMBERS, SCIPY_MEMBERS = 1024, 16
ERRORS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
PEERS = ("Diffrax", "LSODA", "SciPy")
# The least speed-up over Diffrax and LSODA, at errors of 1e-3 and 1e-6.
TARGETS = {
    "robertson": {"Diffrax": (20, 20), "LSODA": (6, 6)},
    "npzd": {"Diffrax": (5, 5), "LSODA": (1.5, 1)},
    "pollu": {"Diffrax": (10, 10), "LSODA": (3, 3)},
}
_LONGEST_CALL, _ALONE = 20, 8


class Run(NamedTuple):
    solver: Solver
    rtol: float
    atol: float
    error: float
    seconds: float
    """For one member."""


def median_error(found: np.ndarray, exact: np.ndarray) -> float:
    """The median over members of the largest relative error at the end.

    Species below 1e-12 of the largest do not count. A failed member counts as wrong.
    """
    exact = exact[: len(found)]
    counts = exact > 1e-12 * exact.max(1, keepdims=True)
    errors = np.where(counts, abs(found[:, -1] / exact - 1), 0).max(1)
    return float(np.median(np.nan_to_num(errors, nan=1e9, posinf=1e9)))


def sweep(
    solver: Solver, exact: np.ndarray, rivals: list[list[Run]]
) -> list[list[Run]]:
    """Tighten rtol until the error is below 1e-6, for each of three ratios to atol."""
    work, typical = solver.work, np.median(exact, 0)
    members = SCIPY_MEMBERS if solver.family == "SciPy" else len(exact)
    parameters = work.parameters(members)
    ts, least = np.array([0, work.end]), typical[typical > 1e-12 * typical.max()].min()
    once(solver.prepare(parameters, ts, 1e-2, 1e-2 * least))
    curves: list[list[Run]] = []
    for ratio in np.geomspace(least, 0.1 * typical.max(), 3):
        curves.append(curve := [])
        for rtol in 10.0 ** -np.arange(1, 12):
            result, seconds = fastest(
                solver.prepare(parameters, ts, rtol, rtol * ratio)
            )
            error = median_error(solver.states(result), exact)
            curve.append(
                Run(solver, rtol, rtol * ratio, error, seconds / len(parameters))
            )
            # Past this point it cannot be its family's best at any of the errors.
            beaten = curve[-1].seconds > time_at([*rivals, *curves[:-1]], ERRORS[-1])
            if error <= ERRORS[-1] or (beaten and error < 1):
                break
    return curves


def time_at(curves: list[list[Run]], error: float) -> float:
    """The least time to reach an error, interpolating on each curve in log-log."""
    times = [run.seconds for curve in curves for run in curve if run.error <= error]
    for curve in curves:
        for loose, tight in itertools.pairwise(curve):
            if tight.error < error < loose.error < 1:
                share = np.log(loose.error / error) / np.log(loose.error / tight.error)
                times.append(loose.seconds * (tight.seconds / loose.seconds) ** share)
    return min(times, default=np.inf)


def best_run(curves: list[list[Run]], error: float) -> Run:
    """The fastest measured run that reaches an error."""
    runs = (run for curve in curves for run in curve if run.error <= error)
    return min(runs, key=lambda run: run.seconds)


def every(only: list[str], plots: Path) -> None:
    problems = workloads()
    for name in chosen(problems, only):
        compare(name, problems[name], plots)


def compare(name: str, work: Workload, folder: Path) -> None:
    print(f"\n{name}: batches of {MEMBERS} with varied parameters, to t = {work.end:g}")
    tight = Lsoda(work).prepare(
        work.parameters(MEMBERS), np.array([0, work.end]), 1e-12, 1e-24
    )
    exact, families = tight()[:, -1], collections.defaultdict(list)
    for solver in contenders(work):
        families[solver.family] += sweep(solver, exact, families[solver.family])
    print(f"  {'µs a member at error':<24}" + "".join(f"{e:>10.0e}" for e in ERRORS))
    for family, curves in families.items():
        print(
            f"  {family:<24}"
            + "".join(f"{1e6 * time_at(curves, e):10.1f}" for e in ERRORS)
        )
    for peer in PEERS:
        for error, least in zip((1e-3, 1e-6), TARGETS.get(name, {}).get(peer, (0, 0))):
            pair = families[peer], families["jaxpatankar"]
            report(
                f"times as fast as {peer} at {error:.0e}",
                time_at(pair[0], error) / time_at(pair[1], error),
                f">= {least}" if least else "",
                " against ".join(best_run(c, error).solver.name for c in pair[::-1]),
            )
    _draw(families, name, folder)
    best = {family: best_run(curves, 1e-3) for family, curves in families.items()}
    _other_shapes(best, work)
    _many_outputs(best["jaxpatankar"], best["LSODA"], work, name)
    _one_trajectory(families, work)
    _gradients(best["jaxpatankar"], best["Diffrax"], work, name)


def _other_shapes(best: dict[str, Run], work: Workload) -> None:
    print("  µs a member, each at its fastest setting for 1e-3 (members negative):")
    for members, outputs in ((100_000, 1), (MEMBERS, 200)):
        cells, ts = [], np.linspace(0, work.end, outputs + 1)
        for family, run in best.items():
            if family == "SciPy":
                continue
            if run.seconds * members > _LONGEST_CALL:
                cells.append(f"{family} not run")
                continue
            call = run.solver.prepare(work.parameters(members), ts, run.rtol, run.atol)
            result, seconds = (
                once if family == "LSODA" and members > MEMBERS else warm
            )(call)
            negative = (run.solver.states(result) < 0).any((1, 2)).sum()
            cells.append(f"{family} {1e6 * seconds / members:.1f} ({negative})")
        print(
            f"    {members:>6} members, {outputs:>3} outputs: " + ", ".join(cells),
            flush=True,
        )


def _many_outputs(ours: Run, theirs: Run, work: Workload, name: str) -> None:
    def call(run: Run, outputs: int) -> Call:
        ts = np.linspace(0, work.end, outputs + 1)
        return run.solver.prepare(work.parameters(MEMBERS), ts, run.rtol, run.atol)

    one, many, peer = in_turns(call(ours, 1), call(ours, 200), call(theirs, 200))
    report("200 outputs over one", many / one, "<= 2" if name == "npzd" else "")
    report("200 outputs, times as fast as LSODA", peer / many, ">= 4")


def _one_trajectory(families: dict[str, list[list[Run]]], work: Workload) -> None:
    """Time the first members one by one, at each tolerance that the batch had."""
    ts, rows = np.array([0, work.end]), work.parameters(_ALONE)
    problem = work.problem
    y0 = jax.tree.map(np.asarray, problem.y0)

    def direct(scheme: Scheme, args: PyTree, rtol: float, atol: float) -> PyTree:
        options = {"scheme": scheme, "rtol": rtol, "atol": atol, "throw": False}
        return jp.solve(problem.system, y0, ts, args, **options).ys

    @functools.partial(jax.jit, static_argnums=0)
    def jitted(solver: Solver, k: jax.Array) -> jax.Array:
        ys = direct(solver.scheme, dict(zip(problem.args, k[2:])), k[0], k[1])
        return jnp.stack(jax.tree.leaves(ys))

    def calls(run: Run) -> list[Call]:
        if run.solver.family == "LSODA":
            return [run.solver.prepare(k[None], ts, run.rtol, run.atol) for k in rows]
        packed = (jnp.asarray([run.rtol, run.atol, *k]) for k in rows)
        return [functools.partial(jitted, run.solver, k) for k in packed]

    @quietly()
    def alone(run: Run) -> Run:
        times = [warm(call, 0.005)[1] for call in calls(run)]
        return run._replace(seconds=float(np.mean(times)))

    ours, theirs = (
        [[alone(run) for run in curve if run.error < 1] for curve in families[family]]
        for family in ("jaxpatankar", "LSODA")
    )
    for error in (1e-3, 1e-6):
        mine, other = time_at(ours, error), time_at(theirs, error)
        detail = f"{1e6 * mine:.0f} µs against {1e6 * other:.0f} µs"
        report(
            f"one trajectory in jit, over LSODA at {error:.0e}",
            mine / other,
            "<= 1",
            detail,
        )

    run, empty, nothing = best_run(ours, 1e-3), jax.jit(lambda x: x), jnp.zeros(())
    args = dict(zip(problem.args, rows[0].tolist()))
    same = functools.partial(direct, run.solver.scheme, rtol=run.rtol, atol=run.atol)
    outside, inside, least = in_turns(
        functools.partial(same, args),
        functools.partial(jax.jit(same), jax.device_put(args)),
        lambda: empty(nothing),
    )
    detail = f"{1e6 * outside:.0f} µs, and {1e6 * least:.1f} µs an empty call"
    report(
        "called directly, empty jitted calls on top",
        (outside - inside) / least,
        "<= 20",
        detail,
    )


def _gradients(ours: Run, theirs: Run, work: Workload, name: str) -> None:
    def call(run: Run, members: int, transform: Callable[[Loss], Loss]) -> Call:
        loss = run.solver.loss(np.array([0, work.end]), run.rtol, run.atol)
        args = run.solver.place(work.parameters(members))
        return functools.partial(jax.jit(transform(loss)), args)

    forward, backward, peer = in_turns(
        call(ours, MEMBERS, lambda fn: fn),
        call(ours, MEMBERS, jax.grad),
        call(theirs, MEMBERS, jax.grad),
    )
    detail = f"{1e6 * backward / MEMBERS:.1f} µs a member"
    report("gradient over forward", backward / forward, "<= 4", detail)
    target = ">= 4" if name == "brusselator" else ">= 5"
    report("gradient, times as fast as Diffrax", peer / backward, target)


def _draw(families: dict[str, list[list[Run]]], name: str, folder: Path) -> None:
    figure = plot.new_figure()
    ax = figure.add_subplot()
    errors = np.geomspace(ERRORS[0], ERRORS[-1], 41)
    for family, curves in families.items():
        (line,) = ax.loglog(
            errors, [1e6 * time_at(curves, e) for e in errors], label=family
        )
        runs = [run for curve in curves for run in curve if run.error < 0.1]
        points = [run.error for run in runs], [1e6 * run.seconds for run in runs]
        ax.loglog(*points, ".", color=line.get_color(), alpha=0.4)
    ax.set(xlabel="median relative error", ylabel="µs a member", title=name)
    ax.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=120)
