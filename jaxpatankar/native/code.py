"""One LLVM function, written as text: instructions, loops and branches.

An operation that was written before is not written again, and one that a loop does not
change goes ahead of the loop, so LLVM has only to choose instructions. `llvmlite.ir`
does neither, and takes longer to build a function than LLVM takes to compile it.
"""

import contextlib
import copy
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .values import BOOL, INT64, POINTER, SCALAR_TYPES, Operand, Value

_TYPES = SCALAR_TYPES | {POINTER: "ptr"}

# Contraction to a fused multiply-add is the only liberty. Regrouping would let products
# underflow, and sums lose mass.
_FLOAT = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract"}
_FLOAT |= {"div": "fdiv", "rem": "frem"}
_SIGNED = {"div": "sdiv", "rem": "srem"}
_UNSIGNED = {"div": "udiv", "rem": "urem"}
_NEUTRAL = {("add", 0), ("sub", 0), ("mul", 1), ("udiv", 1)}
# LLVM's time for instructions with no branch among them can grow like their cube.
_LONGEST_RUN = 1000
_SELDOM = ', !prof !{!"branch_weights", i32 1, i32 100}'


class _Scope:
    def __init__(self, floor: int) -> None:
        self.lines: list[str] = []
        self.written: list[str] = []
        self.floor = floor
        """The depth of the nearest branch, out of which nothing is moved."""


