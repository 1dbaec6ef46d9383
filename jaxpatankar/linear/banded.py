"""Subtraction-free elimination over a band, in two loops over its rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bandwidth import narrowest_numbering
from .matrices import Product
from .safe import share, shares
from .vectors import Vector


class BandElimination:
    """Solves stages with flows from `src` to `dst`, numbered so that none goes far."""

    def __init__(self, src: np.ndarray, dst: np.ndarray, size: int) -> None:
        position, width = narrowest_numbering(src, dst, size)
        i, j = position[src], position[dst]
        slots = ((i > j) * size + np.minimum(i, j)) * width + np.abs(i - j) - 1
        self._bands = Product.taking(slots, 2 * size * width).transpose
        in_order = (position == np.arange(size)).all()
        self._restored = None if in_order else Product.taking(position, size)

    def __call__(
        self, amounts: Array, flows: Array, sinks: Array, denominator: Array
    ) -> Array:
        onward, back = self._bands(flows).reshape(2, len(amounts), -1)
        if self._restored is None:
            return _eliminate(onward, back, amounts, sinks, denominator)
        renumbered = map(self._restored.transpose, (amounts, sinks, denominator))
        return self._restored(_eliminate(onward, back, *renumbered))


def _eliminate(
    onward: Array, back: Array, amounts: Array, sinks: Array, denominator: Array
) -> Array:
    """The elimination of `unrolled.eliminate`, for flows between near neighbours.

    With a `width` of 1 this is the tridiagonal (Thomas) algorithm. It takes
    `n * width**2` operations, and it and its gradient store `n * width` numbers.

    Args:
        onward: Shape `(n, width)`: `onward[k, d]` flows from k to k + 1 + d.
        back: Shape `(n, width)`: `back[k, d]` flows from k + 1 + d to k.
        amounts: What each component starts with, sources included.
        sinks: What flows from each component to the outside.
        denominator: The positive Patankar-weight denominators.
    """

    # The carry holds what earlier pivots have added to the next `width` components.
    def forward(carry: Vector, row: Vector) -> tuple[Vector, Vector]:
        detours, added_ends, added_through = carry
        outgoing, incoming, end, through = row
        outgoing += _advanced(detours[:, 0])
        incoming += _advanced(detours[0])
        end, through = end + added_ends[0], through + added_through[0]
        pivot = end + outgoing.sum()
        ending, passing = shares((end, outgoing), pivot)
        return (
            _advanced(detours) + passing[:, None] * incoming[None, :],
            _advanced(added_ends) + ending * incoming,
            _advanced(added_through) + passing * through,
        ), (incoming, through, pivot)

    def backward(later: Vector, row: Vector) -> tuple[Vector, Array]:
        later_through, later_pivots = later
        incoming, through, pivot = row
        through += (shares(incoming, later_pivots) * later_through).sum()
        return (_pushed(through, later_through), _pushed(pivot, later_pivots)), through

    none = jnp.zeros(onward.shape[1], amounts.dtype)
    start = (none[:, None] * none[None, :], none, none)
    _, rows = lax.scan(forward, start, (onward, back, denominator + sinks, amounts))
    _, through = lax.scan(backward, (none, none + 1), rows, reverse=True)
    return through * share(denominator, rows[2])


def _advanced(window: Array) -> Array:
    """Move a window on by one component, and fill its end with zeros."""
    return lax.pad(window, jnp.zeros((), window.dtype), [(-1, 1, 0)] * window.ndim)


def _pushed(first: Array, window: Array) -> Array:
    return jnp.concatenate([first[None], window[:-1]])
