"""Products of expanded arrays. Each rule gives `None` where it does not apply."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._backend import JaxprEqn
from ..passes.folding import grouped_for_dot
from ..passes.tracked import Sign
from .sums import Sums, counting_within
from .terms import ONE, Terms, atoms, entries, identities, mixed, power, product

Shape = tuple[int, ...]

# An array may have so many summands in all, or else so many for each entry.
_MOST_SUMMANDS, _MOST_AN_ENTRY = 2**15, 32
# A full matrix of more columns, times values that do not vanish with any species, is
# the layer of a network. Its products would match nothing.
_WIDEST_FULL_MATRIX = 8
# Up to so many products for each entry are an array each, which needs no gathering.
_MOST_ARRAYS = 8
_HIGHEST_POWER = 64


class Value(NamedTuple):
    """An array as the function computes it, and a sum for each of its entries."""

    array: ArrayLike
    sums: Sums
    known: np.ndarray | None = None
    """Its numbers, if it is a constant that is not traced."""

    @property
    def shape(self) -> Shape:
        """That of the array."""
        return jnp.shape(self.array)

    @property
    def places(self) -> np.ndarray:
        """The flat position of each entry."""
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def stretched(self, shape: Shape) -> np.ndarray:
        """Those of the entries once it is broadcast."""
        return np.broadcast_to(self.places, shape).ravel()


def fits(summands: int, size: int) -> bool:
    """Whether an array of this size may have so many more."""
    return summands <= max(_MOST_SUMMANDS, _MOST_AN_ENTRY * size)


def whole(terms: Terms, x: Value) -> Value:
    """The same with at most one term for each entry."""
    if x.sums.counts.max(initial=0) <= 1:
        return x
    return Value(x.array, terms.add(x.array, terms.wholes(x.sums)))


def picked(terms: Terms, arrays: Sequence[Value], places: np.ndarray) -> Sums:
    """Some entries of several arrays in a row, as single terms if they are many."""
    pool = Sums.stacked([x.sums for x in arrays])
    if not fits(pool.counts[places].sum() - len(pool.terms), len(places)):
        pool = Sums.stacked([whole(terms, x).sums for x in arrays])
    return pool.picked(places)


def _are_in_range(found: np.ndarray) -> bool:
    """Whether the ratio of any two scales is a float."""
    most, sizes = math.sqrt(np.finfo(float).max), abs(found["scale"])
    return bool(((sizes < most) & (sizes > 1 / most)).all())


def _as_single(
    terms: Terms, out: Array, found: np.ndarray, nonzero: np.ndarray
) -> Sums | None:
    """The function's own result serves where nothing is multiplied out."""
    return terms.add(out, found) if _are_in_range(found[nonzero > 0]) else None


def _with_new_terms(
    terms: Terms,
    sums: Sums,
    new: np.ndarray,
    found: np.ndarray,
    compute: Callable[[np.ndarray], Array],
) -> Sums | None:
    """Put the `found` in place of the `new` summands, which `compute` gets by place."""
    if not _are_in_range(found):
        return None
    numbers, turns = sums.terms.copy(), counting_within(sums.counts)
    turns *= sums.counts.max() <= _MOST_ARRAYS
    for turn in np.unique(turns[new]):
        own = np.flatnonzero(new & (turns == turn))
        numbers[own] = terms.add(compute(own), found[own]).terms
    return Sums.of(len(sums.counts), sums.rows, numbers, sums.coefficients)


def _may_cancel(terms: Terms, sums: Sums) -> np.ndarray:
    varies = sums.reduced(np.logical_or, terms[sums.terms]["varies"], False)
    return terms.are_differences(sums) & varies


def multiplied(
    terms: Terms,
    pair: Sequence[Value],
    places: Sequence[np.ndarray],
    out: Array | None = None,
) -> Sums | None:
    """Some entries of one array times some of another, which `out` may hold."""
    (x, y), (left, right) = pair, places
    more = int(x.sums.counts[left] @ y.sums.counts[right]) - len(x.sums.terms)
    # Multiplied out, (y - a) (y - b) would have no digit left near a double root.
    cancels = _may_cancel(terms, x.sums)[left] & _may_cancel(terms, y.sums)[right]
    if cancels.any() or not fits(more - len(y.sums.terms), len(left)):
        x, y = whole(terms, x), whole(terms, y)
    a, b = x.sums.picked(left), y.sums.picked(right)
    counts, is_scaling = a.counts * b.counts, any(x.known is not None for x in pair)
    if out is not None and counts.max() <= 1 and not is_scaling:
        return _as_single(terms, out, product(*map(terms.wholes, (a, b))), counts)
    first, second = np.arange(len(a.terms)).repeat(b.counts[a.rows]), b.places(a.rows)
    p, q = a.terms[first], b.terms[second]
    coefficients = a.coefficients[first] * b.coefficients[second]
    return _with_new_terms(
        terms,
        Sums(counts, np.where(p == ONE, q, p), coefficients),
        (p != ONE) & (q != ONE),
        product(terms[p], terms[q]),
        lambda own: terms.values(p[own]) * terms.values(q[own]),
    )


