"""Derivatives of rates whose value is fine, but whose parts are infinite or NaN.

Autodiff multiplies the slopes of the parts, and zero times infinity is NaN. That spoils
the derivative of `1 / (1 + exp(2000 * x))`, of `(0 / k)**0.7` by k, and of a root in
the branch that a `where` drops. So a part that is out of range gets no slope, and a
root at zero a finite one. Only the parts that need this get it. No value changes.
"""

import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike, DTypeLike

from ... import _backend
from ..._backend import (
    Atom,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    Var,
    name_of,
    shaped,
)
from ...linear.safe import with_value
from .driver import Pass, Reach, flattened
from .primitives import Trait, has

Tree = TypeVar("Tree")
Operation = Callable[..., Array]

# These need no care, which would hide their corners and jumps from `FixedModes`.
_PIECEWISE_LINEAR = Trait.LINEAR | Trait.BENDS | Trait.JUMPS
# A lower whole power of an amount does not overflow.
_HIGH_POWER = 5


def slope_of_root(dtype: DTypeLike) -> float:
    """The slope at zero: huge, yet nothing times a `negligible` amount."""
    return 1e30 if dtype == jnp.float64 else 1e9


def with_finite_slopes(fn: Callable[[], Tree]) -> Tree:
    """The result of a function, in which everything that is traced is a constant."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    return jax.tree.structure(shapes).unflatten(evaluate(closed, [], None))


def is_regular(closed: ClosedJaxpr) -> bool:
    """A quick look, which spares polynomials the search."""
    traits = Trait.ROOT | Trait.OVERFLOWS | Trait.PARTIAL
    return not any(has(eqn, traits) for eqn in _backend.equations(closed.jaxpr))


def evaluate(
    closed: ClosedJaxpr, inputs: Sequence[Array], steepness: Array | None
) -> list[Array]:
    """Evaluate a jaxpr. A root of the inputs has the slope `steepness` at zero."""
    closed = flattened(closed, keeps=None)
    return _FiniteSlopes(closed, steepness).run(closed, inputs)


class _FiniteSlopes(Pass[Array]):
    def __init__(self, flat: ClosedJaxpr, steepness: Array | None) -> None:
        jaxpr, reach = flat.jaxpr, Reach[bool]()
        reach.run(flat, [frozenset([True])] * len(jaxpr.invars))
        varying = {*jaxpr.invars, *(x for x, some in reach.found.items() if some)}
        infinite = _between(jaxpr, lambda x: _may_overflow(x, varying), _absorbed)
        undefined = _between(jaxpr, lambda x: has(x, Trait.PARTIAL), _dropped)
        self._varying, self._steepness = varying, steepness
        self._infinite, self._fragile = infinite, infinite | undefined
        self._unfelt = _unfelt_when_huge(jaxpr)
        self._near: dict[Var, Array] = {}

    def constant(self, array: ArrayLike, aval: ShapedArray) -> Array:
        return cast(Array, array)

    def apply(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        if not has(eqn, Trait.ENTRYWISE) or not _is_real(eqn.outvars[0]):
            return _backend.bind(eqn, operands)
        out, result, near = eqn.outvars[0], self._carefully(eqn, operands), self._near
        if out in self._varying:
            return [result]
        # 1 / (1 + k / dose) has a slope at a dose of zero, which shows just beside it.
        others = [
            own if isinstance(x, Literal) else near.get(x, own)
            for x, own in zip(eqn.invars, operands)
        ]
        if name_of(eqn) == "div" and out in self._infinite:
            near[out] = self._carefully(eqn, _off_zero(*others))
        elif _any_in(eqn.invars, near) and out in self._infinite:
            near[out] = self._carefully(eqn, others)
        elif _any_in(eqn.invars, near):
            result = with_value(self._carefully(eqn, others), result)
        return [result]

    def _carefully(self, eqn: JaxprEqn, operands: list[Array]) -> Array:
        out, varying = eqn.outvars[0], self._varying
        operation = functools.partial(eqn.primitive.bind, **eqn.params)
        may_be_huge = _any_in(eqn.invars[1:], self._infinite)
        if name_of(eqn) == "div" and may_be_huge and _may_overflow(eqn, varying):
            return _with_finite_slope(_quotient, _most(out), None, operands)
        if has(eqn, Trait.ROOT):
            usual = slope_of_root(shaped(out).dtype)
            slope = self._steepness if out in varying else usual
            return _with_finite_slope(operation, _most(out), slope, operands)
        if out in self._fragile and not has(eqn, _PIECEWISE_LINEAR):
            most = _most(out, is_felt=out not in self._unfelt)
            return _with_finite_slope(operation, most, None, operands)
        return operation(*operands)


def _most(x: Var, is_felt: bool = True) -> np.floating:
    """The largest value with a slope. One `is_felt` if it still matters when huge."""
    # The margin leaves room for the factors in a tangent, which tiny units make large.
    limits = jnp.finfo(shaped(x).dtype)
    return limits.dtype.type(limits.max * limits.eps if is_felt else limits.max**0.75)


def _is_real(x: Var) -> bool:
    return jnp.issubdtype(shaped(x).dtype, jnp.floating)


def _off_zero(above: Array, below: Array) -> list[Array]:
    """The operands of a quotient that is huge where it would be infinite."""
    least = float(jnp.finfo(jnp.result_type(above, below)).tiny) ** (1 / 3)
    beside = jnp.where(below == 0, jnp.copysign(least * above, below), 0)
    return [above, below + lax.stop_gradient(beside)]


@jax.custom_jvp
def _quotient(above: Array, below: Array) -> Array:
    return above / below


@_quotient.defjvp
def _(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """JAX's rule squares the denominator, so that is scaled to one first."""
    scale = lax.stop_gradient(1 / primals[1])
    scaled = jax.jvp(lambda a, b: (a * scale) / (b * scale), primals, tangents)
    return _quotient(*primals), scaled[1]


