"""A block as a function of its own, so that its code is written once for many calls.

Everything passes in memory. Small operands lie in short tables, which are written only
once where calls share their values, as they do a model's constants.
"""

import collections
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .arrays import Arrays
from .blocks import Block, Variable
from .memory import Buffer, Index
from .tensors import Position, Tensor, flat_index, is_small
from .values import BOOL, POINTER, Value

_ENTRIES_IN_TABLE = 16

Run = Callable[[Arrays, Value | None, list[Tensor]], list[Tensor]]
"""Writes a block's code, given the lanes whose results count and its inputs."""


class _Places:
    """The buffers that hold some variables. Small ones of one kind share a table."""

    def __init__(self, variables: Sequence[Variable], most: float) -> None:
        self.members: list[list[int]] = []
        """The numbers of the variables in each buffer."""
        self._variables, last = variables, collections.defaultdict(list)
        for k, x in enumerate(variables):
            own = last[x.dtype, x.varies] if is_small(x.shape) else []
            if not own:
                self.members.append(own)
            own.append(k)
            if len(own) >= most:
                del last[x.dtype, x.varies]

    def wholes(self) -> Iterator[Variable]:
        """What each buffer holds, as one array."""
        for own in self.members:
            first = self._variables[own[0]]
            size = sum(math.prod(self._variables[k].shape) for k in own)
            shape = (size,) if is_small(first.shape) else first.shape
            yield Variable(shape, first.dtype, varies=first.varies)

    def read(self, buffers: Sequence[Buffer]) -> list[Tensor]:
        """The variables, of which each entry is loaded when it is asked for."""
        found = {}
        for own, buffer in zip(self.members, buffers):
            start = 0
            for k in own:
                x = self._variables[k]
                found[k] = _part(x, buffer, start)
                start += math.prod(x.shape)
        return [found[k] for k in sorted(found)]


def _part(x: Variable, buffer: Buffer, start: int) -> Tensor:
    if not is_small(x.shape):
        return Tensor.stored(x.shape, buffer, x.varies)

    def entry(position: Position) -> Value:
        index: Index = flat_index(position, x.shape)
        return buffer.load(index + start)

    return Tensor(x.shape, x.dtype, x.varies, entry)


class Function:
    """A block that has been written into the module of a `caller`.

    It returns whether it was interrupted.
    """

    def __init__(self, caller: Arrays, block: Block, run: Run) -> None:
        self._inputs = _Places(block.inputs, _ENTRIES_IN_TABLE)
        self._outputs = _Places(block.outputs, math.inf)
        self._block, arrays = block, caller.callee()
        code, parameters = arrays.code, ["ptr noalias %scratch", "ptr %stop"]

        def buffers(places: _Places, constant: bool) -> Iterator[Buffer]:
            for x in places.wholes():
                pointer = code.named(f"%buffer{len(parameters)}", POINTER)
                parameters.append(f"ptr noalias {pointer.name}")
                yield Buffer(pointer, x.dtype, arrays.lanes(x), constant)

        inputs = self._inputs.read(list(buffers(self._inputs, True)))
        targets, active = list(buffers(self._outputs, False)), None
        if arrays.batched:
            active = Value(code, "%active", BOOL, code.lanes, 0)
            parameters.append(str(active))
        self._hand_back(arrays, run(arrays, active, inputs), targets)
        self._name = arrays.define(", ".join(parameters))
        self._scratch = Variable((arrays.scratch_bytes,), np.dtype(np.uint8))

    def _hand_back(
        self, arrays: Arrays, results: list[Tensor], targets: list[Buffer]
    ) -> None:
        large = []
        for own, target in zip(self._outputs.members, targets):
            if not (first := results[own[0]]).is_small:
                varies = self._block.outputs[own[0]].varies
                large.append((Tensor.stored(first.shape, target, varies), first))
                continue
            for index, value in enumerate(x for k in own for x in results[k].values()):
                target.store(index, value)
        with arrays.holding(results):
            arrays.write(large)

    def call(
        self, arrays: Arrays, active: Value | None, operands: Sequence[Tensor]
    ) -> list[Tensor]:
        """Write a call, while the operands are held."""
        code = arrays.code

        def passed(own: list[int], whole: Variable) -> Buffer | None:
            first, lanes = operands[own[0]], arrays.lanes(whole)
            if first.is_small:
                values = [x for k in own for x in operands[k].values()]
                return arrays.tables.written(values, whole.dtype, lanes)
            if type(first.buffer) is Buffer and first.buffer.lanes == lanes:
                return first.buffer
            (copy,) = arrays.allocate([whole])
            arrays.write([(copy, first)])
            return copy.buffer

        given = list(map(passed, self._inputs.members, self._inputs.wholes()))
        room = arrays.allocate([self._scratch, *self._outputs.wholes()])
        scratch, *targets = (x.buffer for x in room if x.buffer)
        arguments = [scratch.pointer, code.named("%stop", POINTER)]
        arguments += [x.pointer for x in (*given, *targets) if x]
        if arrays.batched:
            flag = active or code.constant(True, BOOL)
            arguments.append(code.spread(flag, code.lanes))
        call = f"call i1 {self._name}({', '.join(map(str, arguments))})"
        code.leave_if(code.here(call, BOOL, 1), "interrupted")
        return list(map(arrays.loaded, self._outputs.read(targets)))
