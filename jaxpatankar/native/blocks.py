"""A jaxpr as plain lists of operations: few calls, no dead code, nothing unknown."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from .. import _backend
from .._backend import (
    AbstractValue,
    Atom,
    Call,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    shaped,
)
from .routines import routine_p
from .values import SCALAR_TYPES

KERNEL = "jaxpatankar_kernel"
STACKING = {"jaxpatankar_stack": "stack", "jaxpatankar_unstack": "unstack"}
EMPTY = ("empty", "empty2")
IDENTITIES = {"copy", "optimization_barrier", "stop_gradient"}
# Parameters that say how fast or where to compute, and not what.
_HINTS = {"accuracy", "indices_are_sorted", "memory_space", "out_sharding", "precision"}
_HINTS |= {"sharding", "unique_indices", "weak_type"}

SHORTEST_FUNCTION = 250
"""With fewer operations, passing the operands costs more than a call is worth."""

_Inner = Sequence[Jaxpr | ClosedJaxpr]


class Unsupported(Exception):
    """Something is beyond the compiler. The message says what."""


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    """An array of one member."""

    shape: tuple[int, ...]
    dtype: np.dtype
    constant: np.ndarray | None = None
    varies: bool = False
    """Whether it may differ between the members in the lanes."""


@dataclasses.dataclass(eq=False, slots=True)
class Operation:
    """A primitive, applied."""

    name: str
    inputs: list[Variable]
    outputs: list[Variable]
    params: Mapping[str, PyTree]
    blocks: Sequence["Block"] = ()
    """The branches of a `cond`, a `while`'s test and body, or else the body."""
    last_uses: Sequence[Variable] = ()
    trusted: bool = False
    """Whether it is part of a routine, whose indices are in range and loops finite."""


@dataclasses.dataclass(eq=False)
class Block:
    """Operations in order. It uses no variable of another block."""

    inputs: list[Variable]
    operations: list[Operation]
    outputs: list[Variable]

    def walk(self) -> Iterator[Operation]:
        """Every operation, with those in loops and branches."""
        for operation in self.operations:
            yield operation
            for block in operation.blocks:
                yield from block.walk()

    def copy(self) -> "Block":
        """The same with variables of its own. It still shares the blocks of calls."""
        new = functools.cache(copy.copy)

        def each(op: Operation) -> Operation:
            lists = op.inputs, op.outputs, op.last_uses
            inputs, outputs, last = (list(map(new, own)) for own in lists)
            blocks = op.blocks if op.name == "call" else [x.copy() for x in op.blocks]
            return Operation(
                op.name, inputs, outputs, op.params, blocks, last, op.trusted
            )

        inputs, outputs = (list(map(new, x)) for x in (self.inputs, self.outputs))
        return Block(inputs, list(map(each, self.operations)), outputs)


def to_block(jaxpr: Jaxpr | ClosedJaxpr) -> Block:
    """Inline the calls of a jaxpr, and drop what its results do not need.

    A long jaxpr stays a `call` if it has several callers, which then share its block.
    So does one in a branch: LLVM is faster with that seldom used code out of the way.
    """
    return _Reader(jaxpr).block(jaxpr, trusted=False)


def _variable(aval: AbstractValue, value: object = None) -> Variable:
    if isinstance(aval, ShapedArray) and aval.dtype == jax.dtypes.float0:
        # The tangent of a flag holds nothing, and forward mode leaves some behind.
        return Variable(aval.shape, np.dtype(bool), np.zeros(aval.shape, bool))
    if not isinstance(aval, ShapedArray) or aval.dtype not in SCALAR_TYPES:
        raise Unsupported(
            f"it has no values of the type {getattr(aval, 'dtype', aval)}"
        )
    constant = None if value is None else np.asarray(value, aval.dtype)
    return Variable(aval.shape, aval.dtype, constant)


