"""Derivatives of rates whose value is fine, but whose parts are infinite or NaN.

Autodiff multiplies the slopes of the parts, and zero times infinity is NaN. That spoils
the derivative of `1 / (1 + exp(2000 * x))`, of `(0 / k)**0.7` by k, and of a root in
the branch that a `where` drops. So a part that is out of range gets no slope, and a
root at zero a finite one. Only the parts that need this get it. No value changes.
"""

import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike, DTypeLike

from ... import _backend
from ..._backend import name_of, names, shaped
from ...linear.guards import with_value

Tree = TypeVar("Tree")
Operation = Callable[..., Array]

_ROOTS = names("cbrt pow sqrt")
_OVERFLOWING = names("cosh div exp exp2 expm1 integer_pow log pow rsqrt sinh")
_PARTIAL = names("acos acosh asin atanh log log1p pow rsqrt sqrt")
"""These have no value for some arguments."""
_SATURATING = names("atan clamp erf erfc exp logistic max min tanh")
"""These can make an infinite operand finite, as can a denominator."""
_LINEAR = names("add add_any convert_element_type neg select_n stop_gradient sub")
_PIECEWISE_LINEAR = _LINEAR | names("abs ceil clamp floor max min rem round sign")
"""These need no guard, which would hide their corners and jumps from `Locking`."""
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
    found = map(name_of, _backend.equations(closed.jaxpr))
    return (_ROOTS | _OVERFLOWING | _PARTIAL).isdisjoint(found)


def evaluate(
    closed: ClosedJaxpr, inputs: Sequence[Array], steepness: Array | None
) -> list[Array]:
    """Evaluate a jaxpr. A root of the inputs has the slope `steepness` at zero."""
    jaxpr, consts = _backend.parts(_flattened(closed))
    varying = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if _any_in(eqn.invars, varying):
            varying.update(eqn.outvars)
    infinite = _between(jaxpr, lambda x: _may_overflow(x, varying), _absorbed)
    undefined = _between(jaxpr, lambda x: name_of(x) in _PARTIAL, _dropped)
    fragile = infinite | undefined
    near: dict[Var, Array] = {}

    def guarded(eqn: JaxprEqn, operands: list[Array]) -> Array:
        name, out = name_of(eqn), eqn.outvars[0]
        operation = functools.partial(eqn.primitive.bind, **eqn.params)
        may_be_huge = _any_in(eqn.invars[1:], infinite) and _may_overflow(eqn, varying)
        if name == "div" and may_be_huge:
            return _guarded(_quotient, None, operands)
        if name in _ROOTS:
            slope = steepness if out in varying else slope_of_root(shaped(out).dtype)
            return _guarded(operation, slope, operands)
        if out in fragile and name not in _PIECEWISE_LINEAR:
            return _guarded(operation, None, operands)
        return operation(*operands)

    def apply(eqn: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if name_of(eqn) not in _backend.ELEMENTWISE or not _is_real(eqn.outvars[0]):
            return None
        out, result = eqn.outvars[0], guarded(eqn, operands)
        if out in varying:
            return [result]
        # 1 / (1 + k / dose) has a slope at a dose of zero, which shows just beside it.
        others = [
            own if isinstance(x, Literal) else near.get(x, own)
            for x, own in zip(eqn.invars, operands)
        ]
        if name_of(eqn) == "div" and out in infinite:
            near[out] = guarded(eqn, _off_zero(*others))
        elif _any_in(eqn.invars, near) and out in infinite:
            near[out] = guarded(eqn, others)
        elif _any_in(eqn.invars, near):
            result = with_value(guarded(eqn, others), result)
        return [result]

    return _run(jaxpr, [*consts, *inputs], apply)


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


def _run(
    jaxpr: Jaxpr,
    inputs: Sequence[Array],
    apply: Callable[[JaxprEqn, list[Array]], Sequence[Array] | None],
) -> list[Array]:
    """Evaluate a jaxpr, with the results that `apply` gives for some equations."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs))

    def read(atoms: Sequence[jax.core.Atom]) -> list[Array]:
        return [x.val if isinstance(x, Literal) else known[x] for x in atoms]

    for eqn in jaxpr.eqns:
        results = apply(eqn, read(eqn.invars))
        if results is None:
            given = {x: known[x] for x in eqn.invars if not isinstance(x, Literal)}
            results = _backend.run_equations(jaxpr, [eqn], given, eqn.outvars)
        known |= zip(eqn.outvars, results)
    return read(jaxpr.outvars)


def _flattened(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, with each jitted one that it calls written out."""

    def run(closed: ClosedJaxpr, *inputs: Array) -> list[Array]:
        return _run(closed.jaxpr, [*closed.consts, *inputs], inlined)

    def inlined(eqn: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        return run(eqn.params["jaxpr"], *operands) if name_of(eqn) == "jit" else None

    if all(name_of(eqn) != "jit" for eqn in closed.jaxpr.eqns):
        return closed
    return jax.make_jaxpr(functools.partial(run, closed))(*closed.in_avals)


def _any_in(atoms: Sequence[jax.core.Atom], variables: Collection[Var]) -> bool:
    return any(not isinstance(x, Literal) and x in variables for x in atoms)


def _may_overflow(eqn: JaxprEqn, varying: Collection[Var]) -> bool:
    name = name_of(eqn)
    if name == "integer_pow":
        return not 0 <= eqn.params["y"] < _HIGH_POWER
    if name == "div":  # A concentration, say, does not.
        return _any_in(eqn.invars[1:], varying) or not _any_in(eqn.invars, varying)
    return name in _OVERFLOWING


def _absorbed(eqn: JaxprEqn) -> Sequence[jax.core.Atom]:
    """The operands that may be infinite where the result is not."""
    name = name_of(eqn)
    if name in _SATURATING or name in ("pow", "rsqrt") or eqn.params.get("y", 0) < 0:
        return eqn.invars
    return eqn.invars[1:] if name == "div" else ()


def _dropped(eqn: JaxprEqn) -> Sequence[jax.core.Atom]:
    """The operands that may be anything."""
    return eqn.invars[1:] if name_of(eqn) == "select_n" else ()


def _between(
    jaxpr: Jaxpr,
    is_source: Callable[[JaxprEqn], bool],
    ends: Callable[[JaxprEqn], Sequence[jax.core.Atom]],
) -> set[Var]:
    """The values on the way from some equations to some operands of others."""
    after: set[Var] = set()
    for eqn in jaxpr.eqns:
        if is_source(eqn) or _any_in(eqn.invars, after):
            after.update(eqn.outvars)
    before: set[Var] = set()
    for eqn in reversed(jaxpr.eqns):
        used = eqn.invars if _any_in(eqn.outvars, before) else ends(eqn)
        before.update(x for x in used if not isinstance(x, Literal))
    return after & before


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(
    operation: Operation, slope: ArrayLike | None, operands: list[Array]
) -> Array:
    """An operation, with this `slope` at zero if it is a root."""
    return operation(*operands)


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _(
    operation: Operation,
    primals: tuple[ArrayLike | None, list[Array]],
    tangents: tuple[ArrayLike | None, list[Array]],
) -> tuple[Array, Array]:
    (slope, operands), result = primals, _guarded(operation, *primals)
    moving = {k: x for k, x in enumerate(tangents[1]) if type(x) is not SymbolicZero}
    # The margin leaves room for the factors in a tangent.
    most = jnp.finfo(result.dtype).max * jnp.finfo(result.dtype).eps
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
