"""Finding the comparisons and roundings in traced rates, and holding their results.

With each result held, as a mode, the rates are smooth during a step. Each mode has a
distance, which is negative for as long as the mode is right. The time loop locates its
zero as it does that of an event.
"""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.typing import ArrayLike

from .. import _backend
from .._types import State
from ..linear.guards import with_value
from ..linear.network import Rates
from .packing import Packing
from .traced import Traced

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
_KEEP_NON_NEGATIVE = _backend.MOVEMENT | _backend.names(
    "add add_any convert_element_type max min reduce_sum reduce_max reduce_min sqrt"
)
_KEEP_SIGN_OF_FIRST = _backend.names(
    "broadcast_in_dim dynamic_slice gather integer_pow pow slice squeeze"
)


@jax.jit
def always_below(x: Array, bound: Array) -> Array:
    """`x < bound`, which is watched however many entries it has."""
    return x < bound


class _Input(enum.Flag):
    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()


class _Sign(enum.IntEnum):
    ANY = 0
    FIXED = 1
    """Unknown, but it does not change."""
    NON_NEGATIVE = 2
    ZERO = 3


class _Value(NamedTuple):
    array: ArrayLike
    inputs: _Input
    sign: _Sign
    modes: frozenset[int] = frozenset()
    """The switches that it depends on."""
    terms: Sequence[ArrayLike] = ()
    """Those of which it is the difference."""


class _Switch(NamedTuple):
    distance: Array
    fresh: Array
    """The mode that would be right now."""
    wrong: Array
    inputs: _Input


def _constant(array: ArrayLike) -> _Value:
    sign = _Sign.FIXED
    if not isinstance(array, jax.core.Tracer) and _is_real(array):
        known = np.asarray(array)
        if (known >= 0).all():
            sign = _Sign.NON_NEGATIVE if known.any() else _Sign.ZERO
    return _Value(array, _Input.NONE, sign)


def _is_real(array: ArrayLike) -> bool:
    dtype = jax.typeof(array).dtype
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def _is_real_float(atom: jax.core.Atom) -> bool:
    return jnp.issubdtype(_backend.shaped(atom).dtype, jnp.floating)


def _joined(array: ArrayLike, operands: Sequence[_Value], name: str = "") -> _Value:
    """The value that a primitive makes of some operands."""
    inputs = functools.reduce(operator.or_, (x.inputs for x in operands), _Input.NONE)
    least = min((x.sign for x in operands), default=_Sign.FIXED)
    sign = _Sign.ANY if inputs else _Sign.FIXED
    if name in ("broadcast_in_dim", "convert_element_type"):
        sign = operands[0].sign
    elif name in ("abs", "exp", "square"):
        sign = _Sign.NON_NEGATIVE
    elif name in ("mul", "div") or name in _KEEP_SIGN_OF_FIRST:
        kept = least if name in ("mul", "div") else operands[0].sign
        sign = min(kept, _Sign.NON_NEGATIVE)
    elif name in _KEEP_NON_NEGATIVE and least >= _Sign.NON_NEGATIVE:
        sign = _Sign.NON_NEGATIVE
    modes = frozenset().union(*(x.modes for x in operands))
    terms = [x.array for x in operands] if name == "sub" else ()
    return _Value(array, inputs, sign, modes, terms)


def _is_guard(operands: Sequence[_Value]) -> bool:
    """Whether a comparison is that of an amount with zero."""
    signs = sorted(x.sign for x in operands)
    return signs[-1] == _Sign.ZERO and signs[0] != _Sign.ANY


def _jumps(eqn: JaxprEqn) -> bool:
    names = (*_COMPARISONS, *_ROUNDINGS, "rem", "sign")
    return eqn.primitive.name in names and _is_real_float(eqn.invars[0])


def _hides_a_jump(eqn: JaxprEqn) -> bool:
    inner = list(jaxprs_in_params(eqn.params))
    found = (_jumps(x) for jaxpr in inner for x in _backend.equations(jaxpr))
    return eqn.primitive.name in _HIDING and (not inner or any(found))


