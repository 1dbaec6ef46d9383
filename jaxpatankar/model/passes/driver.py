"""The one loop over a jaxpr. A pass says what its values are, and gives their rules."""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from jax.typing import ArrayLike

from ... import _backend
from ..._backend import Atom, ClosedJaxpr, Jaxpr, JaxprEqn, Literal, ShapedArray, Var
from .recognition import kind_of

Value = TypeVar("Value")


class Pass(abc.ABC, Generic[Value]):
    """Carries values of its own kind through a jaxpr."""

    def run(self, source: Jaxpr | ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        """The values of the results."""
        (jaxpr, consts), shaped = _backend.parts(source), _backend.shaped
        known = {
            x: self.constant(c, shaped(x)) for x, c in zip(jaxpr.constvars, consts)
        }
        known |= zip(jaxpr.invars, inputs)

        def read(atoms: Sequence[Atom]) -> list[Value]:
            return [
                self.literal(x) if isinstance(x, Literal) else known[x] for x in atoms
            ]

        for eqn in jaxpr.eqns:
            operands, inner = read(eqn.invars), self.within(eqn)
            if inner is not None and (call := _backend.called(eqn)):
                results = inner.run(call.jaxpr, [operands[k] for k in call.operands])
            else:
                results = self.apply(eqn, operands)
            known |= zip(eqn.outvars, results)
        return read(jaxpr.outvars)

    @abc.abstractmethod
    def constant(self, array: ArrayLike, aval: ShapedArray) -> Value:
        """The value of something that the jaxpr closes over, which may be traced."""

    def literal(self, x: Literal) -> Value:
        """That of a number in an equation."""
        return self.constant(x.val, _backend.shaped(x))

    def within(self, eqn: JaxprEqn) -> "Pass[Value] | None":
        """If an equation is a call, the pass that enters it; or `None` to `apply` it.

        A pass that builds a new function enters only plain calls, since the others
        carry a rule for their derivative.
        """
        return self if is_plain_call(eqn) else None

    @abc.abstractmethod
    def apply(self, eqn: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        """The values of the results of one equation."""


def is_plain_call(eqn: JaxprEqn) -> bool:
    """Whether an equation only calls a jaxpr, and so means the same written out."""
    return _backend.name_of(eqn) in ("jit", "closed_call", "eval_jaxpr")


def is_recognised(eqn: JaxprEqn) -> bool:
    """Whether it calls a function whose meaning the analyses know."""
    return _backend.name_of(eqn) == "jit" and kind_of(eqn) is not None


class _Flattening(Pass[Atom]):
    def __init__(self, keeps: Callable[[JaxprEqn], bool] | None) -> None:
        self._keeps = keeps
        self.consts: dict[Var, ArrayLike] = {}
        self.eqns: list[JaxprEqn] = []

    def constant(self, array: ArrayLike, aval: ShapedArray) -> Atom:
        self.consts[x := Var(aval)] = array
        return x

    def literal(self, x: Literal) -> Atom:
        return x

    def within(self, eqn: JaxprEqn) -> Pass[Atom] | None:
        return None if self._keeps and self._keeps(eqn) else super().within(eqn)

    def apply(self, eqn: JaxprEqn, operands: list[Atom]) -> list[Var]:
        results = [Var(x.aval) for x in eqn.outvars]
        self.eqns.append(eqn.replace(invars=operands, outvars=results))
        return results


def flattened(
    closed: ClosedJaxpr, keeps: Callable[[JaxprEqn], bool] | None = is_recognised
) -> ClosedJaxpr:
    """The same function with its plain calls written out, but for those it `keeps`."""
    flattening, inputs = _Flattening(keeps), closed.jaxpr.invars
    results = flattening.run(closed, inputs)
    return _backend.assembled(flattening.consts, inputs, flattening.eqns, results)


class Reach(Pass[frozenset[Value]]):
    """Finds, for each array, the labels of the inputs that reach it in any way.

    Args:
        always: Further labels for the results of an equation.
    """

    def __init__(
        self, always: Callable[[JaxprEqn], Sequence[Value]] = lambda eqn: ()
    ) -> None:
        self._always = always
        self.found: dict[Var, frozenset[Value]] = {}
        """Those of the results of every equation."""

    def constant(self, array: ArrayLike, aval: ShapedArray) -> frozenset[Value]:
        return frozenset()

    def within(self, eqn: JaxprEqn) -> None:
        return None

    def apply(
        self, eqn: JaxprEqn, operands: list[frozenset[Value]]
    ) -> list[frozenset[Value]]:
        labels = frozenset(self._always(eqn)).union(*operands)
        self.found |= dict.fromkeys(eqn.outvars, labels)
        return [labels] * len(eqn.outvars)
