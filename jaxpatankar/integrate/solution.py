"""What a solve returns, and how it reports a failure."""

import enum

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from .._types import State
from ..model.packing import is_named


class Code(enum.IntEnum):
    """The outcomes of a solve."""

    OK = 0
    NEGATIVE_RATE = enum.auto()
    NOT_FINITE = enum.auto()
    NEGATIVE_STATE = enum.auto()
    STEP_TOO_SMALL = enum.auto()
    MAX_STEPS = enum.auto()
    BAD_Y0 = enum.auto()
    BAD_TS = enum.auto()
    BAD_DT = enum.auto()
    BAD_TOLERANCE = enum.auto()
    BAD_EVENT = enum.auto()
    NEGATIVE_EVENT = enum.auto()
    ENDLESS_EVENT = enum.auto()
    CHATTER = enum.auto()


MESSAGES = {
    Code.OK: "The solve succeeded.",
    Code.NEGATIVE_RATE: (
        "A rate turned negative. Every flow must be non-negative: state the reverse "
        "flow as a flow of its own, so that k * (a - b) from A to B becomes k * a from "
        "A to B and k * b from B to A. Or use `Flows(..., reversible=True)`."
    ),
    Code.NOT_FINITE: (
        "A rate, an event's `when` or the state became NaN or infinite. Look for a NaN "
        "in `args`, a 0/0 where a species is zero, or a solution that blows up."
    ),
    Code.NEGATIVE_STATE: (
        "The state turned negative, as it can with `linear_solver='dense'` on stiff "
        "steps, or with weights of your own. Use the default solver, or smaller steps."
    ),
    Code.STEP_TOO_SMALL: (
        "The step size became too small to go on. The solution may blow up here; if a "
        "rate jumps, name the time in `jump_ts`, and otherwise loosen `rtol` or `atol`."
    ),
    Code.MAX_STEPS: (
        "The solve used up `max_steps`. Raise it, loosen `rtol` or `atol`, or use "
        "`RosenbrockPatankar()` if the system is stiff."
    ),
    Code.BAD_Y0: (
        "`y0` has a negative, NaN or infinite entry. Make it finite and non-negative."
    ),
    Code.BAD_TS: "`ts` decreases or is not finite. Give increasing times.",
    Code.BAD_DT: (
        "`dt` is not positive, or would need over a billion steps. Give a larger one."
    ),
    Code.BAD_TOLERANCE: (
        "`rtol` or `atol` is negative, or below the precision of the state. Loosen it, "
        "or turn on `jax_enable_x64`."
    ),
    Code.BAD_EVENT: (
        "A dose is negative or comes before `ts[0]`, or `doses` or `jump_ts` holds a "
        "NaN. Correct it."
    ),
    Code.NEGATIVE_EVENT: (
        "An event's `then` made an amount negative, NaN or infinite. Take no more than "
        "there is, or list the component in `signed` if it is no amount."
    ),
    Code.ENDLESS_EVENT: (
        "An event fires without end, at ever shorter intervals. Make its `then` move "
        "the state well away from the zero of its `when`, or end the solve sooner."
    ),
    Code.CHATTER: (
        "A switch in the rates chatters: on either side of its threshold, the rates "
        "drive the state back across. Replace `jnp.where(x > c, a, b)` by a steep, "
        "smooth `b + (a - b) * jax.nn.sigmoid((x - c) / width)`."
    ),
}


class SolveError(RuntimeError):
    """A solve failed. With `throw=False` it reports this in `.status` instead."""


class Status(eqx.Module):
    """How a solve ended. It prints as its name and message, and equals its name.

    Attributes:
        code: An integer for each member, which is 0 for success.
    """

    code: Array | np.ndarray

    @property
    def name(self) -> str | np.ndarray:
        """`"ok"`, `"negative_rate"` and so on; an array of them for a batch."""
        return self._look_up([code.name.lower() for code in Code])

    @property
    def message(self) -> str | np.ndarray:
        """The cause and the remedy; an array of them for a batch."""
        return self._look_up([MESSAGES[code] for code in Code])

    def _look_up(self, texts: list[str]) -> str | np.ndarray:
        found = np.array(texts, object)[np.asarray(self.code)]
        return found if np.ndim(self.code) else str(found)

    def __getitem__(
        self, member: int | np.integer | slice | np.ndarray | Array
    ) -> "Status":
        return Status(np.asarray(self.code)[member])

    def __eq__(self, other: object) -> PyTree[bool]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(other, str):
            if other.upper() not in Code.__members__:
                names = [code.name.lower() for code in Code]
                raise ValueError(f"No status is called {other!r}. They are {names}.")
            other = Code[other.upper()].value
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> PyTree[bool]:
        return (self == other) ^ True

    def __repr__(self) -> str:
        if not isinstance(self.code, np.ndarray | np.generic | Array) or isinstance(
            self.code, jax.core.Tracer
        ):
            return f"Status({self.code})"
        if not np.ndim(self.code):
            return f"{self.name}: {self.message}"
        codes, counts = np.unique(self.code, return_counts=True)
        return "\n".join(f"{n} x {Status(code)}" for code, n in zip(codes, counts))


class Stats(eqx.Module):
    """The work that a solve took.

    Attributes:
        steps: The number of accepted steps.
        rejected: The number of rejected steps.
    """

    steps: Int[Array, "*members"]
    rejected: Int[Array, "*members"]


class Solution(eqx.Module):
    """The result of a solve. In a batch, every array has the members first.

    Attributes:
        ts: The output times.
        ys: The states at those times: the structure of `y0`, with a leading time
            axis. Outputs past a failure, or an event that ends the solve, are NaN.
        ok: Whether the solve succeeded.
        status: What went wrong, if not.
        stats: The numbers of steps.
        t_end: The time at which the solve ended: at the last output, an event or a
            failure.
    """

    ts: Float[Array, "*members times"]
    ys: State
    ok: Bool[Array, "*members"]
    status: Status
    stats: Stats
    t_end: Float[Array, "*members"] | None = None
    # Each array that a jitted call returns costs microseconds, so these stay stacked.
    _y_end: Float[Array, "..."] | None = eqx.field(default=None, repr=False)
    _ran_dry: Bool[Array, "..."] | None = eqx.field(default=None, repr=False)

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


def raise_on_failure(solution: Solution) -> Solution:
    """Raise now if the solution is known, and otherwise when it is computed."""
    code = solution.status.code
    advice = " Pass `throw=False` to get this in `.status` instead."
    if isinstance(code, jax.core.Tracer):
        worst = jnp.max(code)
        messages = [f"{c.name.lower()}: {MESSAGES[c]}{advice}" for c in Code]
        return eqx.branched_error_if(solution, worst != 0, worst, messages)
    if isinstance(code, Array) and not code.is_fully_addressable:
        code = jnp.max(code)
    failed = np.asarray(code).ravel().nonzero()[0]
    if len(failed) and code.ndim:
        raise SolveError(
            f"{len(failed)} of {len(code)} members failed, first member {failed[0]} "
            f"with {solution.status[failed[0]]}{advice}"
        )
    if len(failed):
        raise SolveError(f"{Status(code)}{advice}")
    return solution
