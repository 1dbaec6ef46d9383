"""Upwind advection of a square pulse, once around a ring.

At five times the explicit step limit, the pulse smears but stays non-negative and
keeps its mass.
"""

import jax
import numpy as np

import jaxpatankar as jp

CELLS = 500
DX = 1 / CELLS
X = (np.arange(CELLS) + 0.5) * DX


def upwind(t, y, speed):
    """The flow from each cell into the next."""
    return speed / DX * y


ring = jp.SparsePDS(np.arange(CELLS), (np.arange(CELLS) + 1) % CELLS, upwind)
# Nothing flows out of a cell at exactly zero, so a front enters only one such cell a
# stage. A faint background lets it cross several cells in a step.
pulse = np.where(np.abs(X - 0.3) < 0.1, 1.0, 1e-20)


def simulate(courant=5.0):
    """The pulse after each quarter of a turn, in steps of `courant` cells."""
    return jp.solve(ring, pulse, np.linspace(0, 1, 5), 1.0, dt=courant * DX)


def main():
    sol = simulate()
    for t, y in zip(sol.ts, np.asarray(sol.ys)):
        print(
            f"t = {t:.2f}: peak {y.max():.3f} at x = {X[y.argmax()]:.2f}, "
            f"least {y.min():.1e}, mass {y.sum() * DX:.15f}"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
