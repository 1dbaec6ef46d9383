"""A denominator that is a user's function: how it is called, and what it may not do."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import ShapedArray, eval_context, eval_jaxpr, shaped
from ..model.passes.dependence import Marks, Tracker, labelled
from ..systems.base import tried
from .closures import Closure

Function = Callable[..., Array]
"""`(stages, h)` or `(stages, h, rates)`."""

# An unlikely width for a layer of a network, whose bias would broadcast against it.
_ODD_WIDTH = 23
# Pairs of entries that the tracker may hold: about a gigabyte.
_MOST_DEPENDENCES = 10**8
# Trials of a function that the tracker cannot follow. Each changes half of the entries.
_TRIALS = 32


class Budget(NamedTuple):
    """The rates at which a species is made and used up, at one stage."""

    production: Array
    destruction: Array

    @property
    def net(self) -> Array:
        """The species' rate of change."""
        return self.production - self.destruction


class Entrywise(eqx.Module):
    """A function that was found to treat each entry on its own."""

    closure: Closure
    rank: int = eqx.field(static=True)
    """That of the arrays which `closure` takes. It is mapped over further axes."""

    @classmethod
    def of(cls, fn: Function, count: int, like: jax.ShapeDtypeStruct) -> "Entrywise":
        """Check and trace the denominator of stage `count`, for leaves like `like`.

        It may be written for single numbers, as a network is, or for arrays.
        """
        if isinstance(fn, cls):
            return fn
        sees_rates = _takes_rates(fn)

        def trace(shape: tuple[int, ...]) -> Closure:
            def call(stages: list[Array], rates: list[Budget], h: Array) -> Array:
                value = fn(stages, h, rates) if sees_rates else fn(stages, h)
                value = jnp.asarray(value).astype(like.dtype)
                return jnp.broadcast_to(value if shape else value.squeeze(), shape)

            x, h = (jax.ShapeDtypeStruct(s, like.dtype) for s in (shape, ()))
            return Closure.trace(call, [x] * count, [Budget(x, x)] * count, h)  # pyright: ignore[reportArgumentType]

        single, several = tried(lambda: trace(())), tried(lambda: trace((_ODD_WIDTH,)))
        found = single or trace(like.shape or (1,))
        if (probed := several or (None if single else found)) and _mixes(probed):
            raise ValueError(
                f"`denominators[{count - 1}]` is not entrywise: its value for one "
                "species depends on others, so it would change with the way the state "
                "is stored. Do not sum, index or reorder along the species. To combine "
                "stages, reduce `jnp.stack(stages)` with `axis=0`."
            )
        return cls(found, 0 if single else max(len(like.shape), 1))

    @property
    def rates_read(self) -> list[int]:
        """The stages whose rates it uses."""
        reads = self.closure.reads[:-1]
        pairs = np.reshape(reads[len(reads) // 3 :], (-1, 2))
        return np.flatnonzero(pairs.any(axis=1)).tolist()

    def __call__(
        self, stages: Sequence[Array], h: Array, rates: Sequence[Budget]
    ) -> Array:
        like, call = stages[0], self.closure
        if like.ndim < self.rank:
            return call(*jax.tree.map(jnp.atleast_1d, (stages, rates)), h)[0]
        for _ in range(like.ndim - self.rank):
            call = jax.vmap(call, (0, 0, None))
        return call(stages, rates, h)


def _takes_rates(fn: Function) -> bool:
    """Whether a function needs a third argument."""
    try:
        given = inspect.signature(fn).parameters.values()
    except ValueError:
        return False
    positional = (x for x in given if x.kind <= x.POSITIONAL_OR_KEYWORD)
    return sum(x.default is x.empty for x in positional) == 3


def _mixes(closure: Closure) -> bool:
    """Whether an entry of the result depends on another entry of an argument."""
    *shapes, _ = (x.shape for x in closure.code.in_avals[len(closure.captured) :])
    entries = np.arange(np.prod(shapes[0])).reshape(shapes[0])
    inputs = [Marks.unknown(x.shape) for x in closure.captured]
    inputs += [labelled(entries, entries.size)] * len(shapes) + [Marks.unknown(())]
    (result,) = Tracker(_MOST_DEPENDENCES, cuts=False).run(closure.code, inputs)
    if result.depends is None or np.equal(*result.depends.nonzero()).all():
        return False
    # The tracker also suspects what it cannot follow, such as a look-up in a table.
    with eval_context():
        return _is_seen_to_mix(closure)


def _is_seen_to_mix(closure: Closure) -> bool:
    """Change some entries, at many magnitudes, and look at the others."""
    random, code = np.random.default_rng(0), closure.code
    call = jax.jit(functools.partial(eval_jaxpr, code.jaxpr, code.consts))

    def draw(like: ShapedArray, size: float = 1.0) -> np.ndarray:
        return np.asarray(size * random.uniform(0.5, 2, like.shape), like.dtype)

    *given, h = map(shaped, code.jaxpr.invars)
    captured, arrays = given[: len(closure.captured)], given[len(closure.captured) :]
    for sizes in 10.0 ** random.uniform(-9, 9, (_TRIALS, 2)):
        fixed, step = [draw(x) for x in captured], draw(h, 0.1)
        kept = random.random(arrays[0].shape) < 0.5
        first = [draw(x, sizes[0]) for x in arrays]
        second = [
            np.where(kept, x, draw(like, sizes[1])) for x, like in zip(first, arrays)
        ]
        a, b = (np.asarray(*call(*fixed, *x, step))[kept] for x in (first, second))
        if not np.array_equal(a, b, equal_nan=True):
            return True
    return False
