"""A Patankar step in the limit where some flows are infinitely fast.

Each system has three species. Either species 0 is a radical, whose amount counts for
nothing beside its flows. Or it is in a fast exchange with species 1. Fast flows are
linear in their source, and all rates depend on the time and on the slow species.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..schemes.base import Scheme
from ..schemes.denominators import Coefficient, Denominator, evaluate
from ..schemes.entrywise import Budget, Entrywise
from ..schemes.patankar import PatankarScheme, Stage, directed, nodes, nonzero
from ..schemes.step import require_scheme
from .power_series import Series
from .taylor import TaylorMode

Kind = Literal["radical", "exchange"]
KINDS: tuple[Kind, ...] = ("radical", "exchange")

_SPECIES = 3
# What a denominator that reads the rates is told of h times a fast rate constant.
_FAST = 1e30


class StiffFlows(NamedTuple):
    """Rates by `[destination, source]`, with the outside last."""

    slow: Array
    fast: Array
    """Within the exchange."""


class StiffSystems(NamedTuple):
    """The rates are `sizes * exp(slopes @ (t, *log y))`. The last axis is the system.

    They come by `[destination, source]`. The two fast ones lie on the diagonal.
    """

    sizes: np.ndarray
    slopes: np.ndarray
    seed: np.ndarray
    """A state with the slow amounts at the start."""

    @classmethod
    def random(cls, kind: Kind, count: int, seed: int) -> "StiffSystems":
        """Systems on which no condition holds by accident."""
        random, size = np.random.default_rng(seed), _SPECIES + 1
        sizes = random.uniform(0.2, 0.7, (size, size, count))
        slopes = random.uniform(-1, 1, (size, *sizes.shape))
        if kind == "radical":  # It may catalyse what neither makes it nor takes it.
            slopes[1, 0], slopes[1, :, 0] = 0, 1
        else:
            slopes[1:3, 0, 0], slopes[1:3, 1, 1] = [[1], [0]], [[0], [1]]
        return cls(sizes, slopes, random.uniform(0.7, 1.4, (_SPECIES, count)))

    def flows(self, t: Array | float, y: Array) -> StiffFlows:
        exponent = _total(map(operator.mul, self.slopes, (t, *jnp.log(y))))
        rates = jnp.exp(exponent) * self.sizes
        between = 1 - np.eye(_SPECIES + 1)[..., None]
        return StiffFlows(rates * between, jnp.stack([rates[0, 0], rates[1, 1]]))

    def balanced(self, kind: Kind, t: Array | float, y: Array) -> Array:
        """The state with these slow amounts at which the fast flows cancel."""
        one = jnp.ones_like(y[0])
        if kind == "radical":
            slow = self.flows(t, jnp.stack([one, y[1], y[2]])).slow
            return jnp.stack([_total(slow[0]) / _total(slow[:, 0]), y[1], y[2]])
        there, back = self.flows(t, jnp.stack([one, one, y[2]])).fast
        share = (y[0] + y[1]) / (there + back)
        return jnp.stack([share * back, share * there, y[2]])

    def solution(self, kind: Kind, degree: int) -> Series:
        """The Taylor series of the exact solution, by Picard iteration."""

        def slope(t: Array, y: Array) -> Array:
            slow = self.flows(t, self.balanced(kind, t, y)).slow
            return (_total(slow.swapaxes(0, 1)) - _total(slow))[:_SPECIES]

        times, start = np.zeros(self.seed.shape[1]), self.seed
        field, y = TaylorMode(slope, times, start), Series.of(start, 0)
        for known in range(degree):
            y = field(Series.variable(known) * (times + 1), y).integral(start)
        lift = TaylorMode(functools.partial(self.balanced, kind), times, start)
        return lift(Series.variable(degree) * (times + 1), y)


def stages_of(scheme: Scheme) -> Sequence[Stage]:
    """Those of a scheme whose stiff limit is known."""
    require_scheme(scheme)
    if not isinstance(scheme, PatankarScheme):
        raise ValueError(
            f"`scheme` is {type(scheme).__name__}, but the stiff limit is known only "
            "for schemes whose stages are Patankar solves. Measure its order on a "
            "stiff problem with `analysis.convergence`."
        )
    return scheme.stages


def slow_and_fast(kind: Kind, y: Array) -> tuple[Array, Array]:
    """The slow components of a state or of its error, and the fast one."""
    return jnp.stack([y[1] if kind == "radical" else y[0] + y[1], y[2]]), y[0]


def limiting_step(
    stages: Sequence[Stage], systems: StiffSystems, kind: Kind, y: Array, h: Array
) -> Array:
    """A step from t = 0, with one `h` for all systems."""
    values, times = [y], nodes(stages)

    @functools.cache
    def flows(k: int) -> StiffFlows:
        return systems.flows(times[k] * h, values[k])

    def weighted(k: int, size: Coefficient, forwards: bool) -> StiffFlows:
        slow, fast = flows(k)
        if not forwards:
            slow, fast = slow.swapaxes(0, 1), fast[::-1]
        return StiffFlows(size * slow, size * fast)

    def pwd(formula: Denominator) -> Array:
        if callable(formula):
            one = jax.ShapeDtypeStruct((y.shape[1],), y.dtype)
            formula = Entrywise.of(formula, len(values), one)
        read = formula.rates_read if isinstance(formula, Entrywise) else []

        def of(i: int) -> Array:
            is_fast = i == 0 or (i == 1 and kind == "exchange")
            budgets = [
                _budget(flows(k), kind, i) if k in read else Budget(x[i], x[i])
                for k, x in enumerate(values)
            ]
            length = jnp.full_like(h, _FAST) if read and is_fast else h
            return evaluate(formula, [x[i] for x in values], length, budgets)

        return jnp.stack([of(i) for i in range(_SPECIES)])

    for stage in stages:
        shares = nonzero(stage.start or {0: 1.0}).items()
        found = _total(share * values[k] for k, share in shares)
        parts = [
            weighted(k, *part)
            for k, weight in nonzero(stage.weights).items()
            for part in directed(weight)
        ]
        if parts:
            moved = StiffFlows(*map(_total, zip(*parts)))
            found = limiting_stage(kind, found, moved, pwd(stage.denominator), h)
        values.append(found)
    return values[-1]


def damping(stages: Sequence[Stage], systems: StiffSystems, kind: Kind) -> Array:
    """R(−∞): the factor by which a step multiplies a departure from the balance."""
    y = systems.balanced(kind, 0.0, jnp.asarray(systems.seed))
    away = np.array([[1.0], [-1.0 * (kind == "exchange")], [0.0]]) + jnp.zeros_like(y)
    step = functools.partial(limiting_step, stages, systems, kind, h=jnp.zeros(()))
    return jax.jvp(step, (y,), (away.astype(y.dtype),))[1][0]


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _budget(flows: StiffFlows, kind: Kind, i: int) -> Budget:
    if kind == "exchange" and i < 2:
        return Budget(flows.fast[1 - i], flows.fast[i])
    return Budget(_total(flows.slow[i]), _total(flows.slow[:, i]))


def limiting_stage(
    kind: Kind, start: Array, moved: StiffFlows, pwd: Array, h: Array
) -> Array:
    """One stage. The unknowns are the Patankar weights, and a row ends with its sum."""
    slow, species = moved.slow, range(_SPECIES)
    leaving, zero = _total(slow), jnp.zeros_like(pwd[0])
    balances = [
        jnp.stack(
            [*(leaving[i] if i == j else -slow[i, j] for j in species), slow[i, -1]]
        )
        for i in species
    ]
    rows = [
        jnp.stack([*(pwd[i] if i == j else zero for j in species), start[i]]) + h * x
        for i, x in enumerate(balances)
    ]
    if kind == "radical":
        rows[0] = balances[0]
    else:
        there, back = moved.fast
        rows[:2] = jnp.stack([there, -back, zero, zero]), rows[0] + rows[1]
    for k in species:
        unit = rows[k] / rows[k][k]
        rows = [unit if i == k else x - x[k] * unit for i, x in enumerate(rows)]
    return pwd * jnp.stack([x[-1] for x in rows])
