"""The search over a family of schemes."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from ..analysis import check_order
from ..analysis.report import in_words
from ..analysis.stiffness import checked_stiff
from ..schemes.base import Scheme
from ..schemes.mprk import MPRK
from ..schemes.ssp import SSPMPRK
from ..trees.tree import whole_number
from .families import Family, FreeWeights, TreeFamily
from .optimise import adam, descend, from_optax, lbfgs, polisher
from .problem import Problem
from .ranking import Ranking, estimate_margin

_MET = 1e-13  # the largest residual that counts as rounding
# A start with a larger residual after its polish is at no solution, and is not pruned.
_WORTH_PRUNING = 4e-6
# Near a root the polish needs a few evaluations. This bounds what other starts waste.
_MOST_EVALUATIONS = 150
# An embedded result with less of the margin that the ranking asks for is not offered.
_LEAST_MARGIN = 0.1
_EVERY_TERM = Ranking()


@dataclasses.dataclass(frozen=True)
class SearchResult:
    """What a search found. Printing it says so in words.

    Attributes:
        ok: Whether `scheme` meets the conditions, and passes `check_order` on systems
            that the search never saw.
        scheme: The best scheme. After a failure it is the one that came nearest. Its
            functions keep float32 parameters unless float64 is turned on.
        residual: Its largest order-condition residual.
        order: The order that was asked for.
        candidates: Every scheme that met the conditions, best first. Only `scheme`
            has been through `check_order`.
        losses: The least loss so far at each step, one column for each start. It
            jumps where L-BFGS takes over and the ranking terms join it.
        family: The family that was searched, with the parameters of `scheme` in the
            precision in which they were given.
        stiff_order: The order that was asked for in the stiff limit, if any.
    """

    ok: bool
    scheme: Scheme
    residual: float
    order: int
    candidates: tuple[Scheme, ...] = dataclasses.field(repr=False)
    losses: np.ndarray = dataclasses.field(repr=False)
    family: Family | None = dataclasses.field(default=None, repr=False)
    stiff_order: int | None = None

    @property
    def history(self) -> np.ndarray:
        """The least loss among the starts, at each step."""
        return np.fmin.reduce(self.losses, axis=1)

    def __str__(self) -> str:
        orders = in_words(self.order, self.stiff_order)
        goal = f"{orders} in {self.scheme.linear_solves} solves"
        starts = self.losses.shape[1]
        if self.ok:
            return (
                f"Found {goal}, with a residual of {self.residual:.1e}. "
                f"{len(self.candidates)} of {starts} starts met the conditions."
            )
        if self.candidates:
            return (
                f"Failed to find {goal}: the residual fell to {self.residual:.1e}, but "
                "`check_order` disagrees on other systems. Print its report to see why."
            )
        return (
            f"Failed to find {goal}: the best residual of {starts} starts is "
            f"{self.residual:.1e}. That is no proof that none exists. Try more starts, "
            "more solves or a wider family."
        )


def search(
    order: int,
    solves: int | None = None,
    *,
    stiff_order: int | None = None,
    key: Array | None = None,
    family: Family | None = None,
    ranking: Ranking | None = _EVERY_TERM,
    loss: Callable[[Scheme], Array] | None = None,
    optimiser: optax.GradientTransformation | None = None,
    starts: int = 32,
    steps: int = 2000,
    progress: bool = True,
) -> SearchResult:
    """Search for a scheme of some order, from many random starts at once.

    Adam descends the squared order-condition residuals for half of the steps. L-BFGS
    goes on, and a least-squares polish takes the last digits. The ranking terms and
    `loss` sort the schemes that meet the conditions. `loss` and the term for steady
    states also steer both optimisers; in a built-in family with non-negative weights,
    the other terms steer L-BFGS. All of it runs in float64, whatever JAX's setting.

    Args:
        order: The order to reach.
        solves: The number of linear solves; short for `family=FreeWeights(solves)`.
            From stiff order 2 on it has `embedded=False`, which saves a solve.
        stiff_order: An order to keep in the stiff limit, as in
            `jp.analysis.stiff_order`. |R(−∞)| must then be at most 0.9.
        key: A JAX random key. The same key gives the same result on one machine.
        family: The schemes to search.
        ranking: What makes one scheme of this order better than another, or `None`
            to take any that meets the conditions.
        loss: A term of your own: a function from a scheme to a number, which JAX can
            differentiate. It is added to the squares of the ranking terms, which are
            about 1, and the sum joins the squared residuals with a weight of 1e-5.
        optimiser: An optax optimiser, in place of Adam. Its parameters are the
            family's floating-point arrays, in the family's own structure.
        starts: The number of random starts.
        steps: The number of optimiser steps from each start.
        progress: Whether to show a progress bar.

    Returns:
        The result. A failure does not raise: look at its `ok`.

    Raises:
        ValueError: If a count is not positive, or `solves` and `family` are both
            given or both missing.
    """
    order = whole_number(order, "order")
    if stiff_order is not None:
        stiff_order = checked_stiff(stiff_order, order)
    starts, steps = whole_number(starts, "starts"), whole_number(steps, "steps", 2)
    if ranking is not None and not isinstance(ranking, Ranking):
        raise ValueError(
            f"`ranking` must be a `jp.design.Ranking` or None, but got {ranking!r}."
        )
    if key is not None and not isinstance(key, Array):
        raise ValueError(
            f"`key` must be a JAX key, but got {key!r}. Use `jax.random.key(seed)`."
        )
    if loss is not None and not callable(loss):
        raise ValueError(
            f"`loss` must be a function of a scheme, but got {loss!r}. Write "
            "`loss=lambda scheme: ...`."
        )
    if not isinstance(optimiser, optax.GradientTransformation | None):
        raise ValueError(
            f"`optimiser` must be one of optax's, but got {optimiser!r}. Use "
            "`optax.adam(1e-2)`, for example."
        )
    x64 = jnp.result_type(float) == np.float64
    with jax.enable_x64(True):
        problem = Problem(
            _chosen(solves, family, stiff_order), order, stiff_order, ranking, loss
        )
        keys = jax.random.split(jax.random.key(0) if key is None else key, starts)
        points, losses = _optimise(problem, optimiser, keys, steps, progress)
        return _select(problem, points, losses, x64)


def allows_embedded(stiff_order: int | None) -> bool:
    """Whether a search asks for an embedded result, which costs stiff ones a solve."""
    return (stiff_order or 1) < 2


def _chosen(solves: int | None, family: object, stiff_order: int | None) -> Family:
    if (solves is None) == (family is None):
        raise ValueError(
            "Give either `solves`, to search all schemes of that many linear solves, "
            "or a `family`, which fixes their number itself."
        )
    if solves is not None:
        return FreeWeights(solves, embedded=allows_embedded(stiff_order))
    if not isinstance(family, Family):
        raise ValueError(
            f"`family` must be an instance of `jp.design.Family`, but got {family!r}. "
            "Subclass it, and give it a method `scheme`."
        )
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(family))):
        raise ValueError(
            "`family` has no parameters. Python numbers and integer arrays stay "
            "fixed: make each parameter a floating-point array, as `jnp.array(1.0)`."
        )
    return family


def _optimise(
    problem: Problem,
    optimiser: optax.GradientTransformation | None,
    keys: Array,
    steps: int,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray]:
    points = jax.jit(jax.vmap(problem.start))(keys)
    first, second = steps // 2, steps - steps // 2
    history: list[np.ndarray] = []
    with tqdm(total=steps, desc=f"order {problem.order}", disable=not progress) as bar:

        def report(losses: np.ndarray) -> None:
            history.append(losses)
            bar.set_postfix_str(f"loss {np.fmin.reduce(losses[-1]):.1e}", refresh=False)
            bar.update(len(losses))

        method = from_optax(
            optimiser or adam(first), problem.steered, problem.unflatten
        )
        points = descend(method, problem.first_loss, points, first, report)
        method = lbfgs(points.shape[1])
        points = descend(method, problem.second_loss, points, second, report)
    return np.asarray(points), np.concatenate(history)


def _select(
    problem: Problem, points: np.ndarray, losses: np.ndarray, x64: bool
) -> SearchResult:
    polish = polisher(problem.residuals, _MOST_EVALUATIONS)

    def finish(x: np.ndarray) -> tuple[np.ndarray, float]:
        best = x, residual = polish(x)
        member = problem.member(x)
        if isinstance(member, TreeFamily) and residual < _WORTH_PRUNING:
            sparse = polish(problem.flatten(member.pruned()))
            return sparse if sparse[1] < max(residual, _MET) else best
        return best

    finished = sorted(map(finish, points), key=lambda pair: pair[1])
    met = [pair for pair in finished if pair[1] < _MET]
    if len(met) > 1:
        scores = np.asarray(
            problem.scores(jnp.asarray(np.stack([x for x, _ in finished])))
        )
        met = [met[k] for k in np.argsort(scores[: len(met)], kind="stable")]
    order, stiff = problem.order, problem.stiff_order

    def returned(x: np.ndarray, order: int | None) -> Scheme:
        member = problem.member(x)
        return _concrete(member, member if x64 else problem.fitted(x), order)

    schemes = tuple(returned(x, order) for x, _ in met)
    for k, (x, residual) in enumerate(met):
        member, family = problem.member(x), problem.fitted(x)
        if check_order(_concrete(member, member, order), order, stiff_order=stiff).ok:
            rest = schemes[k:]
            return SearchResult(
                True, rest[0], residual, order, rest, losses, family, stiff
            )
    x, residual = finished[0]
    nearest, family = returned(x, None), problem.fitted(x)
    return SearchResult(False, nearest, residual, order, schemes, losses, family, stiff)


def _concrete(member: Family, rounded: Family, order: int | None) -> Scheme:
    """The member's scheme with Python floats, claiming the order that it has earned.

    Its functions and arrays come from `rounded`, since JAX mishandles float64 arrays
    while that precision is turned off.
    """
    scheme = member.scheme()
    if not isinstance(member, TreeFamily):
        others, structure = jax.tree.flatten(rounded.scheme())
        scheme = structure.unflatten(
            float(x) if eqx.is_inexact_array_like(x) and not np.ndim(x) else other
            for x, other in zip(jax.tree.leaves(scheme), others)
        )
    if not isinstance(scheme, MPRK) or type(scheme) not in (MPRK, SSPMPRK):
        return scheme
    embedded = scheme.embedded
    if isinstance(member, TreeFamily) and member.embedded and order is not None:
        margin = estimate_margin(member.coefficients().weights, order)
        embedded = len(scheme.b) - 1 if margin > _LEAST_MARGIN else None
    if order is None or order < 2:
        embedded = None
    A, b, pwds = scheme.A, scheme.b, scheme.denominators
    if isinstance(scheme, SSPMPRK):
        return SSPMPRK(scheme.alpha, (*A[1:], b), pwds, embedded=embedded, order=order)
    return MPRK(A, b, pwds, embedded=embedded, order=order)
