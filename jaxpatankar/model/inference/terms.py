"""The terms of a dy/dt: where each is computed, and what tells it from the others.

A term is a constant `scale` times a product of powers of atoms. An atom is an input, or
the result of a function that is no sum or product. Each atom has a random `key`, and
that of a product is the sum of its factors' keys, so their order does not matter.
"""

import functools
import hashlib
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..passes.tracked import Sign
from .sums import Sums, starts_of_runs

TERM = np.dtype(
    [
        ("key", np.uint64),
        # Adds up like the key, but does not wrap round: it orders the terms of a sum.
        ("rank", np.int64),
        ("scale", float),
        # The `bits_of` the components with which it appears to vanish.
        ("factors", np.uint64),
        # A `Sign` of the term over its scale. FIXED holds if no constant is negative.
        ("sign", np.int8),
        ("varies", bool),
    ]
)
ONE = 0
"""The number of the term that is 1."""

# Coefficients count as equal if they agree to so many bits.
_BITS = 48
# It is prime, so that the neighbours in a grid seldom share a bit.
_FACTOR_BITS = 61
# Entries that lie in more stretches than this are gathered by a table.
_MOST_SLICES = 8


def mixed(*parts: np.ndarray) -> np.ndarray:
    """A random key for each row of some arrays of integers, by SplitMix64's steps."""
    key = np.zeros(1, np.uint64)
    for part in parts:
        key = key + part.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(31)
    return key


