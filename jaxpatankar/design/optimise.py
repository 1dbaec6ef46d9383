"""The optimisers: optax from many starts at once, and a least-squares polish."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ..native import in_kernel

T = TypeVar("T")
Loss = Callable[[Array], Array]

_ROUNDING = 5e-15  # residuals below this are not worth another step
_CHUNK = 50  # steps between two updates of the progress bar


class Walker(NamedTuple):
    """One start on its way down."""

    x: Array
    """The point to try next."""
    best: Array
    least: Array
    """The loss at `best`."""
    state: PyTree[Array]


class Method(NamedTuple):
    """An optimiser that is handed the loss and its gradient, once a step."""

    begin: Callable[[Array], PyTree[Array]]
    step: Callable[[Walker, Array, Array], Walker]


def adam(steps: int) -> optax.GradientTransformation:
    """The optimiser that leaves a random start.

    Parameters are about 1, so it starts by moving them a few percent a step. Gradients
    fall by decades on the way, hence the clipping and the short memory of their size.
    """
    rate = optax.cosine_decay_schedule(0.03, steps, alpha=0.03)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))


def from_optax(
    optimiser: optax.GradientTransformation,
    loss: Loss,
    unflatten: Callable[[Array], PyTree[Array]],
) -> Method:
    """Any of optax's optimisers. It sees the parameters as a pytree."""
    extended = optax.with_extra_args_support(optimiser)

    def flatten(parameters: PyTree[Array]) -> Array:
        return ravel_pytree(parameters)[0]

    def step(walker: Walker, value: Array, grad: Array) -> Walker:
        x, slopes = walker.x, unflatten(grad)
        update, state = extended.update(
            slopes,
            walker.state,
            unflatten(x),
            value=value,
            grad=slopes,
            value_fn=lambda parameters: loss(flatten(parameters)),
        )
        best = jnp.where(value < walker.least, x, walker.best)
        return Walker(x + flatten(update), best, jnp.fmin(value, walker.least), state)

    return Method(lambda x: extended.init(unflatten(x)), step)


def lbfgs(size: int) -> Method:
    """The optimiser that follows narrow valleys, which takes a long memory.

    Each trial of the line search is a step of its own. In a nested loop, every start
    of a batch would wait for the longest search. A trial doubles the step if it gained,
    and else cuts it by a factor that is no power of 2, so that none is tried twice.
    """
    optimiser = optax.scale_by_lbfgs(memory_size=min(2 * size, 100))

    def begin(x: Array) -> PyTree[Array]:
        return optimiser.init(x), jnp.zeros_like(x), -jnp.inf, 1.0

    def step(walker: Walker, value: Array, grad: Array) -> Walker:
        x, (memory, uphill, slope, rate) = walker.x, walker.state
        better = (value < walker.least) & jnp.isfinite(grad).all()
        direction, updated = optimiser.update(grad, memory, x)
        turned = (updated, direction, optax.tree.vdot(-grad, direction), 1.0)
        straight = (memory, uphill, slope, jnp.where(better, 2, 0.3) * rate)
        # Only a step along which the slope has eased may enter the memory.
        state = optax.tree.where(better & (-grad @ uphill > slope), turned, straight)
        best, least = optax.tree.where(better, (x, value), walker[1:3])
        return Walker(best - state[3] * state[1], best, least, state)

    return Method(begin, step)


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` as machine code, which is ready far sooner than XLA's."""
    return jax.jit(functools.partial(in_kernel, fn))


def for_each(fn: Callable[..., T]) -> Callable[..., T]:
    """Likewise, for each start: the rows of its arguments."""
    return jax.jit(jax.vmap(functools.partial(in_kernel, fn)))


def descend(
    method: Method,
    evaluate: Callable[[Array], tuple[Array, Array]],
    starts: Array,
    steps: int,
    report: Callable[[np.ndarray], None],
) -> Array:
    """Take `steps` from each row of `starts`, and return the best point of each.

    `report` is given the least losses so far, every few steps, one column a start.
    """

    def begin(x: Array) -> Walker:
        walker = Walker(x, x, jnp.asarray(jnp.inf), method.begin(x))
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), walker)

    advance = for_each(method.step)
    walkers = for_each(begin)(starts)
    for done in range(0, steps, _CHUNK):
        losses = []
        for _ in range(min(_CHUNK, steps - done)):
            walkers = advance(walkers, *evaluate(walkers.x))
            losses.append(walkers.least)
        report(np.array(losses))
    return walkers.best


def polisher(
    residuals: Callable[[Array], Array], evaluations: int
) -> Callable[[Array | np.ndarray], tuple[np.ndarray, float]]:
    """Make a function from a point to a nearby root and its largest residual."""
    value, jacobian = compiled(residuals), compiled(jax.jacfwd(residuals))

    def polish(start: Array | np.ndarray) -> tuple[np.ndarray, float]:
        x = np.array(start)
        if not np.isfinite(given := np.asarray(value(x))).all():
            return x, np.inf
        if abs(given).max() < _ROUNDING:
            return x, float(abs(given).max())
        # A parameter that was pruned has no slope, and must stay exactly zero.
        free = np.asarray(jacobian(x)).any(axis=0)

        def whole(part: np.ndarray) -> np.ndarray:
            x[free] = part
            return x.copy()

        def misses(part: np.ndarray) -> np.ndarray:
            found = np.array(value(whole(part)))
            return found * ~(abs(found).max() < _ROUNDING)

        if free.any():
            with np.errstate(all="ignore"):
                found = scipy.optimize.least_squares(
                    misses,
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
