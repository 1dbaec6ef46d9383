"""What a kernel does for one member: a jaxpr, which need not be traced if it is kept.

A function that was traced once leaves the shapes of its results in the cache on disk.
Those are all that JAX asks for, as long as the machine code is there too.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import PyTree

from .. import _backend, _warnings
from .._backend import ClosedJaxpr
from .._cache import plain_data
from .._cache.keys import key_of
from .._cache.remembering import Warnings, warn_again
from .._collector import collector_paused

Shapes = Sequence[jax.ShapeDtypeStruct]


class Signature(NamedTuple):
    """What the tracing of a function gave, apart from its jaxpr."""

    results: PyTree[jax.ShapeDtypeStruct]
    warnings: Warnings


class Body:
    """A jaxpr, with the shapes of its `results` and any `key` in the cache."""

    def __init__(
        self, trace: Callable[[], ClosedJaxpr], results: PyTree, key: bytes | None
    ) -> None:
        self._trace, self.results, self.key = trace, results, key
        self._settings = _backend.tracing_settings()
        self._x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]
        self._warnings: Warnings = []
        self.directions = 0
        """How many of its last inputs are parts of a direction."""
        self.optional: Sequence[int] = ()
        """The results that are worth other machine code if nothing reads them."""

    @classmethod
    @collector_paused()
    def traced(
        cls, fn: Callable[..., PyTree], shapes: Shapes, key: bytes | None
    ) -> tuple["Body", list[Array]]:
        """Trace `fn` now. The jaxpr first takes any tracers that it closes over."""
        with _warnings.recorded() as warnings:
            closed, results = jax.make_jaxpr(fn, return_shape=True)(*shapes)
        closed, tracers = _backend.without_tracers(closed)
        body = cls(lambda: closed, results, None if tracers else key)
        body.closed, body._warnings = closed, warnings
        return body, list(map(_backend.unmarked, tracers))

    @classmethod
    def kept(
        cls, fn: Callable[..., PyTree], shapes: Shapes, key: bytes | None
    ) -> "Body | None":
        """The body of `fn` if its signature is kept. It warns as tracing would."""
        # The types within a mesh could not be made again later.
        if key is None or not jax.sharding.get_abstract_mesh().empty:
            return None
        if not isinstance(found := plain_data.load(key), Signature):
            return None
        warn_again(found.warnings)
        return cls(lambda: jax.make_jaxpr(fn)(*shapes), found.results, key)

    def keep(self) -> None:
        """Put its signature into the cache."""
        if self.key is not None:
            plain_data.store(self.key, Signature(self.results, self._warnings))

    def mapped(self, flags: Sequence[bool], size: int) -> "Body":
        """The body that takes so many of each flagged input, along a first axis."""

        def longer(x: jax.ShapeDtypeStruct, flag: bool = True) -> jax.ShapeDtypeStruct:
            shape = (size,) * flag + x.shape
            return jax.ShapeDtypeStruct(shape, x.dtype, weak_type=x.weak_type)

        def change(member: ClosedJaxpr) -> ClosedJaxpr:
            axes = [0 if flag else None for flag in flags]
            fn = jax.vmap(_backend.jaxpr_as_fun(member), axes)
            return jax.make_jaxpr(fn)(*map(longer, member.in_avals, flags))

        results = jax.tree.map(longer, self.results)
        return self._changed(change, results, "mapped", flags, size)

    def only(self, wanted: Sequence[bool]) -> "Body":
        """The body that gives a list of some of the results."""
        results = list(itertools.compress(jax.tree.leaves(self.results), wanted))
        change = functools.partial(_backend.pruned, wanted=wanted)
        return self._changed(change, results, "only", wanted)

    def _changed(
        self,
        change: Callable[[ClosedJaxpr], ClosedJaxpr],
        results: PyTree,
        *label: object,
    ) -> "Body":
        def trace() -> ClosedJaxpr:
            whole = self.closed
            found.key = found.key if self.key else None
            return change(whole)

        found = Body(trace, results, self.key and key_of(self.key, *label))
        return found

    @functools.cached_property
    @collector_paused()
    def closed(self) -> ClosedJaxpr:
        """The jaxpr."""
        with jax.enable_x64(self._x64), _backend.without_mesh():
            if _backend.tracing_settings() != self._settings:
                self.key = None
            with _warnings.recorded(silent=True):
                return self._trace()

    def __repr__(self) -> str:
        return str(self.closed) if "closed" in vars(self) else "kept on disk"
