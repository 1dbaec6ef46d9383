"""What a solve returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from .._pytrees import is_known
from .._types import State
from ..model.packing import is_named
from .results.status import Status


class SolveError(RuntimeError):
    """A solve failed. With `throw=False` it reports this in `.status` instead."""


class Stats(eqx.Module):
    """The work that a solve took, and how good its result is.

    Attributes:
        steps: The number of accepted steps.
        rejected: The number of rejected steps, with all those of a pass that was then
            repeated more strictly.
        error: With fixed steps, the largest estimate of a step's error, as a share of
            the largest amount. It is `None` if the scheme has no estimate, and with
            adaptive steps.
        doubtful: Likewise, the number of steps whose estimate for some species was
            over 5% of that species, or that all but emptied the largest one.
        global_error: With adaptive steps of `RosenbrockPatankar`, an estimate of the
            largest error in the whole solve, as a share of the species' peak. It is
            NaN after a failure, and `None` for other schemes and fixed steps.
    """

    steps: Int[Array, "*members"]
    rejected: Int[Array, "*members"]
    error: Float[Array, "*members"] | None = None
    doubtful: Int[Array, "*members"] | None = None
    global_error: Float[Array, "*members"] | None = None

    def __repr__(self) -> str:
        fields = (
            f"{name}={np.asarray(x) if is_known(x) else x}"
            for name in ("steps", "rejected", "error", "doubtful")
            if (x := getattr(self, name)) is not None
        )
        return f"Stats({', '.join(fields)})"


class Solution(eqx.Module):
    """The result of a solve. In a batch, every array has the members first.

    Attributes:
        ts: The output times.
        ys: The states at those times: the structure of `y0`, with a leading time
            axis. Outputs past a failure, or an event that ends the solve, are NaN.
        ok: Whether the solve succeeded.
        status: What went wrong, if not.
        stats: The numbers of steps, and estimates of the error.
        t_end: The time at which the solve ended: at the last output, an event or a
            failure.
        next_step: The `first_step` for a solve that goes on from there. It is NaN
            after a failure, and `None` for fixed steps.
    """

    ts: Float[Array, "*members times"]
    ys: State
    ok: Bool[Array, "*members"]
    status: Status
    stats: Stats
    t_end: Float[Array, "*members"] | None = None
    next_step: Float[Array, "*members"] | None = eqx.field(default=None, repr=False)
    # Each array that a jitted call returns costs microseconds, so these stay stacked.
    _y_end: Float[Array, "..."] | None = eqx.field(default=None, repr=False)
    _ran_dry: Bool[Array, "..."] | None = eqx.field(default=None, repr=False)
    _below_zero: Bool[Array, "..."] | None = eqx.field(default=None, repr=False)
    # Whether it is ok and has no warning, which spares a direct call the other reads.
    _sound: Bool[Array, "..."] | None = eqx.field(default=None, repr=False)

    @property
    def y_end(self) -> State:
        """The state at `t_end`, with the structure of `y0`."""
        return self._unstacked(self._y_end)

    @property
    def ran_dry(self) -> PyTree[Bool[Array, "..."]]:
        """For each species, whether a flow ever asked more of it than it could give."""
        if self._ran_dry is None and self._y_end is not None:
            return self._unstacked(jnp.zeros(self._y_end.shape, bool))
        return self._unstacked(self._ran_dry)

    def _unstacked(self, stacked: Array | None) -> State:
        if stacked is None or not is_named(self.ys):
            return stacked
        tree, members = jax.tree.structure(self.ys), (slice(None),) * np.ndim(self.ok)
        return tree.unflatten(stacked[*members, k] for k in range(tree.num_leaves))
