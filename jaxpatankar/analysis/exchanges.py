"""Long steps on A ⇌ B: where they settle, and when they overshoot."""

import dataclasses
import itertools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jit.compiled import call_compiled
from ..linear.vectors import Vector
from ..model.model import Model
from ..native import in_kernel
from ..schemes.base import Scheme
from ..schemes.step import require_scheme
from ..systems.flows import Ends, Flows

# A run that converges has long settled by then, and far nearer than this share.
_STEPS = 2000
_WRONG = 0.1
# The grids that `steady_state_scan` describes. False steady states turn up with long
# steps, a lopsided equilibrium and a start far from it, so each spans many decades.
_LINEAR = (
    (3, 10, 30, 100, 300, 1e3, 1e4, 1e5, 1e6),
    (0.5, 0.1, 1e-2, 1e-3, 1e-5, 1e-8),
    (1e-9, 1e-6, 1e-3, 0.1, 0.4, 0.6, 0.9, 1 - 1e-3, 1 - 1e-6),
)
_NONLINEAR = (
    (10, 1e2, 1e3, 1e4, 1e5, 1e7, 1e9),
    (0.1, 1, 10, 1000),
    (1e-6, 0.1, 0.6, 0.99),
)

# Those of `overshoot_limit`. The starts are densest about 1/2, and shifted so that none
# is an equilibrium. Ten sizes a decade, refined once, give three digits.
_SHARES = np.array([1e-8, 1e-5, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5])
_STARTS = 1 / (1 + np.exp(np.r_[-28:-6:2, -6:6:0.25, 6:29:2] + 0.1))
_SIZES = np.geomspace(1e-3, 1e6, 91)
# A step that ends no further past the equilibrium has only reached it.
_ROUNDING = 1e-12


class Exchange(NamedTuple):
    """A → B at `linear` A + `quadratic` A², and B → A at `back` B, with A + B = 1."""

    linear: np.ndarray
    quadratic: np.ndarray
    back: np.ndarray

    @classmethod
    def of_linear(cls, size: np.ndarray, share: np.ndarray) -> "Exchange":
        """With the eigenvalue −`size`, and A = `share` at equilibrium."""
        return cls(size * (1 - share), 0 * size, size * share)

    @classmethod
    def of_nonlinear(cls, k: np.ndarray, c: np.ndarray) -> "Exchange":
        """With the rates c k A² and c B."""
        return cls(0 * c, c * k, c)

    def implicit_euler(self, start: np.ndarray | float, h: float) -> np.ndarray:
        """A after a step of that method. An infinite step gives the equilibrium."""
        loss, gain = 1 / h + self.linear + self.back, start / h + self.back
        return 2 * gain / (loss + np.sqrt(loss**2 + 4 * self.quadratic * gain))

    @property
    def equilibrium(self) -> np.ndarray:
        """The steady A."""
        return self.implicit_euler(0.0, math.inf)

    def flows(self, y: Array) -> Array:
        """Those out of A and out of B."""
        return jnp.stack(
            [(y[0] * self.quadratic + self.linear) * y[0], y[1] * self.back]
        )

    def model(self, scheme: Scheme, y: Array | np.ndarray) -> Model:
        """The system, for states like `y`."""
        return scheme.model_of(Flows(_flows).describe(y, self))


def _flows(t: Array, y: Array, rates: Exchange) -> dict[Ends, Array]:
    return dict(zip([(0, 1), (1, 0)], rates.flows(y)))


@dataclasses.dataclass(frozen=True)
class SteadyStateScan:
    """Where each run of a scan ended. Printing it gives the count, and the worst run.

    Attributes:
        forward: The rate constant of A → B in each run.
        back: That of B → A.
        start: A at the start. B is 1 − A.
        end: A at the end, or NaN if a step failed.
        equilibrium: The true steady A.
    """

    forward: np.ndarray
    back: np.ndarray
    start: np.ndarray
    end: np.ndarray
    equilibrium: np.ndarray

    @property
    def wrong(self) -> np.ndarray:
        """Whether each run failed, or ended more than 10% off."""
        return ~(abs(self.end / self.equilibrium - 1) <= _WRONG)

    @property
    def count(self) -> int:
        """The number of wrong runs."""
        return int(self.wrong.sum())

    def __str__(self) -> str:
        verdict = f"{self.count} of {len(self.end)} runs end more than 10% off."
        if not self.count:
            return verdict
        with np.errstate(all="ignore"):
            k = np.argmax(abs(np.log(self.end / self.equilibrium)))
        return (
            f"{verdict} With the rate constants {self.forward[k]:.4g} and "
            f"{self.back[k]:.4g}, A goes from {self.start[k]:.3g} to "
            f"{self.end[k]:.3g}, where {self.equilibrium[k]:.3g} is right."
        )


