"""Step control for derivatives, where the solution alone would not give any.

Steps follow the solution. At rest it shows no error, so they would grow until they
said nothing of what a small change does. The loop that takes a derivative therefore
carries a neighbouring solution, the probe, and shortens its steps until the difference
is accurate too. That costs a second step, so it is off until a species rests through
its own time scale, unless the rates depend on t or have a soft threshold. A solve's
values come from a loop without.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.safe import at_least
from ...linear.vectors import Vector, everywhere, largest
from ...schemes.base import Trial
from ..control.tolerances import larger
from ..loop.iteration import take
from ..loop.state import IVP, LoopState
from ..loop.step import Step
from ..loop.tables import choose, only_if
from ..loop.verdict import Verdict
from .neighbours import moved, small_change, small_share, with_other_constants

# A species rests until it has changed by this share. One that was free to would have
# done so before a step spans this much of its time scale.
_REST, _LONG_STEP = 0.1, 0.3
# The error of the difference is relative down to this share of its first size, but not
# below so many rounding units of the solution.
_DEPTH, _NOISE = 1e-3, 256
# The probe asks for no step below this share of the time to the next output. What is so
# fast has died away by then.
_FINEST = 1e-5
# As in `control.pi`: the usual safety factor, and a step shrinks at most tenfold.
_SAFETY, _LEAST_FACTOR = 0.8, 0.1


class Wanted(NamedTuple):
    """What a derivative is taken by, as far as that concerns its steps."""

    y0: bool
    doses: bool
    constants: tuple[bool, ...]
    """For each constant of the rates."""

    @property
    def state(self) -> bool:
        """Whether it is by the initial state or by a dose."""
        return self.y0 or self.doses


class Probe(NamedTuple):
    """A small change of the solution, by which steps are judged for a derivative."""

    on: Array
    change: Vector
    share: Array
    """By how much the constants of the rates are changed."""
    reference: Vector
    resting: Vector
    """Whether each component has stayed near its reference."""

    @classmethod
    def start(cls, ivp: IVP, state: LoopState, wanted: Wanted) -> "Probe":
        """The probe before the first step."""
        y, rates = state.y, ivp.model.rates
        on = jnp.asarray(rates.uses_time or rates.has_soft_threshold)
        floors = ivp.adaptive.floors(state.control)
        change = only_if(on & wanted.y0, small_change(y, floors))
        resting = tuple(jnp.ones(x.shape, bool) for x in y)
        return cls(on, change, jnp.asarray(small_share(y), y[0].dtype), y, resting)


class _Taken(NamedTuple):
    """A step of the solution, for the probe to follow."""

    wanted: Wanted
    step: Step
    trial: Trial
    floors: Vector


def probed(
    ivp: IVP,
    old: LoopState,
    step: Step,
    trial: Trial,
    verdict: Verdict,
    probe: Probe,
    wanted: Wanted,
) -> tuple[Probe, Verdict]:
    """The probe after a step, and the verdict, overruled if it was too long."""
    controller, dt, accepted = ivp.adaptive, step.dt, verdict.outcome.accepted
    taken = _Taken(wanted, step, trial, controller.floors(verdict.control))
    counts = accepted
    if verdict.saving is not None:
        counts |= verdict.saving.gives_outputs
    probe = _woken(probe, taken, counts)
    judges = probe.on & counts & (dt > 0)
    due = step.interval.end if old.cursor is None else old.cursor.time

    def judged() -> tuple[Probe, Array, Array]:
        change, share, excess = _advanced(ivp, probe, taken)
        excess = jnp.where(judges, excess, 0)
        factor = _SAFETY * excess ** (-0.5 / (controller.order + 1))
        finest = _FINEST * (at_least(due, step.t + dt) - ivp.first)
        too_long = (excess > 1) & (dt > 2 * finest)
        longest = at_least(dt * at_least(factor, _LEAST_FACTOR), finest)
        ahead = probe._replace(change=change, share=share)
        return choose(judges & accepted & ~too_long, ahead, probe), too_long, longest

    unjudged = probe, jnp.asarray(False), jnp.full_like(dt, jnp.inf)
    after, too_long, longest = lax.cond(in_any_member(judges), judged, lambda: unjudged)
    verdict = verdict.overruled(too_long, old)
    return (
        choose(verdict.outcome.accepted, _noted(after, taken, verdict.arrives), after),
        verdict._replace(control=controller.limited(verdict.control, longest)),
    )


def _still_resting(probe: Probe, taken: _Taken) -> Vector:
    """Error control is blind below a floor, but a change of the state is not."""
    rows = zip(probe.resting, probe.reference, taken.trial.y, taken.floors)
    return tuple(
        rests & (abs(x - first) <= _REST * abs(first))
        | (taken.wanted.state & (abs(x) < floor))
        for rests, first, x, floor in rows
    )


def _woken(probe: Probe, taken: _Taken, counts: Array) -> Probe:
    """The probe, turned on if the step is long for some species that rests."""
    resting, (_, model, _, y, t, dt) = _still_resting(probe, taken), taken.step
    watches = counts & ~probe.on & ~everywhere(~flag for flag in resting)

    def looked() -> tuple[Array, Vector]:
        whole = small_change(y, taken.floors)
        change = tuple(jnp.where(*pair, 0) for pair in zip(resting, whole))
        ends = (model.derivative(t, x) for x in (y, moved(model, y, change)))
        short = everywhere(
            ~(rests & (dt * abs(b - a) > _LONG_STEP * abs(x)))
            for rests, x, a, b in zip(resting, change, *ends)
        )
        wakes = watches & ~short
        return wakes, choose(wakes & taken.wanted.state, change, probe.change)

    wakes, change = lax.cond(
        in_any_member(watches), looked, lambda: (jnp.asarray(False), probe.change)
    )
    return probe._replace(on=probe.on | wakes, change=change)


def _advanced(ivp: IVP, probe: Probe, taken: _Taken) -> tuple[Vector, Array, Array]:
    """The change and the share after the step, and its scaled error squared."""
    (_, model, _, y, _, dt), own = taken.step, taken.trial
    other = with_other_constants(model, taken.wanted.constants, probe.share)
    step = taken.step._replace(model=other, y=moved(model, y, probe.change))
    trial = take(ivp, step, jnp.asarray(False))
    change, error = jax.tree.map(
        jnp.subtract, (trial.y, trial.error), (own.y, own.error)
    )

    tolerances, amounts = ivp.adaptive.tolerances, larger(y, own.y)
    sizes = tuple(map(jnp.add, amounts, taken.floors))
    resolved = tolerances.resolved(amounts, sizes, taken.wanted.state)
    rows = zip(larger(probe.change, change), resolved)
    allowed = tolerances.for_derivatives(
        tuple(x + _DEPTH * probe.share * size for x, size in rows)
    )
    noise = _NOISE * jnp.finfo(dt.dtype).eps
    excess = tolerances.mean_square(
        error, tuple(a + noise * x for a, x in zip(allowed, amounts))
    )
    # The difference is kept small, so that it behaves as a derivative does.
    most = largest(tuple(abs(v) / x for v, x in zip(change, sizes)))
    shrink = 1 / at_least(most / small_share(change), 1)
    found = tuple(shrink * x for x in change), shrink * probe.share, excess
    return choose(
        jnp.isfinite(excess + most), found, (probe.change, probe.share, 0 * dt)
    )


def _noted(probe: Probe, taken: _Taken, arrives: Array) -> Probe:
    """Note what has moved. A dose changes the state afresh, like the start."""
    probe = probe._replace(resting=_still_resting(probe, taken))
    jumps, y = taken.step.interval.jumps, taken.trial.y
    if not taken.wanted.doses or jumps is None:
        return probe
    fresh = only_if(probe.on, small_change(y, taken.floors))
    dosed = probe._replace(
        change=tuple(map(jnp.add, probe.change, fresh)),
        reference=y,
        resting=tuple(map(jnp.ones_like, probe.resting)),
    )
    return choose(arrives & jumps, dosed, probe)
