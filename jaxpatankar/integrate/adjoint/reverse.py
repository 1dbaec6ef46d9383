"""The rules by which JAX differentiates a solve, in either mode."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend import Jaxpr, JaxprEqn, ShapedArray, eval_jaxpr, is_float, name_of, opened
from ..._jit.compiled import traced_once
from ..._pytrees import Skeleton, split
from ..._types import Autodiff
from ...linear.vectors import Vector, everywhere
from ...model.passes.driver import Pass
from ...native import in_kernel
from .sweep import sweep
from ..results.codes import Code
from ..loop.state import IVP
from ..loop.loop import Round, Run, initial_state, integrate
from .probe import Probing
from ..loop.iteration import take_round

Tree = TypeVar("Tree")
Inputs = TypeVar("Inputs")

# The steps that a derivative may take beyond those that its solve was allowed.
_SPARE_STEPS = 1_000_000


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


def integrate_differentiably(
    build: Callable[[], IVP], autodiff: Autodiff
) -> tuple[IVP, Run]:
    """Build a problem, and solve it."""
    if autodiff == "forward":
        return (ivp := build()), _forwards(ivp, traced_once(take_round))
    setup, inputs = _Setup.trace(build, traced_once(take_round))
    return setup(inputs), _reversibly(list(inputs), setup)


def _values(ivp: IVP, take_round: Round) -> Run:
    def run(ivp: IVP) -> Run:
        return integrate(ivp, take_round, initial_state(ivp))

    return in_kernel(run, ivp, refusal=ivp.refusal)


def _for_derivatives(ivp: IVP, probing: Probing, code: Array) -> IVP:
    """A problem that was solved with this outcome, with more steps to spend."""
    if place := ivp.model.facts.unwatched:
        warnings.warn(
            f"The rates make a comparison in {place}, where it cannot be located. If "
            "they jump there, derivatives leave out how the time of the jump moves. "
            "Write it as a steep `jax.nn.sigmoid`; if they do not, write it with "
            "`jnp.maximum` or `jnp.minimum` to silence this.",
            stacklevel=1,
        )
    more = jnp.minimum(ivp.max_steps, 2**31 - 1 - _SPARE_STEPS) + _SPARE_STEPS
    most = jnp.where(code == Code.MAX_STEPS, ivp.max_steps, more)
    by_state = jnp.asarray(probing.by_state)
    return dataclasses.replace(ivp, max_steps=most, by_state=by_state)


def _nan_unless(known: Array, slopes: Tree) -> Tree:
    factor = jnp.where(known, 1, jnp.nan)
    return jax.tree.map(lambda x: x * factor.astype(x.dtype), slopes)


def _are_known(run: Run) -> Vector:
    """False for the outputs past a failure, whose derivatives are NaN like them."""
    return tuple((run.code == 0) | ~jnp.isnan(x) for x in run.ys)


def _moves_outputs(wanted: IVP) -> bool:
    """Whether a derivative may move the outputs within their steps.

    The second derivative of a cubic is poor. So for that of the solve, steps then end
    on the outputs.
    """
    flags = wanted.has_triggers, wanted.times, wanted.stops.start, wanted.stops.end
    return wanted.times is not None and any(flags)


@eqx.filter_custom_jvp
def _either(
    inputs: Inputs, *, plain: Callable[[Inputs], Tree], smooth: Callable[[Inputs], Tree]
) -> Tree:
    """The result of `plain`, or of `smooth` if it is differentiated."""
    return plain(inputs)


@_either.def_jvp
def _(
    primals: tuple[Inputs],
    tangents: tuple[Inputs],
    *,
    plain: Callable[[Inputs], Tree],
    smooth: Callable[[Inputs], Tree],
) -> tuple[Tree, Tree]:
    return eqx.filter_jvp(smooth, primals, tangents)


@eqx.filter_custom_jvp
def _forwards(ivp: IVP, take_round: Round) -> Run:
    return _values(ivp, take_round)


@_forwards.def_jvp
def _(primals: tuple[IVP, Round], tangents: tuple[IVP, None]) -> tuple[Run, Run]:
    (ivp, take_round), run = primals, _forwards(*primals)

    def plain(inputs: tuple[IVP, IVP, Array]) -> Run:
        return _push_forward(take_round, *inputs)._replace(rows_at_end=None)

    def smooth(inputs: tuple[IVP, IVP, Array]) -> Run:
        ivp, direction, code = inputs
        ivp, direction = eqx.filter_jvp(IVP.stopping_at_outputs, (ivp,), (direction,))
        found = plain((ivp, direction, code))
        return found._replace(ys=tuple(x[ivp.rows] for x in found.ys))

    inputs = ivp, tangents[0], run.code
    if _moves_outputs(_flags(ivp, tangents[0])):
        found = _either(inputs, plain=plain, smooth=smooth)
    else:
        found = plain(inputs)
    ys = tuple(map(_nan_unless, _are_known(run), found.ys))
    return run, found._replace(ys=ys, rows_at_end=run.rows_at_end and (None, None))


def _flags(ivp: IVP, direction: IVP) -> IVP:
    return jax.tree.map(lambda _, x: x is not None, ivp, direction)


def _push_forward(take_round: Round, ivp: IVP, direction: IVP, code: Array) -> Run:
    """The derivative along a direction, of a solve that had this outcome."""
    probing = Probing(take_round, _flags(ivp, direction))

    def slopes(ivp: IVP, direction: IVP, code: Array) -> Run:
        def probed(ivp: IVP, zero: Array) -> Run:
            ivp = _for_derivatives(ivp, probing, code)
            # What gets a tangent in the loop starts with one. JAX would otherwise find
            # that out by differentiating the loop's body, and then do so again.
            state = probing.start(ivp)
            start = state.start + zero if ivp.has_triggers else state.start
            state = state._replace(start=start, y=tuple(x + zero for x in state.y))
            return integrate(ivp, probing, state)

        zero = jnp.zeros((), ivp.model.packing.dtype)
        again, found = eqx.filter_jvp(probed, (ivp, zero), (direction, zero))
        # No derivative is given by a loop that failed where the solve did not.
        return _nan_unless((again.code == 0) | (code != 0), found)

    return in_kernel(slopes, ivp, direction, code, refusal=ivp.refusal)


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
    take_round: Round

    @classmethod
    def trace(
        cls, build: Callable[..., IVP], take_round: Round, *given: Array
    ) -> tuple["_Setup", Sequence[Array]]:
        """The setup, and the arrays that come before the `given` among its inputs."""
        skeletons: list[Skeleton] = []

        def arrays(*given: Array) -> list[Array]:
            found, skeleton = split(build(*given))
            skeletons.append(skeleton)
            return found

        jaxpr, inputs = opened(jax.make_jaxpr(arrays)(*given))
        return cls(jaxpr, skeletons[0], take_round), inputs

    def __call__(self, inputs: Sequence[Array]) -> IVP:
        return self.skeleton.fill(eval_jaxpr(self.jaxpr, [], *inputs))

    def reached(self, flags: Sequence[bool]) -> IVP:
        """For each leaf, whether it has a derivative by the flagged inputs."""
        flagged = self.skeleton.fill(_HasDerivative().run(self.jaxpr, flags))
        return jax.tree.map(lambda x: x is True, flagged)


_Seeds = tuple[Vector, Array | None, Array | None]


class _Residuals(NamedTuple):
    code: Array
    rounds: Array
    rows_at_end: tuple[Array, Array] | None


@eqx.filter_custom_vjp
def _reversibly(inputs: list[Array], setup: _Setup) -> Run:
    return _values(setup(inputs), setup.take_round)


@_reversibly.def_fwd
def _(
    perturbed: list[bool], inputs: list[Array], setup: _Setup
) -> tuple[Run, tuple[_Residuals, Vector]]:
    run = _values(setup(inputs), setup.take_round)
    return run, (_Residuals(run.code, run.rounds, run.rows_at_end), _are_known(run))


@_reversibly.def_bwd
def _(
    kept: tuple[_Residuals, Vector],
    bar: Run,
    perturbed: list[bool],
    inputs: list[Array],
    setup: _Setup,
) -> list[Array | None]:
    residuals, known = kept
    flags = [bool(a) and eqx.is_inexact_array(x) for a, x in zip(perturbed, inputs)]

    def plain(given: tuple[list[Array], _Residuals, _Seeds]) -> list[Array | None]:
        return _pull_back(setup, flags, *given)

    def smooth(given: tuple[list[Array], _Residuals, _Seeds]) -> list[Array | None]:
        inputs, (code, rounds, _), (ys, t_end, y_end) = given
        other, first = _Setup.trace(
            lambda *inputs: setup(inputs).stopping_at_outputs(),
            setup.take_round,
            *inputs,
        )
        ivp, inputs = other([*first, *inputs]), [*first, *inputs]
        times = setup(given[0]).times
        assert ivp.rows is not None and times is not None
        rows = jnp.where(times < jnp.inf, ivp.rows, count := len(ivp.stops.end) + 1)
        ys = jax.tree.map(
            lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype).at[rows].set(x), ys
        )
        residuals = _Residuals(code, rounds + count, None)
        wanted = [False] * len(first) + flags
        seeds = ys, t_end, y_end
        return _pull_back(other, wanted, inputs, residuals, seeds)[len(first) :]

    given = inputs, residuals, (bar.ys, bar.t_end, bar.y_end)
    if _moves_outputs(setup.reached(flags)):
        slopes = _either(given, plain=plain, smooth=smooth)
    else:
        slopes = plain(given)
    # A loss that masks a missed output gives it a cotangent of 0, or of 0 times NaN.
    pairs = ((a, x) for a, x in zip(known, bar.ys) if x is not None)
    return _nan_unless(everywhere(a | ~(abs(x) > 0) for a, x in pairs), slopes)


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
        code, rounds, rows = residuals
        probing = Probing(setup.take_round, wanted)
        ivp = _for_derivatives(ivp, probing, code)
        found, ok = sweep(probing, ivp, *seeds, rounds, rows)
        return _nan_unless(ok | (code != 0), found)

    ivp = setup(inputs)
    with _explaining_while_loops():
        found = in_kernel(pulled_back, ivp, residuals, seeds, refusal=ivp.refusal)
        like, pull_back = jax.vjp(build, varied)
        (slopes,) = pull_back(eqx.combine(found, jax.tree.map(jnp.zeros_like, like)))
    solved = residuals.code == 0
    return jax.tree.map(lambda x: jnp.where(solved | jnp.isfinite(x), x, 0), slopes)
