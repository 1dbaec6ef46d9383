"""Evaluating traced rates with the result of each comparison and rounding held.

With each result held, as a mode, the rates are smooth during a step. Each mode has a
distance, which is negative for as long as the mode is right. The time loop locates its
zero as it does that of an event.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ... import _backend
from ..._backend import (
    Atom,
    ClosedJaxpr,
    JaxprEqn,
    ShapedArray,
    jaxprs_in_params,
)
from ...linear.safe import with_value
from .driver import Pass, is_recognised
from .primitives import Trait, has
from .recognition import Kind, kind_of, known_as
from .tracked import Input, Sign, Tracked, constant, joined, tests_for_zero

# Every crossing interrupts all cells, so larger arrays of the state are not watched.
MOST_WATCHED_ENTRIES = 64
# Two sides that differ by so many rounding units may only be noise at an equilibrium.
_NOISE = 4

# For each, the range of the numbers that it takes to n.
_ROUNDINGS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "floor": lambda n: (n, n + 1),
    "ceil": lambda n: (n - 1, n),
    "round": lambda n: (n - 0.5, n + 0.5),
    "trunc": lambda n: (jnp.where(n > 0, n, n - 1), jnp.where(n < 0, n, n + 1)),
}
_EXTREMES = {1: jnp.maximum, -1: jnp.minimum}
_HIDING = {
    "cond": "a branch of `lax.cond` or `lax.switch`",
    "scan": "a loop",
    "checkpoint": "`jax.checkpoint`",
    "remat2": "`jax.checkpoint`",
    "argmax": "`argmax`",
    "argmin": "`argmin`",
}
# For each, its results out of the quotient and the remainder.
_DIVISIONS = {
    Kind.QUOTIENT: slice(1),
    Kind.REMAINDER: slice(1, 2),
    Kind.QUOTIENT_AND_REMAINDER: slice(2),
}
_STAIRS = (*_DIVISIONS, Kind.SEARCH)


@known_as(Kind.ALWAYS_WATCHED)
def always_below(x: Array, bound: Array) -> Array:
    """`x < bound`, which is watched however many entries it has."""
    return x < bound


class Switch(NamedTuple):
    """An array of held results."""

    distance: Array
    fresh: Array
    """The mode that would be right now."""
    wrong: Array
    inputs: Input


def _is_real_float(atom: Atom) -> bool:
    return jnp.issubdtype(_backend.shaped(atom).dtype, jnp.floating)


def _jumps(eqn: JaxprEqn) -> bool:
    return has(eqn, Trait.JUMPS) and _is_real_float(eqn.invars[0])


def _bends(eqn: JaxprEqn) -> bool:
    return has(eqn, Trait.BENDS) and _is_real_float(eqn.invars[0])


def _side(eqn: JaxprEqn) -> int:
    """1 if a comparison or a corner favours the larger operand, and -1 if not."""
    return -1 if _backend.name_of(eqn).endswith(("lt", "le", "_to", "min")) else 1


def _hides_a_jump(eqn: JaxprEqn) -> bool:
    inner = list(jaxprs_in_params(eqn.params))
    found = (_jumps(x) for jaxpr in inner for x in _backend.equations(jaxpr))
    return _backend.name_of(eqn) in _HIDING and (not inner or any(found))


def _is_other_division(call: JaxprEqn, kind: Kind | None) -> bool:
    """Whether it is one of integers, or on operands that need axes added."""
    shapes = {_backend.shaped(x).shape for x in (*call.invars, *call.outvars)} - {()}
    return kind in _DIVISIONS and (
        len(shapes) > 1 or not _is_real_float(call.outvars[0])
    )


class FixedModes(Pass[Tracked]):
    """Evaluates a jaxpr with its switches held at `modes`, if any are given.

    A corner counts as a switch if it depends on no inputs but `kinks`.
    """

    def __init__(self, modes: Array | None, kinks: Input) -> None:
        self._modes, self._kinks, self._count = modes, kinks, 0
        self.switches: list[Switch] = []
        self.unwatched: list[str] = []
        """Where there are comparisons that cannot be held."""

    def constant(self, array: ArrayLike, aval: ShapedArray) -> Tracked:
        return constant(array)

    def within(self, eqn: JaxprEqn) -> Pass[Tracked] | None:
        return None if is_recognised(eqn) else super().within(eqn)

    def apply(self, eqn: JaxprEqn, operands: list[Tracked]) -> list[Tracked]:
        inputs = joined(0, operands).inputs
        kind = kind_of(eqn) if is_recognised(eqn) else None
        bends = bool(inputs) and inputs in self._kinks
        if (kind is Kind.CORNERED and bends) or _is_other_division(eqn, kind):
            return self.run(eqn.params["jaxpr"], operands)
        raw, found = _backend.bind(eqn, [x.array for x in operands]), None
        most = math.inf if inputs == Input.TIME else MOST_WATCHED_ENTRIES
        if inputs and kind is Kind.ALWAYS_WATCHED:
            found = [self._compared(operands, -1, raw[0])]
        elif bends and _bends(eqn):
            if 0 < max(np.size(x.array) for x in operands) <= most:
                found = self._kinked(eqn, operands)
        elif inputs and all(x.size <= most for x in raw):
            found = self._switched(eqn, kind, operands, raw)
        elif (
            inputs and (_jumps(eqn) or kind in _STAIRS) and not tests_for_zero(operands)
        ):
            self.unwatched.append(f"an array of over {MOST_WATCHED_ENTRIES} entries")
        if inputs and _hides_a_jump(eqn):
            self.unwatched.append(_HIDING[_backend.name_of(eqn)])
        return found or [joined(x, operands, eqn) for x in raw]

    def _kinked(self, eqn: JaxprEqn, operands: list[Tracked]) -> list[Tracked] | None:
        """Those of a continuous function with corners, which can hide a pulse."""
        name, x = _backend.name_of(eqn), operands[0]
        if name == "abs":
            opposite = x._replace(array=jnp.negative(x.array))
            return [self._extreme(x, opposite, 1)] if x.sign == Sign.ANY else None
        if name == "clamp":
            return [self._extreme(self._extreme(x, operands[1], 1), operands[2], -1)]
        if "axes" not in eqn.params:
            pair = x, operands[1]
            return None if tests_for_zero(pair) else [self._extreme(*pair, _side(eqn))]
        axes, shape = eqn.params["axes"], _backend.shaped(eqn.outvars[0]).shape
        rows = jnp.moveaxis(x.array, axes, range(len(axes))).reshape(-1, *shape)
        while half := len(rows) // 2:
            a, b = (joined(rows[k : k + half], [x]) for k in (0, half))
            x = self._extreme(a, b, _side(eqn))
            rows = jnp.concatenate([x.array, rows[2 * half :]])
        return [joined(rows[0], [x])]

    def _extreme(self, a: Tracked, b: Tracked, side: int) -> Tracked:
        """The larger of two values or, on the side -1, the smaller."""
        first = self._compared([a, b], side, side * jnp.subtract(a.array, b.array) > 0)
        fixed = jnp.where(first.array, a.array, b.array)
        # A comparison tells neither NaN nor the sign of a zero, which a quotient shows.
        exact = lax.stop_gradient(_EXTREMES[side](a.array, b.array))
        untold = jnp.isnan(exact) | ((exact == 0) & (fixed == 0))
        mended = exact - (lax.stop_gradient(fixed) - fixed)  # A sum would lose -0.
        return joined(jnp.where(untold, mended, fixed), [a, b, first])

    def _divided(
        self, operands: list[Tracked], raw: Array, is_rest: bool, rounding: str
    ) -> list[Tracked]:
        """The quotient and the remainder, given the one that JAX found."""
        x, period = (jnp.asarray(x.array, raw.dtype) for x in operands)
        # A quotient may round up to a whole number that the exact one has not reached.
        fresh = jnp.round((x - raw) / period) if is_rest else raw
        count = self._stairs(joined(x / period, operands), fresh, _ROUNDINGS[rounding])
        rest = x - count.array * jnp.where(count.array == 0, 0, period)
        if rounding == "floor":  # Rounding must not take it below zero.
            rest = with_value(rest, jnp.where(rest * period < 0, 0, rest))
        return [count, joined(rest, [*operands, count])]

    def _switched(
        self,
        eqn: JaxprEqn,
        kind: Kind | None,
        operands: list[Tracked],
        raw: list[Array],
    ) -> list[Tracked] | None:
        """The results of an equation that is a switch."""
        name = _backend.name_of(eqn)
        if kind in _DIVISIONS:
            is_rest = kind is Kind.REMAINDER
            return self._divided(operands, raw[0], is_rest, "floor")[_DIVISIONS[kind]]
        if kind is Kind.SEARCH:
            index = self._looked_up(operands[1], operands[0], raw[0])
            return [index._replace(array=jnp.asarray(index.array, raw[0].dtype))]
        if not eqn.invars or not _is_real_float(eqn.invars[0]):
            return None
        if name == "rem":
            return self._divided(operands, raw[0], True, "trunc")[1:]
        if has(eqn, Trait.ROUNDS):
            return [self._stairs(operands[0], raw[0], _ROUNDINGS[name])]
        if name == "convert_element_type" and raw[0].dtype.kind in "iu":
            count = self._stairs(
                operands[0], jnp.trunc(operands[0].array), _ROUNDINGS["trunc"]
            )
            return [count._replace(array=jnp.asarray(count.array, raw[0].dtype))]
        if name == "sign" and operands[0].sign == Sign.ANY:
            pair = [operands[0], constant(0.0)]
            above, below = (self._compared(pair, s, s * raw[0] > 0) for s in (1, -1))
            neither = jnp.where(abs(raw[0]) == 1, 0, raw[0])  # It may be -0 or NaN.
            sign = jnp.where(above.array, 1, jnp.where(below.array, -1, neither))
            return [joined(sign, [above, below])]
        if has(eqn, Trait.COMPARES) and not tests_for_zero(operands):
            return [self._compared(operands, _side(eqn), raw[0])]
        return None

    def _next_mode(self, default: Array) -> Array:
        first, self._count = self._count, self._count + default.size
        if self._modes is None:
            return default
        mode = self._modes[first : self._count].reshape(default.shape)
        return jnp.where(jnp.isnan(mode), default, mode.astype(default.dtype))

    def _watch(
        self, ahead: Array, wrong: Array, fresh: Array, operands: Sequence[Tracked]
    ) -> None:
        """Note a switch whose mode turns wrong as `ahead` rises through zero."""
        inputs, info = joined(0, operands).inputs, jnp.finfo(ahead.dtype)
        finite = jnp.isfinite(ahead)
        ahead = jnp.where(finite, ahead, 0)
        size = jnp.where(finite, abs(ahead), 1)
        noise = jnp.zeros_like(size)
        if Input.STATE in inputs:
            terms = (abs(x) for value in operands for x in value.terms or [value.array])
            noise = jnp.where(finite, _NOISE * info.eps * sum(terms), 0)
        value = jnp.where(
            wrong, size - jnp.where(size == 0, 0, noise), -size - noise - info.tiny
        )
        self.switches.append(Switch(with_value(ahead, value), fresh, wrong, inputs))

    def _fixed(
        self, array: Array, operands: Sequence[Tracked], switches: int
    ) -> Tracked:
        own = range(len(self.switches) - switches, len(self.switches))
        modes = joined(0, operands).modes.union(own)
        return Tracked(array, Input.NONE, Sign.FIXED, modes)

    def _compared(self, operands: Sequence[Tracked], side: int, raw: Array) -> Tracked:
        margin = side * jnp.subtract(operands[0].array, operands[1].array)
        fresh = raw.astype(margin.dtype)
        fixed = self._next_mode(fresh) > 0
        self._watch(jnp.where(fixed, -margin, margin), raw != fixed, fresh, operands)
        return self._fixed(fixed, operands, 1)

    def _looked_up(self, x: Tracked, knots: Tracked, index: Array) -> Tracked:
        """The place of `x` among sorted knots, which may lead with axes of a `vmap`."""
        like, members = jnp.result_type(x.array, 0.0), np.shape(knots.array)[:-1]
        ends = jnp.pad(
            jnp.asarray(knots.array, like),
            [*((0, 0) for _ in members), (1, 1)],
            constant_values=(-jnp.inf, jnp.inf),
        )

        def bounds(fixed: Array) -> tuple[Array, Array]:
            k = fixed.astype(jnp.int32).reshape(*members, -1)
            low, high = (jnp.take_along_axis(ends, x, -1, "clip") for x in (k, k + 1))
            return low.reshape(fixed.shape), high.reshape(fixed.shape)

        return self._stairs(joined(x.array, [x, knots]), index.astype(like), bounds)

    def _stairs(
        self, x: Tracked, raw: Array, bounds: Callable[[Array], tuple[Array, Array]]
    ) -> Tracked:
        """A whole number, as the sum of a mode for its rises and one for its falls."""
        raw = lax.stop_gradient(raw)
        rises, falls = self._next_mode(raw), self._next_mode(jnp.zeros_like(raw))
        fixed = rises + falls
        low, high = bounds(fixed)
        up, down = raw > fixed, raw < fixed
        self._watch(-high + x.array, up, jnp.where(up, raw - falls, rises), [x])
        self._watch(low - x.array, down, jnp.where(down, raw - rises, falls), [x])
        return self._fixed(fixed, [x], 2)


def may_switch(flat: ClosedJaxpr) -> bool:
    """A quick look at a flattened jaxpr, which spares most models the search."""

    def may(eqn: JaxprEqn) -> bool:
        if is_recognised(eqn):
            return kind_of(eqn) is not Kind.SMOOTH
        if _backend.name_of(eqn) == "convert_element_type":
            return _is_real_float(eqn.invars[0]) and not _is_real_float(eqn.outvars[0])
        return _bends(eqn) or _jumps(eqn) or _hides_a_jump(eqn)

    return any(map(may, flat.jaxpr.eqns))
