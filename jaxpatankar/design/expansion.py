"""A Patankar step on the sample systems, as a power series in h.

The solves are expanded by hand, one degree after another. Only the denominators go
through autodiff, so the cost hardly depends on what they are made of.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..schemes.denominators import Coefficient, Denominator, evaluate, is_fixed
from ..schemes.entrywise import Budget, Entrywise
from ..schemes.patankar import Stage, directed, nodes, nonzero
from .samples import Samples

Terms = list[Array]
"""The coefficients of a power series in h, from degree 0 up."""


def composed(fn: Callable[[PyTree[Array]], Array], terms: list[PyTree[Array]]) -> Terms:
    """The series of `fn(x)`, given that of x."""
    if len(terms) == 1:
        return [fn(terms[0])]
    slopes = [
        jax.tree.map(functools.partial(operator.mul, n), x)
        for n, x in enumerate(terms[1:], 1)
    ]
    lower, higher = jax.jvp(functools.partial(composed, fn), (terms[:-1],), (slopes,))
    return [*lower, higher[-1] / len(slopes)]


def expand(stages: Sequence[Stage], systems: Samples, order: int) -> Terms:
    """The series of the step's result, up to h^order."""
    start, times = jnp.asarray(systems.start), nodes(stages)
    values = [[start, *[jnp.zeros_like(start)] * order]]

    @functools.cache
    def rates(k: int) -> Terms:
        return _rates(systems, times[k], values[k])

    for stage in stages:
        shares = nonzero(stage.start or {0: 1.0}).items()
        found = _combined((share, values[k]) for k, share in shares)
        if moved := _combined(
            (size, rates(k) if forwards else [*map(_reversed, rates(k))])
            for k, weight in nonzero(stage.weights).items()
            for size, forwards in directed(weight)
        ):
            found = _solve(found, moved, _pwd(stage.denominator, values, rates))
        values.append(found)
    return values[-1]


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _combined(parts: Iterable[tuple[Coefficient, Terms]]) -> Terms:
    scaled = (x if is_fixed(c) and c == 1 else [c * a for a in x] for c, x in parts)
    return [_total(same_degree) for same_degree in zip(*scaled)]


def _reversed(rates: Array) -> Array:
    """The index switch: each species passes on what the other did, and so on."""
    passed, lost, gained = rates
    return jnp.stack([passed[::-1], gained, lost])


def _rates(systems: Samples, time: Coefficient, y: Terms) -> Terms:
    """The series of the rates at a stage, to one degree less."""
    by_time, first, second = systems.slopes
    # The exponent's derivative has the coefficient `slopes[k]` at degree k.
    slopes = [k * (first * a + second * b) for k, (a, b) in enumerate(y[1:-1], 1)]
    slopes[:1] = [x + time * by_time for x in slopes[:1]]
    found = [jnp.asarray(systems.sizes)]
    for n in range(1, len(y) - 1):
        found.append(_total(map(operator.mul, slopes, found[::-1])) / n)
    return found


def _pwd(
    denominator: Denominator, values: Sequence[Terms], rates: Callable[[int], Terms]
) -> Terms:
    """The series of a denominator, to one degree less than those of the stages."""
    if isinstance(denominator, int):
        return values[denominator][:-1]
    like, read = values[0][0], []
    if callable(denominator):
        entries = jax.ShapeDtypeStruct((like.size,), like.dtype)
        denominator = Entrywise.of(denominator, len(values), entries)
        read = denominator.rates_read
    made = {k: [x[0, ::-1] + x[2] for x in rates(k)] for k in read}
    used = {k: [x[0] + x[1] for x in rates(k)] for k in read}

    def value(h: Array, stages: list[Array], budgets: dict[int, Budget]) -> Array:
        given = [budgets.get(k, Budget(x, x)) for k, x in enumerate(stages)]
        stages, given = jax.tree.map(jnp.ravel, (stages, given))
        return evaluate(denominator, stages, h, given).reshape(like.shape)

    degree = len(values[0]) - 2
    inputs = [
        (
            jnp.asarray(n == 1, like.dtype),
            [x[n] for x in values],
            {k: Budget(made[k][n], used[k][n]) for k in read},
        )
        for n in range(degree + 1)
    ]
    return composed(lambda x: value(*x), inputs)


def _solve(start: Terms, moved: Terms, pwd: Terms) -> Terms:
    """Each degree of the stage gives that of its weight, and so its own next one."""
    stage, weight, leaving = start[:1], [], [x[:2] for x in moved]
    for n, gained in enumerate(x[2] for x in moved):
        rest = functools.reduce(
            operator.sub, map(operator.mul, pwd[1:], weight[::-1]), stage[n]
        )
        weight.append(rest / pwd[0])
        passed, lost = _total(map(operator.mul, leaving, weight[::-1]))
        stage.append(start[n + 1] + gained + passed[::-1] - passed - lost)
    return stage
