"""A term and a solver that run this package's schemes in `diffrax.diffeqsolve`."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ._pytrees import Skeleton, split
from ._types import Args, State
from .integrate.events.depletion import grown_lag
from .integrate.loop.save import Piece
from .linear.safe import at_least, with_value
from .linear.vectors import Vector, everywhere
from .model.analysis.analysis import with_demands_limited
from .model.packing import float_type, is_named
from .native import in_kernel
from .schemes.base import Scheme, Trial, try_step
from .schemes.interpolant import Needs
from .schemes.rosenbrock import RosenbrockPatankar
from .schemes.step import require_scheme
from .systems.base import System
from .systems.inputs import checked_state
from .systems.ode import ODE

try:
    import diffrax
except ModuleNotFoundError as error:
    raise ImportError(
        "`jaxpatankar.diffrax` needs Diffrax. Install it with "
        "`pip install '.[diffrax]'` in the checkout, or `pip install diffrax`."
    ) from error

RealScalar = float | Array | np.ndarray

# An interpolant stands if its error is within so many times the step's own estimate,
# or so many rounding units.
_MOST_ERROR_RATIO, _ROUNDING = 4, 16

__all__ = ["PatankarSolver", "PatankarTerm"]


class PatankarTerm(diffrax.AbstractTerm):
    """A system as a Diffrax term. Diffrax's own solvers see it as dy/dt.

    Args:
        system: An `ODE`, `Flows`, `PDS`, `Reactions` or `SparsePDS`.
    """

    system: System

    def __check_init__(self) -> None:
        checked_state(self.system, None, "y0")
        if self.system.own_events():
            raise ValueError(
                "This model has events, which Diffrax would leave out. Use `jp.solve`."
            )

    def vf(self, t: RealScalar, y: State, args: Args) -> State:
        system, flat, restore = _as_species(self.system, y)
        return restore(system.derivative(jnp.asarray(t, float_type(flat)), flat, args))

    def contr(self, t0: RealScalar, t1: RealScalar, **kwargs: object) -> RealScalar:
        return t1 - t0

    def prod(self, vf: State, control: RealScalar) -> State:
        return jax.tree.map(lambda slope: control * slope, vf)


def _as_species(
    system: System, y: PyTree
) -> tuple[System, State, Callable[[State], PyTree]]:
    """Diffrax takes any pytree. For an `ODE`, make one array of what is no state here.

    Returns:
        The system for that, the state, and a function that undoes this.
    """
    leaves = jax.tree.leaves(y)
    shapes, is_flat = set(map(jnp.shape, leaves)), is_named(y) and len(leaves) == len(y)
    is_state = (
        len(shapes) == 1 and is_flat if is_named(y) else getattr(y, "ndim", 0) > 0
    )
    if is_state or not isinstance(system, ODE):
        return system, y, lambda state: state
    flat, restore = ravel_pytree(y)

    def slope(t: Array, flat: Array, args: Args) -> Array:
        return ravel_pytree(system.slope(t, restore(flat), args))[0]

    return ODE(slope, signed=system.signed, when_empty=system.when_empty), flat, restore


class _Start(eqx.Module):
    """All that a step starts from, as a pytree of arrays, which Diffrax can store."""

    arrays: list[Array]
    """A random key is held as its data."""
    skeleton: Skeleton = eqx.field(static=True)
    generators: tuple[str | None, ...] = eqx.field(static=True)
    """For each array that was a key, its kind."""

    @classmethod
    def of(cls, scheme: Scheme, system: System, y: State, args: Args) -> "_Start":
        arrays, skeleton = split((scheme, system, y, args))
        kinds = tuple(
            str(jax.random.key_impl(x))
            if jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
            else None
            for x in arrays
        )
        data = [
            jax.random.key_data(x) if kind else jnp.asarray(x)
            for x, kind in zip(arrays, kinds)
        ]
        return cls(data, skeleton, kinds)

    def step(self, t0: RealScalar, t1: RealScalar, dense: bool) -> "_Result":
        """Take the step, with its interpolant if `dense`."""
        scheme, system, y, args = self.skeleton.fill(
            jax.random.wrap_key_data(x, impl=kind) if kind else x
            for x, kind in zip(self.arrays, self.generators)
        )
        system, y, restore = _as_species(system, y)
        description = system.describe(y, args)
        if scheme.uses_jacobian or description.laws:
            length = lax.stop_gradient(jnp.asarray(t1 - t0, description.packing.dtype))
            lag = grown_lag(jnp.zeros_like(length), length)
            description = with_demands_limited(description, lag)
        model = scheme.model_of(description)
        scheme, packing = scheme.traced_for(model), model.packing
        t0, t1 = jnp.asarray(t0, packing.dtype), jnp.asarray(t1, packing.dtype)
        # Diffrax ends a step one float before a jump, which t0 + h must not pass.
        h = lax.stop_gradient(t1 - t0)
        h = at_least(jnp.where(t0 + h > t1, jnp.nextafter(h, 0), h), 0)
        start, needs = packing.pack(y), Needs(error=True) if dense else None
        trial = in_kernel(
            try_step, scheme, model, t0, start, with_value(t1 - t0, h), needs
        )
        valid = trial.is_valid(model) & model.admits(start)

        def unpack(x: Vector) -> PyTree:
            return restore(packing.unpack(x))

        error = None if trial.error is None else unpack(trial.error)
        points = trial.interpolant and tuple(map(unpack, trial.interpolant.points))
        return _Result(unpack(trial.y), error, valid, points, _is_trusted(trial))


class _Result(NamedTuple):
    y: State
    error: State | None
    valid: Array
    points: tuple[State, ...] | None
    trusted: Array


def _is_trusted(trial: Trial) -> Array:
    """Whether the interpolant is about as good as the step. No tolerance is known."""
    if trial.interpolant is None or trial.error is None:
        return jnp.asarray(False)
    old, *_, new = trial.interpolant.points
    errors = zip(trial.interpolant.error, trial.error, old, new)
    return trial.interpolant.valid & everywhere(
        abs(own)
        <= _MOST_ERROR_RATIO * abs(step)
        + _ROUNDING * jnp.finfo(a.dtype).eps * abs(a + b)
        for own, step, a, b in errors
    )


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """The step's interpolant where that is trusted, and otherwise a shorter step."""

    t0: RealScalar
    t1: RealScalar
    start: _Start
    points: tuple[State, ...]
    trusted: Array

    def evaluate(
        self, t0: RealScalar, t1: RealScalar | None = None, left: bool = True
    ) -> State:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))

        def between(*points: Array) -> Array:
            times = (
                jnp.asarray(x, points[0].dtype)
                for x in (self.t0, self.t1 - self.t0, t0)
            )
            start, length, time = times
            a, b, c, d = ((x,) for x in points)
            return Piece(start, length, (a, b, c, d)).at(time)[0]

        return lax.cond(
            self.trusted,
            lambda: jax.tree.map(between, *self.points),
            lambda: self.start.step(self.t0, t0, False).y,
        )


