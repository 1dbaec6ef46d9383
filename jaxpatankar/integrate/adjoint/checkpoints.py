"""A fixed number of states of the loop, from which its segments can be replayed.

They lie densely just behind the replay and ever more thinly further back. How often a
segment is replayed then grows like the logarithm of their number, as in Griewank and
Walther's scheme, but that number need not be known beforehand.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ..loop.tables import empty_table, read_row, write_row

T = TypeVar("T")

_SLOTS = 40


class Checkpoints(NamedTuple, Generic[T]):
    """States at the starts of some segments."""

    segments: Array
    """That of each slot, or -1."""
    states: T

    @classmethod
    def empty(cls, like: T) -> "Checkpoints[T]":
        """Room for such states."""
        return cls(jnp.full(_SLOTS, -1, jnp.int32), empty_table(_SLOTS, like))

    def keep(self, segment: Array, state: T) -> "Checkpoints[T]":
        """Add a state, in the place of one that is not behind it or is missed least."""
        held = self.segments
        # Dropping one leaves a gap of about the largest power of two in its number.
        gap = jnp.where(held == 0, jnp.inf, (held & -held).astype(jnp.float32))
        worth = gap / jnp.sqrt(jnp.maximum(segment - held, 1).astype(jnp.float32))
        worth = jnp.where(held == segment, -2, jnp.where(held > segment, -1, worth))
        slot = jnp.where(held < 0, -1, worth).argmin()
        return write_row(self, slot, self._replace(segments=segment, states=state))

    def last_up_to(self, segment: Array) -> tuple[Array, T]:
        """The latest segment up to this one whose start is kept, and that state."""
        slot = jnp.where(self.segments <= segment, self.segments, -1).argmax()
        found = read_row(self, slot)
        return found.segments, found.states