def _any_in(atoms: Sequence[Atom], variables: Collection[Var]) -> bool:
    return any(not isinstance(x, Literal) and x in variables for x in atoms)


def _may_overflow(eqn: JaxprEqn, varying: Collection[Var]) -> bool:
    name = name_of(eqn)
    if name == "integer_pow":
        return not 0 <= eqn.params["y"] < _HIGH_POWER
    if name == "div":  # A concentration, say, does not.
        return _any_in(eqn.invars[1:], varying) or not _any_in(eqn.invars, varying)
    return has(eqn, Trait.OVERFLOWS)


def _absorbed(eqn: JaxprEqn) -> Sequence[Atom]:
    """The operands that may be infinite where the result is not."""
    name = name_of(eqn)
    if (
        has(eqn, Trait.SATURATES)
        or name in ("pow", "rsqrt")
        or eqn.params.get("y", 0) < 0
    ):
        return eqn.invars
    return eqn.invars[1:] if name == "div" else ()


def _dropped(eqn: JaxprEqn) -> Sequence[Atom]:
    """The operands that may be anything."""
    return eqn.invars[1:] if name_of(eqn) == "select_n" else ()


def _between(
    jaxpr: Jaxpr,
    is_source: Callable[[JaxprEqn], bool],
    ends: Callable[[JaxprEqn], Sequence[Atom]],
) -> set[Var]:
    """The values on the way from some equations to some operands of others."""
    before: set[Var] = set()
    for eqn in reversed(jaxpr.eqns):
        used = eqn.invars if _any_in(eqn.outvars, before) else ends(eqn)
        before.update(x for x in used if not isinstance(x, Literal))
    return _after(jaxpr, is_source) & before


