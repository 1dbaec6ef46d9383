"""How `SparsePDS` scales: diffusion on 10,000 and on 100,000 cells.

Times are CPU seconds, the best of five runs.
"""

import resource
import time

import jax.numpy as jnp
import numpy as np
from measure import report

import jaxpatankar as jp

SIZES, STEPS, END = (10_000, 100_000), 50, 0.01


def measure(cells, periodic):
    """The compile time, the run time, and the errors in the values and in the mass."""
    left = np.arange(cells if periodic else cells - 1)
    src = np.concatenate([left, (left + 1) % cells])
    dst = np.roll(src, len(left))
    system = jp.SparsePDS(src, dst, lambda t, y, exchange: exchange * y[src])
    wave = np.cos(2 * np.pi * (np.arange(cells) + 0.5) / cells)
    y0 = jnp.asarray(1 + 0.9 * wave)

    seconds = []
    for _ in range(6):
        start = time.process_time()
        sol = jp.solve(system, y0, [0, END], float(cells**2), dt=END / STEPS)
        y = np.asarray(sol.ys)[-1]
        seconds.append(time.process_time() - start)
    decay = np.exp(-END * (2 * cells * np.sin(np.pi / cells)) ** 2)
    error = np.abs(y - (1 + 0.9 * decay * wave)).max()
    return seconds[0] - min(seconds), min(seconds), error, abs(y.mean() - 1)


def run():
    print(f"\nDiffusion by MPRK43I, {STEPS} steps, float64")
    print("ends        cells  compile s   run s  ns/cell/step    error  mass drift")
    ratios = []
    for ends in ("closed", "periodic"):
        runs = []
        for cells in SIZES:
            compiling, running, error, drift = measure(cells, ends == "periodic")
            runs.append(running)
            print(
                f"{ends:8} {cells:8,} {compiling:10.2f} {running:7.3f} "
                f"{1e9 * running / cells / STEPS:13.0f} {error:8.1e} {drift:11.1e}"
            )
        ratios.append(runs[1] / runs[0])
    for ends, ratio in zip(("closed", "periodic"), ratios):
        report(f"ten times the cells, {ends}", ratio, "<= 15")
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    report("peak memory in GB", peak / 1e9, "<= 1")
