"""Events of a model file, in the terms of a time loop that fires one at a time."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .formula import TIME, Call, Formula, call, names_in, negated, resolved, total
from .mechanism import Mechanism, Reset

# Where two sides are equal, a strict comparison is still this far from true.
_SHORT = 1e-290
# And by this share of the time, so that an output at 30 does not yet show `t > 30`.
_LATER = 1e-12
# The distance of a condition that never changes, which must hide no other.
_DECIDED = 1e100
# The distance for a `piecewise` grows with the square of its length, up to this.
_MOST_OPERANDS = 41
_STEPWISE = ("floor", "ceil", "less", "less_equal", "equal")
_STEPWISE += ("logical_and", "logical_or", "logical_not")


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
    """A formula that rises through zero as the condition turns true.

    Raises:
        ValueError: If it can hold for an instant only, other than at a given time.
    """
    formulas, varying = mechanism.formulas, mechanism.varying

    def is_clock(x: Formula) -> bool:
        return mechanism.varies(x) and not any(map(varying.get, names_in(x)))

    @functools.cache
    def visit(x: Formula, wanted: bool) -> Formula:
        match x := resolved(x, formulas):
            case _ if not mechanism.varies(x):
                return _either_side(x, wanted, _DECIDED)
            case Call("logical_not", (inner,)):
                return visit(inner, not wanted)
            case Call("logical_and" | "logical_or" as operator, operands):
                needs_all = (operator == "logical_and") == wanted
                inner = [visit(operand, wanted) for operand in operands]
                return call("minimum" if needs_all else "maximum", *inner)
            case Call() if cases := _by_piece(mechanism, x):
                return visit(cases, wanted)
            case Call("less" | "less_equal" as operator, (a, b)):
                margin = total([b, negated(a)] if wanted else [a, negated(b)])
                strict = (operator == "less") == wanted
                clocks = [call("abs", side) for side in (a, b) if is_clock(side)]
                late = [call("multiply", -_LATER, clock) for clock in clocks]
                return call("add", margin, -_SHORT, *late) if strict else margin
            case Call("equal", sides) if wanted and any(map(is_gliding, sides)):
                raise ValueError(
                    "an event waits for two values to be equal, of which one changes "
                    "smoothly. That holds for no length of time, so write it with `>=`."
                )
        return _either_side(x, wanted, 1.0)

    @functools.cache
    def is_gliding(x: Formula) -> bool:
        """Whether a value changes with the time other than by jumps."""
        match resolved(x, formulas):
            case Call("piecewise", operands):
                return any(map(is_gliding, operands[::2]))
            case Call(operator, operands) if operator not in _STEPWISE:
                return not operands or any(map(is_gliding, operands))
        return False

    match resolved(condition, formulas):
        case Call("equal", sides):
            for a, b in (sides, sides[::-1]):
                if resolved(a, formulas) is TIME and not is_gliding(b):
                    return total([a, negated(b)])
    return visit(condition, True)


def _either_side(condition: Formula, wanted: bool, size: float) -> Formula:
    side = size if wanted else -size
    return call("piecewise", side, condition, -side)


def _by_piece(mechanism: Mechanism, comparison: Call) -> Formula | None:
    """A comparison of a `piecewise` with a constant, as one for each of its pieces.

    Its own conditions then give the distance, so that a short pulse shows from afar.
    """
    if comparison.operator not in ("less", "less_equal", "equal"):
        return None
    for k, side in enumerate(comparison.operands):
        pieces, sides = resolved(side, mechanism.formulas), list(comparison.operands)
        if mechanism.varies(sides[1 - k]) or not isinstance(pieces, Call):
            continue
        if pieces.operator == "piecewise" and len(pieces.operands) <= _MOST_OPERANDS:
            cases, earlier = [], []
            conditions = [*pieces.operands[1::2], 1.0]
            for sides[k], condition in zip(pieces.operands[::2], conditions):
                own = call(comparison.operator, *sides)
                cases.append(call("logical_and", own, condition, *earlier))
                earlier.append(call("logical_not", condition))
            return call("logical_or", *cases)
    return None
