"""Step control for derivatives, where the solution alone would not give any.

Steps follow the solution. At rest it shows no error, so they would grow until they
said nothing of what a small change does. The loop that takes a derivative therefore
carries a neighbouring solution, the probe, and shortens its steps until the difference
is accurate too. That costs a second step, so it is off until a species rests through
its own time scale, or the rates depend on t. A solve's values come from a loop without.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import in_any_member
from ...linear.safe import at_least
from ...linear.vectors import Vector, everywhere, largest
from ..loop.step import Attempt
from ..control.pi import AdaptiveSteps, first_step_after_jump
from ..emptiness import could_be_seeded, stay_empty
from ..loop.state import IVP, LoopState, Probe, Record
from ..loop.loop import Result, Round, initial_state
from .neighbours import moved, small_change, small_share, with_other_constants
from ..loop.stops import Stops
from ..loop.tables import choose, only_if, read_row
from ..control.tolerances import larger

# A species rests until it has changed by this share. One that was free to would have
# done so before a step spans this much of its time scale.
_REST, _LONG_STEP = 0.1, 0.3
# The error of the difference is relative down to this share of its first size, but not
# below so many rounding units of the solution.
_DEPTH, _NOISE = 1e-3, 256
# The probe asks for no step below this share of the time to the next output. What is so
# fast has died away by then.
_FINEST = 1e-5
# As in `control`: the usual safety factor, and a step shrinks at most tenfold.
_SAFETY, _LEAST_FACTOR = 0.8, 0.1


class _Step(NamedTuple):
    """A step that the solution would keep, without derivatives."""

    at: Attempt
    y: Vector
    end: Vector
    error: Vector
    floors: Vector


@dataclasses.dataclass(frozen=True)
class Probing:
    """A round that also controls the error of the derivatives by what is `wanted`."""

    take_round: Round
    wanted: IVP
    """With a flag in place of each leaf."""

    def start(self, ivp: IVP) -> LoopState:
        """The loop's first state."""
        state = initial_state(ivp)
        if ivp.model.facts.regrowth and not (self.by_state or ivp.events):
            state = state._replace(unseeded=jnp.asarray(True))
        if not ivp.controller.adapts:
            return state
        y, on = lax.stop_gradient(state.y), jnp.asarray(ivp.model.rates.uses_time)
        floors = _controller(ivp.frozen()).floors(state.control)
        change = only_if(on & any(self.wanted.y0), small_change(y, floors))
        share = jnp.asarray(small_share(y), y[0].dtype)
        resting = tuple(jnp.ones(x.shape, bool) for x in y)
        if any(self.wanted.y0):  # A change of the state is a jump, if only a small one.
            longest = first_step_after_jump(ivp.span)
            state = state._replace(
                control=_controller(ivp).limited(state.control, longest)
            )
        return state._replace(probe=Probe(on, change, share, y, resting))

    def abstract_record(self, ivp: IVP, state: LoopState) -> Record:
        """The shapes of a round's record, found without tracing the probe."""
        inputs = ivp, read_row(ivp.stops, 0), _plain(state)
        record = jax.eval_shape(lambda: self.take_round(*inputs)[1])
        return record._replace(error=None, unseeded=state.unseeded)

    def __call__(self, ivp: IVP, stop: Stops, state: LoopState) -> Result:
        old = _plain(state)
        new, record, output = self.take_round(ivp, stop, old)
        if state.probe is not None:
            new, record, output = self._probed(
                ivp, stop, old, state.probe, (new, record, output)
            )
        if (unseeded := state.unseeded) is not None:
            at, y = lax.stop_gradient((_attempt(ivp, stop, old, record), new.y))
            stepped = record.outcome.accepted & (at.dt > 0)
            unseeded &= ~(stepped & could_be_seeded(at, self.wanted.model, y))
            flags = stay_empty(unseeded, old.y, y)
            y = tuple(map(jnp.where, flags, y, new.y))
            new = new._replace(y=y, unseeded=unseeded)
        return new, record._replace(error=None, unseeded=unseeded), output

    def _probed(
        self, ivp: IVP, stop: Stops, old: LoopState, probe: Probe, result: Result
    ) -> Result:
        """A round's result, unless the step was too long for the probe."""
        new, record, output = result
        frozen, kept = ivp.frozen(), record.outcome.accepted
        counts = kept if output is None else kept | (output[1] > -jnp.inf)
        step = _step(frozen, *lax.stop_gradient((stop, old, new, record)))
        controller, dt = _controller(frozen), step.at.dt
        probe = self._woken(probe, step, counts)
        judges = probe.on & counts & (dt > 0)
        due = lax.stop_gradient(stop.end) if old.cursor is None else old.cursor.time

        def judged() -> tuple[Probe, Array, Array]:
            change, share, excess = self._advanced(frozen, step, probe)
            excess = jnp.where(judges, excess, 0)
            factor = _SAFETY * excess ** (-0.5 / (controller.order + 1))
            finest = _FINEST * (at_least(due, step.at.t + dt) - ivp.first)
            refused = (excess > 1) & (dt > 2 * finest)
            longest = at_least(dt * at_least(factor, _LEAST_FACTOR), finest)
            ahead = probe._replace(change=change, share=share)
            return choose(judges & kept & ~refused, ahead, probe), refused, longest

        unjudged = probe, jnp.asarray(False), jnp.full_like(dt, jnp.inf)
        after, refused, longest = lax.cond(
            in_any_member(judges), judged, lambda: unjudged
        )
        if old.cursor is not None and output is not None:
            never = jnp.full_like(due, -jnp.inf)
            old = old._replace(cursor=old.cursor._replace(detours_until=never))
            output = output[0], jnp.where(refused, never, output[1])
        # Choosing a stop too would hide that all members have the same.
        new = choose(refused, old, new._replace(stop=old.stop))
        stands = kept & ~refused
        after = choose(stands, self._after(after, step, stop, new.arrived), after)
        return (
            new._replace(control=controller.limited(new.control, longest), probe=after),
            record._replace(
                outcome=record.outcome._replace(accepted=stands),
                all_arrived=~in_any_member(~new.arrived & new.going),
                going=new.going,
            ),
            output,
        )

    @property
    def _by_doses(self) -> bool:
        return any(self.wanted.stops.dose or ())

    @property
    def by_state(self) -> bool:
        """Whether a derivative is by the initial state or by a dose."""
        return any(self.wanted.y0) or self._by_doses

    def _still_resting(self, probe: Probe, step: _Step) -> Vector:
        """Error control is blind below a floor, but a change of the state is not."""
        rows = zip(probe.resting, probe.reference, step.end, step.floors)
        return tuple(
            rests & (abs(x - first) <= _REST * abs(first))
            | (self.by_state & (abs(x) < floor))
            for rests, first, x, floor in rows
        )

    def _woken(self, probe: Probe, step: _Step, counts: Array) -> Probe:
        """The probe, turned on if the step is long for some species that rests."""
        resting, (model, _, t, dt) = self._still_resting(probe, step), step.at
        watches = counts & ~probe.on & ~everywhere(~flag for flag in resting)

        def looked() -> tuple[Array, Vector]:
            whole = small_change(step.y, step.floors)
            change = tuple(jnp.where(*pair, 0) for pair in zip(resting, whole))
            ends = (
                model.derivative(t, y) for y in (step.y, moved(model, step.y, change))
            )
            short = everywhere(
                ~(rests & (dt * abs(b - a) > _LONG_STEP * abs(x)))
                for rests, x, a, b in zip(resting, change, *ends)
            )
            wakes = watches & ~short
            return wakes, choose(wakes & self.by_state, change, probe.change)

        wakes, change = lax.cond(
            in_any_member(watches), looked, lambda: (jnp.asarray(False), probe.change)
        )
        return probe._replace(on=probe.on | wakes, change=change)

    def _advanced(
        self, ivp: IVP, step: _Step, probe: Probe
    ) -> tuple[Vector, Array, Array]:
        """The change and the share after the step, and its scaled error squared."""
        (model, _, t, dt), tolerances = step.at, _controller(ivp).tolerances
        other = with_other_constants(model, self.wanted.model, probe.share)
        trial = ivp.scheme.advance(other, t, moved(model, step.y, probe.change), dt)
        change, error = jax.tree.map(
            jnp.subtract, (trial.y, trial.error), (step.end, step.error)
        )

        amounts = larger(step.y, step.end)
        floors = sizes = tuple(map(jnp.add, amounts, step.floors))
        if tolerances.regrowth is not None and not tolerances.choice.extended:
            floors = tolerances.packing.where(tolerances.regrowth.flags, amounts, sizes)
        rows = zip(larger(probe.change, change), floors)
        allowed = tolerances.for_derivatives(
            tuple(x + _DEPTH * probe.share * f for x, f in rows)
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

    def _after(self, probe: Probe, step: _Step, stop: Stops, arrived: Array) -> Probe:
        """Note what has moved. A dose changes the state afresh, like the start."""
        probe = probe._replace(resting=self._still_resting(probe, step))
        if not self._by_doses or stop.jumps is None:
            return probe
        fresh = only_if(probe.on, small_change(step.end, step.floors))
        dosed = probe._replace(
            change=tuple(map(jnp.add, probe.change, fresh)),
            reference=step.end,
            resting=tuple(map(jnp.ones_like, probe.resting)),
        )
        return choose(arrived & stop.jumps, dosed, probe)


def _plain(state: LoopState) -> LoopState:
    return state._replace(probe=None, unseeded=None)


def _attempt(ivp: IVP, stop: Stops, old: LoopState, record: Record) -> Attempt:
    return Attempt.of(ivp.model, ivp.interval(stop, old), record.plan, None)


def _controller(ivp: IVP) -> AdaptiveSteps:
    assert isinstance(ivp.controller, AdaptiveSteps)
    return ivp.controller


def _step(
    ivp: IVP, stop: Stops, old: LoopState, new: LoopState, record: Record
) -> _Step:
    assert record.error is not None
    at = _attempt(ivp, stop, old, record)
    floors = _controller(ivp).floors(new.control)
    return _Step(at, old.y, record.end or new.y, record.error, floors)