class Code:
    """A function in the making.

    Args:
        lanes: The length of every vector.
        mask_bits: A vector of flags has all of these bits set or clear in each lane.
            Most CPUs compare and select in that form, at the width of their floats.
        speculates: Whether to tell LLVM that a choice between single floats is nearly
            always the same. It then branches, and the CPU need not wait for the flag.
    """

    def __init__(self, lanes: int, mask_bits: int, speculates: bool) -> None:
        self._speculates = speculates
        self.lanes, self._mask = lanes, f"i{mask_bits}"
        self.declarations: dict[str, str] = {}
        self.definitions: dict[str, str] = {}
        """The name of each finished function of the module, by the rest of its text."""
        self._is_called = False
        self._begin()

    def _begin(self) -> None:
        self._scopes = [_Scope(0)]
        self._written: dict[str, Value] = {}
        self._numbers, self._run_start = itertools.count(), 0

    def callee(self) -> "Code":
        """Another function of the same module."""
        other = copy.copy(self)
        other._is_called = True
        other._begin()
        return other

    def has_run_long(self) -> bool:
        """Whether much has been written outside all loops since this was last true."""
        (first, *inner), start = self._scopes, self._run_start
        if is_long := not inner and len(first.lines) > start + _LONGEST_RUN:
            self._run_start = len(first.lines)
        return is_long

    def text(self) -> str:
        """The instructions so far."""
        return "\n".join(self._scopes[0].lines)

    def type(self, dtype: np.dtype, lanes: int) -> str:
        """LLVM's name for a type."""
        if lanes == 1:
            return _TYPES[dtype]
        return f"<{lanes} x {self._mask if dtype == BOOL else _TYPES[dtype]}>"

    def named(self, name: str, dtype: np.dtype) -> Value:
        """An argument of the function, or a global."""
        return Value(self, name, dtype, 1, 0)

    def constant(self, number: float, dtype: np.dtype) -> Value:
        """A number in a given type."""
        if dtype.kind == "f":
            number = float(dtype.type(number))
            name = "0x" + struct.pack(">d", number).hex()
        elif dtype == BOOL:
            number = bool(number)
            name = str(number).lower()
        else:
            number = int(number)
            name = str(number)
        value = self.named(name, dtype)
        value.known = number
        return value

    def do(self, instruction: str) -> None:
        """Write an instruction that has no result."""
        self._scopes[-1].lines.append(instruction)

    def here(self, instruction: str, dtype: np.dtype, lanes: int) -> Value:
        """Write an instruction that must stay where it is, such as a load."""
        return self._write(instruction, dtype, lanes, len(self._scopes) - 1)

    def pure(
        self, instruction: str, dtype: np.dtype, lanes: int, *operands: Value
    ) -> Value:
        """Write an instruction that cannot fail and depends on its operands alone."""
        if (value := self._written.get(instruction)) is None:
            depth = max([self._scopes[-1].floor, *(x.depth for x in operands)])
            value = self._written[instruction] = self._write(
                instruction, dtype, lanes, depth
            )
            self._scopes[depth].written.append(instruction)
        if value.dtype != dtype:  # LLVM's integers have no sign.
            return Value(self, value.name, dtype, lanes, value.depth)
        return value

    def once(
        self, key: str, operands: Sequence[Value], write: Callable[[], Value]
    ) -> Value:
        """`pure`, for several instructions that `write` writes and `key` names."""
        if key not in self._written:
            depth = max([self._scopes[-1].floor, *(x.depth for x in operands)])
            scopes, self._scopes = self._scopes, self._scopes[: depth + 1]
            self._written[key] = write()
            self._scopes = scopes
            scopes[depth].written.append(key)
        return self._written[key]

    def _write(
        self, instruction: str, dtype: np.dtype, lanes: int, depth: int
    ) -> Value:
        name = f"%v{next(self._numbers)}"
        self._scopes[depth].lines.append(f"{name} = {instruction}")
        return Value(self, name, dtype, lanes, depth)

    def spread(self, x: Value, lanes: int) -> Value:
        """`x` in each of so many lanes."""
        if x.lanes == lanes:
            return x
        assert x.lanes == 1, "A value that differs between lanes was taken for uniform."
        if x.known is not None:
            entry = f"{self._mask} {-int(x.known)}" if x.dtype == BOOL else str(x)
            vector = Value(self, f"splat ({entry})", x.dtype, lanes, 0)
            vector.known = x.known
            return vector
        one = self.gathered([x], lanes)
        shuffle = (
            f"shufflevector {one}, {one.type} poison, <{lanes} x i32> splat (i32 0)"
        )
        return self.pure(shuffle, x.dtype, lanes, one)

    def gathered(self, numbers: Sequence[Value], lanes: int) -> Value:
        """A vector whose first lanes are `numbers`."""
        vector = Value(self, "poison", numbers[0].dtype, lanes, 0)
        for k, x in enumerate(numbers):
            entry = str(x)
            if x.dtype == BOOL:
                x = self.pure(f"sext {x} to {self._mask}", BOOL, 1, x)
                entry = f"{self._mask} {x.name}"
            insert = f"insertelement {vector}, {entry}, i32 {k}"
            vector = self.pure(insert, x.dtype, lanes, vector, x)
        return vector

    def lane(self, x: Value, k: int) -> Value:
        """The number in one lane."""
        if x.lanes == 1:
            return x
        vector = self.flags(x) if x.dtype == BOOL else x
        return self.pure(f"extractelement {vector}, i32 {k}", x.dtype, 1, x)

    def each_lane(self, fn: Callable[..., Value], *operands: Value) -> Value:
        """Apply a function of single numbers to one lane after the other."""
        lanes = max(x.lanes for x in operands)
        results = [fn(*(self.lane(x, k) for x in operands)) for k in range(lanes)]
        return results[0] if lanes == 1 else self.gathered(results, lanes)

    def counting(self, first: Value) -> Value:
        """The vector of the integers from `first` on."""
        steps = ", ".join(f"i64 {k}" for k in range(self.lanes))
        vector = first + Value(self, f"<{steps}>", INT64, self.lanes, 0)
        vector.first = first
        return vector

    def aligned(self, *operands: Operand) -> list[Value]:
        """Values with as many lanes as each other. Numbers take the type of a value."""
        values = [x for x in operands if isinstance(x, Value)]
        dtype, lanes = values[0].dtype, max(x.lanes for x in values)
        return [
            self.spread(x if isinstance(x, Value) else self.constant(x, dtype), lanes)
            for x in operands
        ]

    def binary(self, name: str, left: Operand, right: Operand) -> Value:
        """An instruction of LLVM's on two numbers, or its form for their type."""
        if isinstance(left, Value) and left.dtype.kind != "f":
            if type(right) is int and (name, right) in _NEUTRAL:
                return left
            if name == "add" and (counted := self._counted_on(left, right)):
                return counted
        a, b = self.aligned(left, right)
        forms = {"f": _FLOAT, "i": _SIGNED}.get(a.dtype.kind, _UNSIGNED)
        instruction = f"{forms.get(name, name)} {a}, {b.name}"
        result = self.pure(instruction, a.dtype, a.lanes, a, b)
        if name == "add" and a.dtype.kind == "i" and type(right) is int:
            result.sum = a, right
        return result

    def _counted_on(self, left: Value, right: Operand) -> Value | None:
        """The sum, if it is again a run of integers, whose entries load as one."""
        if not isinstance(right, Value) or right.lanes == 1:
            return left.first and self.counting(left.first + right)
        if left.lanes == 1 and right.first:
            return self.counting(left + right.first)
        return None

    def compare(self, relation: str, left: Operand, right: Operand) -> Value:
        """`relation` is one of eq, ne, lt, le, gt and ge."""
        a, b = self.aligned(left, right)
        if a.dtype.kind == "f":
            test = f"fcmp {'u' if relation == 'ne' else 'o'}{relation}"
        elif relation in ("eq", "ne"):
            test = f"icmp {relation}"
        else:
            test = f"icmp {'s' if a.dtype.kind == 'i' else 'u'}{relation}"
        flags = self.pure(f"{test} {a}, {b.name}", BOOL, a.lanes, a, b)
        if a.lanes == 1:
            return flags
        widen = f"sext <{a.lanes} x i1> {flags.name} to {flags.type}"
        return self.pure(widen, BOOL, a.lanes, flags)

    def flags(self, x: Value) -> str:
        """A flag as LLVM's instructions take it: a typed operand, one bit a lane."""
        if x.lanes == 1:
            return str(x)
        bits = self.pure(f"icmp slt {x}, zeroinitializer", BOOL, x.lanes, x)
        return f"<{x.lanes} x i1> {bits.name}"

    def select(self, flag: Value, yes: Operand, no: Operand) -> Value:
        """`yes` where `flag` holds, and otherwise `no`."""
        a, b = self.aligned(yes, no)
        if flag.lanes > a.lanes:
            a, b = self.spread(a, flag.lanes), self.spread(b, flag.lanes)
        if flag.known is not None or a.name == b.name:
            return a if flag.known else b
        choice = f"select {self.flags(flag)}, {a}, {b}"
        if self._speculates and flag.lanes == 1 and a.dtype.kind == "f":
            choice += ', !prof !{!"branch_weights", i32 2000, i32 1}'
        result = self.pure(choice, a.dtype, a.lanes, flag, a, b)
        result.is_choice = flag.lanes > 1
        return result

    def any_lane(self, flag: Value) -> Value:
        """Whether `flag` holds in some lane."""
        if flag.lanes == 1:
            return flag
        bits = f"i{flag.lanes}"
        packed = self.pure(f"bitcast {self.flags(flag)} to {bits}", BOOL, 1, flag)
        return self.pure(f"icmp ne {bits} {packed.name}, 0", BOOL, 1, packed)

    def call(self, function: str, dtype: np.dtype, *operands: Value) -> Value:
        """Call a function without side effects. LLVM completes an intrinsic's name."""
        operands = tuple(self.aligned(*operands))
        lanes = operands[0].lanes
        result = self.type(dtype, lanes)
        if not function.startswith("llvm."):
            types = ", ".join(x.type for x in operands)
            traits = "nounwind willreturn memory(none)"
            declaration = f"declare {result} @{function}({types}) {traits}"
            self.declarations[function] = declaration
        call = f"call {result} @{function}({', '.join(map(str, operands))})"
        return self.pure(call, dtype, lanes, *operands)

    def applied(self, write: Callable[[Value], Value], x: Value) -> Value:
        """`write(x)`, as a call where it runs only once, to keep the code short."""
        if self._is_called or len(self._scopes) > 1:
            return write(x)
        name = f'@"{write.__name__} {x.type}"'
        if name not in self.declarations:
            own = self.callee()
            result = write(operand := Value(own, "%x", x.dtype, x.lanes, 0))
            head = f"define {x.type} {name}({operand}) #0 memory(none)"
            self.declarations[name] = f"{head} {{\n{own.text()}\nret {result}\n}}"
        return self.pure(f"call {x.type} {name}({x})", x.dtype, x.lanes, x)

    @contextlib.contextmanager
    def _scope(self, is_branch: bool) -> Iterator[list[str]]:
        scope = _Scope(len(self._scopes) if is_branch else self._scopes[-1].floor)
        self._scopes.append(scope)
        yield scope.lines
        self._scopes.pop()
        for instruction in scope.written:
            del self._written[instruction]

    def _joined(self, like: Sequence[Value]) -> list[Value]:
        depth = len(self._scopes) - 1
        names = (f"%v{next(self._numbers)}" for _ in like)
        return [Value(self, n, x.dtype, x.lanes, depth) for n, x in zip(names, like)]

    def loop(
        self,
        start: Sequence[Value],
        goes_on: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
        seldom: bool = False,
    ) -> list[Value]:
        """`lax.while_loop`, with one condition for all lanes.

        LLVM gives a loop the best registers, unless it is told that it `seldom` runs.
        """
        n = next(self._numbers)
        with self._scope(is_branch=False) as lines:
            state = self._joined(start)
            flag, hint = goes_on(state), _SELDOM * seldom
            self.do(f"br {flag}, label %body{n}, label %exit{n}{hint}\nbody{n}:")
            new = [self.spread(x, old.lanes) for x, old in zip(body(state), state)]
        self.do(f"br label %enter{n}\nenter{n}:\nbr label %head{n}\nhead{n}:")
        for x, a, b in zip(state, start, new, strict=True):
            self.do(
                f"{x.name} = phi {x.type} [{a.name}, %enter{n}], [{b.name}, %end{n}]"
            )
        self._scopes[-1].lines += lines
        self.do(f"br label %end{n}\nend{n}:\nbr label %head{n}\nexit{n}:")
        return [Value(self, x.name, x.dtype, x.lanes, x.depth - 1) for x in state]

    def repeat(
        self,
        count: "int | Value",
        body: Callable[[Value, list[Value]], Sequence[Value]],
        start: Sequence[Value] = (),
    ) -> list[Value]:
        """`lax.fori_loop`, from zero."""
        return self.loop(
            [self.constant(0, INT64), *start],
            lambda state: state[0] < count,
            lambda state: [state[0] + 1, *body(state[0], state[1:])],
        )[1:]

    def branch(
        self,
        flag: Value,
        then: Callable[[], Sequence[Value]],
        others: Sequence[Value],
        seldom: bool = False,
    ) -> list[Value]:
        """The results of `then` if `flag` holds, and otherwise `others`.

        `seldom` is as in `loop`.
        """
        n = next(self._numbers)
        with self._scope(is_branch=True) as lines:
            new = [self.spread(x, old.lanes) for x, old in zip(then(), others)]
        self.do(f"br label %if{n}\nif{n}:")
        self.do(f"br {flag}, label %then{n}, label %exit{n}{_SELDOM * seldom}")
        self._scopes[-1].lines += [f"then{n}:", *lines]
        self.do(f"br label %end{n}\nend{n}:\nbr label %exit{n}\nexit{n}:")
        results = self._joined(others)
        for x, a, b in zip(results, others, new, strict=True):
            self.do(f"{x.name} = phi {x.type} [{a.name}, %if{n}], [{b.name}, %end{n}]")
        return results

    def leave_if(self, flag: Value, label: str) -> None:
        """Jump to a label outside every loop if `flag` holds."""
        n = next(self._numbers)
        self.do(f"br {flag}, label %{label}, label %stay{n}\nstay{n}:")
