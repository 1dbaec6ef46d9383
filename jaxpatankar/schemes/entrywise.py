"""A denominator that is a user's function: how it is called, and what it may not do."""

import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.sparsity import Marks, Tracker, labelled
from .closures import Closure

Function = Callable[..., Array]
"""`(stages, h)` or `(stages, h, rates)`."""

# An unlikely width for a layer of a network, whose bias would broadcast against it.
_PROBE = 23
_MOST_DEPENDENCES = 10**8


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
        sees_rates = takes_rates(fn)

        def trace(shape: tuple[int, ...]) -> Closure:
            def call(stages: list[Array], rates: list[Budget], h: Array) -> Array:
                value = fn(stages, h, rates) if sees_rates else fn(stages, h)
                value = jnp.asarray(value).astype(like.dtype)
                return jnp.broadcast_to(value if shape else value.squeeze(), shape)

            x, h = (jax.ShapeDtypeStruct(s, like.dtype) for s in (shape, ()))
            return Closure.trace(call, [x] * count, [Budget(x, x)] * count, h)  # pyright: ignore[reportArgumentType]

        def attempt(shape: tuple[int, ...]) -> Closure | None:
            try:
                return trace(shape)
            except (TypeError, ValueError, IndexError):
                return None

        single, several = attempt(()), attempt((_PROBE,))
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


def takes_rates(fn: Function) -> bool:
    """Whether a function needs a third argument."""
    try:
        inspect.signature(fn).bind("stages", "h")
    except TypeError:
        return True
    except ValueError:  # It has no signature.
        pass
    return False


def _mixes(closure: Closure) -> bool:
    """Whether an entry of the result may depend on another entry of an argument."""
    *shapes, _ = (x.shape for x in closure.code.in_avals[len(closure.captured) :])
    entries = np.arange(np.prod(shapes[0])).reshape(shapes[0])
    inputs = [Marks.unknown(x.shape) for x in closure.captured]
    inputs += [labelled(entries, entries.size)] * len(shapes) + [Marks.unknown(())]
    (result,) = Tracker(_MOST_DEPENDENCES, cuts=False).run(closure.code, inputs)
    return result.depends is not None and bool(
        np.not_equal(*result.depends.nonzero()).any()
    )