class _Locking:
    """Evaluates a jaxpr with its switches held at `modes`, if any are given."""

    def __init__(self, modes: Array | None, kinks: bool) -> None:
        self._modes, self._kinks, self._count = modes, kinks, 0
        self.switches: list[_Switch] = []
        self.unwatched: list[str] = []
        """Where there are comparisons that cannot be held."""

    def run(
        self,
        source: Jaxpr | ClosedJaxpr,
        inputs: Sequence[_Value],
        always: bool = False,
    ) -> list[_Value]:
        jaxpr, consts = _backend.parts(source)
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(_constant, consts), *inputs])
        )

        def read(atoms: Sequence[jax.core.Atom]) -> list[_Value]:
            return [
                _constant(x.val) if isinstance(x, Literal) else known[x] for x in atoms
            ]

        for eqn in jaxpr.eqns:
            known |= zip(eqn.outvars, self._apply(jaxpr, eqn, read(eqn.invars), always))
        return read(jaxpr.outvars)

    def _apply(
        self, jaxpr: Jaxpr, eqn: JaxprEqn, operands: list[_Value], always: bool
    ) -> list[_Value]:
        name, whole = eqn.primitive.name, _joined(0, operands)
        called = eqn.params["name"] if name == "jit" else None
        if called is not None and called not in (*_CONTINUOUS, *_DIVISIONS, *_TABLES):
            inner = eqn.params["jaxpr"]
            return self.run(inner, operands, called == "always_below")
        pairs = zip(eqn.invars, operands)
        given = {x: value.array for x, value in pairs if not isinstance(x, Literal)}
        raw = _backend.run_equations(jaxpr, [eqn], given, list(eqn.outvars))
        few = always or all(x.size <= MOST_WATCHED_ENTRIES for x in raw)
        found, timed = None, whole.inputs == _Input.TIME
        if whole.inputs and (few or timed):
            found = self._locked(eqn, called or name, operands, raw)
        elif whole.inputs and _jumps(eqn) and not _is_guard(operands):
            self.unwatched.append(f"an array of over {MOST_WATCHED_ENTRIES} entries")
        if whole.inputs and _hides_a_jump(eqn):
            self.unwatched.append(_HIDING[name])
        if timed and self._kinks and not found:
            found = self._kinked(eqn, called or name, operands, raw[0])
        return found or [_joined(x, operands, name) for x in raw]

    def _kinked(
        self, eqn: JaxprEqn, name: str, operands: list[_Value], raw: Array
    ) -> list[_Value] | None:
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
        return [_joined(jnp.where(first.array, a, b), [*operands, first])]

    def _locked(
        self, eqn: JaxprEqn, name: str, operands: list[_Value], raw: list[Array]
    ) -> list[_Value] | None:
        """The results of an equation that is a switch."""
        if name in (*_DIVISIONS, "rem") and _is_real_float(eqn.outvars[-1]):
            x, period = (jnp.asarray(x.array, raw[-1].dtype) for x in operands)
            kind = "trunc" if name == "rem" else "floor"
            ratio = _joined(x / period, operands)
            count = self._stairs(
                ratio, getattr(jnp, kind)(ratio.array), _ROUNDINGS[kind]
            )
            rest = x - count.array * period
            if name != "rem":  # Rounding must not take it below zero.
                rest = with_value(rest, jnp.where(rest * period < 0, 0, rest))
            results = {"floor_divide": [count], "divmod": [count]}.get(name, [])
            return [*results, _joined(rest, [*operands, count])][: len(raw)]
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
        if name == "sign" and operands[0].sign == _Sign.ANY:
            pair = [operands[0], _constant(0.0)]
            above, below = (self._compared(pair, s, s * raw[0] > 0) for s in (1, -1))
            sign = jnp.where(
                above.array, 1, jnp.where(below.array, -1, jnp.zeros_like(raw[0]))
            )
            return [_joined(sign, [above, below])]
        if name in _COMPARISONS and not _is_guard(operands):
            return [self._compared(operands, _COMPARISONS[name], raw[0])]
        return None

    def _next_mode(self, default: Array) -> Array:
        first, self._count = self._count, self._count + default.size
        if self._modes is None:
            return default
        mode = self._modes[first : self._count].reshape(default.shape)
        return jnp.where(jnp.isnan(mode), default, mode.astype(default.dtype))

    def _watch(
        self, ahead: Array, wrong: Array, fresh: Array, operands: Sequence[_Value]
    ) -> None:
        """Note a switch whose mode turns wrong as `ahead` rises through zero."""
        inputs, info = _joined(0, operands).inputs, jnp.finfo(ahead.dtype)
        finite = jnp.isfinite(ahead)
        ahead = jnp.where(finite, ahead, 0)
        size = jnp.where(finite, abs(ahead), 1)
        noise = jnp.zeros_like(size)
        if _Input.STATE in inputs:
            terms = (abs(x) for value in operands for x in value.terms or [value.array])
            noise = jnp.where(finite, _NOISE * info.eps * sum(terms), 0)
        value = jnp.where(
            wrong, size - jnp.where(size == 0, 0, noise), -size - noise - info.tiny
        )
        self.switches.append(_Switch(with_value(ahead, value), fresh, wrong, inputs))

    def _held(self, array: Array, operands: Sequence[_Value], switches: int) -> _Value:
        own = range(len(self.switches) - switches, len(self.switches))
        modes = _joined(0, operands).modes.union(own)
        return _Value(array, _Input.NONE, _Sign.FIXED, modes)

    def _compared(self, operands: Sequence[_Value], side: int, raw: Array) -> _Value:
        margin = side * jnp.subtract(operands[0].array, operands[1].array)
        fresh = raw.astype(margin.dtype)
        held = self._next_mode(fresh) > 0
        self._watch(jnp.where(held, -margin, margin), raw != held, fresh, operands)
        return self._held(held, operands, 1)

    def _interpolated(
        self, interp: ClosedJaxpr, operands: list[_Value], raw: Array
    ) -> _Value:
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
        return _joined(line, [*operands, held])

    def _looked_up(self, x: _Value, knots: _Value, index: Array) -> _Value:
        """The place of `x` among sorted knots."""
        like = jnp.result_type(x.array, 0.0)
        ends = jnp.pad(
            jnp.asarray(knots.array, like), 1, constant_values=(-jnp.inf, jnp.inf)
        )

        def bounds(held: Array) -> tuple[Array, Array]:
            return ends[held.astype(jnp.int32)], ends[held.astype(jnp.int32) + 1]

        return self._stairs(_joined(x.array, [x, knots]), index.astype(like), bounds)

    def _stairs(
        self, x: _Value, raw: Array, bounds: Callable[[Array], tuple[Array, Array]]
    ) -> _Value:
        """A whole number, as the sum of a mode for its rises and one for its falls."""
        raw = lax.stop_gradient(raw)
        rises, falls = self._next_mode(raw), self._next_mode(jnp.zeros_like(raw))
        held = rises + falls
        low, high = bounds(held)
        self._watch(-high + x.array, raw > held, raw - falls, [x])
        self._watch(low - x.array, raw < held, raw - rises, [x])
        return self._held(held, [x], 2)


