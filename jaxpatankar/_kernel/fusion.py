"""Compile each long run of elementwise arithmetic as a single loop over the members.

XLA fuses one result at a time. For the step of a small system that makes hundreds of
loops, which repeat each other's work and pass their values through memory. One loop
keeps them in registers, and compiles several times faster. jaxlib 0.12 vectorises it;
jaxlib 0.10 does so only if it has few operands.
"""

import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from .._backend import (
    CALLS,
    CONTROL_FLOW,
    UNINITIALISED,
    VECTORISED,
    map_in_one_loop,
    pinned,
)

_FEWEST_OPERATIONS = 24
# Past these sizes of a loop, LLVM takes far longer, and may give up on vectorising.
_MOST_OPERATIONS, _MOST_OPERANDS = 600, 96
_REPEATS = "broadcast_in_dim"


@dataclasses.dataclass(eq=False)
class _Value:
    """An input, a constant or the result of an operation."""

    shape: tuple[int, ...]
    dtype: Any
    maker: "_Operation | None" = None
    constant: Any = None


@dataclasses.dataclass(eq=False)
class _Operation:
    eqn: JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value] = dataclasses.field(default_factory=list)
    lanes: tuple[int, ...] | None = None
    """The shape of the loop that this can join, if it can join one."""
    phase: int = 0


class _Graph:
    """A jaxpr with its calls inlined, and with no operation done twice."""

    def __init__(self) -> None:
        self.operations: list[_Operation] = []
        self.known: dict[_Value, Any] = {}
        self._seen: dict[Any, Any] = {}

    def given(self, x: Any) -> _Value:
        value = _Value(jnp.shape(x), jax.typeof(x).dtype)
        self.known[value] = x
        return value

    def _literal(self, atom: Any) -> _Value:
        number = np.asarray(atom.val, atom.aval.dtype)
        key = (number.dtype, number.shape, number.tobytes())
        if key not in self._seen:
            self._seen[key] = self.given(number)
            self._seen[key].constant = None if number.ndim else number
        return self._seen[key]

    def inline(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = map(self.given, getattr(closed, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs]))

        def read(atom: Any) -> _Value:
            return self._literal(atom) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            values.update(
                zip(eqn.outvars, self._apply(eqn, list(map(read, eqn.invars))))
            )
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = eqn.primitive.name
        avals: list[Any] = [x.aval for x in eqn.outvars]
        if name in CALLS:
            return self.inline(eqn.params[CALLS[name]], inputs)
        if name == "stop_gradient" or (
            name == "convert_element_type" and inputs[0].dtype == avals[0].dtype
        ):
            return inputs
        operation = _Operation(eqn, inputs)
        if _is_elementwise(name, inputs):
            operation.lanes = avals[0].shape
            key = (name, *inputs, *eqn.params.items())
            if key in self._seen:
                return self._seen[key]
            self._seen[key] = operation.outputs
        operation.outputs.extend(_Value(x.shape, x.dtype, operation) for x in avals)
        self.operations.append(operation)
        return operation.outputs


def _is_elementwise(name: str, inputs: list[_Value]) -> bool:
    if not all(isinstance(x.dtype, np.dtype) for x in inputs):
        return False
    if name == "log":
        return inputs[0].dtype == np.float32
    return name in VECTORISED or (name == _REPEATS and not inputs[0].shape)


def _groups(operations: list[_Operation]) -> list[list[_Operation]]:
    """Order the operations so that those which can share a loop stand together."""
    sizes = collections.Counter(op.lanes for op in operations)
    # A few scalars beside many vectors are cheaper to compute up front.
    few_scalars = 4 * sizes[()] < len(operations)
    phases: dict[Any, list[_Operation]] = collections.defaultdict(list)
    for op in operations:
        if sizes[op.lanes] < _FEWEST_OPERATIONS or (op.lanes == () and few_scalars):
            op.lanes = None
        for maker in (x.maker for x in op.inputs if x.maker is not None):
            leaves_loop = maker.lanes is not None and maker.lanes != op.lanes
            op.phase = max(op.phase, maker.phase + leaves_loop)
        phases[op.phase, op.lanes is not None, op.lanes or ()].append(op)
    ordered = [members for _, members in sorted(phases.items())]
    last_user = {x: op for members in ordered for op in members for x in op.inputs}
    return [part for members in ordered for part in _parts(members, last_user)]


def _parts(
    group: list[_Operation], last_user: dict[_Value, _Operation]
) -> Iterator[list[_Operation]]:
    """Cut a group wherever its loop would grow too long, or use too many arrays."""
    part, read, written = [], set(), set()
    for op in group:
        part.append(op)
        read |= {x for x in op.inputs if x not in written and x.constant is None}
        written -= {x for x in op.inputs if last_user[x] is op}
        written.update(op.outputs)
        operands = max(len(read), len(written))
        if len(part) == _MOST_OPERATIONS or operands >= _MOST_OPERANDS:
            yield part
            part, read, written = [], set(), set()
    if part:
        yield part


def _is_one_update(index: Any, dimension_numbers: Any, mode: Any, **_: Any) -> bool:
    """Whether a scatter is what `vmap` makes of an update at a shared index."""
    dropped = dimension_numbers.inserted_window_dims
    return index.ndim == 1 and not dropped and mode == lax.GatherScatterMode.CLIP


