"""The linearisation of a model that a Rosenbrock step needs."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend import in_any_member
from ..linear.lu import Solver, factor_unrolled
from ..linear.network import Rates
from ..linear.unrolled import UnrolledNetwork
from ..linear.vectors import Vector, everywhere, negligible
from .model import Model
from .program import TIME, Program, RatesOfVector


class Linearisation(NamedTuple):
    """A model's derivatives at one point, less any that are infinite there.

    A root such as √y has no derivative at zero, so the step is explicit in it. If the
    infinite slope lies where `singular` does not reach, as in a loop, the step is
    explicit in the whole species. Either way it keeps every invariant.
    """

    model: Model
    t: Array
    y: Vector
    smooth: Vector
    """For each leaf of y, and then for t: 1 where the derivative is finite, else 0."""
    idle: Rates | None = None
    """The rates that are zero but for the move off such a point. They get no slope."""

    @classmethod
    def at(
        cls, model: Model, t: Array, y: Vector, near: tuple[Array, Vector] | None = None
    ) -> "Linearisation":
        """Linearise at `(t, y)`, less all in which the rates are steep `near` it."""
        if model.rates.is_polynomial:
            return cls(model, t, y, tuple(jnp.ones_like(x) for x in (*y, t)))
        frozen, (time, probe) = lax.stop_gradient((model.rates, near or (t, y)))
        # An infinite slope would spoil a zero tangent too. So a huge one marks a root.
        most = float(jnp.finfo(t.dtype).max)
        frozen = frozen.with_steepness(most**0.5 if near else 0)
        bound = most ** (1 / 3) if near else jnp.inf
        ones = jax.tree.map(jnp.ones_like, (time, probe))
        slopes = jax.jvp(frozen, (time, probe), ones)[1]
        regular = everywhere(abs(x) < bound for x in slopes.values())
        least = negligible(probe)

        def moved(finite: Sequence[Array], t: Array, y: Vector) -> tuple[Array, Vector]:
            """An infinite slope would turn even a zero tangent into NaN."""
            *y_moved, t = (
                jnp.where(ok, x, x + least) for ok, x in zip(finite, (*y, t))
            )
            return t, tuple(y_moved)

        def which() -> tuple[list[Array], Rates]:
            finite = [jnp.broadcast_to(regular, x.shape) for x in (*probe, time)]
            if not model.rates.has_while_loop:
                # Alone, this would also blame a NaN in the branch that a `where` drops.
                rates, pull_back = jax.vjp(frozen, time, probe)
                by_time, by_state = pull_back(jax.tree.map(jnp.ones_like, rates))
                finite = [regular | (abs(x) < bound) for x in (*by_state, by_time)]
            both = frozen(time, probe), frozen(*moved(finite, time, probe))
            return finite, jax.tree.map(lambda a, b: (a == 0) & (b != 0), *both)

        everyone = [jnp.ones(x.shape, bool) for x in (*probe, time)]
        none = {key: jnp.zeros(x.shape, bool) for key, x in slopes.items()}
        finite, idle = lax.cond(
            in_any_member(~regular), which, lambda: (everyone, none)
        )
        smooth = tuple(ok.astype(t.dtype) for ok in finite)
        return cls(model, *moved(finite, t, y), smooth, idle)

    @property
    def _rates(self) -> Program:
        return self.model.rates.with_steepness(0)

    def _masked(self, slopes: Rates) -> Rates:
        if self.idle is None:
            return slopes
        return {key: jnp.where(self.idle[key], 0, x) for key, x in slopes.items()}

    def along(self, direction: Mapping[int, ArrayLike]) -> Rates:
        """The derivative of the rates along some leaves of y, or `TIME`."""
        return self._along(self._rates, direction)

    def _along(self, fn: RatesOfVector, direction: Mapping[int, ArrayLike]) -> Rates:
        point = (*self.y, self.t)

        def rates(moved: dict[int, Array]) -> Rates:
            y = tuple(moved.get(k, x) for k, x in enumerate(self.y))
            return fn(moved.get(TIME, self.t), y)

        slopes = jax.jvp(
            rates,
            ({k: point[k] for k in direction},),
            ({k: self.smooth[k] * step for k, step in direction.items()},),
        )[1]
        return self._masked(slopes)

    def drift(self) -> Vector | None:
        """The derivative of dy/dt by t, or `None` if the rates do not depend on it."""
        if not self.model.rates.uses_time:
            return None
        return self.model.network.change(self.along({TIME: 1}), self.y)

    def factor(self, scale: Array) -> tuple[Solver, Vector]:
        """Factor I - scale * J. Returns a solver, and the pivot of each component."""
        if self.model.choice.jacobian == "unrolled":
            return self._factor_unrolled(scale)
        return self._factor_sparse(scale)

    def _factor_unrolled(self, scale: Array) -> tuple[Solver, Vector]:
        if len(self.y) < self.model.packing.size:
            smooth = (*jnp.unstack(self.smooth[0]), self.smooth[1])
            apart = self._replace(y=jnp.unstack(*self.y), smooth=smooth)
            solve, pivots = apart._factor_unrolled(scale)
            stacked = (jnp.stack(pivots),)
            return lambda rhs: (jnp.stack(solve(jnp.unstack(*rhs))),), stacked
        network, depends = self.model.network, self.model.rates.depends
        assert isinstance(network, UnrolledNetwork)
        entries = {}
        for j in sorted(frozenset().union(*depends.values()) - {TIME}):
            slopes = self._along(self._rates.written_out, {j: scale}).items()
            column = network.touched({k: r for k, r in slopes if j in depends[k]})
            entries |= {(i, j): entry for i, entry in column.items()}
        solve, pivots = factor_unrolled(len(self.y), entries)
        return solve, tuple(
            jnp.broadcast_to(pivots.get(k, jnp.ones_like(x)), x.shape)
            for k, x in enumerate(self.y)
        )

    def _factor_sparse(self, scale: Array) -> tuple[Solver, Vector]:
        jacobian = self.model.jacobian
        assert jacobian is not None
        steps = tuple(scale * x for x in self.smooth[:-1])
        if jacobian.colours is None:
            slopes = self._along_copies(steps[0])
        else:
            slopes = self._along_colours(steps, jacobian.colours, jacobian.of_rates)
        solve, pivots = jacobian.lu.factor(slopes)
        return lambda rhs: self._unflat(solve(self._flat(rhs))), self._unflat(pivots)

    def _along_copies(self, step: Array) -> Array:
        rates, copies = self._rates.written_out, self.y * self.model.rates.leaves

        def slopes(k: int) -> Array:
            def moved(y: Array) -> Rates:
                return rates(self.t, (*copies[:k], y, *copies[k + 1 :]))

            return self._masked(jax.jvp(moved, self.y, (step,))[1])[0]

        return self._flat(map(slopes, range(len(copies))))

    def _along_colours(
        self, steps: Vector, colours: np.ndarray, of_rates: bool
    ) -> Array:
        model, flat = self.model, self._flat(steps)
        rates = functools.partial(self._rates.written_out, self.t)
        _, linear = jax.linearize(rates, self.y)

        def slopes(colour: Array) -> Array:
            own = colours.reshape(-1, *[1] * (flat.ndim - 1)) == colour
            found = self._masked(linear(self._unflat(jnp.where(own, flat, 0))))
            if of_rates:
                return self._flat(found[key] for key in sorted(found))
            return self._flat(model.network.change(found, self.y))

        return self._flat(
            [lax.map(slopes, np.arange(colours.max() + 1, dtype=np.int32))]
        )

    def _flat(self, leaves: Iterable[Array]) -> Array:
        """Some arrays as one, with any axes of independent cells left at its end."""
        cells = self.model.choice.cells or ()
        rows = [x.reshape(x.size // math.prod(cells), *cells) for x in leaves]
        return jnp.concatenate(rows or [jnp.zeros((0, *cells), self.t.dtype)])

    def _unflat(self, x: Array) -> Vector:
        packing = self.model.packing
        whole = x.reshape(packing.size, *packing.grid)
        return (whole,) if packing.stacked else jnp.unstack(whole)