def _may_switch(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """A quick look, which spares most models the search."""

    def may(eqn: JaxprEqn) -> bool:
        name = eqn.primitive.name
        if name == "jit":
            called = eqn.params["name"]
            inside = called not in _CONTINUOUS and _may_switch(eqn.params["jaxpr"])
            return inside or called in _TABLES
        if name == "convert_element_type":
            return _is_real_float(eqn.invars[0]) and not _is_real_float(eqn.outvars[0])
        bends = name in _KINKS and _is_real_float(eqn.invars[0])
        return bends or _jumps(eqn) or _hides_a_jump(eqn)

    return any(map(may, _backend.parts(jaxpr)[0].eqns))


class Switching(NamedTuple):
    """Rates that take `Held`, and what tells when its modes must change."""

    rates: Traced
    watch: Traced
    """Gives the distances under the key 0, and the modes that are right under 1."""
    timed: np.ndarray
    """Whether each distance depends on nothing but t."""


def find_switches(
    rates: Traced, packing: Packing, signed: bool, kinks: bool
) -> tuple[Switching | None, str | None]:
    """The switches in some rates, and a place where others cannot be held, if any.

    `signed` rates may be negative. With `kinks`, corners in time count as switches.
    """
    if not _may_switch(rates.closed):
        return None, None
    closed = rates.only(rates.keys).closed
    free = [signed or k in packing.signed for k in range(packing.size)]
    signs = [
        _Sign.ANY if x else _Sign.NON_NEGATIVE
        for x in (free if packing.names else [any(free)])
    ]

    def run(
        t: Array, state: State, lag: Array, modes: Array | None
    ) -> tuple[_Locking, list[_Value]]:
        leaves = zip(jax.tree.leaves(state), signs)
        inputs = [
            _Value(t, _Input.TIME, _Sign.ANY),
            *(_Value(x, _Input.STATE, sign) for x, sign in leaves),
            *[_constant(lag)] * len(rates.held),
        ]
        locking = _Locking(modes, kinks)
        return locking, locking.run(closed, inputs)

    timed: list[bool] = []
    unwatched: list[str] = []

    def count(t: Array, state: State) -> Rates:
        locking = run(t, state, t, None)[0]
        unwatched.extend(locking.unwatched)
        for switch in locking.switches:
            timed.extend([switch.inputs == _Input.TIME] * switch.wrong.size)
        return {}

    def locked(t: Array, state: State, lag: Array, modes: Array) -> Rates:
        locking, results = run(t, state, lag, modes)
        found = (_extended(x, locking.switches, signed) for x in results)
        return dict(zip(rates.keys, found))

    def watch(t: Array, state: State, lag: Array, modes: Array) -> Rates:
        switches = run(t, state, lag, modes)[0].switches
        rows = [x.distance for x in switches], [x.fresh for x in switches]
        return {
            k: jnp.concatenate([x.ravel().astype(t.dtype) for x in row])
            for k, row in enumerate(rows)
        }

    Traced.of(count, packing)
    place = next(iter(unwatched), None)
    if not timed:
        return None, place
    traced = (Traced.of(fn, packing, (), (len(timed),)) for fn in (locked, watch))
    return Switching(*traced, timed=np.array(timed)), place


def _extended(rate: _Value, switches: Sequence[_Switch], signed: bool) -> Array:
    """A rate that stays valid past a switch, where `k * (y - c)` turns negative."""
    array = jnp.asarray(rate.array)
    if not rate.modes:
        return array
    past = functools.reduce(operator.or_, (switches[k].wrong.any() for k in rate.modes))
    array = jnp.where(past & ~jnp.isfinite(array), 0, array)
    # The step that ends on the switch needs the slope from before it.
    return (
        array if signed else with_value(array, jnp.where(past & (array < 0), 0, array))
    )
