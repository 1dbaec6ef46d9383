"""The coefficients of Rosenbrock methods."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True)
class RosenbrockTableau:
    """A Rosenbrock method in the transformed form of Hairer and Wanner.

    Stage i is `y + Σ a[i][j] k[j]`, and the result is `y + Σ m[j] k[j]`.
    """

    gamma: float
    a: tuple[tuple[float, ...], ...]
    c: tuple[tuple[float, ...], ...]
    m: tuple[float, ...]
    error: tuple[float, ...]
    dense: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """The weights of the k in the two `bends` of an `Interpolant`."""

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        s = len(self.m)
        c = np.array([[*row, *[0.0] * (s - len(row))] for row in self.c])
        return np.linalg.inv(np.eye(s) / self.gamma - c)

    @property
    def b(self) -> list[float]:
        """The weights of the stages' rates in the result."""
        return (np.array(self.m) @ self._inverse).tolist()

    @property
    def clock(self) -> list[float]:
        """k / h for time, taken as one more component with t' = 1."""
        return self._inverse.sum(1).tolist()

    @property
    def nodes(self) -> list[float]:
        """The stages' times, as fractions of the step."""
        return [round(float(np.dot(a, self.clock[: len(a)])), 13) for a in self.a]


_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS = RosenbrockTableau(
    gamma=0.25,
    a=(
        (),
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _A5,
        (*_A5, 1.0),
    ),
    c=(
        (),
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
    m=(*_A5, 1.0, 1.0),
    error=(0.0, 0.0, 0.0, 0.0, 0.0, 1.0),
    dense=(
        (
            10.12623508344586,
            -7.487995877610167,
            -34.80091861555747,
            -7.992771707568823,
            1.025137723295662,
        ),
        (
            -0.6762803392801253,
            6.087714651680015,
            16.43084320892478,
            24.76722511418386,
            -6.594389125716872,
        ),
    ),
)