class _Reader:
    def __init__(self, whole: Jaxpr | ClosedJaxpr) -> None:
        self._calls: dict[int, Call | None] = {}
        self._routines: dict[Hashable, ClosedJaxpr] = {}
        self._lengths: dict[Jaxpr, int] = {}
        self._apart: set[Jaxpr] = set()
        self._shared: dict[Hashable, tuple[list[Block], list[bool]]] = {}
        self._length(whole)

    def _called(self, eqn: JaxprEqn) -> Call | None:
        if eqn.primitive is routine_p:
            key = routine, *shapes = eqn.params["routine"], *map(shaped, eqn.invars)
            if key not in self._routines:
                self._routines[key] = routine.narrow(*shapes)
            return Call(self._routines[key], range(len(shapes)))
        if _backend.name_of(eqn) == KERNEL and not any(eqn.params["batched"]):
            return Call(eqn.params["body"].closed, range(len(eqn.invars)))
        if id(eqn) not in self._calls:
            self._calls[id(eqn)] = _backend.called(eqn)
        return self._calls[id(eqn)]

    def _length(self, source: Jaxpr | ClosedJaxpr, is_branch: bool = False) -> int:
        """The operations in a jaxpr and all that it holds. This notes its callers."""
        if (jaxpr := _backend.parts(source)[0]) in self._lengths:
            self._apart.add(jaxpr)
            return self._lengths[jaxpr]
        total = 0
        for eqn in jaxpr.eqns:
            call, branches = self._called(eqn), _backend.name_of(eqn) == "cond"
            inner = [call.jaxpr] if call else _control(eqn)[0]
            total += sum(self._length(x, branches) for x in inner) if inner else 1
            if call and is_branch:
                self._apart.add(_backend.parts(call.jaxpr)[0])
        return self._lengths.setdefault(jaxpr, total)

    def block(
        self,
        source: Jaxpr | ClosedJaxpr,
        trusted: bool,
        wanted: Sequence[bool] | None = None,
    ) -> Block:
        """The block for the `wanted` results of a jaxpr, or else for all."""
        inputs = [_variable(x.aval) for x in _backend.parts(source)[0].invars]
        found: list[tuple[Operation, _Inner]] = []
        outputs = self._inline(source, inputs, trusted, found)
        outputs = list(itertools.compress(outputs, wanted or itertools.repeat(True)))
        needed, kept = set(outputs), []
        for operation, inner in reversed(found):
            if needed.isdisjoint(operation.outputs):
                continue
            if inner:
                self._open(operation, inner, needed)
            touched = dict.fromkeys([*operation.inputs, *operation.outputs])
            operation.last_uses = [x for x in touched if x not in needed]
            needed.update(operation.inputs)
            kept.append(operation)
        return Block(inputs, kept[::-1], outputs)

    def _open(self, operation: Operation, inner: _Inner, needed: set[Variable]) -> None:
        """Give an operation its blocks. A branch or a call keeps only what it needs."""
        trusted, used = operation.trusted, itertools.repeat(True)
        if operation.name == "call":
            jaxpr, consts = _backend.parts(inner[0])
            if (key := (jaxpr, *map(id, consts))) not in self._shared:
                body = self.block(inner[0], trusted)
                self._shared[key] = [body], _drop_unused([body])
            operation.blocks, used = self._shared[key]
        elif operation.name == "cond":
            wanted = [x in needed for x in operation.outputs]
            operation.outputs = list(itertools.compress(operation.outputs, wanted))
            operation.blocks = [self.block(x, trusted, wanted) for x in inner]
            used = [True, *_drop_unused(operation.blocks)]
        else:
            operation.blocks = [self.block(x, trusted) for x in inner]
        operation.inputs = list(itertools.compress(operation.inputs, used))

    def _inline(
        self,
        source: Jaxpr | ClosedJaxpr,
        inputs: Sequence[Variable],
        trusted: bool,
        into: list[tuple[Operation, _Inner]],
    ) -> list[Variable]:
        jaxpr, consts = _backend.parts(source)
        known = {x: _variable(x.aval, c) for x, c in zip(jaxpr.constvars, consts)}
        known |= zip(jaxpr.invars, inputs, strict=True)

        def read(atoms: Sequence[Atom]) -> list[Variable]:
            return [
                _variable(x.aval, x.val) if isinstance(x, Literal) else known[x]
                for x in atoms
            ]

        for eqn in jaxpr.eqns:
            results = operands = read(eqn.invars)
            name, within = _backend.name_of(eqn), trusted or eqn.primitive is routine_p
            if call := self._called(eqn):
                name, operands = "call", [operands[k] for k in call.operands]
            if call and not self._is_shared(call.jaxpr):
                results = self._inline(call.jaxpr, operands, within, into)
            elif name not in IDENTITIES:
                results = [_variable(x.aval) for x in eqn.outvars]
                inner, params = ([call.jaxpr], {}) if call else _control(eqn)
                if name in STACKING:
                    name, params = STACKING[name], {"axis": 0}
                operation = Operation(name, operands, results, params, trusted=within)
                into.append((operation, inner))
            known |= zip(eqn.outvars, results)
        return read(jaxpr.outvars)

    def _is_shared(self, source: Jaxpr | ClosedJaxpr) -> bool:
        jaxpr = _backend.parts(source)[0]
        return jaxpr in self._apart and self._lengths[jaxpr] >= SHORTEST_FUNCTION


def _drop_unused(blocks: Sequence[Block]) -> list[bool]:
    """Take from some blocks the inputs that none uses, and say which are left."""
    read = {x for own in blocks for op in own.operations for x in op.inputs}
    read.update(x for own in blocks for x in own.outputs)
    used = [not read.isdisjoint(xs) for xs in zip(*(own.inputs for own in blocks))]
    for own in blocks:
        own.inputs = list(itertools.compress(own.inputs, used))
    return used


def _control(eqn: JaxprEqn) -> tuple[_Inner, Mapping[str, PyTree]]:
    """The jaxprs of a loop or a branch, and the parameters of any operation."""
    name, params = _backend.name_of(eqn), eqn.params
    if name == "while":
        inner = params["cond_jaxpr"], params["body_jaxpr"]
        return inner, {"test_constants": params["cond_nconsts"]}
    if name == "scan":
        constants, carried = _backend.scan_counts(eqn)
        own = {key: params[key] for key in ("length", "reverse")}
        return (params["jaxpr"],), own | {"constants": constants, "carried": carried}
    if name == "cond":
        return params["branches"], {}
    return (), {k: v for k, v in params.items() if k not in _HINTS and v is not None}
