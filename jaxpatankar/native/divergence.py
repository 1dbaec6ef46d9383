"""Finding the variables that may differ between lanes. The rest are computed once."""

import collections
import itertools
from collections.abc import Iterable, Iterator

from .blocks import EMPTY, Block, Operation, Variable

ACROSS_LANES = ("unvmap_any", "unvmap_max")


def mark_varying(block: Block, sources: Iterable[Variable]) -> None:
    """Mark some variables of a block, and all that depends on them.

    A call gets a copy of its block for each pattern of operands that vary.
    """
    _Marking().mark(block, sources)


def _operations(block: Block) -> Iterator[Operation]:
    """Those of one function."""
    for operation in block.operations:
        yield operation
        for inner in operation.blocks if operation.name != "call" else ():
            yield from _operations(inner)


class _Marking:
    def __init__(self) -> None:
        self._summaries: dict[Block, list[int]] = {}
        self._copies: dict[tuple[Block, tuple[bool, ...]], Block] = {}

    def mark(self, block: Block, sources: Iterable[Variable]) -> None:
        for variable in self._reached(block, dict.fromkeys(sources, 1)):
            variable.varies = True
        for call in (x for x in _operations(block) if x.name == "call"):
            key = body, flags = call.blocks[0], tuple(x.varies for x in call.inputs)
            if key not in self._copies:
                own = self._copies[key] = body.copy()
                self.mark(own, itertools.compress(own.inputs, flags))
            call.blocks = [self._copies[key]]

    def _reached(
        self, block: Block, labels: dict[Variable, int]
    ) -> dict[Variable, int]:
        """For each variable, the bits in the labels of those that it depends on."""
        readers, empty = collections.defaultdict(list), set[Variable]()
        for operation in _operations(block):
            is_call = operation.name == "call"
            pairs = list((self._through if is_call else _dependencies)(operation))
            if operation.name in EMPTY:
                empty.update(operation.outputs)
            elif operation.name == "while":  # Otherwise it would copy an empty table.
                carried = zip(operation.outputs[::-1], operation.inputs[::-1])
                pairs += [pair for pair in carried if pair[1] in empty]
            for source, result in pairs:
                readers[source].append(result)
        pending = collections.OrderedDict.fromkeys(labels)
        while pending:
            source, _ = pending.popitem(last=False)
            for result in readers.get(source, ()):
                if labels[source] & ~(old := labels.get(result, 0)):
                    labels[result], pending[result] = old | labels[source], None
        return labels

    def _through(self, call: Operation) -> Iterator[tuple[Variable, Variable]]:
        (body,) = call.blocks
        if body not in self._summaries:
            found = self._reached(body, {x: 1 << k for k, x in enumerate(body.inputs)})
            self._summaries[body] = [found.get(x, 0) for x in body.outputs]
        for result, bits in zip(call.outputs, self._summaries[body]):
            yield from ((x, result) for k, x in enumerate(call.inputs) if bits >> k & 1)


def _dependencies(operation: Operation) -> Iterator[tuple[Variable, Variable]]:
    inputs, outputs, params = operation.inputs, operation.outputs, operation.params

    def on_all(sources: Iterable[Variable]) -> Iterator[tuple[Variable, Variable]]:
        return ((source, result) for source in sources for result in outputs)

    if operation.name == "while":
        test, body = operation.blocks
        own, count = params["test_constants"], len(outputs)
        yield from zip(inputs[:own], test.inputs)
        yield from zip(inputs[own : len(inputs) - count], body.inputs)
        yield from zip(inputs[len(inputs) - count :], outputs)
        yield from zip(body.outputs, outputs)
        yield from on_all(test.outputs)
        for block in (test, body):
            yield from zip(outputs, block.inputs[len(block.inputs) - count :])
    elif operation.name == "scan":
        (body,) = operation.blocks
        first, carried = params["constants"], outputs[: params["carried"]]
        yield from zip(inputs, body.inputs)
        yield from zip(inputs[first:], carried)
        yield from zip(body.outputs, outputs)
        yield from zip(carried, body.inputs[first:])
    elif operation.name == "cond":
        yield from on_all(inputs[:1])
        for branch in operation.blocks:
            yield from zip(inputs[1:], branch.inputs)
            yield from zip(branch.outputs, outputs)
    elif operation.name not in ACROSS_LANES:
        yield from on_all(inputs)
