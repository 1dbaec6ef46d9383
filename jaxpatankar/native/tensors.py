"""Arrays while they are compiled: in registers, in memory, or still a formula."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .memory import Buffer, Index
from .values import Value

Shape = tuple[int, ...]
Position = Sequence[Index]

MOST_IN_REGISTERS = 16
"""Smaller arrays are written out entry by entry, and larger ones are looped over."""

_serials = itertools.count()


@dataclasses.dataclass(eq=False, slots=True)
class Tensor:
    """An array that can write the code for any of its entries.

    Exactly one of `entry` and `combine` is set.
    """

    shape: Shape
    dtype: np.dtype
    varies: bool
    entry: Callable[[Position], Value] | None = None
    combine: Callable[..., Value] | None = None
    """Gives an entry from those of the sources at the same position."""
    sources: Sequence["Tensor"] = ()
    buffer: Buffer | None = None
    """The memory that holds exactly these entries, in row-major order."""
    pending: bool = False
    """Whether an entry takes work, so that it should be computed only once."""
    serial: int = dataclasses.field(default_factory=_serials.__next__)

    @classmethod
    def stored(cls, shape: Shape, buffer: Buffer, varies: bool) -> "Tensor":
        """The array in a buffer."""
        tensor = cls(shape, buffer.dtype, varies)
        tensor.move_to(buffer)
        return tensor

    def move_to(self, buffer: Buffer) -> None:
        """From now on, read the entries from a buffer that holds them."""
        shape = self.shape
        self.entry = lambda position: buffer.load(flat_index(position, shape))
        self.buffer, self.combine, self.sources, self.pending = buffer, None, (), False

    @property
    def is_small(self) -> bool:
        """Whether its entries belong in registers."""
        return is_small(self.shape)

    def at(self, position: Position) -> Value:
        """One entry. A scalar has the same at every position."""
        if self.entry is not None:
            return self.entry(position)
        return entries_at([self], position)[0]

    def values(self) -> list[Value]:
        """All entries, in row-major order."""
        return [self.at(position) for position in positions(self.shape)]

    def set(self, position: Position, value: Value) -> None:
        """Write an entry of a stored array."""
        assert self.buffer is not None
        self.buffer.store(flat_index(position, self.shape), value)


def is_small(shape: Shape) -> bool:
    """Whether an array of this shape belongs in registers."""
    return math.prod(shape) <= MOST_IN_REGISTERS


def positions(shape: Shape) -> Iterable[tuple[int, ...]]:
    """Every position in an array, in row-major order."""
    return itertools.product(*map(range, shape))


def flat_index(position: Position, shape: Shape) -> Index:
    """The number of an entry in row-major order."""
    flat: Index = 0
    for index, size in zip(position, shape):
        flat = flat * size + index if size > 1 else flat
    return flat


def unflatten(flat: Index, shape: Shape) -> list[Index]:
    """Undo `flat_index`."""
    position: list[Index] = []
    for k, size in enumerate(shape):
        index = flat // math.prod(shape[k + 1 :]) if size > 1 else 0
        position.append(index % size if math.prod(shape[:k]) > 1 else index)
    return position


def upstream(tensors: Iterable[Tensor], through_views: bool = True) -> set[Tensor]:
    """These arrays and all that they read, or only what they read entry by entry."""
    found, frontier = set(), list(tensors)
    while frontier:
        if (tensor := frontier.pop()) not in found:
            found.add(tensor)
            if through_views or tensor.combine:
                frontier += tensor.sources
    return found


def buffers_read(tensors: Iterable[Tensor]) -> set[Buffer]:
    """The memory that some arrays need."""
    return {x.buffer for x in upstream(tensors) if x.buffer is not None}


def reading(tensors: Iterable[Tensor], buffer: Buffer) -> list[Tensor]:
    """Those arrays that need some memory."""
    return [
        x
        for x in tensors
        if x.buffer is buffer or (x.sources and buffer in buffers_read([x]))
    ]


def entries_at(tensors: Sequence[Tensor], position: Position) -> list[Value]:
    """An entry of each array, with what they share computed once."""
    values: dict[Tensor, Value] = {}
    for x in sorted(upstream(tensors, through_views=False), key=lambda x: x.serial):
        if x.combine is None:
            values[x] = x.at(position)
        else:
            values[x] = x.combine(*(values[source] for source in x.sources))
    return [values[x] for x in tensors]
