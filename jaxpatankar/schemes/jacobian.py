"""The linearisation of a model that a Rosenbrock step needs."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..linear.lu import Solver, factor_dense, factor_unrolled
from ..linear.network import Channels, Vector
from ..linear.ordering import least_fill
from ..linear.unrolled import UnrolledNetwork
from ..systems.base import Model
from ..systems.program import TIME
from .base import negligible

_MOST_UNROLLED_WORK = 1500
_MOST_UNKNOWNS = 2000


class Linearisation(NamedTuple):
    """A model's derivatives at one point, less any that are infinite there.

    A root such as √y has no derivative at zero. Its species then counts as a constant
    for this step: the step is explicit in it, and keeps every invariant.
    """

    model: Model
    t: Array
    y: Vector
    smooth: tuple[Any, ...]
    """For each leaf of y, and then for t: 1 where the derivative is finite, else 0."""

    @classmethod
    def at(cls, model: Model, t: Array, y: Vector, probe: Vector) -> "Linearisation":
        """Linearise at `y`, without the derivatives that are infinite at `probe`."""
        if model.channels.is_polynomial:
            return cls(model, t, y, tuple(jnp.ones_like(x) for x in (*y, t)))
        frozen, time, probe = lax.stop_gradient((model, t, probe))
        rates, pull_back = jax.vjp(frozen.channels, time, probe)
        by_time, by_state = pull_back(jax.tree.map(jnp.ones_like, rates))
        finite = [jnp.isfinite(slope) for slope in (*by_state, by_time)]
        # An infinite slope would turn even a zero tangent into NaN.
        least = negligible(probe)
        *y_moved, t_moved = (
            jnp.where(ok, x, x + least) for ok, x in zip(finite, (*y, t))
        )
        smooth = tuple(ok.astype(t.dtype) for ok in finite)
        return cls(model, t_moved, tuple(y_moved), smooth)

    def along(self, direction: dict[int, Any]) -> Channels:
        """The derivative of the channels along some leaves of y, or `TIME`."""
        point = (*self.y, self.t)

        def channels(moved: dict[int, Array]) -> Channels:
            y = tuple(moved.get(k, x) for k, x in enumerate(self.y))
            return self.model.channels(moved.get(TIME, self.t), y)

        slopes = jax.jvp(
            channels,
            ({k: point[k] for k in direction},),
            ({k: self.smooth[k] * step for k, step in direction.items()},),
        )[1]
        return slopes

    def drift(self) -> Vector | None:
        """The derivative of dy/dt by t, or `None` if the rates do not depend on it."""
        if not self.model.channels.uses_time:
            return None
        return self.model.network.change(self.along({TIME: 1}), self.y)

    def factor(self, scale: Array) -> tuple[Solver, Array]:
        """Factor I - scale * J. Returns a solver, and whether a pivot was zero."""
        network, depends = self.model.network, self.model.channels.depends
        if isinstance(network, UnrolledNetwork) and not self.model.extended:
            pattern = frozenset(
                (i, j)
                for key, needs in depends.items()
                for i, _ in network.channels[key].change
                for j in needs
            )
            if least_fill(len(self.y), pattern).work <= _MOST_UNROLLED_WORK:
                entries = {}
                for j in sorted({j for _, j in pattern} - {TIME}):
                    slopes = self.along({j: scale}).items()
                    column = network.touched(
                        {k: r for k, r in slopes if j in depends[k]}
                    )
                    entries |= {(i, j): entry for i, entry in column.items()}
                return factor_unrolled(len(self.y), entries)
        return self._factor_dense(scale)

    def _factor_dense(self, scale: Array) -> tuple[Solver, Array]:
        size = sum(math.prod(x.shape) for x in self.y)
        if size > _MOST_UNKNOWNS:
            raise ValueError(
                f"RosenbrockPatankar needs a dense Jacobian, which is too large for "
                f"{size} unknowns (the limit is {_MOST_UNKNOWNS}). Use "
                "`scheme=jp.MPRK43I()`, or `solve_batch` if the cells are independent."
            )
        _, unravel = ravel_pytree(self.y)

        def column(direction: Array) -> Array:
            slopes = self.along(dict(enumerate(unravel(direction))))
            return ravel_pytree(self.model.network.change(slopes, self.y))[0]

        directions = scale * jnp.eye(size, dtype=scale.dtype)
        solve, singular = factor_dense(jax.vmap(column, out_axes=1)(directions))
        return lambda rhs: unravel(solve(ravel_pytree(rhs)[0])), singular
