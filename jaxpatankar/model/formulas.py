"""The values of formulas: on the host where they are known, and otherwise in JAX.

Few operations are written out. Of many, those that are alike and do not wait for each
other become one on arrays, so that the code hardly grows with the model.
"""

import collections
import dataclasses
import enum
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..mechanisms.formulas.formula import CHAINED, TIME, Formula, apply_to_numbers
from .mass_action import Constant
from .passes.modes import MOST_WATCHED_ENTRIES
from .passes.singular import with_finite_slopes
from .whole import factorial, snap

# Arrays save more in compiling than they cost in running, past so many operations and
# at this mean length. Gathering the operands of shorter ones takes more code than all
# the arithmetic: at a length of 13, a model of glycolysis took four times as long.
_MOST_WRITTEN, _SHORTEST_ARRAYS = 300, 40
_JUMPS = ("less", "less_equal", "floor", "ceil", "fmod")
# Up to this, a power is a few products, which are far quicker than `pow`.
_LARGEST_WHOLE_POWER = 64


class Uses(enum.IntFlag):
    """What a value depends on. Work on constants alone is done once in a solve."""

    CONSTANTS = 0
    TIME = 1
    STATE = 2


class _Node(NamedTuple):
    operator: str
    operands: tuple["Value", ...]
    uses: Uses
    level: int
    detail: int | str | None = None
    """A whole exponent, the position of a component, or the name of an input."""


@dataclasses.dataclass(frozen=True, order=True, slots=True)
class _Ref:
    """The place of a node. It is no number, so that none can be taken for it."""

    index: int


Value = float | _Ref


class Unknown(KeyError):
    """A name has no value."""


class Evaluation:
    """The work for some formulas, with each operation once.

    A name is one of the `species`, or else is `given`, or else has a definition.

    Raises:
        Unknown: A name is none of these.
    """

    def __init__(
        self,
        formulas: Iterable[Formula],
        definitions: Mapping[str, Formula],
        given: Mapping[str, Constant],
        species: Sequence[str] = (),
        time: float | None = None,
    ) -> None:
        self._definitions, self._given, self._time = definitions, given, time
        self._positions = {name: k for k, name in enumerate(species)}
        self._nodes: dict[_Ref, _Node] = {}
        self._refs: dict[_Node, _Ref] = {}
        self._seen: dict[Formula, Value] = {}
        self._results = [self._visit(x) for x in formulas]

    def _visit(self, x: Formula) -> Value:
        if isinstance(x, float | int):
            return float(x)
        if x not in self._seen:
            if isinstance(x, str):
                self._seen[x] = self._named(x)
            elif x is TIME:
                clock = _Node("time", (), Uses.TIME, 0)
                self._seen[x] = self._ref(clock) if self._time is None else self._time
            else:
                operands = [self._visit(operand) for operand in x.operands]
                self._seen[x] = self._simplified(x.operator, operands)
        return self._seen[x]

    def _named(self, name: str) -> Value:
        if name in self._positions:
            return self._ref(_Node("state", (), Uses.STATE, 0, self._positions[name]))
        if name in self._given:
            value = self._given[name]
            if isinstance(value, float):
                return value
            return self._ref(_Node("given", (), Uses.CONSTANTS, 0, name))
        if name not in self._definitions:
            raise Unknown(name)
        return self._visit(self._definitions[name])

    def _ref(self, node: _Node) -> _Ref:
        if node not in self._refs:
            self._refs[node] = ref = _Ref(len(self._nodes))
            self._nodes[ref] = node
        return self._refs[node]

    def _applied(
        self, operator: str, *operands: Value, detail: int | None = None
    ) -> Value:
        inner = [self._nodes[x] for x in operands if isinstance(x, _Ref)]
        if not inner:
            numbers = (x for x in operands if not isinstance(x, _Ref))
            return apply_to_numbers(operator, *numbers)
        uses = Uses(functools.reduce(int.__or__, (x.uses for x in inner)))
        level = 1 + max((x.level for x in inner if x.uses == uses), default=0)
        return self._ref(_Node(operator, operands, uses, level, detail))

    def _simplified(self, operator: str, operands: list[Value]) -> Value:
        if operator in CHAINED:
            return self._chained(operator, operands)
        match operator, operands:
            case "piecewise", [*pieces, result]:
                for value, condition in zip(pieces[-2::-2], pieces[::-2]):
                    if isinstance(condition, _Ref):
                        result = self._applied("where", condition, value, result)
                    elif condition:
                        result = value
                return result
            case "divide", [_Ref() as above, below] if below == 1.0:
                return above
            case "power", [_Ref() as base, float(power)]:
                if power in (0, 1):
                    return base if power else 1.0
                if power == 0.5:
                    return self._applied("sqrt", base)
                if power.is_integer() and abs(power) <= _LARGEST_WHOLE_POWER:
                    return self._applied("integer_pow", base, detail=int(power))
        return self._applied(operator, *operands)

    def _chained(self, operator: str, operands: list[Value]) -> Value:
        """The constants first, so that they are joined once; and the rest in pairs."""

        def joined(values: Sequence[Value]) -> Value:
            if len(values) == 1:
                return values[0]
            half = (len(values) + 1) // 2
            a, b = joined(values[:half]), joined(values[half:])
            neutral = {"add": 0.0, "multiply": 1.0}.get(operator)
            return b if a == neutral else self._applied(operator, a, b)

        groups = collections.defaultdict(list)
        for x in operands:
            groups[self._nodes[x].uses if isinstance(x, _Ref) else -1].append(x)
        first, *rest = (joined(groups[key]) for key in sorted(groups))
        return functools.reduce(lambda a, b: joined([a, b]), rest, first)

    def each(
        self, dtype: np.dtype, t: ArrayLike = 0.0, y: Sequence[Array] | Array = ()
    ) -> list[Constant]:
        """The values, of which those that are known on the host are floats."""
        if not any(self._nodes[k].operands for k in self._needed):
            return self._each(dtype, t, y)
        places = [k for k, x in enumerate(self._results) if isinstance(x, _Ref)]

        def traced() -> dict[int, Constant]:
            values = self._each(dtype, t, y)
            return {k: values[k] for k in places}

        found = dict(enumerate(self._results)) | with_finite_slopes(traced)
        return cast(list[Constant], list(found.values()))

    def _each(
        self, dtype: np.dtype, t: ArrayLike, y: Sequence[Array] | Array
    ) -> list[Constant]:
        def read(x: Value) -> Constant:
            return values[x] if isinstance(x, _Ref) else x

        values: dict[_Ref, Array] = {}
        for k in self._needed:
            node = self._nodes[k]
            if node.operator == "state":
                assert isinstance(node.detail, int)
                values[k] = y[node.detail]
            elif not node.operands:
                values[k] = jnp.asarray(self._input(node, t), dtype)
            else:
                values[k] = _apply(node, [read(x) for x in node.operands], dtype)
        return [read(x) for x in self._results]

    def _input(self, node: _Node, t: ArrayLike) -> ArrayLike:
        return self._given[node.detail] if isinstance(node.detail, str) else t

    @functools.cached_property
    def _needed(self) -> list[_Ref]:
        needed = {x for x in self._results if isinstance(x, _Ref)}
        for k in reversed(self._nodes):
            if k in needed:
                needed.update(x for x in self._nodes[k].operands if isinstance(x, _Ref))
        return sorted(needed)

    def stacked(self, t: Array, y: Array) -> Array:
        """The values along the first axis, as the components of `y` are."""
        grid, dtype = y.shape[1:], y.dtype

        def on_grid(values: Iterable[ArrayLike]) -> Array:
            rows = [jnp.broadcast_to(jnp.asarray(x, dtype), grid) for x in values]
            return jnp.stack(rows) if rows else y[:0]

        table, groups = _Table(y), collections.defaultdict(list)
        for k in self._needed:
            node = self._nodes[k]
            if node.operator == "state":
                assert isinstance(node.detail, int)
                table.places[k] = 0, node.detail
            else:
                exponent = node.detail if node.operands else None
                groups[node.uses, node.level, node.operator, exponent or 0].append(k)
        varying = [len(refs) for (uses, *_), refs in groups.items() if uses]
        if sum(varying) <= max(_MOST_WRITTEN, _SHORTEST_ARRAYS * len(varying)):
            return on_grid(self._each(dtype, t, jnp.unstack(y)))
        for (_, _, operator, _), refs in sorted(groups.items()):
            most = MOST_WATCHED_ENTRIES if operator in _JUMPS else len(refs)
            for some in (refs[k : k + most] for k in range(0, len(refs), most)):
                nodes = [self._nodes[k] for k in some]
                if columns := list(zip(*(x.operands for x in nodes))):
                    table.add(
                        some, _apply(nodes[0], list(map(table.take, columns)), dtype)
                    )
                else:
                    table.add(some, on_grid(self._input(x, t) for x in nodes))
        return table.take(self._results)


