"""How the loop that takes a derivative differs from the one that gives the values."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import in_any_member
from ..._warnings import warn
from ...linear.vectors import Vector, everywhere
from ...schemes.base import Trial
from ..control.base import first_step_after_jump
from ..loop.loop import initial_state
from ..loop.state import IVP, LoopState
from ..loop.step import Step
from ..loop.verdict import Verdict
from ..results.codes import StatusCode
from .neighbours import small_share, with_other_constants
from .probe import Probe, Wanted, probed

# The steps that a derivative may take beyond those that its solve was allowed.
_SPARE_STEPS = 1_000_000
# The rates are tried at this share of a step, where no forcing is zero by design.
_WITHIN = 0.382


class DerivativeReviewer(eqx.Module):
    """Shortens steps for the probe, and says which zeros are exact.

    A step is differentiated just off zero. That seeds a species which could grow, such
    as the infected where there are none, and in time the seed would swamp the
    derivative. So empty species have none, until other constants could feed one.
    """

    wanted: Wanted = eqx.field(static=True)
    probe: Probe | None
    exact_zeros: Array | None

    def review(
        self, ivp: IVP, old: LoopState, step: Step, trial: Trial, verdict: Verdict
    ) -> tuple["DerivativeReviewer", Verdict]:
        """Itself after the step, and the verdict that counts."""
        probe, exact = self.probe, self.exact_zeros
        if probe is not None:
            probe, verdict = probed(ivp, old, step, trial, verdict, probe, self.wanted)
        if exact is not None:
            stepped = verdict.outcome.accepted & (step.dt > 0)
            exact &= ~(stepped & self._could_be_fed(step, trial.y))
            outcome = verdict.outcome._replace(exact_zeros=exact)
            verdict = verdict._replace(outcome=outcome)
        return DerivativeReviewer(self.wanted, probe, exact), verdict

    def _could_be_fed(self, step: Step, y: Vector) -> Array:
        """Whether slightly other constants would feed a species that stayed empty."""

        def feeds() -> Array:
            flags = self.wanted.constants
            other = with_other_constants(step.model, flags, small_share(y))
            slopes = other.derivative(step.t + _WITHIN * step.dt, y)
            return ~everywhere((x != 0) | (f == 0) for x, f in zip(y, slopes))

        some = ~everywhere(x != 0 for x in y)
        return lax.cond(in_any_member(some), feeds, lambda: jnp.asarray(False))


def start_derivative(
    ivp: IVP, flags: IVP, code: Array, strictness: Array | None
) -> tuple[IVP, LoopState, DerivativeReviewer]:
    """What the loop needs for a derivative of a solve that ended with this `code`.

    `flags` says of each leaf of the problem whether the derivative is by it, and
    `strictness` is that of the solve's last pass.
    """
    if place := ivp.model.facts.unwatched:
        warn(
            f"The rates make a comparison in {place}, where it cannot be located. If "
            "they jump there, derivatives leave out how the time of the jump moves. "
            "Write it as a steep `jax.nn.sigmoid`; if they do not, write it with "
            "`jnp.maximum` or `jnp.minimum` to silence this."
        )
    constants = tuple(map(bool, flags.model.rates.constants))
    wanted = Wanted(any(flags.y0), any(flags.stops.dose or ()), constants)
    more = jnp.minimum(ivp.max_steps, 2**31 - 1 - _SPARE_STEPS) + _SPARE_STEPS
    most = jnp.where(code == StatusCode.MAX_STEPS, ivp.max_steps, more)
    ivp = dataclasses.replace(ivp, max_steps=most, by_state=jnp.asarray(wanted.state))

    state, probe, exact_zeros = initial_state(ivp), None, None
    ivp = ivp.for_pass(strictness)
    if ivp.model.facts.regrowth and not (wanted.state or ivp.events):
        exact_zeros = jnp.asarray(True)
    if ivp.controller.adapts:
        probe = Probe.start(ivp.frozen(), lax.stop_gradient(state), wanted)
    if wanted.y0:  # A change of the state is a jump, if only a small one.
        control = ivp.controller.limited(state.control, first_step_after_jump(ivp.span))
        state = state._replace(control=control)
    return ivp, state, DerivativeReviewer(wanted, probe, exact_zeros)
