"""Loops over constant index tables, each as one primitive.

A routine has two forms. The compiler takes the one that visits an entry at a time, and
trusts its indices. XLA takes one with fewer, wider operations.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .. import _backend
from .._backend import ClosedJaxpr, Primitive, ShapedArray, ad, batching, mlir

routine_p = Primitive("jaxpatankar_routine")

Tangents = Sequence[Array | None]


class Routine(abc.ABC):
    """A function that works along the first axis of arrays with the same other axes.

    No index in it may be out of range, or depend on the operands.
    """

    def __call__(self, *operands: Array) -> Array:
        return routine_p.bind(*operands, routine=self)

    def __repr__(self) -> str:
        return type(self).__name__

    @property
    @abc.abstractmethod
    def length(self) -> int:
        """Of the first axis of the result."""

    @abc.abstractmethod
    def run(self, wide: bool, *operands: Array) -> Array:
        """The result, in JAX: in the form for XLA if `wide`."""

    def tangent(self, operands: Sequence[Array], tangents: Tangents) -> Array:
        """The derivative along `tangents`, of which `None` is zero."""
        raise NotImplementedError(f"{self} has no derivative.")

    def transposed(self, cotangent: Array, operands: Tangents) -> Array:
        """The transpose as a linear map of the one operand that is `None`."""
        raise NotImplementedError(f"{self} is not linear.")

    @functools.cached_property
    def narrow(self) -> Callable[..., ClosedJaxpr]:
        """Gives the form for the compiler, from the shapes of the operands."""
        return jax.make_jaxpr(functools.partial(self.run, False))


class Smooth(Routine):
    """A routine of one operand, whose derivatives all follow from its pull-back."""

    @abc.abstractmethod
    def pull_back(self, wide: bool, point: Array, cotangent: Array) -> Array:
        """The cotangent of the operand."""

    def tangent(self, operands: Sequence[Array], tangents: Tangents) -> Array:
        return _Derivative(self, len(operands[0]), False).tangent(operands, tangents)


@dataclasses.dataclass(frozen=True, repr=False)
class _Derivative(Routine):
    """Takes a point, any number of directions, and last, if `pulls`, a cotangent.

    Derivatives are symmetric in their directions, so a transpose is again of this kind.
    """

    of: Smooth
    inputs: int
    pulls: bool

    @property
    def length(self) -> int:
        return self.inputs if self.pulls else self.of.length

    def run(self, wide: bool, *operands: Array) -> Array:
        point, *others = operands
        if len(others) > self.pulls:
            first, *rest = others
            return jax.jvp(lambda x: self.run(wide, x, *rest), (point,), (first,))[1]
        return (self.of.pull_back if self.pulls else self.of.run)(wide, *operands)

    def tangent(self, operands: Sequence[Array], tangents: Tangents) -> Array:
        terms = (
            self(*operands[: max(k, 1)], x, *operands[k + 1 :])
            for k, x in enumerate(tangents)
            if x is not None
        )
        return functools.reduce(operator.add, terms)

    def transposed(self, cotangent: Array, operands: Tangents) -> Array:
        point, *others = (x for x in operands if x is not None)
        if not self.pulls:
            return dataclasses.replace(self, pulls=True)(point, *others, cotangent)
        if operands[-1] is None:
            return dataclasses.replace(self, pulls=False)(point, *others, cotangent)
        return self(point, cotangent, *others)


def _plain(*operands: Array, routine: Routine) -> Array:
    return routine.run(True, *operands)


def _shape(*avals: ShapedArray, routine: Routine) -> ShapedArray:
    return ShapedArray((routine.length, *avals[0].shape[1:]), avals[0].dtype)


def _batch(
    axis: _backend.Axis,
    operands: Sequence[Array],
    dims: Sequence[int | None],
    *,
    routine: Routine,
) -> tuple[Array, int | None]:
    if all(dim is None for dim in dims):
        return routine(*operands), None
    moved = [
        jnp.broadcast_to(x[..., None], (*x.shape, axis.size))
        if dim is None
        else jnp.moveaxis(x, dim, -1)
        for x, dim in zip(operands, dims)
    ]
    return routine(*moved), moved[0].ndim - 1


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, routine: Routine
) -> tuple[Array, Array]:
    given = [None if isinstance(x, ad.Zero) else x for x in tangents]
    return routine(*operands), routine.tangent(operands, given)


def _transpose(
    cotangent: Array | ad.Zero, *operands: Array, routine: Routine
) -> Tangents:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(operands)
    known = [None if ad.is_undefined_primal(x) else x for x in operands]
    return [routine.transposed(cotangent, known) if x is None else None for x in known]


routine_p.def_impl(_plain)
routine_p.def_abstract_eval(_shape)
mlir.register_lowering(routine_p, mlir.lower_fun(_plain, multiple_results=False))
batching.fancy_primitive_batchers[routine_p] = _batch
ad.primitive_jvps[routine_p] = _jvp
ad.primitive_transposes[routine_p] = _transpose