def _update(
    target: Any, index: Any, update: Any, dimension_numbers: Any, **_: Any
) -> Any:
    starts = dict(
        zip(dimension_numbers.scatter_dims_to_operand_dims, jnp.unstack(index))
    )
    corner: Any = [starts.get(k, index.dtype.type(0)) for k in range(target.ndim)]
    return lax.dynamic_update_slice(target, update, corner)


def _bind(operation: _Operation, inputs: Sequence[Any]) -> list[Any]:
    primitive, params = operation.eqn.primitive, operation.eqn.params
    if (key := CONTROL_FLOW.get(primitive.name)) is not None:
        inner = params[key]
        inner = tuple(map(fused, inner)) if isinstance(inner, tuple) else fused(inner)
        params = params | {key: inner}
    if primitive.name in UNINITIALISED:
        return [jnp.zeros(x.shape, x.dtype) for x in operation.outputs]
    if primitive.name == "scatter" and _is_one_update(inputs[1], **params):
        return [_update(*inputs, **params)]
    results = primitive.bind(*inputs, **params)
    return results if primitive.multiple_results else [results]


def fused(closed: Any) -> Any:
    """Rewrite a closed jaxpr that has no effects, for XLA's CPU back end."""
    return jax.make_jaxpr(lambda *xs: _run_fused(closed, xs))(*closed.in_avals)


def _repeated_constant(value: _Value) -> Any:
    if value.maker is not None and value.maker.eqn.primitive.name == _REPEATS:
        return value.maker.inputs[0].constant
    return value.constant


def _regroupable(group: list[_Operation], constants: Any) -> set[_Operation]:
    """The operations that LLVM could merge into a product that uses their result."""
    found = set()
    for product in (op for op in group if op.eqn.primitive.name == "mul"):
        for factor, other in (product.inputs, product.inputs[::-1]):
            maker = factor.maker
            if maker is None or not jnp.issubdtype(factor.dtype, jnp.floating):
                continue
            name = maker.eqn.primitive.name
            if (
                name in ("div", "exp", "sqrt")
                or (name == "mul" and other in maker.inputs)
                or (
                    name in ("add", "sub")
                    and other in constants
                    and any(x in constants for x in maker.inputs)
                )
            ) and all(x.dtype == factor.dtype for x in maker.inputs):
                found.add(maker)
    return found


def _run_loop(
    group: list[_Operation], known: dict[_Value, Any], kept: set[_Value]
) -> None:
    """Run a group as one loop, and record the results that are in `kept`."""
    shape = group[0].lanes or ()
    made = dict.fromkeys(op.outputs[0] for op in group)
    used = dict.fromkeys(x for op in group for x in op.inputs if x not in made)
    constants = {x: c for x in used if (c := _repeated_constant(x)) is not None}
    inputs = [x for x in used if x not in constants]
    operands = [jnp.broadcast_to(known[x], shape).reshape(-1) for x in inputs]

    # Each result takes the place of an operand of its own dtype.
    free = collections.defaultdict(list)
    for k, x in enumerate(inputs):
        free[x.dtype].append(k)
    places = {}
    for x in (x for x in made if x in kept):
        if not free[x.dtype]:
            free[x.dtype].append(len(operands))
            alike = [y for y in operands if y.dtype == x.dtype]
            operands.append(alike[0] if alike else jnp.zeros(math.prod(shape), x.dtype))
        places[free[x.dtype].pop()] = x

    fragile = _regroupable(group, constants)

    def body(*entries: Any) -> list[Any]:
        local = constants | dict(zip(inputs, entries))
        for op in group:
            values = [local[x] for x in op.inputs]
            repeats = op.eqn.primitive.name == _REPEATS
            result = values[0] if repeats else _bind(op, values)[0]
            if op in fragile:
                varying = (local[x] for x in op.inputs if x not in constants)
                result = pinned(result, next(varying, result))
            local[op.outputs[0]] = result
        return [local[places[k]] if k in places else x for k, x in enumerate(entries)]

    if places:
        results = map_in_one_loop(body, operands)
        known.update({x: results[k].reshape(shape) for k, x in places.items()})


def _run_fused(closed: Any, operands: Sequence[Any]) -> list[Any]:
    graph = _Graph()
    outputs = graph.inline(closed, list(map(graph.given, operands)))
    groups, known = _groups(graph.operations), graph.known
    # Values that leave their group are stored, apart from repeated constants.
    group_of = {op: k for k, group in enumerate(groups) for op in group}
    kept = {
        x
        for op in graph.operations
        for x in op.inputs
        if x.maker is not None
        and group_of[x.maker] != group_of[op]
        and (op.lanes is None or _repeated_constant(x) is None)
    } | set(outputs)

    def fetch(x: _Value) -> Any:
        if x not in known:
            known[x] = jnp.full(x.shape, _repeated_constant(x), x.dtype)
        return known[x]

    for group in groups:
        if group[0].lanes is not None and len(group) >= _FEWEST_OPERATIONS:
            _run_loop(group, known, kept)
            continue
        for op in group:
            known.update(zip(op.outputs, _bind(op, list(map(fetch, op.inputs)))))
    return [known[x] for x in outputs]
