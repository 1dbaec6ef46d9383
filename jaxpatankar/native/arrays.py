"""Where arrays live, and the loops that fill them.

Elementwise work on large arrays is put off until something needs a whole result. Then
all that is waiting, of that shape, is done in one loop. Memory comes from one block of
scratch space, and is reused when no live array reads it.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .blocks import Variable
from .code import Code
from .memory import Buffer, Index, Tables, size_in_bytes
from .tensors import (
    Position,
    Shape,
    Tensor,
    buffers_read,
    entries_at,
    flat_index,
    is_small,
    positions,
    reading,
    upstream,
)
from .values import INT64, POINTER, Value

Like = Variable | Tensor
"""Anything that gives a shape, a dtype and `varies`."""


class Arrays:
    """The arrays of a function.

    Args:
        code: The function.
        batched: Whether the lanes hold members. If not, they serve to take
            neighbouring entries of an array together.
    """

    def __init__(self, code: Code, batched: bool) -> None:
        self.code, self.batched, self.tables = code, batched, Tables(code)
        self.scratch_bytes = 0
        self.frames: list[dict[Variable, Tensor]] = []
        """The live variables of each block that is being compiled."""
        self._held: list[Sequence[Tensor]] = []
        self._reserved: list[Buffer] = []
        self._slots: list[tuple[int, Value]] = []

    def callee(self) -> "Arrays":
        """Those of another function of the same module."""
        other = Arrays(self.code.callee(), self.batched)
        other.tables.constants = self.tables.constants
        return other

    def lanes(self, like: Like) -> int:
        """The length of the vector that holds one entry."""
        return self.code.lanes if like.varies else 1

    def single(self, like: Like, value: Value) -> Tensor:
        """The array that is this one number."""
        return Tensor((), like.dtype, like.varies, lambda _: value)

    def in_registers(self, like: Like, values: Sequence[Value]) -> Tensor:
        """The array with these entries."""
        shape = like.shape

        def entry(position: Position) -> Value:
            index = flat_index(position, shape)
            if isinstance(index, Value):
                return self.tables.of(values).load(index)
            return values[index]

        return Tensor(shape, like.dtype, like.varies, entry)

    def constant(self, like: Like, array: np.ndarray) -> Tensor:
        """The array with these numbers."""
        if not like.shape:
            return self.single(like, self.code.constant(array.item(), like.dtype))
        if not is_small(like.shape):
            return Tensor.stored(like.shape, self.tables.constant(array), False)
        numbers = [self.code.constant(x, like.dtype) for x in array.flat]
        return self.in_registers(like, numbers)

    def view(
        self, like: Like, entry: Callable[[Position], Value], *sources: Tensor
    ) -> Tensor:
        """An array whose entries are those of the sources, in another arrangement."""
        if is_small(like.shape):
            return self.in_registers(like, [entry(p) for p in positions(like.shape)])
        return Tensor(like.shape, like.dtype, like.varies, entry, sources=sources)

    def deferred(
        self, like: Like, entry: Callable[[Position], Value], *sources: Tensor
    ) -> Tensor:
        """A `view` whose entries take work, which is put off as elementwise work is."""
        result = self.view(like, entry, *sources)
        result.pending = not result.is_small
        return result

    def elementwise(
        self, like: Like, combine: Callable[..., Value], *sources: Tensor
    ) -> Tensor:
        """An array whose entries follow from those of the sources at the same place."""
        if is_small(like.shape):
            rows = ([x.at(p) for x in sources] for p in positions(like.shape))
            return self.in_registers(like, [combine(*row) for row in rows])
        for source in sources:
            if source.shape != like.shape:
                self.settle([source])
        stretched = [self._stretched(x, like.shape) for x in sources]
        return Tensor(
            like.shape, like.dtype, like.varies, None, combine, stretched, pending=True
        )

    def _stretched(self, x: Tensor, shape: Shape) -> Tensor:
        if x.shape == shape or not x.shape:
            return x

        def entry(position: Position) -> Value:
            return x.at([i if size > 1 else 0 for i, size in zip(position, x.shape)])

        return Tensor(shape, x.dtype, x.varies, entry, sources=[x])

    def computed(
        self, like: Like, entry: Callable[[Position], Value], in_lanes: bool = True
    ) -> Tensor:
        """An array whose entries are all computed now. See `sweep` for `in_lanes`."""
        if is_small(like.shape):
            return self.view(like, entry)
        (result,) = self.allocate([like])
        self.sweep(like.shape, lambda p: result.set(p, entry(p)), in_lanes)
        return result

    def loaded(self, stored: Tensor) -> Tensor:
        """A stored array, brought into registers if it belongs there."""
        return self.in_registers(stored, stored.values()) if stored.is_small else stored

    @contextlib.contextmanager
    def holding(self, tensors: Sequence[Tensor]) -> Iterator[None]:
        """Keep these arrays as they are, and all that is allocated meanwhile."""
        self._held.append(tensors)
        count = len(self._reserved)
        yield
        self._held.pop()
        del self._reserved[count:]

    def _live(self) -> list[Tensor]:
        """The arrays that are still needed, apart from those in registers."""
        groups = (*(frame.values() for frame in self.frames), *self._held)
        return [x for group in groups for x in group if x.buffer or x.sources]

    def allocate(self, wanted: Sequence[Like]) -> list[Tensor]:
        """Arrays in memory, with nothing in them yet."""
        if not wanted:
            return []
        busy = {b.pointer for b in (*buffers_read(self._live()), *self._reserved)}
        results = []
        for like in wanted:
            size = size_in_bytes(math.prod(like.shape), like.dtype, self.lanes(like))
            free = (p for room, p in self._slots if room == size and p not in busy)
            pointer = next(free, None) or self._new_slot(size)
            busy.add(pointer)
            self._reserved.append(Buffer(pointer, like.dtype, self.lanes(like)))
            results.append(Tensor.stored(like.shape, self._reserved[-1], like.varies))
        return results

    def _new_slot(self, size: int) -> Value:
        pointer = self.code.named(f"%slot{self.scratch_bytes}", POINTER)
        self._slots.append((size, pointer))
        # An odd number of cache lines keeps equal arrays in different cache sets.
        self.scratch_bytes += size | 64
        return pointer

    def define(self, parameters: str, name: str | None = None) -> str:
        """Add the function, which has `%scratch`, to the module. Gives its name."""
        slots = (
            f"{p.name} = getelementptr i8, ptr %scratch, i64 {p.name[len('%slot') :]}"
            for _, p in self._slots
        )
        body = [self.tables.text(), *slots, self.code.text(), "ret i1 false"]
        lines = [f"({parameters}) #0 {{", *body, "interrupted:", "ret i1 true", "}"]
        known = self.code.definitions
        return known.setdefault("\n".join(lines), name or f"@function{len(known)}")

    def sweep(
        self, shape: Shape, visit: Callable[[Position], None], in_lanes: bool = True
    ) -> None:
        """Loop over the positions in an array.

        With `in_lanes`, lanes that hold no members take neighbours along the last
        axis. Some positions may then be visited twice.
        """

        def nest(outer: list[Index]) -> tuple[()]:
            axis = len(outer)
            if axis == len(shape):
                visit(outer)
            elif shape[axis] == 1:
                nest([*outer, 0])
            elif in_lanes and self.fills_lanes(shape, axis):
                runs = -(-shape[axis] // self.code.lanes)
                self.code.repeat(
                    runs, lambda k, _: nest([*outer, self.run(k, shape[axis])])
                )
            else:
                self.code.repeat(shape[axis], lambda k, _: nest([*outer, k]))
            return ()

        if math.prod(shape):
            nest([])

    def fills_lanes(self, shape: Shape, axis: int) -> bool:
        """Whether neighbours along an axis can be taken together."""
        last = math.prod(shape[axis + 1 :]) == 1
        return last and not self.batched and shape[axis] >= self.code.lanes

    def _visits_twice(self, shape: Shape) -> bool:
        return not is_small(shape) and any(
            self.fills_lanes(shape, axis) and size % self.code.lanes
            for axis, size in enumerate(shape)
        )

    def run(self, k: Value, size: int) -> Value:
        """The k-th vector of neighbours along an axis. The last overlaps the others."""
        code = self.code
        first, limit = k * code.lanes, size - code.lanes
        if size % code.lanes:
            first = code.select(first < limit, first, code.constant(limit, INT64))
        return code.counting(first)

    def settle(self, tensors: Sequence[Tensor], only_others: bool = False) -> None:
        """Compute and store those arrays that are pending, and any live one like them.

        With `only_others`, the arrays stay pending unless they are live. They are
        about to be read once, and must not repeat the work that they share.
        """
        shapes = {x.shape for x in tensors if x.pending}
        if shapes:
            group = [*self.frames[-1].values(), *(() if only_others else tensors)]
            self.store([x for x in group if x.pending and x.shape in shapes])

    def store(self, tensors: Sequence[Tensor]) -> None:
        """Give each of these arrays memory of its own."""
        tensors = list(dict.fromkeys(tensors))
        with self.holding(tensors):
            copies = self.allocate(tensors)
            self.write(list(zip(copies, tensors)))
        for tensor, copy in zip(tensors, copies):
            assert copy.buffer is not None
            tensor.move_to(copy.buffer)

    def write(self, pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        """Copy arrays into stored ones, all at once: a source may read any target."""
        pairs = [(to, x) for to, x in pairs if to.buffer is not x.buffer]
        targets = {to.buffer: to.shape for to, _ in pairs}

        def clashes(sources: Sequence[Tensor], shape: Shape) -> bool:
            """Whether a target might be overwritten before these have read it."""
            leaves = [x for x in upstream(sources, False) if x.combine is None]
            if self._visits_twice(shape):
                return not buffers_read(leaves).isdisjoint(targets)
            elsewhere = (x for x in leaves if targets.get(x.buffer, ()) != shape)
            return not buffers_read(elsewhere).isdisjoint(targets)

        with self.holding([x for pair in pairs for x in pair]):
            shapes = list(dict.fromkeys(targets.values()))
            for shape in shapes:
                group = [k for k, (to, _) in enumerate(pairs) if to.shape == shape]
                if clashes([pairs[k][1] for k in group], shape):
                    copies = self.allocate([pairs[k][0] for k in group])
                    self._fill(copies, [pairs[k][1] for k in group])
                    for k, copy in zip(group, copies):
                        pairs[k] = (pairs[k][0], copy)
            for shape in shapes:
                self._fill(*zip(*(pair for pair in pairs if pair[0].shape == shape)))

    def _fill(self, targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
        def visit(position: Position) -> None:
            for target, value in zip(targets, entries_at(sources, position)):
                target.set(position, value)

        self.each(targets[0].shape, visit)

    def each(
        self, shape: Shape, visit: Callable[[Position], None], in_lanes: bool = True
    ) -> None:
        """`sweep`, written out if the array is small."""
        if not is_small(shape):
            return self.sweep(shape, visit, in_lanes)
        for position in positions(shape):
            visit(position)

    def writable(self, tensor: Tensor, like: Like) -> Tensor:
        """`tensor` in memory that the present operation may change.

        That is its own memory if nothing else reads it, and otherwise a copy. The
        operation must hold it once, as its operand.
        """
        buffer = tensor.buffer
        if buffer and not buffer.constant and buffer.lanes == self.lanes(like):
            others = self._live()
            others.remove(tensor)
            readers = reading(others, buffer)
            local = {*self.frames[-1].values(), *self._held[-1]} if readers else ()
            size = math.prod(tensor.shape)
            if all(x in local and math.prod(x.shape) < size for x in readers):
                self.store(readers)
                self._reserved.append(buffer)
                return Tensor.stored(like.shape, buffer, like.varies)
        (copy,) = self.allocate([like])
        self.write([(copy, tensor)])
        return copy