def divided(terms: Terms, x: Value, y: Value, out: Array) -> Sums | None:
    """A denominator is always one term."""
    places = y.stretched(out.shape)
    if not _are_in_range(below := terms.wholes(y.sums)[places]):
        return None
    # Both may pass through zero at once, as in v / (1 - exp(-v)).
    if (below["sign"] == Sign.ANY).any() and _may_cancel(terms, x.sums).any():
        x = whole(terms, x)
    above, inverse = picked(terms, [x], x.stretched(out.shape)), power(below, -1)
    if y.known is not None:
        scales = below["scale"][above.rows]
        return above._replace(coefficients=above.coefficients / scales)
    if above.counts.max() <= 1:
        found = product(terms.wholes(above), inverse)
        return _as_single(terms, out, found, above.counts)
    places = places[above.rows]
    return _with_new_terms(
        terms,
        above,
        np.ones(len(places), bool),
        product(terms[above.terms], inverse[above.rows]),
        lambda own: terms.values(above.terms[own]) / entries(y.array, places[own]),
    )


def raised(terms: Terms, x: Value, exponents: ArrayLike, out: Array) -> Sums | None:
    """To whole powers. Of those, only the square of a true sum is multiplied out."""
    given, places = (
        np.broadcast_to(exponents, out.shape).ravel(),
        x.stretched(out.shape),
    )
    if (given % 1).any() or abs(given).max() > _HIGHEST_POWER:
        return None
    if (given == 1).all():
        return x.sums.picked(places)
    if (given == 2).all() and not terms.are_differences(x.sums).any():
        return multiplied(terms, (x, x), (places, places), out)
    found = power(terms.wholes(x.sums)[places], given.astype(int))
    return _as_single(terms, out, found, x.sums.counts[places] + (given <= 0))


def multiplied_along(
    terms: Terms, x: Value, axes: Sequence[int], out: Array
) -> Sums | None:
    """The product over some axes."""
    rows = np.moveaxis(x.places, axes, range(len(axes))).reshape(-1, out.size)
    found = functools.reduce(product, terms.wholes(x.sums)[rows])
    return _as_single(terms, out, found, x.sums.counts[rows].min(0))


def gates(terms: Terms, flags: Value, case: bool) -> np.ndarray:
    """For each flag, a term that is 1 where it has this value, and else 0."""
    own = terms.wholes(flags.sums)
    keys = mixed(identities(own), np.array([case]))
    return atoms(keys, Sign.NON_NEGATIVE, own["varies"])


def gated(terms: Terms, flags: Value, case: bool, x: Value) -> Sums | None:
    """`x` where the flags have this value. It is 0 elsewhere, even if `x` is NaN."""
    sums = x.sums
    places = flags.stretched(x.shape)[sums.rows]

    def compute(own: np.ndarray) -> Array:
        cases = terms.values(sums.terms[own]), 0
        return jnp.where(entries(flags.array, places[own]), *cases[:: 2 * case - 1])

    found = product(terms[sums.terms], gates(terms, flags, case)[places])
    return _with_new_terms(terms, sums, np.ones(len(places), bool), found, compute)


def dot(terms: Terms, eqn: JaxprEqn, pair: Sequence[Value], size: int) -> Sums | None:
    """Only the products of entries that are both other than zero are listed."""
    places = [grouped_for_dot(eqn, x.places, k) for k, x in enumerate(pair)]
    left, right = used = [x.sums.counts[own] > 0 for x, own in zip(pair, places)]
    batches, width, length = right.shape
    vanishes = any(
        terms.wholes(x.sums)["factors"].any() for x in pair
    )  # Or has a zero.
    if length > _WIDEST_FULL_MATRIX and not vanishes:
        return None
    constants = sum(own.sum() for x, own in zip(pair, used) if x.known is not None)
    if not (count := np.vdot(left.sum(1), right.sum(1))):
        return Sums.single(np.zeros(size, int), np.zeros(size))
    if not fits(count, size + constants):
        return None
    batch, k, j = right.swapaxes(1, 2).nonzero()
    columns = Sums(np.bincount(batch * length + k, minlength=batches * length), j, j)
    batch, i, k = left.nonzero()
    counts, j, _ = columns.picked(batch * length + k)
    batch, i, k = (x.repeat(counts) for x in (batch, i, k))
    found = multiplied(terms, pair, (places[0][batch, i, k], places[1][batch, j, k]))
    rows = (batch * left.shape[1] + i) * width + j
    return found and found.mapped(size, rows, np.arange(len(rows)))
