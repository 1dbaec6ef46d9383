"""Raising an error for a solve that failed, and warning of one that is in doubt."""

import functools

import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..._backend import Tracer, is_eager, on_every_device
from ..._pytrees import is_known
from ..._types import Tolerance
from ..._warnings import warn
from ..control.accuracy import is_untrustworthy
from ..loop.passes import is_in_doubt
from ..options import Settings
from ..solution import Solution, SolveError, Stats
from .messages import warning_below_zero
from .status import Status

_ADVICE = " Pass `throw=False` to get this in `.status` instead."


def reported(solution: Solution, settings: Settings, throw: bool) -> Solution:
    """Warn and raise now if the solution is known, or raise when it is computed."""
    eager = is_eager()
    if eager and _is_known_to_hold(solution._sound):
        return solution
    # Under `grad` alone, the status is known once it is rid of its derivative.
    status = solution.status if eager else lax.stop_gradient(solution.status)
    code = status.code
    if isinstance(code, Tracer) or not getattr(code, "is_fully_addressable", True):
        return _checked_later(solution, status) if throw else solution
    if throw and len(failed := np.asarray(code).ravel().nonzero()[0]):
        first = status[failed[0]] if code.ndim else status
        _raise(code.shape, first, len(failed), failed[0])
    if is_known(solution.stats.error):
        _warn_of_long_steps(solution.stats)
    if settings.atol is None and is_known(error := solution.stats.global_error):
        _warn_of_global_error(np.asarray(error), settings.rtol)
    if is_known(below := solution._below_zero) and (flags := np.asarray(below)).any():
        message = warning_below_zero(flags, status._call)
        warn(message, RuntimeWarning)
    return solution


def _is_known_to_hold(flag: Array | None) -> bool:
    """For one flag on the CPU, whose buffer is far quicker to read than its array."""
    try:
        return memoryview(flag).tobytes() == b"\1"  # pyright: ignore[reportArgumentType]
    except (TypeError, BufferError, ValueError):
        return False


def _raise(
    shape: tuple[int, ...], status: Status, count: ArrayLike, first: ArrayLike
) -> np.ndarray:
    """Raise for the first member that failed, if one did."""
    if not status.code:
        return np.ones((), bool)
    which = (
        f"{count} of {shape[0]} members failed, first member {first} with "
        if shape
        else ""
    )
    raise SolveError(f"{which}{status}{_ADVICE}")


def _checked_later(solution: Solution, status: Status) -> Solution:
    """Make every result wait for the check, and so every derivative too."""
    passed = _compiled_passes(status)
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), solution)


@jax.custom_batching.custom_vmap
def _passes(status: Status) -> Array:
    """True, unless it raises."""
    failed, shape = status.code != 0, status.code.shape

    def report(*details: PyTree) -> Array:
        return jax.pure_callback(functools.partial(_raise, shape), np.True_, *details)

    def check() -> Array:
        own, first = _of_first(failed, status) if shape else (status, np.int32(0))
        # A device that did not raise would wait for the others for ever.
        mesh = jax.typeof(failed).sharding.mesh
        return on_every_device(report, mesh, own, failed.sum(), first)

    return lax.cond(failed.any(), check, lambda: jnp.asarray(True))


@_passes.def_vmap
def _(size: int, batched: list[PyTree[bool]], status: Status) -> tuple[Array, bool]:
    """Only the first call that failed is checked, so that the branch stays one."""
    own, shared = eqx.partition(status, batched[0])
    code = status.code if batched[0].code else status.code[None].repeat(size, 0)
    failed = (code != 0).any(tuple(range(1, code.ndim)))
    return _passes(eqx.combine(_of_first(failed, own)[0], shared)), False


# Outside `jit`, a bare `cond` would be compiled again at each call.
_compiled_passes = jax.jit(_passes)


def _of_first(failed: Array, members: PyTree) -> tuple[PyTree, Array]:
    """The first member that failed, and its number. It is all zeros if none did."""
    numbers = np.arange(len(failed), dtype=np.int32)
    first = jnp.where(failed, numbers, len(failed)).min()

    def own(x: Array) -> Array:
        # A sum, since the members may lie on several devices.
        return jnp.where(first == numbers, x.T, 0).sum(-1, dtype=x.dtype).T

    return jax.tree.map(own, members), first


def _warn_of_global_error(error: np.ndarray, rtol: Tolerance) -> None:
    doubts = is_in_doubt(error, max(map(np.max, jax.tree.leaves(rtol))))
    if not (count := np.count_nonzero(doubts)):
        return
    members = f" in {count} of {error.size} members" if error.ndim else ""
    warn(
        f"The result may be less accurate than `rtol` asks{members}: "
        f"`stats.global_error` estimates an error of {error[doubts].max():.1g} times a "
        "species' peak, and no stricter solve within `max_steps` mended that. The "
        "model amplifies small errors, as in chaos or at an unstable balance. Trust "
        "only what stays the same under a tighter `rtol`. An `atol` of your own "
        "silences this.",
        RuntimeWarning,
    )


def _warn_of_long_steps(stats: Stats) -> None:
    error, doubtful, steps = map(np.asarray, (stats.error, stats.doubtful, stats.steps))
    flags = is_untrustworthy(error, doubtful, steps)
    if not flags.any():
        return
    members = f" in {flags.sum()} of {flags.size} members" if flags.ndim else ""
    warn(
        f"The fixed steps are too long{members}, so the result is non-negative but may "
        "be far off; `stats` has their estimated error. Give a smaller `dt`, or leave "
        "it out for adaptive steps.",
        RuntimeWarning,
    )
