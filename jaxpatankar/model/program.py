"""A model's rates, traced once, with everything that they close over made explicit."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Concatenate

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTreeDef

from .._backend import (
    Atom,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    equations,
    has_while_loop,
    is_float,
    jaxprs_in_params,
    name_of,
    pruned,
    run_equations,
    shaped,
    without_values,
)
from .._jit.traces import Traces, keeps_residuals
from ..linear.network import RateKey, Rates
from ..linear.safe import with_value
from ..linear.vectors import Vector
from ..native import MOST_IN_REGISTERS, routine_p
from .passes import singular, thresholds
from .passes.driver import Reach, flattened
from .passes.primitives import Trait, has
from .traced import DiscreteState

RatesOfVector = Callable[Concatenate[Array, Vector, ...], Rates]
"""A function of t, a packed state, and perhaps the fields of `DiscreteState`."""

TIME = -1
"""Stands for t among the inputs that a rate depends on."""

_Inputs = tuple[list[Array | np.ndarray], list[np.ndarray]]
"""t, the state and any modes; and the steepness, if there is one."""
_FEWEST_IF_LONG = 100

_NO_JVP = {
    "custom_vjp_call": "jax.custom_vjp",
    "pure_callback": "jax.pure_callback",
    "ffi_call": "jax.ffi.ffi_call",
}
_OF_ONE_PRECISION = {
    "pure_callback": "a callback",
    "io_callback": "a callback",
    "ffi_call": "a foreign function",
    "random_bits": "random numbers",
}


def _variables(atoms: Sequence[Atom]) -> list[Var]:
    return list(dict.fromkeys(x for x in atoms if not isinstance(x, Literal)))


def _inputs(eqns: Sequence[JaxprEqn]) -> list[Atom]:
    return [x for eqn in eqns for x in eqn.invars]


@dataclasses.dataclass(frozen=True, eq=False)
class _Equations:
    jaxpr: Jaxpr
    eqns: list[JaxprEqn]
    constants: list[Var]
    tree: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    depends: dict[RateKey, frozenset[int]]
    of_state: set[Var]
    """The values that depend on y."""
    leaves: int
    has_steepness: bool
    """Whether that is its last input."""

    @functools.cached_property
    def joined(self) -> list[int]:
        """The constants that a call gets as one array, as it gives their cotangents."""
        time = shaped(self.jaxpr.invars[0])
        kinds = ((shaped(x).shape, shaped(x).dtype) for x in self.constants)
        found = [k for k, kind in enumerate(kinds) if kind == ((), time.dtype)]
        return found if self.call and len(found) > MOST_IN_REGISTERS else []

    @functools.cached_property
    def evaluate(self) -> Callable[[Sequence[Array], _Inputs], list[Array]]:
        """Gives the results from the constants and the inputs."""
        jaxpr, eqns, fixed = self.jaxpr, self.eqns, self.constants

        def evaluate(constants: Sequence[Array], inputs: _Inputs) -> list[Array]:
            known = dict(zip([*fixed, *jaxpr.invars], [*constants, *inputs[0]]))
            known |= zip(jaxpr.invars[-1:], inputs[1])
            return list(map(jnp.asarray, run_equations(eqns, known, jaxpr.outvars)))

        return evaluate

    @functools.cached_property
    def call(self) -> Callable[..., list[Array]] | None:
        """For long code, a function that is traced, differentiated and compiled once.

        It takes the constants with `None` for those that are joined, their array, and
        the inputs. Its pull-back starts afresh, as residuals would cost as much.
        """
        if len(self.eqns) < _FEWEST_IF_LONG:
            return None
        evaluate = self.evaluate

        def whole(
            constants: list[Array | None], joined: Array | None, inputs: _Inputs
        ) -> list[Array]:
            rest = iter(() if joined is None else jnp.unstack(joined))
            return evaluate([next(rest) if x is None else x for x in constants], inputs)

        traces, afresh = Traces(), jax.checkpoint(whole, prevent_cse=False)
        return lambda *xs: traces.call(whole if keeps_residuals() else afresh, *xs)


class Program(eqx.Module):
    """A function `(t, y) -> rates`, as a pytree of the values that it uses.

    Work that depends on neither t nor y, such as indexing `args`, is done once, when
    the program is made, and not in every step.
    """

    constants: list[Array]
    code: _Equations = eqx.field(static=True)
    window: tuple[Array, Array] | None = None
    """Times are held between these, so that a step sees its own side of a jump."""
    discrete: DiscreteState | None = None
    steepness: float | None = eqx.field(static=True, default=None)
    """The slope of a root at zero, if that is not the one that `singular` gives."""
    joined: Array | None = None
    """The constants of `_Equations.joined`, once a step has made them one array."""

    @classmethod
    def trace(
        cls,
        fn: RatesOfVector,
        like: Sequence[jax.ShapeDtypeStruct],
        discrete: Sequence[jax.ShapeDtypeStruct] = (),
    ) -> "Program":
        """Trace `fn` for states with the shapes of `like`."""
        time = jax.ShapeDtypeStruct((), like[0].dtype)
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(
            time, tuple(like), *discrete
        )
        closed = pruned(flattened(closed, keeps=None), [True] * len(closed.out_avals))
        if has_steepness := not singular.is_regular(closed):
            guarded = jax.make_jaxpr(functools.partial(singular.evaluate, closed))
            closed = guarded(closed.in_avals, time)
        jaxpr = without_values(closed)
        # Every input has a label, so that whatever has none is a constant.
        labels = [frozenset([k]) for k, _ in enumerate(jaxpr.invars, start=TIME)]
        reach = Reach[int](always=lambda eqn: [len(like)] * bool(eqn.effects))
        results = reach.run(closed, labels)
        needs = {*jaxpr.invars, *(x for x, some in reach.found.items() if some)}
        fixed, varying = [], []
        for eqn in jaxpr.eqns:
            (
                varying if eqn.effects or needs.intersection(eqn.outvars) else fixed
            ).append(eqn)

        values = dict(zip(jaxpr.constvars, closed.consts))
        used = _variables([*_inputs(varying), *jaxpr.outvars])
        constants = [x for x in used if x not in needs]
        derived = [x for x in constants if x not in values]
        given = {x: values[x] for x in _variables(_inputs(fixed)) if x in values}
        values |= zip(derived, run_equations(fixed, given, derived))

        tree = jax.tree.structure(shapes)
        own = frozenset(range(TIME, len(like)))
        depends = jax.tree.unflatten(tree, [x & own for x in results])
        state = own - {TIME}
        of_state = {x for x, some in reach.found.items() if some & state}
        code = _Equations(
            jaxpr, varying, constants, tree, depends, of_state, len(like), has_steepness
        )
        return cls([jnp.asarray(values[x]) for x in constants], code)

    def during(
        self, window: tuple[Array, Array] | None, discrete: DiscreteState | None
    ) -> "Program":
        """The same rates, as one step sees them."""
        own = [self.constants[k] for k in self.code.joined]
        joined = jnp.stack(own) if own else None
        return Program(self.constants, self.code, window, discrete, None, joined)

    def with_constants(self, constants: list[Array]) -> "Program":
        """The same step's view of the rates, with other constants."""
        return Program(constants, self.code).during(self.window, self.discrete)

    def with_steepness(self, slope: float) -> "Program":
        """The same rates, in which a root has this slope at zero."""
        return dataclasses.replace(self, steepness=slope)

    def __call__(self, t: Array, y: Vector) -> Rates:
        """The rates, also if they were traced with y unstacked or in several copies."""
        if (call := self.code.call) is None:
            return self.written_out(t, y)
        places = set(self.code.joined)
        rest = [None if k in places else x for k, x in enumerate(self.constants)]
        own = self if self.joined is not None else self.during(None, None)
        return self.code.tree.unflatten(call(rest, own.joined, self._inputs(t, y)))

    def written_out(self, t: Array, y: Vector) -> Rates:
        """The same in line, so that values and slopes at one point share their work."""
        outputs = self.code.evaluate(self.constants, self._inputs(t, y))
        return self.code.tree.unflatten(outputs)

    def _inputs(self, t: Array, y: Vector) -> _Inputs:
        if y[0].ndim > shaped(self.code.jaxpr.invars[1]).ndim:
            y = jnp.unstack(*y)
        y *= self.leaves // len(y)
        if self.window is not None and self.uses_time:
            t = with_value(t, jnp.clip(t, *self.window))
        dtype, slope = y[0].dtype, self.steepness
        slope = singular.slope_of_root(dtype) if slope is None else slope
        # A tangent for a t that is not used would be one more case to compile.
        time = t if self.uses_time else np.zeros((), dtype)
        inputs = [time, *y, *jax.tree.leaves(self.discrete)]
        return inputs, [np.asarray(slope, dtype)] * self.code.has_steepness

    @property
    def leaves(self) -> int:
        """How many arrays of a state it takes."""
        return self.code.leaves

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the rates, in the order of their keys."""
        return [shaped(x).shape for x in self.code.jaxpr.outvars]

    @property
    def depends(self) -> dict[RateKey, frozenset[int]]:
        """For each rate, the leaves of y (and `TIME`) that it may depend on."""
        return self.code.depends

    @property
    def uses_time(self) -> bool:
        """Whether any rate may depend on t."""
        return any(TIME in needs for needs in self.depends.values())

    @property
    def has_soft_threshold(self) -> bool:
        """Whether their slope may change abruptly, with no event to mark it."""
        return thresholds.has_soft_threshold(self.code.jaxpr)

    @property
    def is_polynomial(self) -> bool:
        """Whether the rates are piecewise polynomials of y, with finite slopes in t."""
        constants = set(self.code.constants)

        def is_polynomial(eqn: JaxprEqn) -> bool:
            is_tame = has(eqn, Trait.WAVE | Trait.JUMPS | Trait.BENDS)
            is_tame |= not any(map(is_float, eqn.outvars))
            if is_tame and self.code.of_state.isdisjoint(eqn.outvars):
                return True
            if name_of(eqn) == "div":
                return constants.issuperset(_variables(eqn.invars[1:]))
            if name_of(eqn) == "scatter" and eqn.params["update_jaxpr"]:
                return False
            fits = has(eqn, Trait.LINEAR | Trait.POLYNOMIAL | Trait.COMPARES)
            return (fits or eqn.primitive is routine_p) and eqn.params.get("y", 0) >= 0

        return all(map(is_polynomial, self.code.eqns))

    @property
    def has_while_loop(self) -> bool:
        """Whether the rates have a loop that reverse mode may refuse."""
        return has_while_loop(self.code.jaxpr)

    @property
    def tied_to_precision(self) -> str | None:
        """What in the rates would fail or change in another precision, if anything."""
        names = (name_of(eqn) for eqn in equations(self.code.jaxpr))
        return next(
            (_OF_ONE_PRECISION[x] for x in names if x in _OF_ONE_PRECISION), None
        )

    @property
    def without_forward_derivative(self) -> str | None:
        """The name of a function in the rates that `jax.jvp` refuses, if any."""
        return next(_refusing_jvp(self.code.eqns), None)


def _refusing_jvp(eqns: Sequence[JaxprEqn]) -> Iterator[str]:
    for eqn in eqns:
        name = name_of(eqn)
        if name in _NO_JVP and any(map(is_float, _variables(eqn.invars))):
            yield _NO_JVP[name]
        elif name != "custom_jvp_call":
            for inner in jaxprs_in_params(eqn.params):
                yield from _refusing_jvp(inner.eqns)
