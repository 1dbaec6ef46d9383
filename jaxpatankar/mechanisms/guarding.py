"""Which species keep their sign, and the reactions as flows that run one way.

A species is guarded if nothing can take from it while it is empty, given that the other
guarded ones are not negative. That is shown with the constants at the file's values.
"""

import functools
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from typing import NamedTuple

from .formulas.bounds import ANY, NON_NEGATIVE, ZERO, Bounds, bounding
from .formulas.formula import Call, Formula, call, negated, quotient, total
from .mechanism import Amounts, Mechanism

# A rate is multiplied out only as far as so many terms.
_MOST_TERMS = 64
# A constant that has no value yet is taken to be so.
_POSITIVE = Bounds(sys.float_info.min, math.inf)

Bounding = Callable[[Formula], Bounds]


class Flow(NamedTuple):
    """A reaction, or a part of one."""

    rate: Formula
    change: Amounts
    both_ways: bool
    """Whether its rate may be negative."""
    demands: tuple[int, ...] = ()
    """The guarded species from which it may take while they are empty."""
    reverse_demands: tuple[int, ...] = ()
    """Likewise, while its rate is negative."""
    reversible: bool = False
    """Whether only other constants make it negative, and it then has no demands."""


class Guarding(NamedTuple):
    """Flows that add up to the reactions, and the species that may turn negative."""

    flows: list[Flow]
    unguarded: tuple[str, ...]


def find_guarding(
    mechanism: Mechanism, start: Mapping[str, float], stops: bool
) -> Guarding:
    """Guard all that can be. `start` has the amounts and constants that are known.

    If the reactions of an empty species are to stop, every amount can be.
    """
    names, species = mechanism.species, set(mechanism.species)
    unguarded = {x for x in names if start.get(x, 0) < 0}

    def bounds_if(empty: str | None, any_constants: bool = False) -> Bounding:
        def given(name: str) -> Bounds:
            if name == empty:
                return ZERO
            if name in species:
                return ANY if name in unguarded else NON_NEGATIVE
            if any_constants:
                return ANY
            if (value := start.get(name)) is None:
                return _POSITIVE
            # A constant that is zero is there to be set.
            return Bounds(value, value) if value else NON_NEGATIVE

        return bounding(mechanism.formulas, given)

    reactions = [
        (x.rate(names), change) for x in mechanism.reactions if (change := x.change)
    ]
    terms_of = _splitting(mechanism)
    uses, values = defaultdict(list), defaultdict(list)
    for rate, change in reactions:
        for index, count in change.items():
            uses[names[index]].append((rate, count))
    for reset in mechanism.resets:
        for name, value in reset.values.items():
            values[name].append(value)

    def is_guarded(name: str, usual: Bounding) -> bool:
        when_empty = bounds_if(name)

        def gives(rate: Formula, count: Fraction) -> bool:
            low, high = when_empty(rate)
            return low >= 0 if count > 0 else high <= 0

        return all(usual(x).low >= 0 for x in values[name]) and all(
            gives(rate, count) or all(gives(x, count) for x in terms_of(rate))
            for rate, count in uses[name]
        )

    while True:
        usual, count = bounds_if(None), len(unguarded)
        for name in names:
            stays = name in unguarded or (stops and name not in mechanism.parameters)
            if not stays and not is_guarded(name, usual):
                unguarded.add(name)
        if len(unguarded) == count:
            break
    free = {k for k, name in enumerate(names) if name in unguarded}
    flows = [x for pair in reactions for x in _flows(*pair, free, terms_of, usual)]
    if_empty = functools.cache(bounds_if)

    def annotated(flow: Flow) -> Flow:
        counts = {i: count for i, count in flow.change.items() if i not in free}

        def takes(sign: int, any_constants: bool) -> tuple[int, ...]:
            def lasts(i: int) -> bool:
                low, high = if_empty(names[i], any_constants)(flow.rate)
                return (high if sign > 0 else -low) > 0

            return tuple(i for i, n in counts.items() if sign * n < 0 and lasts(i))

        if stops:
            back = takes(-1, False) if flow.both_ways else ()
            flow = flow._replace(demands=takes(1, False), reverse_demands=back)
        turns = not flow.both_ways and if_empty(None, True)(flow.rate).low < 0
        return flow._replace(reversible=turns and not takes(-1, True))

    flows = list(map(annotated, flows))
    return Guarding(flows, tuple(x for x in names if x in unguarded))


def _flows(
    rate: Formula,
    change: Amounts,
    free: Collection[int],
    terms_of: Callable[[Formula], list[Formula]],
    bounds: Bounding,
) -> list[Flow]:
    """A reaction's two directions apart where they show, so that both are smooth."""
    if all(index in free for index in change):
        return [Flow(rate, change, True)]
    if bounds(rate).low >= 0:
        return [Flow(rate, change, False)]
    forward, backward = [], []
    for term in terms_of(rate):
        low, high = bounds(term)
        if low < 0 < high:
            return [Flow(rate, change, True)]
        (forward if low >= 0 else backward).append(term)
    reverse = {index: -count for index, count in change.items()}
    flows = (
        Flow(total(forward), change, False),
        Flow(negated(total(backward)), reverse, False),
    )
    return [flow for flow, terms in zip(flows, (forward, backward)) if terms]


def _splitting(mechanism: Mechanism) -> Callable[[Formula], list[Formula]]:
    """A function for the terms whose sum is a formula."""

    @functools.cache
    def terms(x: Formula) -> list[Formula]:
        if isinstance(x, str) and x in mechanism.formulas and mechanism.varying.get(x):
            found = terms(mechanism.formulas[x])
        elif isinstance(x, Call) and x.operands and mechanism.varies(x):
            found = multiplied_out(x)
        else:
            return [x]
        if 1 < len(found) <= _MOST_TERMS:
            return found
        return [x]

    def multiplied_out(x: Call) -> list[Formula]:
        match x.operator, x.operands:
            case "add", operands:
                return [term for operand in operands for term in terms(operand)]
            case "negative", (inner,):
                return [negated(term) for term in terms(inner)]
            case "divide", (above, below):
                return [quotient(term, below) for term in terms(above)]
            case "multiply", factors:
                sums = [k for k, factor in enumerate(factors) if len(terms(factor)) > 1]
                if len(sums) == 1:
                    before, after = factors[: sums[0]], factors[sums[0] + 1 :]
                    inner = terms(factors[sums[0]])
                    return [call("multiply", *before, term, *after) for term in inner]
        return [x]

    return terms