class _Table:
    """Arrays whose rows are the values of nodes."""

    def __init__(self, y: Array) -> None:
        self._arrays = [y]
        self.places: dict[_Ref, tuple[int, int]] = {}

    def add(self, refs: Sequence[_Ref], rows: Array) -> None:
        self.places |= {k: (len(self._arrays), row) for row, k in enumerate(refs)}
        self._arrays.append(rows)

    def take(self, values: Sequence[Value]) -> Array:
        like, numbers = self._arrays[0], [x for x in values if not isinstance(x, _Ref)]
        sources = sorted({self.places[x][0] for x in values if isinstance(x, _Ref)})
        arrays = [self._arrays[k] for k in sources]
        *offsets, end = np.cumsum([0, *map(len, arrays)]).tolist()
        starts, further = dict(zip(sources, offsets)), itertools.count(end)
        rows = [
            starts[self.places[x][0]] + self.places[x][1]
            if isinstance(x, _Ref)
            else next(further)
            for x in values
        ]
        if numbers:
            column = np.array(numbers, like.dtype).reshape(-1, *[1] * (like.ndim - 1))
            arrays.append(jnp.broadcast_to(column, (len(numbers), *like.shape[1:])))
        whole = jnp.concatenate(arrays) if len(arrays) > 1 else arrays[0]
        if rows == list(range(len(whole))):
            return whole
        return whole.at[np.array(rows, np.int32)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )


def _apply(node: _Node, operands: Sequence[Constant], dtype: np.dtype) -> Array:
    first, *rest = operands
    if node.operator == "where":
        found = jnp.where(first != 0, *rest)
    elif node.operator == "integer_pow":
        assert isinstance(node.detail, int)
        found = lax.integer_pow(first, node.detail)
    elif node.operator == "factorial":
        found = factorial(jnp.asarray(first, dtype))
    elif node.operator == "snap":
        found = snap(jnp.asarray(first, dtype))
    else:
        found = getattr(jnp, node.operator)(*operands)
    return jnp.asarray(found, dtype)
