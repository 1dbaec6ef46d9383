"""From the jaxpr of one member to the LLVM module that runs a vector of members."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import ClosedJaxpr, Jaxpr
from .arithmetic import minimum
from .arrays import Arrays
from .blocks import EMPTY, Block, Variable, to_block
from .code import Code
from .divergence import mark_varying
from .interpreter import Interpreter
from .memory import Buffer, Index, MemberRows
from .tensors import Position, Tensor, flat_index, is_small
from .values import FLOAT64, INT64, POINTER, Value

# A short program waits on its own results: two vectors side by side take hardly longer
# than one, and a single member gains from guessing its branches. A long program has
# enough to overlap, and would only run out of registers and compile slowly.
_MOST_OPERATIONS_IF_SHORT = 4000
# Vectors of fewer than 512 bits have half as many registers, which two fill sooner.
_MOST_OPERATIONS_IF_FEW_REGISTERS = 2200
# With larger results, such as a network's gradient, memory sets the pace.
_MOST_ENTRIES_IN_CACHE = 2**14


class Source(NamedTuple):
    """The text of a module, and what a caller must know of its function `kernel`.

    That takes the addresses of the inputs and then the outputs, scratch space, the
    first member to run, the number of members, and the address of a flag. It returns
    whether it gave up because that flag was set.
    """

    text: str
    members: int
    """How many members one call runs."""
    scratch_bytes: int
    constants: dict[str, np.ndarray]
    """What each global pointer must point to. Their names tell their contents."""


def translate(
    jaxpr: Jaxpr | ClosedJaxpr, batched: Sequence[bool], count: int, vector_bits: int
) -> Source:
    """Write the module for `count` members, of which `batched` inputs have one each.

    Raises:
        Unsupported: The jaxpr holds something that the compiler does not know.
    """
    block = to_block(jaxpr)
    operations = list(block.walk())
    double = any(x.dtype == FLOAT64 for op in operations for x in op.outputs)
    bits = 64 if double else 32
    lanes = vector_bits // bits
    loops = [x for op in block.operations for own in op.blocks for x in own.walk()]
    length = len(loops or operations)
    is_short = length <= _MOST_OPERATIONS_IF_SHORT
    has_room = vector_bits >= 512 or length <= _MOST_OPERATIONS_IF_FEW_REGISTERS
    has_room |= any(op.name == "dot_general" for op in loops)  # That works in memory.
    largest = max((math.prod(x.shape) for x in block.outputs), default=0)
    # Two vectors also share the work of reading an index table.
    reads_tables = any(op.trusted and op.blocks for op in operations)
    if ((is_short and (has_room or count == 1)) or reads_tables) and (
        count == 1 or (count > lanes and largest <= _MOST_ENTRIES_IN_CACHE)
    ):
        lanes *= 2
    tables = _tables_among_results(block)
    if count > 1:
        mark_varying(block, [*itertools.compress(block.inputs, batched), *tables])
    arrays = Arrays(Code(lanes, bits, is_short and count == 1), batched=count > 1)
    _write(arrays, block, tables)
    parameters = "ptr %buffers, ptr %scratch, i64 %first, i64 %count, ptr %stop"
    arrays.define(parameters, "@kernel")
    functions = (f"define i1 {x}{rest}" for rest, x in arrays.code.definitions.items())
    parts = "\n".join([*arrays.code.declarations.values(), *functions])
    # On the caller's stack as it comes, a spilled vector may straddle two cache lines.
    text = f"""{parts}
attributes #0 = {{
nounwind alignstack={vector_bits // 8} "prefer-vector-width"="{vector_bits}"
}}
"""
    members = lanes if arrays.batched else 1
    return Source(text, members, arrays.scratch_bytes, arrays.tables.constants)


def count_like(count: int, vector_bits: int) -> int:
    """The least number of members that gets the same module."""
    return min(count, vector_bits // 32 + 1)


def _tables_among_results(block: Block) -> dict[Variable, int]:
    """Large results that loops fill from nothing: each empty array, and its number.

    These are filled where the caller wants them, which spares a copy.
    """
    makers = {x: op for op in block.operations for x in op.outputs}
    uses = collections.Counter(x for op in block.operations for x in op.inputs)
    uses.update(block.outputs)
    found = {}
    for k, x in enumerate(block.outputs):
        while (op := makers.get(x)) and uses[x] == 1 and not is_small(x.shape):
            if op.name == "while":
                x = op.inputs[op.outputs.index(x) - len(op.outputs)]
            elif op.name == "dynamic_update_slice":
                x = op.inputs[0]
            else:
                found |= {x: k} if op.name in EMPTY else {}
                break
    return found


def _write(arrays: Arrays, block: Block, tables: dict[Variable, int]) -> None:
    code = arrays.code
    member: Index = 0
    if arrays.batched:
        # Spare lanes repeat the last member, and write the same results over its own.
        members = code.counting(code.named("%first", INT64))
        member = minimum(members, code.named("%count", INT64) - 1)

    def buffer(k: int, variable: Variable, constant: bool) -> Buffer:
        slot = code.here(f"getelementptr ptr, ptr %buffers, i64 {k}", POINTER, 1)
        pointer = code.here(f"load ptr, {slot}", POINTER, 1)
        return Buffer(pointer, variable.dtype, 1, constant)

    def offset(x: Variable, position: Position) -> Index:
        return member * math.prod(x.shape) + flat_index(position, x.shape)

    def operand(k: int, x: Variable) -> Tensor:
        given = buffer(k, x, constant=True)
        if x.varies:
            return arrays.computed(x, lambda position: given.load(offset(x, position)))
        return arrays.loaded(Tensor.stored(x.shape, given, varies=False))

    inputs: list[Tensor] = []
    with arrays.holding(inputs):
        for k, variable in enumerate(block.inputs):
            inputs.append(operand(k, variable))
    homes = {}
    for variable, k in tables.items():
        home = buffer(len(inputs) + k, variable, constant=False)
        if isinstance(member, Value):
            starts = member * math.prod(variable.shape)
            home = MemberRows(home.pointer, home.dtype, code.lanes, starts=starts)
        homes[variable] = home
    results = Interpreter(arrays, homes).run(block, inputs)
    placed = {len(inputs) + k: homes[variable] for variable, k in tables.items()}
    with arrays.holding(results):
        arrays.store([x for x in results if x.pending])

    def hand_back(k: int, variable: Variable, x: Tensor) -> None:
        target = buffer(k, variable, constant=False)

        def visit(position: Position) -> None:
            value = x.at(position)
            target.store(offset(variable, position), value)

        arrays.each(x.shape, visit)

    for k, (variable, x) in enumerate(zip(block.outputs, results), start=len(inputs)):
        if k not in placed or x.buffer is not placed[k]:
            hand_back(k, variable, x)
