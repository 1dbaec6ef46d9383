"""Errors at the end of a problem, against a solution from SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import DOP853, Radau

from .._types import State
from ..model.build import build_model
from ..model.packing import Packing
from ..problems.base import Problem
from ..systems.inputs import as_state, checked_state

# The explicit method is far quicker, unless the problem is stiff.
_METHODS = ((DOP853, 5000), (Radau, 100_000))


def require_problem(problem: object) -> Problem:
    """Refuse anything that is not a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a `Problem`, but got {problem!r}. Use one such as "
            "`jp.problems.npzd()`, or make your own with `jp.problems.Problem`."
        )
    return problem


class Yardstick:
    """A problem in float64, with its true final state. Use it with float64 on."""

    def __init__(self, problem: Problem, reference: State | None = None) -> None:
        y0 = checked_state(problem.system, problem.y0, "y0")
        y0 = problem.system.complete(y0, problem.args)
        y0 = jax.tree.map(lambda x: np.asarray(x, float), y0)
        self.problem = dataclasses.replace(problem, y0=y0)
        self._packing = Packing.of(y0).stack()
        if reference is None:
            self._final = self._integrate()
        else:
            given = self._packing.spread(as_state(reference, "reference"), "reference")
            self._final = np.ravel(given[0])

    def error(self, ys: State) -> float:
        """The largest error in the last of `ys`, relative to the largest true value."""
        last = self._flat(jax.tree.map(lambda x: x[-1], ys))
        return float(abs(last - self._final).max() / (abs(self._final).max() or 1))

    def _flat(self, state: State) -> np.ndarray:
        return np.ravel(self._packing.pack(state)[0])

    def _integrate(self) -> np.ndarray:
        problem, packing, system = self.problem, self._packing, self.problem.system
        if system.own_events():
            raise ValueError(
                "The model of `problem` has events, which SciPy's reference solution "
                "would miss. Give the true final state as `reference`."
            )
        y0, args = system.filled_in(problem.y0, problem.args)
        model = build_model(system.describe(y0, args), solves=0)

        def derivative(t: Array, flat: Array) -> Array:
            # SciPy's stages may dip below zero, where rates such as √y do not exist.
            state = packing.unpack((flat.reshape(packing.size, *packing.grid),))
            y = model.packing.pack(state)
            change = model.derivative(
                t, model.by_sign(tuple(x * (x >= 0) for x in y), y)
            )
            if (
                model.facts.cannot_follow
            ):  # The equations hold wherever they have a value.
                own = model.derivative(t, y)
                change = tuple(
                    jnp.where(jnp.isnan(a), b, a) for a, b in zip(own, change)
                )
            return packing.pack(model.packing.unpack(change))[0].ravel()

        start, compiled = self._flat(problem.y0), jax.jit(derivative)
        if not np.isfinite(compiled(np.float64(problem.t_span[0]), start)).all():
            raise ValueError("The rates of `problem` are not finite at its `y0`.")
        for method, most_steps in _METHODS:
            solver = method(
                lambda t, y: np.asarray(compiled(np.float64(t), y)),
                problem.t_span[0],
                start,
                problem.t_span[1],
                rtol=1e-13,
                atol=1e-17 * float(abs(start).max() or 1),
            )
            with np.errstate(all="ignore"):
                for _ in range(most_steps):
                    if solver.status == "running":
                        solver.step()
            if solver.status == "finished":
                return solver.y
        raise ValueError(
            "SciPy found no reference solution: it stopped before the end. Give "
            "the true final state as `reference`."
        )