def _after(jaxpr: Jaxpr, is_source: Callable[[JaxprEqn], bool]) -> set[Var]:
    after: set[Var] = set()
    for eqn in jaxpr.eqns:
        if is_source(eqn) or _any_in(eqn.invars, after):
            after.update(eqn.outvars)
    return after


def _unfelt_when_huge(jaxpr: Jaxpr) -> set[Var]:
    """The values, from exponentials on, whose growth only makes some term vanish."""
    exponential = _after(jaxpr, lambda x: has(x, Trait.EXPONENTIAL))
    if not exponential:
        return exponential
    extreme = _after(jaxpr, lambda x: has(x, Trait.EXPONENTIAL | Trait.ROOT))
    # The values that still matter when they are huge, and when they are tiny.
    huge, tiny = {x for x in jaxpr.outvars if not isinstance(x, Literal)}, set[Var]()
    for eqn in reversed(jaxpr.eqns):
        name = name_of(eqn)
        if name == "stop_gradient" or not any(map(_is_real, eqn.outvars)):
            continue
        felt = [_any_in(eqn.outvars, x) for x in (huge, tiny)]
        multiplies = has(eqn, Trait.POLYNOMIAL) or name == "div"
        may_cancel = sum(_any_in([x], extreme) for x in eqn.invars) > 1
        if has(eqn, Trait.SUMS) and any(isinstance(x, Literal) for x in eqn.invars):
            felt[1] = False  # A tiny term is lost beside a number.
        if not (has(eqn, _PIECEWISE_LINEAR) or (multiplies and not may_cancel)):
            felt = [True, True]
        for k, x in enumerate(eqn.invars):
            inverts = (name, k) == ("div", 1) or eqn.params.get("y", 0) < 0
            for values, flag in zip((tiny, huge) if inverts else (huge, tiny), felt):
                if flag and not isinstance(x, Literal):
                    values.add(x)
    return exponential - huge


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_finite_slope(
    operation: Operation,
    most: ArrayLike,
    slope: ArrayLike | None,
    operands: list[Array],
) -> Array:
    """An operation with no slope past the size `most`. A root's at zero is `slope`."""
    return operation(*operands)


@functools.partial(_with_finite_slope.defjvp, symbolic_zeros=True)
def _(
    operation: Operation,
    primals: tuple[ArrayLike, ArrayLike | None, list[Array]],
    tangents: tuple[ArrayLike, ArrayLike | None, list[Array]],
) -> tuple[Array, Array]:
    most, slope, operands = primals
    result = _with_finite_slope(operation, *primals)
    moving = {k: x for k, x in enumerate(tangents[2]) if type(x) is not SymbolicZero}
    sizes = (
        [result, *operands] if operation is _quotient or slope is not None else [result]
    )
    regular = functools.reduce(operator.and_, (abs(x) < most for x in sizes))
    tangent = jnp.zeros_like(result)
    if slope is not None:
        base, power = [*operands, 0.5][:2]
        # Below the square, the second derivative is infinite too.
        at_zero = (base == 0) & (power > 0) & (power < 2) & (power != 1)
        regular &= ~at_zero
        if 0 in moving:
            steep = at_zero & (power < 1)
            tangent = jnp.where(steep, slope, tangent) * jnp.where(steep, moving[0], 0)

    def kept(x: Array, otherwise: int) -> Array:
        return jnp.where(regular, x, jnp.full_like(x, otherwise))

    def moved(some: dict[int, Array]) -> Array:
        return operation(*(kept(some.get(k, x), 1) for k, x in enumerate(operands)))

    point = {k: operands[k] for k in moving}
    if slope is not None and 0 in point:  # A root's second derivative would overflow.
        small = abs(point[0]) < float(jnp.finfo(result.dtype).tiny) ** 0.5
        point[0] = jnp.where(small, lax.stop_gradient(point[0]), point[0])
    usual = jax.jvp(moved, (point,), (moving,))[1]
    return result, jnp.where(regular, usual, tangent)