def steady_state_scan(
    scheme: Scheme, exchange: Literal["linear", "nonlinear"] = "linear"
) -> SteadyStateScan:
    """Look for false steady states: take 2000 steps of size 1 on many systems A ⇌ B.

    A scheme may settle, or cycle, far from a lopsided equilibrium although R(z) is
    stable. Adaptive steps are not misled, since the error estimate is large there.

    Args:
        scheme: Any scheme.
        exchange: `"linear"` makes 486 runs: nine values of |hλ| from 3 to 1e6, six
            steady shares of A from 0.5 to 1e-8, and nine starts. `"nonlinear"` makes
            112, with the rates c k A² and c B: seven k from 10 to 1e9, four c from 0.1
            to 1000, and four starts.

    Returns:
        The runs, computed in float64.
    """
    require_scheme(scheme)
    if exchange not in ("linear", "nonlinear"):
        raise ValueError(
            f"`exchange` must be 'linear' or 'nonlinear', but got {exchange!r}."
        )
    is_linear = exchange == "linear"
    runs = itertools.product(*(_LINEAR if is_linear else _NONLINEAR))
    *parameters, start = np.array(list(runs)).T
    rates = (Exchange.of_linear if is_linear else Exchange.of_nonlinear)(*parameters)
    return scan(scheme, rates, start)


def scan(scheme: Scheme, rates: Exchange, start: np.ndarray) -> SteadyStateScan:
    """Run each exchange from its start."""
    end = _ends(scheme, rates, start, _STEPS)
    forward = rates.linear + rates.quadratic
    return SteadyStateScan(forward, rates.back, start, end, rates.equilibrium)


def overshoot_limit(scheme: Scheme) -> float:
    """The largest |hλ| up to which no step passes the equilibrium of a linear A ⇌ B.

    This is the bound of Torlo, Öffner and Ranocha (2022) on steps that do not
    oscillate. It is taken over 10 steady shares and 71 starts, both down to 1e-8.

    Args:
        scheme: Any scheme.

    Returns:
        The limit to three digits. It is infinite if no step up to 1e6 overshoots, and 0
        if one of 1e-3 does.
    """
    require_scheme(scheme)

    def first_to_overshoot(sizes: np.ndarray) -> int:
        size, share, start = (
            x.ravel() for x in np.meshgrid(sizes, _SHARES, _STARTS, indexing="ij")
        )
        end = _ends(scheme, Exchange.of_linear(size, share), start, 1)
        short = np.sign(start - share) * (end / share - 1) >= -_ROUNDING
        return int(np.argmin([*short.reshape(len(sizes), -1).all(axis=1), False]))

    k = first_to_overshoot(_SIZES)
    if k in (0, len(_SIZES)):
        return math.inf if k else 0.0
    sizes = np.geomspace(_SIZES[k - 1], _SIZES[k], len(_SIZES))
    return float(f"{sizes[first_to_overshoot(sizes) - 1]:.3g}")


def _ends(scheme: Scheme, rates: Exchange, start: np.ndarray, steps: int) -> np.ndarray:
    with jax.enable_x64(True):
        runs = rates, np.stack([start, 1 - start], axis=1), steps
        return np.asarray(call_compiled(_run_all, (scheme,), runs, None))[:, 0]


def _run_all(scheme: Scheme, runs: tuple[Exchange, Array, Array]) -> Array:
    rates, starts, steps = runs

    def run(rates: Exchange, y: Array) -> Array:
        model = rates.model(scheme, y)
        end = in_kernel(_run, scheme, model, model.packing.pack(y), steps)
        return model.packing.unpack(end)

    return jax.vmap(run)(rates, starts)


def _run(scheme: Scheme, model: Model, y: Vector, steps: Array) -> Vector:
    def step(_: Array, y: Vector) -> Vector:
        trial = scheme.advance(model, jnp.zeros(()), y, jnp.ones(()))
        valid = trial.is_valid(model)
        return tuple(jnp.where(valid, x, jnp.nan) for x in trial.y)

    return lax.fori_loop(0, steps, step, y)
