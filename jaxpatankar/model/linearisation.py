"""The linearisation of a model that a Rosenbrock step needs."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from ..linear.lu import Solver, factor_dense, factor_unrolled
from ..linear.network import Rates
from ..linear.unrolled import UnrolledNetwork
from ..linear.vectors import Vector, negligible
from .choice import MOST_UNKNOWNS
from .model import Model
from .program import TIME


class Linearisation(NamedTuple):
    """A model's derivatives at one point, less any that are infinite there.

    A root such as √y has no derivative at zero. Its species then counts as a constant
    for this step: the step is explicit in it, and keeps every invariant.
    """

    model: Model
    t: Array
    y: Vector
    smooth: Vector
    """For each leaf of y, and then for t: 1 where the derivative is finite, else 0."""

    @classmethod
    def at(cls, model: Model, t: Array, y: Vector, probe: Vector) -> "Linearisation":
        """Linearise at `y`, without the derivatives that are infinite at `probe`."""
        if model.rates.is_polynomial:
            return cls(model, t, y, tuple(jnp.ones_like(x) for x in (*y, t)))
        frozen, time, probe = lax.stop_gradient((model, t, probe))
        rates, pull_back = jax.vjp(frozen.rates, time, probe)
        by_time, by_state = pull_back(jax.tree.map(jnp.ones_like, rates))
        finite = [jnp.isfinite(slope) for slope in (*by_state, by_time)]
        # An infinite slope would turn even a zero tangent into NaN.
        least = negligible(probe)
        *y_moved, t_moved = (
            jnp.where(ok, x, x + least) for ok, x in zip(finite, (*y, t))
        )
        smooth = tuple(ok.astype(t.dtype) for ok in finite)
        return cls(model, t_moved, tuple(y_moved), smooth)

    def along(self, direction: Mapping[int, ArrayLike]) -> Rates:
        """The derivative of the rates along some leaves of y, or `TIME`."""
        point = (*self.y, self.t)

        def rates(moved: dict[int, Array]) -> Rates:
            y = tuple(moved.get(k, x) for k, x in enumerate(self.y))
            return self.model.rates(moved.get(TIME, self.t), y)

        slopes = jax.jvp(
            rates,
            ({k: point[k] for k in direction},),
            ({k: self.smooth[k] * step for k, step in direction.items()},),
        )[1]
        return slopes

    def drift(self) -> Vector | None:
        """The derivative of dy/dt by t, or `None` if the rates do not depend on it."""
        if not self.model.rates.uses_time:
            return None
        return self.model.network.change(self.along({TIME: 1}), self.y)

    def factor(self, scale: Array) -> tuple[Solver, Array]:
        """Factor I - scale * J. Returns a solver, and whether a pivot was zero."""
        if self.model.choice.jacobian == "unrolled":
            return self._factor_unrolled(scale)
        if self.model.choice.jacobian == "dense":
            return self._factor_dense(scale)
        size = sum(x.size for x in self.y)
        raise ValueError(
            f"RosenbrockPatankar needs a dense Jacobian, which is too large for "
            f"{size} unknowns (the limit is {MOST_UNKNOWNS}). Use "
            "`scheme=jp.MPRK43I()`, or `solve_batch` if the cells are independent."
        )

    def _factor_unrolled(self, scale: Array) -> tuple[Solver, Array]:
        network, depends = self.model.network, self.model.rates.depends
        assert isinstance(network, UnrolledNetwork)
        entries = {}
        for j in sorted(frozenset().union(*depends.values()) - {TIME}):
            slopes = self.along({j: scale}).items()
            column = network.touched({k: r for k, r in slopes if j in depends[k]})
            entries |= {(i, j): entry for i, entry in column.items()}
        return factor_unrolled(len(self.y), entries)

    def _factor_dense(self, scale: Array) -> tuple[Solver, Array]:
        flat, unravel = ravel_pytree(self.y)

        def column(direction: Array) -> Array:
            slopes = self.along(dict(enumerate(unravel(direction))))
            return ravel_pytree(self.model.network.change(slopes, self.y))[0]

        directions = scale * jnp.eye(len(flat), dtype=scale.dtype)
        solve, singular = factor_dense(jax.vmap(column, out_axes=1)(directions))
        return lambda rhs: unravel(solve(ravel_pytree(rhs)[0])), singular
