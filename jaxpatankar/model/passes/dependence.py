"""Which entries of a traced function may be other than zero, and what each depends on.

The answer holds at every state: it errs only towards more dependence. A primitive with
no rule here makes each of its results depend on all of its operands.

asdex does this job too, but it needs Python 3.12, jax 0.11 and Numba.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy import sparse

from ... import _backend
from ..._backend import ClosedJaxpr, JaxprEqn, Literal, ShapedArray, Tracer
from ...linear.fill import JACOBIAN_LIMITS, TooLarge
from ...linear.matrices import Compressed
from .driver import Pass
from .folding import fold, grouped_for_dot, moved_operands, origins, targets
from .primitives import Trait, has

Shape = tuple[int, ...]

# Loops whose dependence still spreads after so many iterations spread fully.
_MOST_ITERATIONS = 20


@dataclasses.dataclass(frozen=True)
class Marks:
    """What is known of an array."""

    nonzero: np.ndarray
    """False where an entry is always zero."""
    depends: sparse.csr_array | None = None
    """A row for each entry, with the labels of the inputs that change it smoothly."""
    value: np.ndarray | None = None

    @classmethod
    def unknown(cls, shape: Shape, depends: sparse.csr_array | None = None) -> "Marks":
        """Those of an array that may hold anything."""
        return cls(np.broadcast_to(True, shape), depends)

    @classmethod
    def of(cls, value: ArrayLike) -> "Marks":
        """Those of something that a function closes over."""
        if isinstance(value, Tracer) or _is_key(jax.typeof(value)):
            return cls.unknown(jnp.shape(value))
        value = np.asarray(value)
        return cls(np.asarray(value != 0), None, value)

    @property
    def shape(self) -> Shape:
        """That of the array."""
        return self.nonzero.shape


def labelled(labels: np.ndarray, count: int) -> Marks:
    """The marks of an input whose entries have these labels, out of so many."""
    return Marks.unknown(labels.shape, _picking(labels, count))


def _is_key(aval: ShapedArray) -> bool:
    return jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def _picking(labels: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix whose rows have an entry at these labels, or none for -1."""
    labels = labels.ravel()
    starts = np.r_[0, np.cumsum(labels >= 0)]
    entries = np.ones(starts[-1], bool), labels[labels >= 0], starts
    return sparse.csr_array(entries, shape=(len(labels), count))


