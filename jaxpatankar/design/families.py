"""Families of schemes: parameters that a gradient can flow to."""

import abc
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import Tracer
from ..schemes.base import Scheme
from ..schemes.denominators import Denominator, Powers, Term
from ..schemes.mprk import MPRK
from ..schemes.tableau import Matrix, Weights, explicit_tableau
from ..trees.tree import whole_number
from .series import Coefficients

# Squared, this is a weight of 1e-6. A member is polished again after pruning, and is
# kept unpruned if that fails.
_NEGLIGIBLE_ROOT = 1e-3


class Family(eqx.Module):
    """A set of schemes to search. Its floating-point JAX arrays are the parameters.

    Example:
        ```python
        class TwoStages(jp.design.Family):
            weight: jax.Array
            power: jax.Array

            def scheme(self):
                pwd = {0: 1 - self.power, 1: self.power}
                b = [1 - self.weight, self.weight]
                return jp.MPRK([[0, 0], [0.75, 0]], b, [0, pwd])
        ```
    """

    @abc.abstractmethod
    def scheme(self) -> Scheme:
        """The member with the present parameters, which may be traced."""

    def randomised(self, key: Array) -> Self:
        """A random start. By default, each parameter moves by about 0.3."""
        parameters, rest = eqx.partition(self, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(parameters)
        moved = [
            x + 0.3 * jax.random.normal(k, x.shape, x.dtype)
            for x, k in zip(leaves, jax.random.split(key, len(leaves)))
        ]
        return eqx.combine(jax.tree.unflatten(structure, moved), rest)


class TreeFamily(Family):
    """A family whose PWDs are sums of powers, so that trees give its conditions.

    Free weights and the shares of a sum are squares of parameters. So they are never
    negative, and one that is set to zero stays there.
    """

    roots: eqx.AbstractVar[Array]
    """Every parameter that is squared."""
    embedded: eqx.AbstractVar[bool]
    """Whether the update's PWD is the solve before it, an embedded result."""

    @property
    def signed(self) -> bool:
        """Whether some weight is negative."""
        return False

    @abc.abstractmethod
    def coefficients(self) -> Coefficients:
        """The member with the present parameters, as arrays."""

    def pruned(self) -> Self:
        """The same member, with its tiny weights and shares set to zero."""
        roots = jnp.where(abs(self.roots) < _NEGLIGIBLE_ROOT, 0, self.roots)
        return eqx.tree_at(lambda family: family.roots, self, roots)

    def scheme(self) -> MPRK:
        arrays = self.coefficients()
        if not any(isinstance(x, Tracer) for x in arrays):
            arrays = jax.tree.map(np.asarray, arrays)
        s = len(arrays.weights)
        rows = [[arrays.weights[k, j] for j in range(k + 1)] for k in range(s)]
        denominators = [
            k if k == 0 or (self.embedded and k == s - 1) else _denominator(arrays, k)
            for k in range(s)
        ]
        return MPRK([[], *rows[:-1]], rows[-1], denominators)


def _denominator(arrays: Coefficients, k: int) -> Denominator:
    def present(x: Array) -> bool:
        return isinstance(x, Tracer) or bool(x != 0)

    def powers(row: Array) -> Powers:
        return {j: power for j, power in enumerate(row[: k + 1]) if present(power)}

    def term(i: int) -> Term:
        plain = arrays.shares[k, i], powers(arrays.exponents[k, i])
        return plain if arrays.ratios is None else (*plain, powers(arrays.ratios[k, i]))

    terms = [term(i) for i, share in enumerate(arrays.shares[k]) if present(share)]
    return terms[0][1] if len(terms) == 1 and arrays.ratios is None else terms


def _random_weights(key: Array, free: np.ndarray) -> Array:
    """Rows of weights on the `free` entries, with increasing sums that end in 1, 1."""
    first, second = jax.random.split(key)
    nodes = jnp.sort(jax.random.uniform(first, (len(free),), minval=0.1))
    parts = jax.random.exponential(second, free.shape) * free
    parts /= jnp.maximum(parts.sum(axis=1, keepdims=True), 1e-30)
    return nodes.at[-2:].set(1)[:, None] * parts


class _Powers(TreeFamily):
    """Free PWDs, over weights of which some may be fixed."""

    roots: Array  # of the free weights, and then of the shares
    exponents: Array  # all but those of stage 0, which make each sum 1
    ratios: Array | None  # likewise, for sums of 0
    fixed: tuple[tuple[float, ...] | None, ...] = eqx.field(static=True)
    terms: int = eqx.field(static=True)
    embedded: bool = eqx.field(static=True)

    def _start(
        self,
        fixed: Sequence[tuple[float, ...] | None],
        terms: int,
        embedded: bool,
        bounded: bool,
    ) -> None:
        self.fixed, self.embedded = tuple(fixed), embedded
        self.terms = whole_number(terms, "terms")
        weights, shares, exponents = self._free()
        even = (weights / np.arange(1, len(weights) + 1)[:, None])[weights]
        self.roots = jnp.asarray(np.sqrt([*even, *np.ones(shares.sum())]))
        self.exponents = jnp.zeros(exponents.sum())
        self.ratios = self.exponents if bounded else None

    def _free(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which weights, shares and exponents are parameters."""
        s = len(self.fixed)
        earlier, k = np.tri(s, dtype=bool), np.arange(s)
        pwds = np.repeat(((k > 0) & (k < s - self.embedded))[:, None], self.terms, 1)
        return (
            earlier & np.array([[row is None] for row in self.fixed]),
            pwds & (self.terms > 1),
            pwds[:, :, None] & (earlier & (k > 0))[:, None, :],
        )

    @property
    def signed(self) -> bool:
        return any(weight < 0 for row in self.fixed for weight in row or ())

    @eqx.filter_jit
    def coefficients(self) -> Coefficients:
        free_weights, free_shares, free_exponents = self._free()
        s, squares = len(self.fixed), self.roots**2
        fixed = np.array([row or np.zeros(s) for row in self.fixed])
        weights = jnp.asarray(fixed).at[free_weights].set(squares[: free_weights.sum()])
        shares = jnp.ones((s, self.terms))
        shares = shares.at[free_shares].set(squares[free_weights.sum() :])
        shares /= shares.sum(axis=1, keepdims=True)

        def spread(free: Array, total: int) -> Array:
            powers = jnp.zeros(free_exponents.shape).at[free_exponents].set(free)
            if self.embedded:
                powers = powers.at[-1, :, -1].set(total)
            return powers.at[:, :, 0].add(total - powers.sum(axis=2))

        ratios = None if self.ratios is None else spread(self.ratios, 0)
        return Coefficients(weights, shares, spread(self.exponents, 1), ratios)

    def randomised(self, key: Array) -> Self:
        """Dirichlet rows, and half of each PWD's exponent on the latest result."""
        free_weights, free_shares, free_exponents = self._free()
        s, keys = len(self.fixed), jax.random.split(key, 4)
        weights = _random_weights(keys[0], free_weights)[free_weights]
        shares = jax.random.uniform(keys[1], (free_shares.sum(),), minval=0.3)
        parts = jax.random.exponential(keys[2], free_exponents.shape)
        parts *= np.tri(s)[:, None]
        powers = (parts / parts.sum(axis=2, keepdims=True) + np.eye(s)[:, None]) / 2
        if self.terms > 1:
            powers += jax.random.normal(keys[3], powers.shape) / 2
        return eqx.tree_at(
            lambda family: (family.roots, family.exponents),
            super().randomised(jax.random.fold_in(key, 4)),
            (jnp.sqrt(jnp.concatenate([weights, shares])), powers[free_exponents]),
        )


class FreeWeights(_Powers):
    """Every scheme of some number of solves with non-negative weights.

    Each solve has free weights on the rates at all earlier results, and a PWD that is
    a product of free powers of those results, or a sum of such products.

    Args:
        solves: The number of linear solves in a step.
        terms: The number of products in each PWD.
        embedded: Whether the update's PWD is the solve before it. That solve is then
            one order lower, and gives the error estimate for adaptive steps.
        bounded: Whether each product also has a bounded ratio of free powers, as in
            `MPRK`. A PWD can then extrapolate on short steps and not on long ones.
    """

    def __init__(
        self,
        solves: int,
        *,
        terms: int = 1,
        embedded: bool = True,
        bounded: bool = False,
    ) -> None:
        self._start([None] * whole_number(solves, "solves"), terms, embedded, bounded)


class FixedTableau(_Powers):
    """One Runge–Kutta tableau, with free PWDs.

    Solves beyond the tableau's own only feed the PWDs, and their weights are free. One
    of them comes just before the update, and the others before the tableau's stages.

    Args:
        A: The s by s explicit tableau.
        b: The s weights of the update.
        solves: The number of linear solves in a step, at least s.
        terms: The number of products of powers in each PWD.
        bounded: As in `FreeWeights`.
    """

    def __init__(
        self,
        A: Matrix,
        b: Weights,
        *,
        solves: int,
        terms: int = 1,
        bounded: bool = False,
    ) -> None:
        rows, update = explicit_tableau(A, b)
        s = len(update)
        extra = whole_number(solves, "solves", s) - s
        before = max(extra - 1, 0)
        places = [0, *range(before + 1, before + s)]
        fixed: list[tuple[float, ...] | None] = [None] * solves
        for k, row in zip([*places[1:], solves], [*rows[1:], update]):
            spread = dict(zip(places, row))
            fixed[k - 1] = tuple(float(spread.get(j, 0)) for j in range(solves))
        self._start(fixed, terms, extra > 0, bounded)
