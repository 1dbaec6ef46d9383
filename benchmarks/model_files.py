"""Public model files, from the folder of `--models`.

The folder has `sbml_suite/` (cases of the SBML Test Suite, with an `index.tsv` whose
column `left_out_for` is empty for those that must pass), `biomodels/` (SBML files),
`kpp/` (`.def` files, each perhaps with a `_reference.json`) and `petab/` (sets of
problems, each in a folder).
"""

import collections
import csv
import json
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import first_call
import jax
import libsbml
import numpy as np
import roadrunner
from measure import fastest, in_fresh_process, once, report

import jaxpatankar as jp
from jaxpatankar.integrate.loop.passes import is_in_doubt
from jaxpatankar.systems.reactions import mechanism_of

TS, MEMBERS, AGREEMENT = np.linspace(0, 100, 101), 256, 1e-3
RTOLS = 10.0 ** -np.arange(2, 9)
# The reference cannot show a smaller error.
_RESOLVED = 1e-8

warnings.simplefilter("ignore")
roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)


def suite(models: Path, every: int) -> None:
    print("\nThe SBML Test Suite")
    folder, counts = models / "sbml_suite", collections.Counter()
    with open(folder / "index.tsv", newline="") as index:
        rows = list(csv.DictReader(index, delimiter="\t"))[::every]
    for row in rows:
        outcome, cause = _suite_case(folder, row["case"])
        scope = "out of scope" if row["left_out_for"] else "in scope"
        counts[scope, outcome] += 1
        if outcome != "passed" and (scope, outcome) != ("out of scope", "refused"):
            print(f"  {row['case']} {outcome}: {cause}", flush=True)
    for (scope, outcome), count in sorted(counts.items()):
        print(f"  {scope}, {outcome}: {count}")


def _suite_case(folder: Path, case: str) -> tuple[str, str]:
    lines = (folder / f"{case}-settings.txt").read_text().splitlines()
    settings = {
        k: x.replace(",", " ").split() for k, _, x in (x.partition(":") for x in lines)
    }
    start, duration, steps, atol, rtol = (
        float(settings[key][0])
        for key in ("start", "duration", "steps", "absolute", "relative")
    )
    names = [
        f"[{x}]" if x in settings["concentration"] else x for x in settings["variables"]
    ]
    want = np.genfromtxt(
        folder / f"{case}-results.csv", delimiter=",", skip_header=1, ndmin=2
    )
    ts = start + np.linspace(0, duration, int(steps) + 1)
    try:
        model = jp.Reactions.from_file(next(folder.glob(f"{case}-sbml-*.xml")))
        found = model.observe(jp.solve(model, None, ts, rtol=1e-8), names)
    except (ValueError, jp.SolveError) as error:
        return "refused" if isinstance(error, ValueError) else "failed", str(error)
    for name, right in zip(names, want.T[1:]):
        if not (
            good := np.isclose(found[name], right, rtol, atol, equal_nan=True)
        ).all():
            k = good.argmin()
            return (
                "wrong",
                f"{name} at t = {ts[k]:g} is {found[name][k]}, not {right[k]}",
            )
    return "passed", ""


def _roadrunner(path: Path, names: Sequence[str]) -> roadrunner.RoadRunner:
    runner = roadrunner.RoadRunner(str(path))
    runner.timeCourseSelections = list(names)
    runner.integrator.maximum_num_steps = 1_000_000
    return runner


def _simulated(runner: roadrunner.RoadRunner, rtol: float, atol: float) -> np.ndarray:
    runner.resetAll()
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = (
        rtol,
        atol,
    )
    return np.array(runner.simulate(TS[0], TS[-1], len(TS))).T


def _error(found: np.ndarray, right: np.ndarray) -> float:
    """The largest, over each species' peak. Roadrunner has noise where that is zero."""
    peaks = abs(right).max(1, keepdims=True)
    return float(np.max(abs(found - right) / (peaks + 1e-12 * peaks.max() + 1e-300)))


def _species_in(path: Path) -> list[str]:
    document = libsbml.readSBML(str(path))
    return [x.getId() for x in document.getModel().getListOfSpecies()]


