"""How `SparsePDS` scales: diffusion on 10,000 and on 100,000 cells.

    python benchmarks/diffusion.py

Times are CPU seconds, the best of five runs. It fails if ten times the cells take over
15 times as long, or if the process ever holds 1 GB.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpatankar as jp

SIZES, STEPS, END = (10_000, 100_000), 50, 0.01
MOST_RATIO, MOST_BYTES = 15, 1e9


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


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"MPRK43I, {STEPS} steps, float64")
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
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"time ratio: {ratios[0]:.1f} closed, {ratios[1]:.1f} periodic")
    print(f"peak memory: {peak / 1e6:.0f} MB")
    return int(max(ratios) > MOST_RATIO or peak >= MOST_BYTES)


if __name__ == "__main__":
    sys.exit(main())
