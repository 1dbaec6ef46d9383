"""A jaxpr as plain lists of operations: no calls, no dead code, nothing unknown."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from .. import _backend
from .._backend import (
    AbstractValue,
    Atom,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
)
from .routines import routine_p
from .values import SCALAR_TYPES

_IDENTITIES = {"copy", "optimization_barrier", "stop_gradient"}
# Parameters that say how fast or where to compute, and not what.
_HINTS = {"accuracy", "indices_are_sorted", "memory_space", "out_sharding", "precision"}
_HINTS |= {"sharding", "unique_indices", "weak_type"}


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
    """The branches of a `cond`, the body of a `scan`, or a `while`'s test and body."""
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


def to_block(jaxpr: Jaxpr | ClosedJaxpr) -> Block:
    """Inline the calls of a jaxpr, and drop what its results do not need."""
    inputs = [_variable(x.aval) for x in _backend.parts(jaxpr)[0].invars]
    operations: list[Operation] = []
    outputs = _inline(jaxpr, inputs, operations)
    needed, kept = set(outputs), []
    for operation in reversed(operations):
        if needed.isdisjoint(operation.outputs):
            continue
        touched = dict.fromkeys([*operation.inputs, *operation.outputs])
        operation.last_uses = [x for x in touched if x not in needed]
        needed.update(operation.inputs)
        kept.append(operation)
    return Block(inputs, kept[::-1], outputs)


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


def _inline(
    source: Jaxpr | ClosedJaxpr, inputs: Sequence[Variable], into: list[Operation]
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
        if (call := _backend.called(eqn)) is not None:
            results = _inline(call.jaxpr, [operands[k] for k in call.operands], into)
        elif eqn.primitive is routine_p:
            narrow = eqn.params["routine"].narrow(*map(_backend.shaped, eqn.invars))
            body = Block([], [], [])
            results = _inline(narrow, operands, body.operations)
            for operation in body.walk():
                operation.trusted = True
            into += body.operations
        elif _backend.name_of(eqn) not in _IDENTITIES:
            results = [_variable(x.aval) for x in eqn.outvars]
            into.append(_operation(eqn, operands, results))
        known |= zip(eqn.outvars, results)
    return read(jaxpr.outvars)


def _operation(
    eqn: JaxprEqn, inputs: list[Variable], outputs: list[Variable]
) -> Operation:
    name, params, inner = _backend.name_of(eqn), eqn.params, ()
    if name == "while":
        inner = params["cond_jaxpr"], params["body_jaxpr"]
        params = {"test_constants": params["cond_nconsts"]}
    elif name == "scan":
        inner = (params["jaxpr"],)
        constants, carried = _backend.scan_counts(eqn)
        params = {key: params[key] for key in ("length", "reverse")}
        params |= {"constants": constants, "carried": carried}
    elif name == "cond":
        inner, params = params["branches"], {}
    elif params:
        params = {k: v for k, v in params.items() if k not in _HINTS and v is not None}
    return Operation(name, inputs, outputs, params, list(map(to_block, inner)))
