"""Finding the switches in traced rates, and what tells when each must change."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._types import State
from ...linear.safe import with_value
from ..passes.modes import FixedModes, Switch, may_switch
from ..passes.tracked import Input, Sign, Tracked, constant
from ..traced import Traced


class Switching(NamedTuple):
    """Rates that take `DiscreteState`, and what tells when its modes must change."""

    rates: Traced
    watch: Traced
    """Gives the distances, and the modes that are right."""
    timed: tuple[bool, ...]
    """Whether each distance depends on nothing but t."""


def find_switches(
    rates: Traced, signed: bool, kinks: Input, either_way: bool = False
) -> tuple[Switching | None, str | None]:
    """The switches in some rates, and a place where others cannot be held, if any.

    If `signed`, states and rates may be negative, and if `either_way` the rates.
    Corners count if they depend only on `kinks`.
    """
    if not may_switch(rates.closed):
        return None, None
    closed, packing = rates.closed, rates.packing
    free = [signed or k in packing.signed for k in range(packing.size)]
    signs = [
        Sign.ANY if x else Sign.NON_NEGATIVE
        for x in (free if packing.names else [any(free)])
    ]

    def run(
        t: Array, state: State, lag: Array, modes: Array | None
    ) -> tuple[FixedModes, list[Tracked]]:
        leaves = zip(jax.tree.leaves(state), signs)
        inputs = [
            Tracked(t, Input.TIME, Sign.ANY),
            *(Tracked(x, Input.STATE, sign) for x, sign in leaves),
            *[constant(lag)] * len(rates.discrete),
        ]
        fixed = FixedModes(modes, kinks)
        return fixed, fixed.run(closed, inputs)

    timed: list[bool] = []
    unwatched: list[str] = []

    def count(t: Array, state: State) -> list[Array]:
        fixed = run(t, state, t, None)[0]
        unwatched.extend(fixed.unwatched)
        for switch in fixed.switches:
            timed.extend([switch.inputs == Input.TIME] * switch.wrong.size)
        return []

    def with_modes(t: Array, state: State, lag: Array, modes: Array) -> list[Array]:
        fixed, results = run(t, state, lag, modes)
        return [_continued(x, fixed.switches, signed or either_way) for x in results]

    def watch(t: Array, state: State, lag: Array, modes: Array) -> list[Array]:
        switches = run(t, state, lag, modes)[0].switches
        rows = [x.distance for x in switches], [x.fresh for x in switches]
        return [
            jnp.concatenate([x.ravel().astype(t.dtype) for x in row]) for row in rows
        ]

    Traced.of(count, packing)
    place = next(iter(unwatched), None)
    if not timed:
        return None, place
    traced = (Traced.of(fn, packing, (), (len(timed),)) for fn in (with_modes, watch))
    return Switching(*traced, timed=tuple(timed)), place


def _continued(rate: Tracked, switches: Sequence[Switch], signed: bool) -> Array:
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
