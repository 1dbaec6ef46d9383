"""Writing the code of a block, with its loops and branches.

Lanes that disagree on a condition all run the code that any of them needs, and each
keeps only its own results.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence

from . import indexing, movement, reductions
from .arithmetic import ELEMENTWISE, maximum
from .arrays import Arrays
from .blocks import Block, Operation, Unsupported, Variable
from .divergence import ACROSS_LANES
from .functions import Function
from .memory import Buffer, Index
from .tensors import Tensor, is_small
from .values import BOOL, INT32, Value

_RULES = movement.RULES | indexing.RULES | reductions.RULES
_SEVERAL = movement.RULES_OF_SEVERAL_RESULTS
_ALL = ELEMENTWISE | _RULES | _SEVERAL
_OWN = ("call", "cond", "scan", "while", *ACROSS_LANES)


@functools.cache
def _parameters(name: str) -> frozenset[str]:
    parameters = inspect.signature(_ALL[name]).parameters.values()
    return frozenset(p.name for p in parameters if p.kind == p.KEYWORD_ONLY)


def is_plain_operation(name: str) -> bool:
    """Whether the compiler knows a primitive, whose work is no more than its size."""
    return name in _ALL and name != "dot_general"


def _require_known(operation: Operation) -> None:
    name, params = operation.name, operation.params
    if name not in _ALL:
        raise Unsupported(f"it does not know the primitive `{name}`")
    if params and (unknown := params.keys() - _parameters(name)):
        raise Unsupported(f"it does not know `{name}` with `{min(unknown)}`")
    if name == "bitcast_convert_type":
        (x,), (y,) = operation.inputs, operation.outputs
        if x.shape != y.shape:
            raise Unsupported("it does not know a bitcast to another size")


def _combiner(operation: Operation) -> Callable[..., Value]:
    """What an elementwise operation makes of single entries."""
    _require_known(operation)
    return functools.partial(ELEMENTWISE[operation.name], **operation.params)


class _Carried:
    """Results of a loop or branch: small ones pass in registers, others in memory."""

    def __init__(
        self, arrays: Arrays, variables: Sequence[Variable], homes: Sequence[Tensor]
    ) -> None:
        self._arrays, self._variables = arrays, variables
        self._homes = dict(zip(_large(variables), homes, strict=True))

    def registers(self, tensors: Sequence[Tensor]) -> list[Value]:
        """The entries of the small arrays."""
        arrays = self._arrays
        return [
            arrays.code.spread(value, arrays.lanes(variable))
            for variable, x in zip(self._variables, tensors)
            if variable not in self._homes
            for value in x.values()
        ]

    def put(self, tensors: Sequence[Tensor]) -> list[Value]:
        """Store the large arrays, and give the entries of the small ones."""
        pairs = zip(self._variables, tensors)
        self._arrays.write([(self._homes[v], x) for v, x in pairs if v in self._homes])
        return self.registers(tensors)

    def get(self, values: Sequence[Value]) -> list[Tensor]:
        """Undo `put`."""
        rest = iter(values)

        def tensor(variable: Variable) -> Tensor:
            if (home := self._homes.get(variable)) and home.buffer:
                return Tensor.stored(home.shape, home.buffer, variable.varies)
            own = [next(rest) for _ in range(math.prod(variable.shape))]
            return self._arrays.in_registers(variable, own)

        return list(map(tensor, self._variables))


def _large(variables: Sequence[Variable]) -> list[Variable]:
    return [x for x in variables if not is_small(x.shape)]


def _is_a_branch(loop: Operation) -> bool:
    """Whether a `while` tests a flag that its body clears, and so runs at most once."""
    test, body = loop.blocks
    state = test.inputs[loop.params["test_constants"] :]
    return any(
        x is test.outputs[0] and new.constant is not None and not new.constant
        for x, new in zip(state, body.outputs)
    )


class Interpreter:
    """Writes code for blocks, in a function that has `%stop` and `interrupted:`.

    `homes` has the memory for some arrays that start empty.
    """

    def __init__(self, arrays: Arrays, homes: Mapping[Variable, Buffer]) -> None:
        self._arrays, self._code, self._homes = arrays, arrays.code, homes
        self._active: Value | None = None
        """The lanes whose results count here, if that may not be all."""
        self._functions: dict[Block, Function] = {}

    def run(self, block: Block, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The results of a block. It may overwrite an input that nothing else holds."""
        arrays, frame = self._arrays, dict(zip(block.inputs, inputs, strict=True))

        def read(x: Variable) -> Tensor:
            return frame[x] if x.constant is None else arrays.constant(x, x.constant)

        arrays.frames.append(frame)
        for operation in block.operations:
            if self._code.has_run_long():
                self._leave_if_interrupted()
            operands = list(map(read, operation.inputs))
            for x in operation.last_uses:
                frame.pop(x, None)
            if operation.name in ELEMENTWISE and not operation.outputs[0].shape:
                # Nearly all are of this kind, which needs no memory.
                (out,), values = operation.outputs, [x.at(()) for x in operands]
                frame[out] = arrays.single(out, _combiner(operation)(*values))
                continue
            with arrays.holding(operands):
                results = zip(operation.outputs, self._apply(operation, operands))
            frame.update(pair for pair in results if pair[0] not in operation.last_uses)
        arrays.frames.pop()
        return list(map(read, block.outputs))

    def _apply(self, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
        name, params, outs = operation.name, operation.params, operation.outputs
        if home := self._homes.get(outs[0]):
            return [Tensor.stored(outs[0].shape, home, outs[0].varies)]
        if name in _OWN:
            self._arrays.settle(operands)
            return getattr(self, f"_{name}")(operation, operands)
        if name in ELEMENTWISE:
            return [self._arrays.elementwise(outs[0], _combiner(operation), *operands)]
        _require_known(operation)
        if name in indexing.RULES:
            params = {**params, "trusted": operation.trusted}
        if name in _SEVERAL:
            return _SEVERAL[name](self._arrays, outs, *operands, **params)
        return [_RULES[name](self._arrays, outs[0], *operands, **params)]

    def _among_active(self, flag: Value) -> Value:
        return flag if self._active is None or flag.lanes == 1 else flag & self._active

    def _only_where(
        self, flag: Value, run: Callable[[], list[Tensor]], others: Sequence[Tensor]
    ) -> list[Tensor]:
        """The results of `run` in the lanes where `flag` holds, and else `others`."""
        if flag.lanes == 1:
            return run()
        outer, self._active = self._active, flag
        with self._arrays.holding(others):
            results = run()
        self._active = outer
        choose = functools.partial(self._code.select, flag)
        return [
            self._arrays.elementwise(old, choose, new, old)
            for new, old in zip(results, others)
        ]

    def _enter_loop(
        self, variables: Sequence[Variable], operands: list[Tensor], first: int
    ) -> tuple[_Carried, list[Value]]:
        """Take the state of a loop out of its operands, so that it may be changed."""
        start = operands[first : first + len(variables)]
        pairs = [(x, v) for x, v in zip(start, variables) if not is_small(v.shape)]
        homes = [self._arrays.writable(*pair) for pair in pairs]
        del operands[first : first + len(variables)]
        carried = _Carried(self._arrays, variables, homes)
        return carried, carried.registers(start)

    def _begin_round(self, loop: Operation) -> None:
        inner = (x for block in loop.blocks for x in block.walk())
        # Any other is over in a moment.
        if not loop.trusted or sum(bool(x.blocks) for x in inner) >= 2:
            self._leave_if_interrupted()

    def _leave_if_interrupted(self) -> None:
        flag = self._code.here(
            "load atomic i32, ptr %stop monotonic, align 4", INT32, 1
        )
        self._code.leave_if(flag.differs(0), "interrupted")

    def _while(self, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
        test, body = operation.blocks
        own, outs = operation.params["test_constants"], operation.outputs
        carried, start = self._enter_loop(outs, operands, len(operands) - len(outs))
        flags: list[Value] = []

        def goes_on(values: list[Value]) -> Value:
            with self._arrays.holding(state := carried.get(values)):
                (flag,) = self.run(test, [*operands[:own], *state])
            flags.append(self._among_active(flag.at(())))
            return self._code.any_lane(flags[0])

        def round_(values: list[Value]) -> list[Value]:
            self._begin_round(operation)
            state = carried.get(values)
            run = functools.partial(self.run, body, [*operands[own:], *state])
            return carried.put(self._only_where(flags[0], run, state))

        return carried.get(
            self._code.loop(start, goes_on, round_, _is_a_branch(operation))
        )

    def _scan(self, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
        arrays, params, (body,) = self._arrays, operation.params, operation.blocks
        first, count, length = params["constants"], params["carried"], params["length"]
        carried, start = self._enter_loop(operation.outputs[:count], operands, first)
        tables = arrays.allocate(operation.outputs[count:])

        def row(variable: Variable, x: Tensor, k: Index) -> Tensor:
            return arrays.view(variable, lambda position: x.at([k, *position]), x)

        def round_(k: Value, values: list[Value]) -> list[Value]:
            self._begin_round(operation)
            k = length - 1 - k if params["reverse"] else k
            pairs = zip(body.inputs[first + count :], operands[first:])
            rows = [row(variable, x, k) for variable, x in pairs]
            results = self.run(body, [*operands[:first], *carried.get(values), *rows])
            with arrays.holding(results):
                if any(x.pending for x in results[count:]):
                    arrays.store([x for x in results if x.pending])
                for table, x in zip(tables, results[count:]):
                    arrays.each(
                        x.shape, lambda p, t=table, x=x: t.set([k, *p], x.at(p))
                    )
                return carried.put(results[:count])

        end = self._code.repeat(length, round_, start) if length else start
        return [*carried.get(end), *map(arrays.loaded, tables)]

    def _call(self, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
        (body,) = operation.blocks

        def run(own: Arrays, active: Value | None, given: list[Tensor]) -> list[Tensor]:
            callee = Interpreter(own, {})
            callee._active, callee._functions = active, self._functions
            return callee.run(body, given)

        if body not in self._functions:
            self._functions[body] = Function(self._arrays, body, run)
        return self._functions[body].call(self._arrays, self._active, operands)

    def _cond(self, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
        code, outs, index = self._code, operation.outputs, operands[0].at(())
        carried = _Carried(self._arrays, outs, self._arrays.allocate(_large(outs)))
        values = [
            code.spread(code.constant(0, x.dtype), self._arrays.lanes(x))
            for x in outs
            if is_small(x.shape)
            for _ in range(math.prod(x.shape))
        ]

        def take(branch: Block, flag: Value, others: list[Value]) -> list[Value]:
            run = functools.partial(self.run, branch, operands[1:])
            return carried.put(self._only_where(flag, run, carried.get(others)))

        for k, branch in enumerate(operation.blocks):
            # An index out of range takes the last branch.
            last = k == len(operation.blocks) - 1
            flag = self._among_active(
                (index >= k) | (index < 0) if last else index.equals(k)
            )
            then = functools.partial(take, branch, flag, values)
            # Work that is guarded, with nothing to do otherwise, is the exception.
            seldom = bool(branch.operations) and not operation.blocks[0].operations
            values = code.branch(code.any_lane(flag), then, values, seldom)
        return carried.get(values)

    def _unvmap_any(self, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
        flags = (
            self._code.any_lane(self._among_active(x)) for x in operands[0].values()
        )
        found = functools.reduce(Value.__or__, flags, self._code.constant(False, BOOL))
        return [self._arrays.in_registers(operation.outputs[0], [found])]

    def _unvmap_max(self, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
        numbers = (
            self._code.lane(x, k) for x in operands[0].values() for k in range(x.lanes)
        )
        most = functools.reduce(maximum, numbers)
        return [self._arrays.in_registers(operation.outputs[0], [most])]
