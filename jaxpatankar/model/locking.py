"""Evaluating traced rates with the result of each comparison and rounding held.

With each result held, as a mode, the rates are smooth during a step. Each mode has a
distance, which is negative for as long as the mode is right. The time loop locates its
zero as it does that of an event.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .. import _backend
from ..linear.guards import with_value
from .tracked import Input, Sign, Tracked, constant, is_guard, joined

# Every crossing interrupts all cells, so larger arrays of the state are not watched.
MOST_WATCHED_ENTRIES = 64
# Two sides that differ by so many rounding units may only be noise at an equilibrium.
_NOISE = 4

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# For each, the range of the numbers that it takes to n.
_ROUNDINGS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "floor": lambda n: (n, n + 1),
    "ceil": lambda n: (n - 1, n),
    "round": lambda n: (n - 0.5, n + 0.5),
    "trunc": lambda n: (jnp.where(n > 0, n, n - 1), jnp.where(n < 0, n, n + 1)),
}
_KINKS = ("abs", "max", "min")
_HIDING = {
    "cond": "a branch of `lax.cond` or `lax.switch`",
    "scan": "a loop",
    "checkpoint": "`jax.checkpoint`",
    "remat2": "`jax.checkpoint`",
    "argmax": "`argmax`",
    "argmin": "`argmin`",
}
_TABLES = ("searchsorted", "_interp")
_DIVISIONS = ("remainder", "floor_divide", "divmod")
# Functions of JAX's, and ours, that compare but are continuous.
_CONTINUOUS = _backend.names(
    """both_ways celu elu hard_tanh hypot leaky_relu nan_to_num ndtr selu sinc
    softplus sparse_plus unless_tiny"""
)


@jax.jit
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


def _is_real_float(atom: jax.core.Atom) -> bool:
    return jnp.issubdtype(_backend.shaped(atom).dtype, jnp.floating)


def _jumps(eqn: JaxprEqn) -> bool:
    names = (*_COMPARISONS, *_ROUNDINGS, "rem", "sign")
    return eqn.primitive.name in names and _is_real_float(eqn.invars[0])


def _hides_a_jump(eqn: JaxprEqn) -> bool:
    inner = list(jaxprs_in_params(eqn.params))
    found = (_jumps(x) for jaxpr in inner for x in _backend.equations(jaxpr))
    return eqn.primitive.name in _HIDING and (not inner or any(found))


class Locking:
    """Evaluates a jaxpr with its switches held at `modes`, if any are given."""

    def __init__(self, modes: Array | None, kinks: bool) -> None:
        self._modes, self._kinks, self._count = modes, kinks, 0
        self.switches: list[Switch] = []
        self.unwatched: list[str] = []
        """Where there are comparisons that cannot be held."""

    def run(
        self,
        source: Jaxpr | ClosedJaxpr,
        inputs: Sequence[Tracked],
        always: bool = False,
    ) -> list[Tracked]:
        jaxpr, consts = _backend.parts(source)
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, consts), *inputs])
        )

        def read(atoms: Sequence[jax.core.Atom]) -> list[Tracked]:
            return [
                constant(x.val) if isinstance(x, Literal) else known[x] for x in atoms
            ]

        for eqn in jaxpr.eqns:
            known |= zip(eqn.outvars, self._apply(jaxpr, eqn, read(eqn.invars), always))
        return read(jaxpr.outvars)

    def _apply(
        self, jaxpr: Jaxpr, eqn: JaxprEqn, operands: list[Tracked], always: bool
    ) -> list[Tracked]:
        name, whole = eqn.primitive.name, joined(0, operands)
        called = eqn.params["name"] if name == "jit" else None
        if called is not None and called not in (*_CONTINUOUS, *_DIVISIONS, *_TABLES):
            inner = eqn.params["jaxpr"]
            return self.run(inner, operands, called == "always_below")
        pairs = zip(eqn.invars, operands)
        given = {x: value.array for x, value in pairs if not isinstance(x, Literal)}
        raw = _backend.run_equations(jaxpr, [eqn], given, list(eqn.outvars))
        few = always or all(x.size <= MOST_WATCHED_ENTRIES for x in raw)
        found, timed = None, whole.inputs == Input.TIME
        if whole.inputs and (few or timed):
            found = self._locked(eqn, called or name, operands, raw)
        elif whole.inputs and _jumps(eqn) and not is_guard(operands):
            self.unwatched.append(f"an array of over {MOST_WATCHED_ENTRIES} entries")
        if whole.inputs and _hides_a_jump(eqn):
            self.unwatched.append(_HIDING[name])
        if timed and self._kinks and not found:
            found = self._kinked(eqn, called or name, operands, raw[0])
        return found or [joined(x, operands, name) for x in raw]

    def _kinked(
        self, eqn: JaxprEqn, name: str, operands: list[Tracked], raw: Array
    ) -> list[Tracked] | None:
        """Those of a continuous function of t with corners, which can hide a pulse."""
        if name == "_interp" and np.size(operands[1].array) > 1:
            inner = eqn.params["jaxpr"]
            # A periodic table takes a remainder first.
            if not any(x.params.get("name") == "remainder" for x in inner.eqns):
                return [self._interpolated(inner, operands, raw)]
        if name not in _KINKS or not _is_real_float(eqn.outvars[0]):
            return None
        a, b = operands[0].array, operands[-1].array
        b = jnp.negative(a) if name == "abs" else b
        side = -1 if name == "min" else 1
        pair = [operands[0], operands[-1]._replace(array=b)]
        first = self._compared(pair, side, side * jnp.subtract(a, b) > 0)
        return [joined(jnp.where(first.array, a, b), [*operands, first])]

    def _locked(
        self, eqn: JaxprEqn, name: str, operands: list[Tracked], raw: list[Array]
    ) -> list[Tracked] | None:
        """The results of an equation that is a switch."""
        if name in (*_DIVISIONS, "rem") and _is_real_float(eqn.outvars[-1]):
            x, period = (jnp.asarray(x.array, raw[-1].dtype) for x in operands)
            kind = "trunc" if name == "rem" else "floor"
            ratio = joined(x / period, operands)
            count = self._stairs(
                ratio, getattr(jnp, kind)(ratio.array), _ROUNDINGS[kind]
            )
            rest = x - count.array * period
            if name != "rem":  # Rounding must not take it below zero.
                rest = with_value(rest, jnp.where(rest * period < 0, 0, rest))
            results = {"floor_divide": [count], "divmod": [count]}.get(name, [])
            return [*results, joined(rest, [*operands, count])][: len(raw)]
        if name == "searchsorted" and len(operands) == 2:
            index = self._looked_up(operands[1], operands[0], raw[0])
            return [index._replace(array=jnp.asarray(index.array, raw[0].dtype))]
        if not eqn.invars or not _is_real_float(eqn.invars[0]):
            return None
        if name in _ROUNDINGS:
            return [self._stairs(operands[0], raw[0], _ROUNDINGS[name])]
        if name == "convert_element_type" and raw[0].dtype.kind in "iu":
            count = self._stairs(
                operands[0], jnp.trunc(operands[0].array), _ROUNDINGS["trunc"]
            )
            return [count._replace(array=jnp.asarray(count.array, raw[0].dtype))]
        if name == "sign" and operands[0].sign == Sign.ANY:
            pair = [operands[0], constant(0.0)]
            above, below = (self._compared(pair, s, s * raw[0] > 0) for s in (1, -1))
            sign = jnp.where(
                above.array, 1, jnp.where(below.array, -1, jnp.zeros_like(raw[0]))
            )
            return [joined(sign, [above, below])]
        if name in _COMPARISONS and not is_guard(operands):
            return [self._compared(operands, _COMPARISONS[name], raw[0])]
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

    def _held(
        self, array: Array, operands: Sequence[Tracked], switches: int
    ) -> Tracked:
        own = range(len(self.switches) - switches, len(self.switches))
        modes = joined(0, operands).modes.union(own)
        return Tracked(array, Input.NONE, Sign.FIXED, modes)

    def _compared(self, operands: Sequence[Tracked], side: int, raw: Array) -> Tracked:
        margin = side * jnp.subtract(operands[0].array, operands[1].array)
        fresh = raw.astype(margin.dtype)
        held = self._next_mode(fresh) > 0
        self._watch(jnp.where(held, -margin, margin), raw != held, fresh, operands)
        return self._held(held, operands, 1)

    def _interpolated(
        self, interp: ClosedJaxpr, operands: list[Tracked], raw: Array
    ) -> Tracked:
        """`jnp.interp`, as the straight line of one segment."""
        x, knots, values = (jnp.asarray(x.array, raw.dtype) for x in operands[:3])
        segment = jnp.searchsorted(knots, x, "right")
        held = self._looked_up(operands[0], operands[1], segment)
        k, span = jnp.asarray(held.array, jnp.int32), knots[-1] - knots[0]
        right = jnp.clip(k, 1, len(knots) - 1)
        width, rise = (row[right] - row[right - 1] for row in (knots, values))
        line = values[right] + (x - knots[right]) * rise / jnp.where(
            width > 0, width, 1
        )

        def at(point: Array) -> Array:
            given = (
                jnp.full_like(operands[0].array, point),
                *(x.array for x in operands[1:]),
            )
            return jax.core.eval_jaxpr(interp.jaxpr, interp.consts, *given)[0]

        # Beyond each end it is straight too, whatever `left` and `right` were.
        for end, step, place in ((knots[0], -span, 0), (knots[-1], span, len(knots))):
            near, far = at(end + step), at(end + 2 * step)
            beyond = near + (x - (end + step)) * (
                (far - near) / jnp.where(span > 0, step, 1)
            )
            line = jnp.where(k == place, beyond, line)
        return joined(line, [*operands, held])

    def _looked_up(self, x: Tracked, knots: Tracked, index: Array) -> Tracked:
        """The place of `x` among sorted knots."""
        like = jnp.result_type(x.array, 0.0)
        ends = jnp.pad(
            jnp.asarray(knots.array, like), 1, constant_values=(-jnp.inf, jnp.inf)
        )

        def bounds(held: Array) -> tuple[Array, Array]:
            return ends[held.astype(jnp.int32)], ends[held.astype(jnp.int32) + 1]

        return self._stairs(joined(x.array, [x, knots]), index.astype(like), bounds)

    def _stairs(
        self, x: Tracked, raw: Array, bounds: Callable[[Array], tuple[Array, Array]]
    ) -> Tracked:
        """A whole number, as the sum of a mode for its rises and one for its falls."""
        raw = lax.stop_gradient(raw)
        rises, falls = self._next_mode(raw), self._next_mode(jnp.zeros_like(raw))
        held = rises + falls
        low, high = bounds(held)
        self._watch(-high + x.array, raw > held, raw - falls, [x])
        self._watch(low - x.array, raw < held, raw - rises, [x])
        return self._held(held, [x], 2)


def may_switch(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """A quick look, which spares most models the search."""

    def may(eqn: JaxprEqn) -> bool:
        name = eqn.primitive.name
        if name == "jit":
            called = eqn.params["name"]
            inside = called not in _CONTINUOUS and may_switch(eqn.params["jaxpr"])
            return inside or called in _TABLES
        if name == "convert_element_type":
            return _is_real_float(eqn.invars[0]) and not _is_real_float(eqn.outvars[0])
        bends = name in _KINKS and _is_real_float(eqn.invars[0])
        return bends or _jumps(eqn) or _hides_a_jump(eqn)

    return any(map(may, _backend.parts(jaxpr)[0].eqns))
