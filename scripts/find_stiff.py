"""Find StiffMPRK3 and StiffMPRK4: stiff order 2, with no fractional powers.

Run `python scripts/find_stiff.py ORDER SOLVES SEED ...`, with one start for each seed.
Each PWD is a convex combination of earlier results, and of the latest two times a
bounded ratio of any two. Least squares trades the conditions against the errors, both
classical and stiff, while it keeps the scheme stable, its nodes within the step, and
its long steps on their way to the equilibrium. Terms are then dropped one by one.

StiffMPRK3 is the find of `3 4 6`, and StiffMPRK4 that of `4 7 0`, which takes about
four minutes. Another machine's rounding may lead elsewhere.
"""

import itertools
import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from fitting import minimiser, show

import jaxpatankar as jp
from jaxpatankar.design.conditions import errors
from jaxpatankar.design.families import TreeFamily
from jaxpatankar.design.ranking import assess, lack_of_progress
from jaxpatankar.design.series import Coefficients
from jaxpatankar.design.stiff import lags, stiff_errors
from jaxpatankar.design.trials import in_turn, pwd_of

RANKING = jp.design.Ranking(error=1, stability=1, zeros=0.3)
# The first entries of `lack_of_progress` are those of the linear exchange.
LINEAR, PROGRESS_WEIGHT = slice(144), 30
STEP = 0.2
# Each term costs two divisions, so the score may grow by this factor to spare some.
MOST_LOSS = 1.8


class BoundedTerms(TreeFamily):
    """Free weights, and free shares of some terms."""

    roots: jax.Array
    terms: list[np.ndarray]
    """For each PWD, the exponents and the ratio's exponents of each term."""
    embedded: ClassVar[bool] = False

    @classmethod
    def random(cls, solves: int, seed: int) -> "BoundedTerms":
        """Every term, with inner nodes in any order."""
        random, unit, terms = np.random.default_rng(seed), np.eye(solves), []
        for k in range(solves):
            pairs = itertools.permutations(range(k + 1), 2)
            ratios = [unit[j] - unit[i] for i, j in pairs]
            own = [(x, 0 * x) for x in unit[: k + 1]]
            own += [(unit[a], x) for a in (k - 1, k) if a for x in ratios]
            terms.append(np.array(own))
        nodes = [*random.uniform(0.2, 1, solves - 1), 1]
        weights = [x * random.dirichlet(np.ones(k + 1)) for k, x in enumerate(nodes)]
        shares = [random.dirichlet(np.full(len(x), 0.7)) for x in terms]
        return cls(jnp.sqrt(np.concatenate(weights + shares)), terms)

    def at(self, roots: jax.Array | np.ndarray) -> "BoundedTerms":
        """Another member with the same terms."""
        return BoundedTerms(jnp.asarray(roots), self.terms)

    @property
    def first_share(self) -> int:
        """Its place among the roots."""
        return len(self.terms) * (len(self.terms) + 1) // 2

    def coefficients(self) -> Coefficients:
        counts = np.array([len(x) for x in self.terms])
        used = np.arange(counts.max()) < counts[:, None]
        earlier = np.tri(len(counts), dtype=bool)
        table = np.zeros((*used.shape, 2, len(counts)))
        table[used] = np.concatenate(self.terms)
        first, rest = jnp.split(self.roots**2, [self.first_share])
        weights = jnp.zeros(earlier.shape).at[earlier].set(first)
        shares = jnp.zeros(used.shape).at[used].set(rest)
        shares /= shares.sum(axis=1, keepdims=True)
        return Coefficients(weights, shares, *jnp.unstack(table, axis=2))

    def without_zeros(self) -> "BoundedTerms":
        """The same scheme, in a family that has only the terms in use."""
        weights, shares = np.split(np.asarray(self.roots), [self.first_share])
        ends = np.cumsum([len(x) for x in self.terms])
        terms = [x[own != 0] for x, own in zip(self.terms, np.split(shares, ends))]
        return BoundedTerms(jnp.append(weights, shares[shares != 0]), terms)


