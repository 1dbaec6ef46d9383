"""Reverse mode: the rule that joins the reverse sweep to JAX."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend import (
    Jaxpr,
    JaxprEqn,
    ShapedArray,
    eval_jaxpr,
    is_float,
    name_of,
    opened,
)
from ..._pytrees import Skeleton, split
from ...linear.vectors import Vector, everywhere
from ...model.passes.driver import Pass
from ...native import in_kernel
from ..loop.loop import Result
from ..loop.state import IVP
from ..problem import Problem
from .base import Adjoint, are_known, either, moves_outputs, nan_unless, values
from .sweep import sweep


class ReverseMode(Adjoint):
    """For `jax.grad`, `jax.jacrev` and `jax.hessian`."""

    def loop(self, problem: Problem) -> tuple[IVP, Result]:
        setup, inputs = _Setup.trace(problem.ivp)
        return setup(inputs), _loop(list(inputs), setup)


@contextlib.contextmanager
def explaining_forward_mode() -> Iterator[None]:
    """Add the remedy to JAX's refusal to take a reverse-mode rule forwards."""
    try:
        yield
    except TypeError as error:
        if "forward-mode autodiff" not in str(error):
            raise
        raise TypeError(
            "`jax.jvp` and `jax.jacfwd` need a solve with `autodiff='forward'`. Pass "
            f"that, or use `jax.grad` or `jax.jacrev`. JAX says: {error}"
        ) from None


@contextlib.contextmanager
def _explaining_while_loops() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "does not work for lax.while_loop" not in str(error):
            raise
        raise ValueError(
            "The model has a `lax.while_loop`, which `jax.grad` cannot pass. Use "
            "`jax.jacfwd` on a solve with `autodiff='forward'`, or give the loop a "
            "fixed length with `lax.fori_loop`."
        ) from None


class _HasDerivative(Pass[bool]):
    def constant(self, array: ArrayLike, aval: ShapedArray) -> bool:
        return False

    def within(self, eqn: JaxprEqn) -> None:
        return None

    def apply(self, eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
        passes = any(operands) and name_of(eqn) != "stop_gradient"
        return [passes and is_float(x) for x in eqn.outvars]


@dataclasses.dataclass(frozen=True, eq=False)
class _Setup:
    """The work before the loop, as a function of every array that it uses.

    It is within the reverse-mode rule so that a NaN in a member that failed, times a
    cotangent of zero, does not spoil the derivative by what the members share.
    """

    jaxpr: Jaxpr
    skeleton: Skeleton

    @classmethod
    def trace(
        cls, build: Callable[..., IVP], *given: Array
    ) -> tuple["_Setup", Sequence[Array]]:
        """The setup, and the arrays that come before the `given` among its inputs."""
        skeletons: list[Skeleton] = []

        def arrays(*given: Array) -> list[Array]:
            found, skeleton = split(build(*given))
            skeletons.append(skeleton)
            return found

        jaxpr, inputs = opened(jax.make_jaxpr(arrays)(*given))
        return cls(jaxpr, skeletons[0]), inputs

    def __call__(self, inputs: Sequence[Array]) -> IVP:
        found = eval_jaxpr(self.jaxpr, [], *inputs)
        return self.skeleton.fill(map(jnp.asarray, found))

    def reached(self, flags: Sequence[bool]) -> IVP:
        """For each leaf, whether it has a derivative by the flagged inputs."""
        flagged = self.skeleton.fill(_HasDerivative().run(self.jaxpr, flags))
        return jax.tree.map(lambda x: x is True, flagged)


_Seeds = tuple[Vector, Array | None, Array | None]


class _Residuals(NamedTuple):
    code: Array
    iterations: Array
    rows_at_end: tuple[Array, Array] | None


@eqx.filter_custom_vjp
def _loop(inputs: list[Array], setup: _Setup) -> Result:
    return values(setup(inputs))


@_loop.def_fwd
def _(
    perturbed: list[bool], inputs: list[Array], setup: _Setup
) -> tuple[Result, tuple[_Residuals, Vector]]:
    result = values(setup(inputs))
    return result, (
        _Residuals(result.code, result.iterations, result.rows_at_end),
        are_known(result),
    )


@_loop.def_bwd
def _(
    kept: tuple[_Residuals, Vector],
    bar: Result,
    perturbed: list[bool],
    inputs: list[Array],
    setup: _Setup,
) -> list[Array | None]:
    residuals, known = kept
    flags = [bool(a) and eqx.is_inexact_array(x) for a, x in zip(perturbed, inputs)]

    def plain(given: tuple[list[Array], _Residuals, _Seeds]) -> list[Array | None]:
        return _pull_back(setup, flags, *given)

    def smooth(given: tuple[list[Array], _Residuals, _Seeds]) -> list[Array | None]:
        inputs, (code, iterations, _), (ys, t_end, y_end) = given
        other, first = _Setup.trace(
            lambda *inputs: setup(inputs).stopping_at_outputs(),
            *inputs,
        )
        ivp, inputs = other([*first, *inputs]), [*first, *inputs]
        times = setup(given[0]).times
        assert ivp.rows is not None and times is not None
        rows = jnp.where(times < jnp.inf, ivp.rows, count := len(ivp.stops.end) + 1)
        ys = jax.tree.map(
            lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype).at[rows].set(x), ys
        )
        residuals = _Residuals(code, iterations + count, None)
        wanted = [False] * len(first) + flags
        seeds = ys, t_end, y_end
        return _pull_back(other, wanted, inputs, residuals, seeds)[len(first) :]

    given = inputs, residuals, (bar.ys, bar.t_end, bar.y_end)
    if moves_outputs(setup.reached(flags)):
        slopes = either(given, plain=plain, smooth=smooth)
    else:
        slopes = plain(given)
    # A loss that masks a missed output gives it a cotangent of 0, or of 0 times NaN.
    pairs = ((a, x) for a, x in zip(known, bar.ys) if x is not None)
    return nan_unless(everywhere(a | ~(abs(x) > 0) for a, x in pairs), slopes)


def _pull_back(
    setup: _Setup,
    flags: Sequence[bool],
    inputs: list[Array],
    residuals: _Residuals,
    seeds: _Seeds,
) -> list[Array | None]:
    """The cotangents of the flagged inputs."""
    wanted, (varied, fixed) = setup.reached(flags), eqx.partition(inputs, flags)

    def build(varied: list[Array]) -> IVP:
        return eqx.filter(setup(eqx.combine(varied, fixed)), wanted)

    def pulled_back(ivp: IVP, residuals: _Residuals, seeds: _Seeds) -> IVP:
        code, iterations, rows = residuals
        found, ok = sweep(ivp, wanted, code, *seeds, iterations, rows)
        return nan_unless(ok | (code != 0), found)

    ivp = setup(inputs)
    with _explaining_while_loops():
        found = in_kernel(pulled_back, ivp, residuals, seeds, why_plain=ivp.why_plain)
        like, pull_back = jax.vjp(build, varied)
        (slopes,) = pull_back(eqx.combine(found, jax.tree.map(jnp.zeros_like, like)))
    solved = residuals.code == 0
    return jax.tree.map(lambda x: jnp.where(solved | jnp.isfinite(x), x, 0), slopes)
