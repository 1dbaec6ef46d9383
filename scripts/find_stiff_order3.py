"""Find a scheme of order 3 that keeps that order in the stiff limit, in eight solves.

Run `python scripts/find_stiff_order3.py SEED ...`, with one start for each seed. It
compiles for about three minutes, and a start that succeeds takes some more. The example
`stiff_order3_8_solves.json` is the find of seed 4. Another machine's rounding may lead
elsewhere.
"""

import sys

import jax
import numpy as np
from fitting import minimiser, show

import jaxpatankar as jp
from jaxpatankar.design.problem import Problem


def main(*seeds: int) -> None:
    """Print each find, and save it in the present folder."""
    family = jp.design.FreeWeights(8, terms=1, bounded=True, embedded=False)
    problem = Problem(family, 3, 3, None, None)
    minimise = minimiser(problem.residuals)
    for seed in seeds:
        start = np.array(problem.start(jax.random.key(seed)))
        (x, residual), last = minimise(start, stall=0.9), np.inf
        # Several weights tend to zero, which makes the last digits slow.
        while 1e-13 < residual < min(1e-3, 0.9 * last):
            last, (x, residual) = residual, minimise(x, stall=0.995)
        print(f"Seed {seed} has the residual {residual:.1e}.", flush=True)
        if residual < 1e-12:
            show(scheme := problem.member(x).scheme())
            jp.design.save(scheme, f"stiff_order3_8_solves_{seed}.json")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
