"""The benchmark's problems, with dy/dt written out for the other solvers."""

import dataclasses
import types
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

import jaxpatankar as jp


def npzd(y, k):
    uptake = k[0] * y[0] * y[1] / (k[1] + y[0])
    grazing = k[2] * (1 - np.exp(-k[3] * y[1] ** 2)) * y[2]
    return (
        k[4] * y[1] + k[5] * y[2] + k[6] * y[3] - uptake,
        uptake - grazing - (k[4] + k[7]) * y[1],
        grazing - (k[5] + k[8]) * y[2],
        k[7] * y[1] + k[8] * y[2] - k[6] * y[3],
    )


def robertson(y, k):
    slow, fast, back = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return back - slow, slow - fast - back, fast


def brusselator(y, k):
    a, b, c, d = k[0] * y[0], k[1] * y[1] * y[4], k[2] * y[4] ** 2 * y[5], k[3] * y[4]
    return -a, -b, b, d, a - b + c - d, b - c


def pollu(y, k):
    r1, r2, r3 = k[0] * y[0], k[1] * y[1] * y[3], k[2] * y[4] * y[1]
    r4, r5, r6 = k[3] * y[6], k[4] * y[6], k[5] * y[6] * y[5]
    r7, r8, r9 = k[6] * y[8], k[7] * y[8] * y[5], k[8] * y[10] * y[1]
    r10, r11, r12 = k[9] * y[10] * y[0], k[10] * y[12], k[11] * y[9] * y[1]
    r13, r14, r15 = k[12] * y[13], k[13] * y[0] * y[5], k[14] * y[2]
    r16, r17, r18, r19 = k[15] * y[3], k[16] * y[3], k[17] * y[15], k[18] * y[15]
    r20, r21, r22 = k[19] * y[16] * y[5], k[20] * y[18], k[21] * y[18]
    r23, r24, r25 = k[22] * y[0] * y[3], k[23] * y[18] * y[0], k[24] * y[19]
    return (
        r2 + r3 + r9 + r11 + r12 + r22 + r25 - r1 - r10 - r14 - r23 - r24,
        r1 + r21 - r2 - r3 - r9 - r12,
        r1 + r17 + r19 + r22 - r15,
        r15 - r2 - r16 - r17 - r23,
        2 * r4 + r6 + r7 + r13 + r20 - r3,
        r3 + 2 * r18 - r6 - r8 - r14 - r20,
        r13 - r4 - r5 - r6,
        r4 + r5 + r6 + r7,
        -r7 - r8,
        r7 + r9 - r12,
        r8 + r11 - r9 - r10,
        r9,
        r10 - r11,
        r12 - r13,
        r14,
        r16 - r18 - r19,
        -r20,
        r20,
        r23 + r25 - r21 - r22 - r24,
        r24 - r25,
    )


_POLLU_SPECIES = (
    "NO2 NO O3P O3 HO2 OH HCHO CO ALD MEO2 C2O3 CO2 PAN CH3O HNO3 O1D SO2 SO4 NO3 N2O5"
)


@dataclasses.dataclass(frozen=True)
class Workload:
    problem: jp.problems.Problem
    field: Callable[[np.ndarray, np.ndarray], tuple[float, ...]]
    """dy/dt, from the state and the parameters in the order of `problem.args`."""
    end: float
    stiff: bool

    def flat(self, state: PyTree) -> np.ndarray:
        """A state, or many, with the species along the last axis."""
        if isinstance(state, dict):
            return np.stack([state[name] for name in _POLLU_SPECIES.split()], -1)
        return np.asarray(state)

    @property
    def y0(self) -> np.ndarray:
        return self.flat(self.problem.y0)

    def slope(self) -> Callable[[jax.Array, jax.Array, jax.Array], jax.Array]:
        """The `field` in JAX, as a function of `(t, y, parameters)`."""
        field = types.FunctionType(self.field.__code__, {"np": jnp})
        return lambda t, y, k: jnp.stack(field(y, k))

    def parameters(self, members: int) -> np.ndarray:
        """A row for each member: every parameter times a log-normal factor."""
        base = np.array(list(self.problem.args.values()), float)
        return base * np.random.default_rng(0).lognormal(0, 0.2, (members, len(base)))


def workloads() -> dict[str, Workload]:
    return {
        "robertson": Workload(jp.problems.robertson(), robertson, 1e5, True),
        "npzd": Workload(jp.problems.npzd(), npzd, 10.0, False),
        "brusselator": Workload(jp.problems.brusselator(), brusselator, 10.0, False),
        "pollu": Workload(jp.problems.pollu(), pollu, 60.0, True),
    }
