"""Finding the variables that may differ between lanes. The rest are computed once."""

from collections.abc import Iterable, Iterator

from .blocks import EMPTY, Block, Operation, Variable

ACROSS_LANES = ("unvmap_any", "unvmap_max")


def mark_varying(block: Block, sources: Iterable[Variable]) -> None:
    """Mark some variables of a block, and all that depends on them."""
    readers: dict[Variable, list[Variable]] = {}
    empty: set[Variable] = set()
    for operation in block.walk():
        pairs = list(_dependencies(operation))
        if operation.name in EMPTY:
            empty.update(operation.outputs)
        elif operation.name == "while":  # Otherwise it would copy an empty table.
            carried = zip(operation.outputs[::-1], operation.inputs[::-1])
            pairs += [pair for pair in carried if pair[1] in empty]
        for source, result in pairs:
            readers.setdefault(source, []).append(result)
    frontier = list(sources)
    while frontier:
        variable = frontier.pop()
        variable.varies = True
        frontier += readers.pop(variable, ())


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
    elif operation.name == "call":
        (body,) = operation.blocks
        yield from zip(inputs, body.inputs)
        yield from zip(body.outputs, outputs)
    elif operation.name not in ACROSS_LANES:
        yield from on_all(inputs)