def error_of_radical(member: BoundedTerms) -> jax.Array:
    """Over h², as it adds up: for a source of exp(t), and for a sink of exp(-t)."""
    coefficients = member.coefficients()
    times = STEP * jnp.append(0, coefficients.weights.sum(axis=1)[:-1])[:, None]
    source, sink = jnp.exp(times * np.array([1, 0])), jnp.exp(times * np.array([0, -1]))

    def solve(row: Coefficients, stages: jax.Array) -> jax.Array:
        weight = (row.weights @ source) / (row.weights @ (sink * stages))
        return pwd_of(row, stages) * weight

    error = jnp.log(in_turn(member, solve, np.ones(2))) - STEP
    return error / STEP**2 / (1 - jnp.minimum(lags(coefficients)[2], 0.9))


class Fit:
    """Least squares within the family of a member."""

    def __init__(self, member: BoundedTerms, order: int) -> None:
        def conditions(x: jax.Array) -> jax.Array:
            own = member.at(x)
            return jnp.concatenate([*errors(own, order), stiff_errors(own, 2)])

        def traded(x: jax.Array, weight: float) -> jax.Array:
            own = member.at(x)
            residuals, score = assess(own, order, RANKING)
            progress = PROGRESS_WEIGHT * lack_of_progress(own)[LINEAR]
            score = jnp.concatenate([score, progress, error_of_radical(own)])
            return jnp.concatenate([residuals, stiff_errors(own, 2), weight * score])

        self._meet, self._slide = minimiser(conditions), minimiser(traded)
        self._traded = jax.jit(traded)

    def meet(self, x: np.ndarray | jax.Array) -> tuple[np.ndarray, float]:
        """A point nearby that meets the conditions, and its residual."""
        return self._meet(x, stall=0.9)

    def improve(self, x: np.ndarray, *weights: float) -> tuple[np.ndarray, float]:
        """A better one, and its score, which is infinite if it misses them."""
        for weight in weights:
            x, _ = self._slide(x, weight, stall=0.97)
            x = np.where(x**2 < 1e-3, 0, x)
        x, residual = self.meet(x)
        score = float(np.linalg.norm(self._traded(x, 1.0)))
        return x, score if residual < 1e-13 else np.inf


def thinned(member: BoundedTerms, order: int) -> tuple[BoundedTerms, float]:
    """Drop terms, the smallest first, as long as the score hardly suffers."""
    fit = Fit(member, order)
    x, score = fit.improve(np.asarray(member.roots), 0.001)
    most, untried = MOST_LOSS * score, set(range(member.first_share, len(x)))
    while untried := {k for k in untried if x[k]}:
        untried.remove(k := min(untried, key=lambda k: abs(x[k])))
        fewer, residual = fit.meet(np.where(np.arange(len(x)) == k, 0, x))
        if residual < 1e-3 and (found := fit.improve(fewer, 0.001))[1] <= most:
            x, score = found
    return member.at(x), score


def main(order: int, solves: int, *seeds: int) -> None:
    """Print each find, and save it in the present folder."""
    fit = Fit(BoundedTerms.random(solves, 0), order)
    for seed in seeds:
        start = BoundedTerms.random(solves, seed)
        x, residual = fit.meet(start.roots)
        x, score = fit.improve(x, 0.01, 0.001) if residual < 1e-3 else (x, np.inf)
        if score == np.inf:
            print(f"Seed {seed} fails, from a residual of {residual:.1e}.", flush=True)
            continue
        member, score = thinned(start.at(x).without_zeros(), order)
        print(f"Seed {seed} has the score {score:.3f}:")
        show(member.scheme())
        name = f"stiff_order{order}_{solves}_solves_{seed}.json"
        jp.design.save(member.scheme(), name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