def _numbers(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _either(shape: Shape, parts: Sequence[Marks]) -> Marks:
    """The marks of a sum."""
    found = list(
        {id(x.depends): x.depends for x in parts if x.depends is not None}.values()
    )
    nonzero = functools.reduce(operator.or_, (x.nonzero for x in parts), np.False_)
    depends = functools.reduce(operator.add, found) if found else None
    return Marks(np.broadcast_to(nonzero, shape), depends)


def _only_where(x: Marks, kept: np.ndarray) -> Marks:
    if kept.all():
        return x
    kept = np.broadcast_to(kept, x.shape)
    rows = np.where(kept, _numbers(x.shape), -1)
    depends = None if x.depends is None else _picking(rows, rows.size) @ x.depends
    return Marks(np.asarray(x.nonzero & kept), depends)


class Tracker(Pass[Marks]):
    """Carries marks through jaxprs.

    Raises:
        TooLarge: Some array has more than `most` dependences.
    """

    def __init__(self, most: float, cuts: bool = True) -> None:
        self._most, self._cuts = most, cuts

    def constant(self, array: ArrayLike, aval: ShapedArray) -> Marks:
        return Marks.of(array)

    def literal(self, x: Literal) -> Marks:
        return Marks.of(np.asarray(x.val, _backend.shaped(x).dtype))

    def within(self, eqn: JaxprEqn) -> "Tracker | None":
        if (name := _backend.name_of(eqn)) == "custom_linear_solve":
            return None
        # A rule of the user's may give a slope where the function itself has none.
        return type(self)(self._most, False) if name.startswith("custom") else self

    def apply(self, eqn: JaxprEqn, operands: list[Marks]) -> list[Marks]:
        if not eqn.outvars:
            return []
        name, avals = _backend.name_of(eqn), list(map(_backend.shaped, eqn.outvars))
        shapes, values = [x.shape for x in avals], [x.value for x in operands]
        known = [x for x in values if x is not None]
        if (
            len(known) == len(values)
            and not eqn.effects
            and not any(map(_is_key, avals))
        ):
            return list(map(Marks.of, fold(eqn, known)))
        smooth = any(jnp.issubdtype(x.dtype, jnp.inexact) for x in avals)
        if self._cuts and (not smooth or name == "stop_gradient"):
            return list(map(Marks.unknown, shapes))
        if has(eqn, Trait.ENTRYWISE):
            return [self._entrywise(eqn, shapes[0], operands)]
        count = moved_operands(eqn)
        indices = [x for x in values[count:] if x is not None]
        if count and count + len(indices) == len(values):
            return self._moved(eqn, operands[:count], indices)
        if has(eqn, Trait.SCATTERS) and values[1] is not None:
            whole, _, updates = operands
            places = targets(eqn, whole.shape, values[1], updates.shape)
            reads = _picking(places, whole.nonzero.size).T
            found = _either(
                whole.shape, [whole, self._read(reads, updates, whole.shape)]
            )
            applies = name == "scatter" and eqn.params["update_jaxpr"] is not None
            return [Marks.unknown(found.shape, found.depends) if applies else found]
        if has(eqn, Trait.REDUCES):
            found = self._summed(operands[0], eqn.params["axes"])
            if has(eqn, Trait.KEEPS_ZERO):
                return [Marks(found.nonzero.reshape(shapes[0]), found.depends)]
            return [Marks.unknown(shapes[0], found.depends)]
        if has(eqn, Trait.ACCUMULATES):
            return [
                self._cumulative(operands[0], eqn.params["axis"], eqn.params["reverse"])
            ]
        if name == "dot_general":
            return [self._dot(eqn, shapes[0], *operands)]
        if name == "cond":
            ways = zip(*(self.run(x, operands[1:]) for x in eqn.params["branches"]))
            return self._decided_by(operands[0], list(map(_either, shapes, ways)))
        if name in ("scan", "while") and (found := self._loop(eqn, operands)):
            return list(map(self._stretched, found, shapes))
        every = _either((), [self._summed(x, range(len(x.shape))) for x in operands])
        return [self._stretched(Marks.unknown((), every.depends), x) for x in shapes]

    def _decided_by(self, choice: Marks, results: list[Marks]) -> list[Marks]:
        """Results that also depend on all that a choice does, if there are no cuts."""
        if choice.depends is None:
            return results
        own = Marks(np.zeros((), bool), choice.depends)
        return [_either(x.shape, [x, self._stretched(own, x.shape)]) for x in results]

    def _read(self, reads: Compressed, x: Marks, shape: Shape) -> Marks:
        """The marks of an array whose entries are sums of those of `x`."""
        nonzero = (reads @ x.nonzero.ravel()).reshape(shape)
        if x.depends is None:
            return Marks(nonzero)
        most_in_each = np.minimum(reads @ np.diff(x.depends.indptr), x.depends.shape[1])
        self._require_room(most_in_each.sum())
        return Marks(nonzero, sparse.csr_array(reads @ x.depends))

    def _require_room(self, entries: int) -> None:
        if entries > self._most:
            raise TooLarge(f"have over {self._most:,} entries")

    def _stretched(self, x: Marks, shape: Shape) -> Marks:
        if x.shape == shape:
            return x
        if x.depends is None:
            return Marks(np.broadcast_to(x.nonzero, shape))
        labels = np.broadcast_to(_numbers(x.shape), shape)
        return self._read(_picking(labels, x.nonzero.size), x, shape)

    def _summed(self, x: Marks, axes: Sequence[int]) -> Marks:
        """The marks of a sum over some axes, which keep a length of one."""
        shape = tuple(1 if k in axes else n for k, n in enumerate(x.shape))
        groups = np.broadcast_to(_numbers(shape), x.shape)
        found = self._read(_picking(groups, math.prod(shape)).T, x, shape)
        return (
            found
            if len(axes) < len(shape)
            else Marks(found.nonzero.reshape(()), found.depends)
        )

    def _entrywise(self, eqn: JaxprEqn, shape: Shape, operands: list[Marks]) -> Marks:
        name = _backend.name_of(eqn)
        parts = [self._stretched(x, shape) for x in operands]
        if name == "select_n" and (which := operands[0].value) is not None:
            return _either(
                shape, [_only_where(x, which == k) for k, x in enumerate(parts[1:])]
            )
        found = _either(shape, parts)
        if name in ("mul", "div"):
            factors = operands if name == "mul" else operands[:1]
            found = Marks.unknown(shape, found.depends)
            return functools.reduce(_only_where, (x.nonzero for x in factors), found)
        if name == "select_n":
            return Marks(_either(shape, parts[1:]).nonzero, found.depends)
        power = operands[1].value if name == "pow" else eqn.params.get("y", 1)
        if not has(eqn, Trait.KEEPS_ZERO) or power is None or not np.all(power > 0):
            return Marks.unknown(shape, found.depends)
        return Marks(parts[0].nonzero, found.depends) if name == "pow" else found

    def _moved(
        self, eqn: JaxprEqn, data: list[Marks], indices: list[np.ndarray]
    ) -> list[Marks]:
        nonzero = np.concatenate([*(x.nonzero.ravel() for x in data), [True]])
        places = origins(eqn, [x.shape for x in data], indices)
        widths = [x.depends.shape[1] for x in data if x.depends is not None]
        if not widths:
            return [Marks(np.asarray(nonzero[x])) for x in places]
        blocks = [
            sparse.csr_array((x.nonzero.size, widths[0]), dtype=bool)
            if x.depends is None
            else x.depends
            for x in data
        ]
        pool = Marks(
            nonzero[:-1], sparse.vstack(blocks, "csr") if blocks[1:] else blocks[0]
        )
        found = (
            self._read(_picking(x, len(nonzero) - 1), pool, x.shape) for x in places
        )
        return [Marks(np.asarray(nonzero[x]), y.depends) for x, y in zip(places, found)]

    def _cumulative(self, x: Marks, axis: int, reverse: bool) -> Marks:
        if x.depends is None:
            return Marks.unknown(x.shape)
        size = x.shape[axis]
        self._require_room(x.nonzero.size * size // 2)
        lines = np.moveaxis(_numbers(x.shape), axis, -1)
        ends = (np.triu_indices if reverse else np.tril_indices)(size)
        reads = _relation(
            lines[..., ends[0]], lines[..., ends[1]], lines.size, lines.size
        )
        return Marks.unknown(x.shape, self._read(reads, x, x.shape).depends)

    def _dot(self, eqn: JaxprEqn, shape: Shape, *operands: Marks) -> Marks:
        grouped = functools.partial(grouped_for_dot, eqn)
        masks = [grouped(x.nonzero, side) for side, x in enumerate(operands)]
        out = _numbers((*masks[0].shape[:2], masks[1].shape[1]))
        parts = []
        for side, x in enumerate(operands):
            if x.depends is None:
                continue
            own, other = grouped(_numbers(x.shape), side), masks[1 - side]
            results = out.swapaxes(1, 2) if side else out
            if other.all():  # Sum first: a network's layer would list every product.
                sums = _numbers((*own.shape[:2], 1))
                x = self._read(_relation(sums, own, sums.size, own.size), x, sums.shape)
                reads = _relation(results, sums, out.size, sums.size)
            else:
                b, j, k = other.nonzero()
                self._require_room(len(b) * own.shape[1])
                reads = _relation(results[b, :, j], own[b, :, k], out.size, own.size)
            parts.append(self._read(reads, x, shape))
        return Marks.unknown(shape, _either(shape, parts).depends)

    def _loop(self, eqn: JaxprEqn, operands: list[Marks]) -> list[Marks] | None:
        """Marks that hold after any number of iterations, if a few find them."""
        test, own = eqn.params.get("cond_jaxpr"), eqn.params.get("cond_nconsts", 0)
        of_test, operands = operands[:own], operands[own:]
        if test is None:
            body, (first, count) = eqn.params["jaxpr"], _backend.scan_counts(eqn)
        else:
            body = eqn.params["body_jaxpr"]
            first, count = eqn.params["body_nconsts"], len(eqn.outvars)
        carry = [
            Marks.unknown(x.shape, x.depends) for x in operands[first : first + count]
        ]
        rows = [
            Marks.unknown(x.shape[1:], self._summed(x, [0]).depends)
            for x in operands[first + count :]
        ]
        for _ in range(_MOST_ITERATIONS):
            results = self.run(body, [*operands[:first], *carry, *rows])
            if test is not None and not self._cuts:
                results = self._decided_by(*self.run(test, [*of_test, *carry]), results)
            before, carry = (
                carry,
                [_either(x.shape, [x, y]) for x, y in zip(carry, results)],
            )
            if _entries(before) == _entries(carry):
                return [*carry, *results[count:]]
        return None


def dependences(
    closed: ClosedJaxpr, labels: Sequence[np.ndarray], count: int
) -> sparse.coo_array | None:
    """For each entry of the results, the labels of the inputs that change it.

    The jaxpr takes t, and then arrays whose entries have these labels, out of so many.
    The answer is `None` if it would pass the limit on a Jacobian.
    """
    inputs = [Marks.unknown(x.shape) for x in closed.in_avals]
    # One object serves equal labels, which spares the work of joining them.
    marks = {key: labelled(x, count) for key, x in {id(x): x for x in labels}.items()}
    inputs[1 : 1 + len(labels)] = (marks[id(x)] for x in labels)
    try:
        found = Tracker(JACOBIAN_LIMITS.entries).run(closed, inputs)
    except TooLarge:
        return None
    rows = [
        sparse.csr_array((x.nonzero.size, count), dtype=bool)
        if x.depends is None
        else x.depends
        for x in (Marks.unknown((0,)), *found)
    ]
    return sparse.vstack(rows, "coo")


def _entries(arrays: Sequence[Marks]) -> int:
    return sum(x.depends.nnz for x in arrays if x.depends is not None)


def _relation(
    rows: np.ndarray, columns: np.ndarray, height: int, width: int
) -> sparse.csr_array:
    """The matrix with entries at these places, which broadcast against each other."""
    places = tuple(x.ravel() for x in np.broadcast_arrays(rows, columns))
    return sparse.csr_array((np.ones(len(places[0]), bool), places), (height, width))
