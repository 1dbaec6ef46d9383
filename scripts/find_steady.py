"""Search for schemes that have no false steady state on either exchange.

Run `python scripts/find_steady.py ORDER SOLVES SEED ...`. For each scheme that passes
both scans it prints the failures among 20,000 more runs with random rates and starts,
R(−∞), the overshoot limit and the errors on NPZD, and saves it in the present folder.

SteadyMPRK4 is the first find of `4 6 3`. Another machine's rounding may lead elsewhere.
"""

import sys

import jax
import numpy as np

import jaxpatankar as jp
from jaxpatankar.analysis.exchanges import Exchange, scan

RUNS = 10_000


def random_failures(scheme: jp.MPRK) -> list[int]:
    """On the two exchanges, between the points of the scans."""
    random = np.random.default_rng(0)

    def between(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), RUNS))

    start = 1 / (1 + between(1e-6, 1e9))
    linear = Exchange.of_linear(between(3, 1e6), between(1e-8, 0.5))
    nonlinear = Exchange.of_nonlinear(between(10, 1e9), between(0.1, 1000))
    return [scan(scheme, rates, start).count for rates in (linear, nonlinear)]


def main(order: int, solves: int, *seeds: int) -> None:
    """One search for each seed."""
    for seed in seeds:
        found = jp.design.search(
            order,
            family=jp.design.FreeWeights(solves, bounded=True),
            ranking=jp.design.Ranking(steady_states=100),
            key=jax.random.key(seed),
            progress=False,
        )
        print(f"Seed {seed}: {found}", flush=True)
        for k, scheme in enumerate(found.candidates):
            scans = (
                jp.analysis.steady_state_scan(scheme, x)
                for x in ("nonlinear", "linear")
            )
            if any(x.count for x in scans):
                continue
            name = f"steady_order{order}_{solves}_solves_{seed}_{k}.json"
            jp.design.save(scheme, name)
            limit = jp.analysis.stability_function(scheme, -np.inf)
            errors = jp.analysis.convergence(
                scheme, jp.problems.npzd(), [40, 400]
            ).errors
            print(
                f"  {name}: {random_failures(scheme)}, {limit:.3f}, "
                f"{jp.analysis.overshoot_limit(scheme)}, {errors}, "
                f"embedded stage {scheme.embedded}",
                flush=True,
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
