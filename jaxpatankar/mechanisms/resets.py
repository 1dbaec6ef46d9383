"""Events of a model file, in the terms of a time loop that fires one at a time."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .formula import TIME, Call, Formula, call, names_in, negated, total
from .mechanism import Mechanism, Reset

# Where two sides are equal, a strict comparison is still this far from true.
_SHORT = 1e-290
# And by this share of the time, so that an output at 30 does not yet show `t > 30`.
_LATER = 1e-12


class Manners(NamedTuple):
    """What an event does if others fire at the same time, and before it."""

    keeps_values: bool
    """Whether its values are those from before the others."""
    persists: bool
    """Whether it fires although they have made its condition false again."""


def with_manners(mechanism: Mechanism, manners: Sequence[Manners]) -> Mechanism:
    """Give each reset its manners, where another could get in its way.

    A value is kept in a further component, which a reset before all others sets.
    """
    writers = Counter(name for reset in mechanism.resets for name in reset.values)

    @functools.cache
    def reads(name: str) -> frozenset[str]:
        used = names_in(mechanism.formulas.get(name, 0.0))
        return frozenset([name]).union(*map(reads, used))

    def is_disturbed(formula: Formula, own: Reset) -> bool:
        names = frozenset().union(*map(reads, names_in(formula)))
        return any(writers[name] > (name in own.values) for name in names)

    keeping, resets = [], []
    for k, (reset, (keeps, persists)) in enumerate(zip(mechanism.resets, manners)):
        values, kept = dict(reset.values), {}
        for name, value in reset.values.items():
            if keeps and is_disturbed(value, reset):
                values[name] = store = f"({name} of event {k + 1})"
                kept[store] = value
        if not persists and is_disturbed(reset.condition, reset):
            holds = call("less_equal", 0.0, distance(mechanism, reset.condition))
            values = {
                name: call("piecewise", x, holds, name) for name, x in values.items()
            }
        keeping += [reset._replace(values=kept)] if kept else []
        resets.append(reset._replace(values=values))
    species = (*mechanism.species, *(name for x in keeping for name in x.values))
    return dataclasses.replace(mechanism, species=species, resets=(*keeping, *resets))


def distance(mechanism: Mechanism, condition: Formula) -> Formula:
    """A formula that rises through zero as the condition turns true."""

    def is_clock(x: Formula) -> bool:
        return x is TIME or (isinstance(x, str) and mechanism.varying.get(x) is False)

    @functools.cache
    def visit(x: Formula, wanted: bool) -> Formula:
        match x:
            case str() if x in mechanism.formulas:
                return visit(mechanism.formulas[x], wanted)
            case Call("logical_not", (inner,)):
                return visit(inner, not wanted)
            case Call("logical_and" | "logical_or" as operator, operands):
                needs_all = (operator == "logical_and") == wanted
                inner = [visit(operand, wanted) for operand in operands]
                return call("minimum" if needs_all else "maximum", *inner)
            case Call("less" | "less_equal" as operator, (a, b)):
                margin = total([b, negated(a)] if wanted else [a, negated(b)])
                strict = (operator == "less") == wanted
                clocks = [call("abs", side) for side in (a, b) if is_clock(side)]
                late = [call("multiply", -_LATER, clock) for clock in clocks]
                return call("add", margin, -_SHORT, *late) if strict else margin
            case Call("equal", (a, b)) if is_clock(a) or is_clock(b):
                if x is not condition:
                    raise ValueError(
                        "an event needs the time to equal something, and more besides. "
                        "That holds for no length of time, so write it with `>=`."
                    )
                return total([a, negated(b)] if is_clock(a) else [b, negated(a)])
        side = 1.0 if wanted else -1.0
        return call("piecewise", side, x, -side)

    return visit(condition, True)
