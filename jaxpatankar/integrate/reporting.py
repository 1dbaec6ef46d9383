"""Raising an error for a solve that failed, and warning of one that is in doubt."""

import functools
import math
import warnings

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend import in_any_member, is_eager
from .._pytrees import is_known
from .accuracy import is_untrustworthy
from .solution import Solution, SolveError, Stats
from .status import Status

_ADVICE = " Pass `throw=False` to get this in `.status` instead."


def reported(solution: Solution, throw: bool) -> Solution:
    """Warn and raise now if the solution is known, or raise when it is computed."""
    # Under `grad` alone, the status is known once it is rid of its derivative.
    status = solution.status if is_eager() else lax.stop_gradient(solution.status)
    code = status.code
    if isinstance(code, jax.core.Tracer) or not getattr(
        code, "is_fully_addressable", True
    ):
        return _checked_later(solution, status) if throw else solution
    if throw and len(failed := np.asarray(code).ravel().nonzero()[0]):
        first = status[failed[0]] if code.ndim else status
        _raise(code.shape, first, len(failed), failed[0])
    if is_known(solution.stats.error):
        _warn_of_long_steps(solution.stats)
    return solution


def _raise(
    shape: tuple[int, ...], status: Status, count: ArrayLike, first: ArrayLike
) -> np.ndarray:
    """Raise for the first member that failed. Under `vmap`, others come here too."""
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
    passed = _passes(status)
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), solution)


@jax.jit  # Outside `jit`, a bare `cond` would be compiled again at each call.
def _passes(status: Status) -> Array:
    """True, unless it raises."""
    failed, shape, flag = status.code != 0, status.code.shape, jnp.asarray(True)

    def check() -> Array:
        numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        first = jnp.where(failed, numbers, math.prod(shape)).min()

        def of_first(x: Array) -> Array:
            # A sum, since the members may lie on several devices.
            own = (first == numbers).reshape(*shape, *[1] * (x.ndim - len(shape)))
            return jnp.where(own, x, 0).sum(tuple(range(len(shape))))

        facts = jax.tree.map(of_first, status), failed.sum(), first
        report = functools.partial(_raise, shape)
        return jax.pure_callback(report, flag, *facts, vmap_method="sequential")

    return lax.cond(in_any_member(failed.any()), check, lambda: flag)


def _warn_of_long_steps(stats: Stats) -> None:
    error, doubtful, steps = map(np.asarray, (stats.error, stats.doubtful, stats.steps))
    flags = is_untrustworthy(error, doubtful, steps)
    if not flags.any():
        return
    members = f" in {flags.sum()} of {flags.size} members" if flags.ndim else ""
    warnings.warn(
        f"The fixed steps are too long{members}, so the result is non-negative but may "
        "be far off; `stats` has their estimated error. Give a smaller `dt`, or leave "
        "it out for adaptive steps.",
        RuntimeWarning,
        stacklevel=4,
    )