class PatankarSolver(diffrax.AbstractAdaptiveSolver):
    """A scheme as a Diffrax solver, forwards in time only.

    It takes a `PatankarTerm`, or an `ODETerm`, whose function it reads as an `ODE`.
    Values between steps, for `SaveAt` and events, are found as in `solve`, so they
    are as accurate, non-negative and conservative as the steps. A negative rate or `y0`
    ends the solve with `diffrax.RESULTS.nonfinite`, as a NaN does.

    Args:
        scheme: Any scheme, such as `MPRK43I()`. The default is `RosenbrockPatankar()`.

    Example:
        ```python
        from jaxpatankar.diffrax import PatankarSolver

        diffrax.diffeqsolve(ODETerm(slope), PatankarSolver(), 0.0, 10.0, 0.1, y0, args)
        ```
    """

    scheme: Scheme = eqx.field(default_factory=RosenbrockPatankar)
    term_structure: ClassVar[type] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[type] = _Interpolation  # pyright: ignore[reportIncompatibleMethodOverride]

    def __check_init__(self) -> None:
        require_scheme(self.scheme)

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.scheme.order

    def error_order(self, terms: diffrax.AbstractTerm) -> int | None:
        embedded = self.scheme.embedded_order
        return self.scheme.order if embedded is None else embedded + 1

    def func(
        self, terms: diffrax.AbstractTerm, t0: RealScalar, y0: State, args: Args
    ) -> State:
        return terms.vf(t0, y0, args)

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: RealScalar,
        t1: RealScalar,
        y0: State,
        args: Args,
    ) -> Array:
        """The size of the first step, against which later ones count as tiny."""
        size = lax.stop_gradient(jnp.asarray(terms.contr(t0, t1)))
        return eqx.error_if(
            size,
            size < 0,
            "A `PatankarSolver` cannot run backwards: positivity holds forwards in "
            "time only. Give `t1 > t0`.",
        )

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: RealScalar,
        t1: RealScalar,
        y0: State,
        args: Args,
        solver_state: Array,
        made_jump: bool | Array | np.ndarray,
    ) -> tuple[State, State | None, dict[str, PyTree], Array, diffrax.RESULTS]:
        start = _Start.of(self.scheme, _system(terms), y0, args)
        y1, error, valid, points, trusted = start.step(t0, t1, True)
        valid &= solver_state >= 0  # Or XLA drops the check in `init` as unused.
        # An invalid step is retried, until it is so short that retrying cannot help.
        finest = 16 * jnp.finfo(solver_state.dtype).eps
        retry = t1 - t0 > finest * jnp.maximum(jnp.abs(t0), solver_state)
        refused = jnp.where(retry, jnp.inf, 0)
        error = jax.tree.map(lambda x: jnp.where(valid, x, refused), error)
        y1 = jax.tree.map(lambda new, old: jnp.where(valid, new, old), y1, y0)
        results: PyTree = diffrax.RESULTS
        result = results.where(valid, results.successful, results.nonfinite)
        dense = {"start": start, "points": points, "trusted": trusted & valid}
        return y1, error, dense, solver_state, result


def _system(terms: diffrax.AbstractTerm) -> System:
    """Find the term inside whatever Diffrax has wrapped it in."""

    def is_term(node: object) -> bool:
        return isinstance(node, diffrax.AbstractTerm) and node is not terms

    if isinstance(terms, PatankarTerm):
        return terms.system
    if isinstance(terms, diffrax.ODETerm):
        return ODE(terms.vector_field)
    inner = list(filter(is_term, jax.tree.leaves(terms, is_leaf=is_term)))
    if len(inner) != 1:
        raise ValueError(
            "A `PatankarSolver` takes one `PatankarTerm` or `ODETerm`, but got a "
            f"{type(terms).__name__}. Give all of dy/dt in one function."
        )
    return _system(inner[0])