def looked_up(wanted: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place of each wanted key among some others, and whether it has one."""
    order = np.argsort(keys, kind="stable")
    places = order[np.searchsorted(keys[order], wanted) % len(keys)]
    return places, keys[places] == wanted


def key_of_text(text: str) -> np.ndarray:
    """One key."""
    digest = hashlib.blake2b(text.encode(), digest_size=8).digest()
    return np.frombuffer(digest, np.uint64)


def rounded(numbers: np.ndarray) -> np.ndarray:
    """Integers that are mostly equal for numbers that differ only by rounding."""
    dropped = 52 - _BITS
    return (
        np.ascontiguousarray(numbers).view(np.int64) + 2 ** (dropped - 1)
    ) >> dropped


def identities(terms: np.ndarray) -> np.ndarray:
    """Keys that also tell the scales apart."""
    return mixed(terms["key"], rounded(terms["scale"]))


def bits_of(components: np.ndarray, species: int, cells: int) -> np.ndarray:
    """The bit that stands for each entry of a flattened state. Some share theirs."""
    place = components % cells * species + components // cells
    return np.uint64(1) << (place % _FACTOR_BITS).astype(np.uint64)


def atoms(keys: np.ndarray, sign: Sign | np.ndarray, varies: ArrayLike) -> np.ndarray:
    """Terms of one factor each."""
    found = np.zeros(len(keys), TERM)
    found["key"], found["rank"], found["scale"] = keys, keys >> np.uint64(24), 1
    found["sign"], found["varies"] = sign, varies
    return found


@np.errstate(all="ignore")
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of two arrays of terms."""
    found = a.copy()
    for name, ufunc in zip(
        TERM.names or (),
        (np.add, np.add, np.multiply, np.bitwise_or, np.minimum, np.logical_or),
    ):
        found[name] = ufunc(a[name], b[name])
    return found


@np.errstate(all="ignore")
def power(a: np.ndarray, exponents: np.ndarray | int) -> np.ndarray:
    """Whole powers of some terms."""
    found = a.copy()
    found["key"] *= np.asarray(exponents).astype(np.uint64)
    found["rank"] *= exponents
    found["scale"] **= exponents
    found["factors"] *= exponents > 0
    found["sign"] = np.where(exponents % 2, a["sign"], Sign.NON_NEGATIVE)
    return found


def entries(array: ArrayLike, places: np.ndarray) -> Array:
    """Those at some flat positions, by a slice where they are neighbours."""
    flat, first = jnp.ravel(array), int(places[0])
    if np.array_equal(places, np.arange(first, first + len(places))):
        return flat if len(places) == len(flat) else flat[first : first + len(places)]
    if (places == first).all():
        return jnp.broadcast_to(flat[first : first + 1], places.shape)
    options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return flat.at[places.astype(np.int32)].get(**options)


class Terms:
    """Numbers the entries of traced arrays, each of which is a term."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self._table = atoms(np.zeros(1, np.uint64), Sign.NON_NEGATIVE, False)
        self._arrays: list[ArrayLike] = [np.ones((), dtype)]
        self._ends = [1]

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        return self._table.take(numbers)  # Indexing is slow for records.

    def add(self, array: ArrayLike, terms: np.ndarray) -> Sums:
        """Note what each entry of an array is, and give those as sums."""
        first, end = self._ends[-1], self._ends[-1] + len(terms)
        if end > len(self._table):
            spare = np.zeros(end, TERM)
            self._table = np.concatenate([self._table, spare])
        self._table[first:end] = terms
        self._arrays.append(array)
        self._ends.append(end)
        return Sums.single(np.arange(first, end), (terms["scale"] != 0).astype(float))

    def values(self, numbers: np.ndarray) -> Array:
        """The traced values of some terms."""
        bounds = np.array([0, *self._ends])
        homes = np.searchsorted(bounds, numbers, "right") - 1
        places, steps = numbers - bounds[homes], np.diff(numbers, prepend=0)
        starts = starts_of_runs(homes, np.cumsum((steps != 0) & (steps != 1)))
        if len(starts) <= _MOST_SLICES:
            runs = itertools.pairwise([*starts, len(numbers)])
            return self._joined(
                [entries(self._arrays[homes[a]], places[a:b]) for a, b in runs]
            )
        used, homes = np.unique(homes, return_inverse=True)
        sizes = bounds[used + 1] - bounds[used]
        pool = self._joined([jnp.ravel(self._arrays[k]) for k in used])
        return entries(pool, (np.cumsum(sizes) - sizes)[homes] + places)

    def _joined(self, parts: list[Array]) -> Array:
        return jnp.concatenate([x.astype(self.dtype) for x in parts])

    def scaled(self, sums: Sums) -> np.ndarray:
        """The term of each summand, times its coefficient."""
        found = self[sums.terms]
        found["scale"] *= sums.coefficients
        return found

    def collected(self, sums: Sums, rounding: float = 0) -> Sums:
        """The same sums, with one number for all the terms that have one key."""
        own = self.scaled(sums)
        _, first, which = np.unique(own["key"], return_index=True, return_inverse=True)
        terms = sums.terms[first][which]
        ratios = self[sums.terms]["scale"] / self[terms]["scale"]
        coefficients = sums.coefficients * ratios
        return Sums.of(len(sums.counts), sums.rows, terms, coefficients, rounding)

    def are_differences(self, sums: Sums) -> np.ndarray:
        """Whether each sum has coefficients of both signs."""
        above = self.scaled(sums)["scale"] > 0
        some = functools.partial(sums.reduced, np.logical_or, empty=False)
        return some(above) & some(~above)

    def wholes(self, sums: Sums) -> np.ndarray:
        """Each sum as one term: the summand of highest rank, times an atom.

        That atom is the sum over this summand, so no common factor has a part in it.
        """
        if is_long := sums.counts.max(initial=0) > 1:
            sums = self.collected(sums)
        own, found = self.scaled(sums), np.zeros(len(sums.counts), TERM)
        found["factors"], found["sign"] = ~np.uint64(0), Sign.NON_NEGATIVE
        some, rows = sums.counts > 0, sums.rows
        if not is_long:
            found[some] = own
            return found
        found[some] = own[np.lexsort((-own["rank"], rows))[sums.starts[some]]]
        lead = found.take(rows)
        parts = mixed(own["key"] - lead["key"], rounded(own["scale"] / lead["scale"]))
        signs = sums.reduced(np.minimum, own["sign"], 0) * ~self.are_differences(sums)
        varies = sums.reduced(np.logical_or, own["varies"], False)
        rest = atoms(mixed(sums.reduced(np.add, parts, 0)), signs, varies)
        several = sums.counts > 1
        found[several] = product(found, rest)[several]
        found["factors"][some] = sums.reduced(np.bitwise_and, own["factors"], 0)[some]
        return found
