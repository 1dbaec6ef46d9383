"""Whether the rates have a soft threshold: one at which their slope changes abruptly.

That is a corner, a sigmoid, or an exponential of a difference, which may be as steep as
a switch. No event marks it, and a step across it can be good for the values but not for
their derivatives.
"""

import enum
import functools
import operator

import numpy as np
from jax.typing import ArrayLike

from ..._backend import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    equations,
    jaxprs_in_params,
    name_of,
)
from .driver import Pass
from .primitives import Trait, has


class _Through(enum.Flag):
    """What the inputs have passed through on their way to a value."""

    NO_INPUT = 0
    INPUT = enum.auto()
    SUM = enum.auto()
    EXPONENTIAL = enum.auto()
    THRESHOLD = enum.auto()


def has_soft_threshold(jaxpr: Jaxpr) -> bool:
    """Whether some input passes through one on its way to a result."""
    closed = ClosedJaxpr(jaxpr, [None] * len(jaxpr.constvars))
    results = _Thresholds().run(closed, [_Through.INPUT] * len(jaxpr.invars))
    return any(_Through.THRESHOLD in x for x in results)


class _Thresholds(Pass[_Through]):
    def constant(self, array: ArrayLike, aval: ShapedArray) -> _Through:
        return _Through.NO_INPUT

    def within(self, eqn: JaxprEqn) -> "_Thresholds":
        return self

    def apply(self, eqn: JaxprEqn, operands: list[_Through]) -> list[_Through]:
        found = functools.reduce(operator.or_, operands, _Through.NO_INPUT)
        if found:
            found |= _added(eqn, found, operands[1:])
            # A loop or a branch counts as all its equations, one after another.
            for jaxpr in jaxprs_in_params(eqn.params):
                for inner in equations(jaxpr):
                    found |= _added(inner, found, [found])
        return [found] * len(eqn.outvars)


def _added(eqn: JaxprEqn, every: _Through, later: list[_Through]) -> _Through:
    """What an equation adds, from `every` operand and from those after the first."""
    if (
        has(eqn, Trait.SIGMOID)
        or (has(eqn, Trait.EXPONENTIAL | Trait.BENDS) and _Through.SUM in every)
        or (has(eqn, Trait.BENDS) and not _is_guard(eqn))
        or (name_of(eqn) == "div" and _Through.EXPONENTIAL in later[0])
    ):
        return _Through.THRESHOLD
    if has(eqn, Trait.SUMS):
        return _Through.SUM
    return _Through.EXPONENTIAL if has(eqn, Trait.EXPONENTIAL) else _Through.NO_INPUT


def _is_guard(eqn: JaxprEqn) -> bool:
    """Whether its corner is at zero, which no amount crosses."""
    zeros = sum(isinstance(x, Literal) and not np.any(x.val) for x in eqn.invars)
    return has(eqn, Trait.ENTRYWISE) and zeros == len(eqn.invars) - 1