def biomodels(models: Path, every: int) -> None:
    print("\nBioModels, to t = 100")
    counts, firsts, ratios, estimates = collections.Counter(), [], [], []
    for path in sorted(models.glob("biomodels/*.xml"))[::every]:
        try:
            began = time.perf_counter()
            model = jp.Reactions.from_file(path)
            sol, _ = once(lambda model=model: jp.solve(model, None, TS))
            firsts.append(time.perf_counter() - began)
            own = [x for x in model.species if x.isidentifier()]
            names = list(dict.fromkeys([*own, *_species_in(path)]))
            names = names or list(mechanism_of(model).results)
            right = _simulated(runner := _roadrunner(path, names), 1e-10, 1e-18)
        except (ValueError, RuntimeError) as error:
            ours = isinstance(error, ValueError | jp.SolveError)
            outcome = "refused or failed" if ours else "no reference"
            detail = str(error).removeprefix(str(path))[:200]
        else:
            error = _error(np.array(list(model.observe(sol, names).values())), right)
            outcome = "agrees" if error <= AGREEMENT else "differs"
            estimate = float(sol.stats.global_error)
            outcome += ", with a warning" * is_in_doubt(estimate, 1e-5)
            if error > _RESOLVED:
                estimates.append(estimate / error)
            detail = f"{error:.1e}, estimated as {estimate:.1e}"
            detail += f", {len(model.species)} species"
            detail += f", {len(model.unguarded)} unguarded"
            detail += f", {sol.stats.steps} steps, {firsts[-1]:.1f} s"
            if outcome == "agrees" and own:
                runner.timeCourseSelections = own
                for pair in _later_calls(model, runner, own, right[: len(own)]):
                    ratios.append(pair)
                    detail += "; {:.2f} and {:.1f} times as fast".format(*pair)
        counts[outcome] += 1
        print(f"  {path.stem} {outcome}: {detail}", flush=True)
        jax.clear_caches()
    print(" ", dict(counts))
    below, above = (sum(x) for x in (np.less(estimates, 1), np.greater(estimates, 30)))
    detail = f"of {len(estimates)}, {below} are below 1 and {above} above 30"
    report(
        "estimated error over the true one, median", np.median(estimates), "", detail
    )
    case = "theirs", "robertson", "values"
    theirs = np.median([in_fresh_process(first_call.seconds, *case) for _ in range(3)])
    label = "file to result over Diffrax's first call"
    for name, ours, most in (
        ("median", np.median(firsts), 1),
        ("largest", max(firsts), 10),
    ):
        detail = f"{ours:.1f} s against {theirs:.1f} s"
        report(f"{label}, {name}", ours / theirs, f"<= {most}", detail)
    label, (alone, batch) = "times as fast as roadrunner", np.median(ratios, axis=0)
    report(f"{label}, one trajectory", alone, ">= 1.5", f"{len(ratios)} models")
    report(f"{label}, {MEMBERS} members", batch, ">= 5")


def _later_calls(
    model: jp.Reactions,
    runner: roadrunner.RoadRunner,
    names: Sequence[str],
    right: np.ndarray,
) -> list[tuple[float, float]]:
    """Speed over roadrunner's, each at its loosest tolerance that agrees, if any."""
    y0, least = np.array(list(model.y0.values())), 1e-6 * abs(right).max()

    def ours(rtol: float) -> np.ndarray:
        ys = jp.solve(model, None, TS, rtol=rtol, throw=False).ys
        return np.array([ys[name] for name in names])

    def theirs(rtol: float) -> np.ndarray:
        try:
            return _simulated(runner, rtol, rtol * least)
        except RuntimeError:
            return np.full_like(right, np.nan)

    own, other = (
        next((x for x in RTOLS if _error(solver(x), right) <= AGREEMENT), None)
        for solver in (ours, theirs)
    )
    if own is None or other is None:
        return []
    starts = y0 * np.random.default_rng(0).uniform(0.99, 1.01, (MEMBERS, len(y0)))
    calls = (
        lambda: theirs(other),
        lambda: jp.solve(model, None, TS, rtol=own),
        lambda: jp.solve_batch(model, starts, TS, rtol=own).ys,
    )
    once(calls[-1])
    seconds, alone, batch = (fastest(call)[1] for call in calls)
    return [(seconds / alone, seconds * MEMBERS / batch)]


def kpp(models: Path) -> None:
    print("\nKPP")
    for path in sorted(models.glob("kpp/*.def")):
        known = path.with_name(f"{path.stem}_reference.json")
        reference = (
            json.loads(known.read_text())
            if known.exists()
            else {"ts": [0, 86400], "ys": {}}
        )
        sol = jp.solve(jp.Reactions.from_file(path), None, reference["ts"])
        found = {name.upper(): ys for name, ys in sol.ys.items()}
        errors = [
            abs(found[name][k] / right - 1)
            for name, column in reference["ys"].items()
            for k, right in enumerate(column)
            if right > 1000
        ]
        verdict = f"error {max(errors):.1e}" if errors else "no reference"
        print(f"  {path.stem}: {sol.stats.steps} steps, {verdict}", flush=True)
