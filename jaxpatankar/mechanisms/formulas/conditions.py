"""The condition of an event, as a distance that the time loop can locate.

Where the time carries two sides through each other, they are equal for an instant. So
`time >= 5` holds from 5 on and `time > 5` from an instant later, `time == 5` holds in
between, and the logic of such comparisons is exact.
"""

import functools
from collections.abc import Collection

from ..mechanism import Mechanism
from .formula import TIME, Call, Formula, call, negated, total

# The distance of a strict comparison whose sides are equal.
_SHORT = 1e-30
# The distance of a condition that never changes, which must hide no other.
_DECIDED = 1e30
_COMPARISONS = ("less", "less_equal", "equal")
_STEPWISE = ("floor", "ceil", *_COMPARISONS, "logical_and", "logical_or", "logical_not")
_KEEP_STRAIGHT = ("add", "negative", "abs", "minimum", "maximum")


class Condition:
    """A condition of a mechanism, in which the `given` names are constants.

    Raises:
        ValueError: If it waits for an equality that a solve could pass unseen.
    """

    def __init__(
        self, mechanism: Mechanism, condition: Formula, given: Collection[str] = ()
    ) -> None:
        self._mechanism, self._given = mechanism, given
        self._distance = functools.cache(self._distance)
        self.with_instants = functools.cache(self.with_instants)
        self._glides = functools.cache(self._glides)
        self._is_straight = functools.cache(self._is_straight)
        self._rises: dict[Formula, str] = {}
        self.distance = self._distance(condition, True, True)
        """A formula that is negative for just as long as the condition is false."""

    @property
    def margins(self) -> dict[str, Formula]:
        """New names so far, each for the rise of a formula in an instant, or zero."""
        return {name: margin for margin, name in self._rises.items()}

    def _meaning(self, x: Formula) -> Formula:
        formulas = self._mechanism.formulas
        while isinstance(x, str) and x in formulas and x not in self._given:
            x = formulas[x]
        return x

    def _distance(self, x: Formula, wanted: bool, awaited: bool) -> Formula:
        """That to where `x` has the `wanted` truth. The event may have `awaited` it."""
        match x := self._meaning(x):
            case _ if not self._mechanism.varies(x):
                return _either_side(x, wanted, _DECIDED)
            case Call("logical_not", (inner,)):
                return self._distance(inner, not wanted, awaited)
            case Call("logical_and" | "logical_or" as operator, operands):
                needs_all = (operator == "logical_and") == wanted
                inner = [self._distance(x, wanted, awaited) for x in operands]
                return call("minimum" if needs_all else "maximum", *inner)
            case Call("less" | "less_equal" as operator, (a, b)):
                # `a <= b` is the opposite of `b < a`, but both are false for a NaN.
                is_less = operator == "less"
                lead = self._lead(b, a) if is_less else self._lead(a, b)
                found = negated(lead)
                if is_less == wanted:
                    found = call("piecewise", -_SHORT, call("equal", lead, 0.0), lead)
                is_number = call("equal", lead, lead)
                return call("piecewise", found, is_number, -1.0 if wanted else 1.0)
            case Call("equal", (a, b)) if self._glides(a) or self._glides(b):
                if wanted and awaited:
                    self._require_crossing(a, b)
                both = call("less_equal", a, b), call("less_equal", b, a)
                return self._distance(call("logical_and", *both), wanted, awaited)
        return _either_side(self.with_instants(x), wanted, 1.0)

    def _lead(self, a: Formula, b: Formula) -> Formula:
        """By how much `a` is over `b`, less what it has gained in the last instant."""
        lead = total([self.with_instants(a), negated(self.with_instants(b))])
        if not (self._glides(a) or self._glides(b)):
            return lead
        name = f"(rise {len(self._rises)})"
        rise = self._rises.setdefault(total([a, negated(b)]), name)
        return total([lead, negated(rise)])

    def with_instants(self, x: Formula) -> Formula:
        """A value whose own comparisons of the time agree with the condition's."""
        match self._meaning(x):
            case Call(operator, operands) as own if self._mechanism.varies(own):
                if operator in _COMPARISONS and any(map(self._glides, operands)):
                    return call("less_equal", 0.0, self._distance(own, True, False))
                inner = tuple(map(self.with_instants, operands))
                if operator == "power" and self._turns(*operands):
                    # A step ends on this corner, and so on the peak of a pulse.
                    inner = call("abs", inner[0]), inner[1]
                return x if inner == operands else call(operator, *inner)
        return x

    def _turns(self, base: Formula, power: Formula) -> bool:
        """Whether a power turns back as the time takes its base through zero."""
        return isinstance(power, float) and power % 2 == 0 and self._glides(base)

    def _glides(self, x: Formula) -> bool:
        """Whether a value changes with the time itself, other than by jumps."""
        match self._meaning(x):
            case Call("piecewise", operands):
                return any(map(self._glides, operands[::2]))
            case Call(operator, operands) if operator not in _STEPWISE:
                return not operands or any(map(self._glides, operands))
        return False

    def _is_straight(self, x: Formula, curved: frozenset[str]) -> bool:
        """Whether a value follows straight lines in time, each from its start on."""
        match x := self._meaning(x):
            case Call("ceil", operands):  # It takes each value at the end of a line.
                return not any(map(self._glides, operands))
            case Call("piecewise", operands):
                return all(self._is_straight(x, curved) for x in operands[::2])
            case Call(operator, operands) if operator not in _STEPWISE:
                gliding = [k for k, x in enumerate(operands) if self._glides(x)]
                return all(self._is_straight(x, curved) for x in operands) and (
                    not gliding
                    or operator in _KEEP_STRAIGHT
                    or (operator == "multiply" and len(gliding) == 1)
                    or (operator in ("divide", "fmod") and gliding == [0])
                )
        return x not in curved

    def _require_crossing(self, *sides: Formula) -> None:
        """Refuse two sides that may only touch, or cross in less than an instant."""
        own = self._mechanism
        # What is compared with the time itself is a time, and keeps no other pace.
        reactions = () if TIME in map(self._meaning, sides) else own.reactions
        curved = frozenset(own.species[k] for x in reactions for k in x.change)
        if not all(self._is_straight(x, curved) for x in sides):
            raise ValueError(
                "an event waits for two values to be equal, of which one follows a "
                "curve. That holds for no length of time, so write it with `>=`."
            )


def _either_side(condition: Formula, wanted: bool, size: float) -> Formula:
    side = size if wanted else -size
    return call("piecewise", side, condition, -side)
