"""Finding the flow or the species behind a failure, once the loop has ended."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.safe import at_least, at_most
from ...linear.vectors import Vector, largest, negligible
from ...model.model import Model
from ..adjoint.neighbours import moved
from ..control.tolerances import DEPTH
from ..events.fire import after_event
from ..events.locate import NONE
from ..loop.state import IVP, LoopState
from ..loop.tables import read_row
from .codes import StatusCode
from .messages import MOST_SHOWN

# The last state is sound, and the fault lies a little way on. So the rates are tried
# along Euler steps that start at this share of the solve, and grow by this factor.
_NEAREST, _GROWTH = 1e-30, 4


class Culprit(NamedTuple):
    """Positions in the flattened state, or -1: a species, and the ends of a flow."""

    species: Array
    src: Array
    dst: Array


class _Search(NamedTuple):
    reach: Array
    slope: Vector
    rate: Array
    species: Array


def details_of_failure(ivp: IVP, end: LoopState) -> Array:
    """For a `Status`: the time, the `Culprit`, and the state if that is small."""
    places = [x.astype(end.start.dtype) for x in _find_culprit(ivp, end)]
    shown = end.y if sum(x.size for x in end.y) <= MOST_SHOWN else ()
    return jnp.concatenate([x.ravel() for x in (end.start, *places, *shown)])


def _find_culprit(ivp: IVP, state: LoopState) -> Culprit:
    """Look past the last state of a solve. Members that succeeded take no time."""
    code, y, model = state.code, state.y, ivp.model.during(None, state.discrete)
    by_rate = (code == StatusCode.NEGATIVE_RATE) | (code == StatusCode.NOT_FINITE)
    by_rate |= code == StatusCode.CHATTER

    def goes_on(search: _Search) -> Array:
        looks = by_rate & (search.rate == NONE) & (search.reach < ivp.span)
        return (code != 0) & (looks | (search.reach < 0))

    def look(search: _Search) -> _Search:
        reach, first = at_least(search.reach * _GROWTH, 0), search.reach < 0
        change = tuple(reach * f for f in search.slope)
        point = state.start + reach, moved(model, y, change)
        rates = model.rates(*point)
        flags = {
            key: jnp.where(code == StatusCode.NEGATIVE_RATE, x < 0, ~jnp.isfinite(x))
            for key, x in rates.items()
        }
        if (discrete := state.discrete) is not None and discrete.modes is not None:
            free = discrete._replace(modes=jnp.full_like(discrete.modes, jnp.nan))
            for key, x in ivp.model.during(None, free).rates(*point).items():
                flags[key] = jnp.where(
                    code == StatusCode.CHATTER, x != rates[key], flags[key]
                )
        slope = model.network.change(rates, y)
        found = _first(flags[key] for key in sorted(flags))
        return _Search(
            at_least(reach, _NEAREST * ivp.span),
            tuple(jnp.where(first, a, b) for a, b in zip(slope, search.slope)),
            jnp.where(goes_on(search) & by_rate, found, search.rate),
            jnp.where(first, _species(ivp, state, slope), search.species),
        )

    zeros, none = tuple(map(jnp.zeros_like, y)), jnp.asarray(NONE)
    start = _Search(-jnp.ones_like(ivp.span), zeros, none, none)
    found = lax.while_loop(lambda x: in_any_member(goes_on(x)), look, start)
    species = jnp.where((code == 0) | (found.species == NONE), -1, found.species)
    return Culprit(species, *_ends(model, found.rate))


def _first(flags: Iterable[Array]) -> Array:
    """The position of the first that holds in all these arrays, or else `NONE`."""
    found, offset = [jnp.asarray(NONE)], 0
    for flag in (x for x in flags if x.size):
        numbers = (
            lax.iota(jnp.int32, flag.size).reshape(flag.shape)
            if flag.ndim
            else np.int32(0)
        )
        own = jnp.where(flag, numbers + np.int32(offset), NONE)
        found.append(own.min() if own.ndim else own)
        offset += flag.size
    return functools.reduce(at_most, found)


def _species(ivp: IVP, state: LoopState, slope: Vector) -> Array:
    """One that is invalid, or that an event makes so; or else the quickest."""
    model, y = ivp.model, state.y

    def invalid(y: Vector) -> Array:
        return _first(~flag for flag in model.admitted(y))

    floor = DEPTH * largest(tuple(map(jnp.abs, y))) + negligible(y)
    speeds = tuple(abs(f) / (abs(x) + floor) for f, x in zip(slope, y))
    most = largest(speeds)
    found = _first(~(x < most) & ~(jnp.isnan(most) & ~jnp.isnan(x)) for x in speeds)
    for then in filter(None, ivp.events.then if ivp.events else ()):
        own = invalid(after_event(then, state.start, y))
        found = jnp.where(
            (state.code == StatusCode.NEGATIVE_EVENT) & (own != NONE), own, found
        )
    at_start = _first(~flag for flag in model.may_start(y))
    return jnp.where(state.code == StatusCode.BAD_Y0, at_start, found)


def _ends(model: Model, index: Array) -> tuple[Array, Array]:
    """The components that an entry of the rates takes most from and gives most to."""
    packing, rows, cells = model.packing, [np.full((0, 2), -1)], 1
    size = packing.size * math.prod(packing.grid)
    for key in sorted(model.rates.depends) if not model.signed else ():
        effect = model.network.effect(key, size).tocsc()
        cells = size // effect.shape[0]
        if effect.shape[1]:
            ends = (-effect).maximum(0), effect.maximum(0)
            rows.append(
                np.transpose([np.where(x.sum(0) > 0, x.argmax(0), -1) for x in ends])
            )
    table = np.vstack([*rows, [-1, -1]]).astype(np.int32)
    row = at_most(lax.div(index, np.int32(cells)), np.int32(len(table) - 1))
    ends, cell = read_row(jnp.asarray(table), row), lax.rem(index, np.int32(cells))
    src, dst = (jnp.where(x < 0, x, x * cells + cell) for x in jnp.unstack(ends))
    return src, dst
