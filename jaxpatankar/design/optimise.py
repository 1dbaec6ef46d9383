"""The optimisers: optax from many starts at once, and a least-squares polish."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array
from jaxtyping import PyTree

Loss = Callable[[Array], Array]

_CHUNK = 50  # steps between two updates of the progress bar


class Walker(NamedTuple):
    """One start on its way down."""

    best: Array
    least: Array
    """The loss at `best`."""
    state: PyTree[Array]


class Method(NamedTuple):
    """An optimiser that evaluates the loss once a step, so it compiles only once."""

    begin: Callable[[Array], PyTree[Array]]
    step: Callable[[Walker], Walker]


def adam(loss: Loss, steps: int) -> Method:
    """The optimiser that leaves a random start."""
    rate = optax.cosine_decay_schedule(0.03, steps, alpha=0.03)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))

    def step(walker: Walker) -> Walker:
        x, state = walker.state
        value, grad = jax.value_and_grad(loss)(x)
        update, state = optimiser.update(grad, state, x)
        best = jnp.where(value < walker.least, x, walker.best)
        return Walker(best, jnp.fmin(value, walker.least), (x + update, state))

    return Method(lambda x: (x, optimiser.init(x)), step)


def lbfgs(loss: Loss, size: int) -> Method:
    """The optimiser that follows narrow valleys, which takes a long memory.

    Each trial of the line search is a step of its own. In a nested loop, every start
    of a batch would wait for the longest search.
    """
    optimiser = optax.scale_by_lbfgs(memory_size=min(2 * size, 100))

    def begin(x: Array) -> PyTree[Array]:
        return optimiser.init(x), jnp.zeros_like(x), -jnp.inf, 1.0

    def step(walker: Walker) -> Walker:
        memory, uphill, slope, rate = walker.state
        x = walker.best - rate * uphill
        value, grad = jax.value_and_grad(loss)(x)
        better = (value < walker.least) & jnp.isfinite(grad).all()
        direction, updated = optimiser.update(grad, memory, x)
        turned = (updated, direction, -grad @ direction, 1.0)
        straight = (memory, uphill, slope, jnp.where(better, 2, 0.3) * rate)
        # Only a step along which the slope has eased may enter the memory.
        state = optax.tree.where(better & (-grad @ uphill > slope), turned, straight)
        best, least = optax.tree.where(better, (x, value), walker[:2])
        return Walker(best, least, state)

    return Method(begin, step)


def descend(
    method: Method, starts: Array, steps: int, report: Callable[[np.ndarray], None]
) -> Array:
    """Take `steps` from each row of `starts`, and return the best point of each.

    `report` is given the least losses so far, every few steps, one column a start.
    """

    def begin(x: Array) -> Walker:
        walker = Walker(x, jnp.asarray(jnp.inf), method.begin(x))
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), walker)

    def step(walker: Walker, _: None) -> tuple[Walker, Array]:
        walker = method.step(walker)
        return walker, walker.least

    def chunk(walker: Walker) -> tuple[Walker, Array]:
        return jax.lax.scan(step, walker, length=min(steps, _CHUNK))

    advance = jax.jit(jax.vmap(chunk, out_axes=(0, 1)))
    walkers = jax.jit(jax.vmap(begin))(starts)
    for _ in range(0, steps, _CHUNK):
        walkers, losses = advance(walkers)
        report(np.asarray(losses))
    return walkers.best


def polisher(
    residuals: Callable[[Array], Array], evaluations: int
) -> Callable[[Array | np.ndarray], tuple[np.ndarray, float]]:
    """Make a function from a point to a nearby root and its largest residual."""
    value, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def polish(start: Array | np.ndarray) -> tuple[np.ndarray, float]:
        x = np.array(start)
        if not np.isfinite(value(x)).all():
            return x, np.inf
        # A parameter that was pruned has no slope, and must stay exactly zero.
        free = np.asarray(jacobian(x)).any(axis=0)

        def whole(part: np.ndarray) -> np.ndarray:
            x[free] = part
            return x.copy()

        if free.any() and abs(value(x)).max() > 0:
            with np.errstate(all="ignore"):
                found = scipy.optimize.least_squares(
                    lambda part: np.array(value(whole(part))),
                    x[free],
                    lambda part: np.nan_to_num(jacobian(whole(part)))[:, free],  # pyright: ignore[reportArgumentType]
                    ftol=1e-6,
                    xtol=1e-15,
                    gtol=None,  # pyright: ignore[reportArgumentType]
                    max_nfev=evaluations,
                )
            x = whole(found.x)
        return x, float(abs(value(x)).max())

    return polish
