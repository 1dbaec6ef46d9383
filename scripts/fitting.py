"""What the scripts that find schemes share: an optimiser, and printing a scheme."""

from collections.abc import Callable
from fractions import Fraction

import jax
import numpy as np

import jaxpatankar as jp


def minimiser(fn: Callable[..., jax.Array]) -> Callable[..., tuple[np.ndarray, float]]:
    """Levenberg–Marquardt with a second-order correction, for curved valleys."""
    value, jacobian = jax.jit(fn), jax.jit(jax.jacfwd(fn))

    def minimise(
        x: np.ndarray | jax.Array, *args: float, stall: float
    ) -> tuple[np.ndarray, float]:
        r, damping, norms = np.asarray(value(x, *args)), 0.1, []
        while len(norms) < 120 and (size := np.linalg.norm(r)) > 1e-15:
            norms.append(size)
            if len(norms) > 10 and size > stall * norms[-11]:
                break
            J = np.asarray(jacobian(x, *args))
            for _ in range(12):
                normal = J.T @ J + (damping * size + 1e-15) * np.eye(len(x))
                step = -np.linalg.solve(normal, J.T @ r)
                bend = np.asarray(value(x + step, *args)) - r - J @ step
                trial = x + step - np.linalg.solve(normal, J.T @ bend)
                if np.linalg.norm(new := np.asarray(value(trial, *args))) < size:
                    x, r, damping = trial, new, damping / 3
                    break
                damping *= 4
        return x, abs(r).max()

    return minimise


def exactly(x: float) -> str:
    """A number as a simple fraction, if it is one to nine digits."""
    simple = Fraction(x).limit_denominator(12)
    return str(simple) if abs(simple - x) < 1e-9 else repr(x)


def show(scheme: jp.MPRK) -> None:
    """Print each solve."""
    rows = [*scheme.A[1:], scheme.b]
    for k, (row, pwd) in enumerate(zip(rows, scheme.denominators), 1):
        if isinstance(pwd, tuple):
            pwd = " + ".join(f"{exactly(share)} {powers}" for share, *powers in pwd)
        print(f"  solve {k}: weights {' '.join(map(exactly, row))}; PWD {pwd}")
