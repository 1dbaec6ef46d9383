"""Reverse mode: the rule that joins the reverse sweep to JAX."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._pytrees import split
from ...linear.vectors import Vector, everywhere
from ...native import around_kernel, in_kernel
from ..loop.loop import Result
from ..loop.state import IVP
from ..problem import Problem
from .base import Adjoint, are_known, either, moves_outputs, nan_unless, values
from .setup import Setup
from .sweep import sweep


class ReverseMode(Adjoint):
    """For `jax.grad`, `jax.jacrev` and `jax.hessian`."""

    def loop(self, problem: Problem) -> tuple[IVP, Result]:
        setup, inputs = Setup.trace(problem.ivp)
        return setup.outline(inputs), _loop(list(inputs), setup)


def explain_forward_mode(error: TypeError) -> None:
    """Add the remedy, if this is JAX's refusal to take a reverse-mode rule forwards."""
    if "forward-mode autodiff" in str(error):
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


_Seeds = tuple[Vector, Array | None, Array | None]


class _Residuals(NamedTuple):
    code: Array
    strictness: Array | None
    iterations: Array
    rows_at_end: tuple[Array, Array] | None


@eqx.filter_custom_vjp
def _loop(inputs: list[Array], setup: Setup) -> Result:
    return values(setup, inputs)


@_loop.def_fwd
def _(
    perturbed: list[bool], inputs: list[Array], setup: Setup
) -> tuple[Result, tuple[_Residuals, Vector]]:
    result = values(setup, inputs)
    return result, (
        _Residuals(
            result.code, result.strictness, result.iterations, result.rows_at_end
        ),
        are_known(result),
    )


@_loop.def_bwd
def _(
    kept: tuple[_Residuals, Vector],
    bar: Result,
    perturbed: list[bool],
    inputs: list[Array],
    setup: Setup,
) -> list[Array | None]:
    residuals, known = kept
    flags = [bool(a) and eqx.is_inexact_array(x) for a, x in zip(perturbed, inputs)]
    why_plain = setup.shapes.why_plain
    pull_back = functools.partial(around_kernel, _pull_back, why_plain=why_plain)

    def plain(given: tuple[list[Array], _Residuals, _Seeds]) -> list[Array | None]:
        return pull_back(setup, flags, *given)

    def smooth(given: tuple[list[Array], _Residuals, _Seeds]) -> list[Array | None]:
        inputs, residuals, (ys, t_end, y_end) = given
        other, first = Setup.trace(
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
        iterations = residuals.iterations + count
        residuals = residuals._replace(iterations=iterations, rows_at_end=None)
        wanted = [False] * len(first) + flags
        seeds = ys, t_end, y_end
        return pull_back(other, wanted, inputs, residuals, seeds)[len(first) :]

    given = inputs, residuals, (bar.ys, bar.t_end, bar.y_end)
    if moves_outputs(setup.reached(flags)):
        slopes = either(given, plain=plain, smooth=smooth)
    else:
        slopes = plain(given)
    # A loss that masks a missed output gives it a cotangent of 0, or of 0 times NaN.
    pairs = ((a, x) for a, x in zip(known, bar.ys) if x is not None)
    return nan_unless(everywhere(a | ~(abs(x) > 0) for a, x in pairs), slopes)


@_explaining_while_loops()
def _pull_back(
    setup: Setup,
    flags: Sequence[bool],
    inputs: list[Array],
    residuals: _Residuals,
    seeds: _Seeds,
) -> list[Array | None]:
    """The cotangents of the flagged inputs."""
    wanted, (varied, fixed) = setup.reached(flags), eqx.partition(inputs, flags)

    def build(varied: list[Array]) -> tuple[IVP, list[Array]]:
        ivp = setup(eqx.combine(varied, fixed))
        return eqx.filter(ivp, wanted), split(ivp)[0]

    like, pull_back, arrays = jax.vjp(build, varied, has_aux=True)
    ivp = setup.skeleton.fill(arrays)
    operands = ivp, wanted, residuals, seeds
    found = in_kernel(_through_loop, *operands, why_plain=ivp.why_plain)
    pairs = zip(found, _places(like), strict=True)
    bars = (jnp.zeros_like(x) if a is None else a for a, x in pairs if x is not None)
    (slopes,) = pull_back(jax.tree.structure(like).unflatten(bars))
    solved = residuals.code == 0
    return jax.tree.map(lambda x: jnp.where(solved | jnp.isfinite(x), x, 0), slopes)


def _through_loop(
    ivp: IVP, wanted: IVP, residuals: _Residuals, seeds: _Seeds
) -> list[Array | None]:
    code, strictness, iterations, rows = residuals
    found, ok = sweep(ivp, wanted, code, strictness, *seeds, iterations, rows)
    return _places(nan_unless(ok | (code != 0), found))


def _places(some: IVP) -> list[Array | None]:
    return jax.tree.leaves(some, is_leaf=lambda x: x is None)
