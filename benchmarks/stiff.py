"""Steps and errors on stiff chemistry."""

import jax
import numpy as np

import jaxpatankar as jp

PROBLEMS = ("pollu", "hires", "robertson", "orego", "e5")


def flat(state):
    return np.stack(jax.tree.leaves(state), -1) if isinstance(state, dict) else state


def cell(problem, scheme, rtol):
    """Steps tried, and the largest relative error in the species that count."""
    exact = np.asarray(flat(problem.reference))
    counts = exact > 1e-12 * exact.max()
    options = {"scheme": scheme, "rtol": rtol, "atol": rtol * exact[counts].min()}
    sol = jp.solve(problem.system, problem.y0, problem.t_span, problem.args, **options)
    error = abs(flat(sol.ys)[-1] / exact - 1)[counts].max()
    return f"{sol.stats.steps + sol.stats.rejected}, {error:.0e}"


def run():
    rosenbrock = jp.RosenbrockPatankar()
    runs = [(jp.MPRK43I(), 1e-4), *((rosenbrock, rtol) for rtol in (1e-4, 1e-6, 1e-8))]
    print(
        "problem", *(f"{type(s).__name__}, {rtol:.0e}" for s, rtol in runs), sep=" | "
    )
    for name in PROBLEMS:
        problem = getattr(jp.problems, name)()
        print(name, *(cell(problem, *run) for run in runs), sep=" | ", flush=True)
