"""What a search minimises, as functions of one flat vector of a family's parameters."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..schemes.base import Scheme
from .conditions import errors
from .families import Family
from .optimise import for_each
from .ranking import Ranking, assess, lack_of_progress
from .stiff import stiff_errors
from .trials import is_cheap

# A score of 1 weighs as much as a residual of 3e-3: enough to steer along the
# solutions, and so little that the polish still finds one nearby.
_SCORE_WEIGHT = 3e-3**2


class Problem:
    """A family, an order, and what ranks the members of that order.

    Attributes:
        first_loss: What the first optimiser descends, with its gradient, at each row.
        second_loss: Likewise for L-BFGS.
        scores: What sorts the rows that meet the conditions.
    """

    def __init__(
        self,
        family: Family,
        order: int,
        stiff_order: int | None,
        ranking: Ranking | None,
        loss: Callable[[Scheme], Array] | None,
    ) -> None:
        self.order, self._ranking, self._loss = order, ranking, loss
        self.stiff_order = stiff_order
        self.first_loss = for_each(jax.value_and_grad(self.steered))
        self.second_loss = self.first_loss
        self.scores: Callable[[Array], Array] = lambda x: self.second_loss(x)[0]
        if ranking is not None and is_cheap(family):
            self.second_loss = for_each(jax.value_and_grad(self._ranked))
        elif ranking is not None:
            self.scores = for_each(self._ranked)
        self._given, self._rest = eqx.partition(family, eqx.is_inexact_array)
        wide = jax.tree.map(lambda x: jnp.asarray(x, float), self._given)
        self._flat, self.unflatten = ravel_pytree(wide)

    def member(self, x: Array | np.ndarray) -> Family:
        return eqx.combine(self.unflatten(jnp.asarray(x)), self._rest)

    def fitted(self, x: np.ndarray) -> Family:
        """That member, in the precision of the family that was given."""
        found = self.unflatten(jnp.asarray(x))
        narrow = jax.tree.map(lambda x, like: x.astype(like.dtype), found, self._given)
        return eqx.combine(narrow, self._rest)

    def flatten(self, member: Family) -> Array:
        return ravel_pytree(eqx.filter(member, eqx.is_inexact_array))[0]

    def start(self, key: Array) -> Array:
        return self.flatten(self.member(self._flat).randomised(key))

    def residuals(self, x: Array) -> Array:
        member = self.member(x)
        return jnp.concatenate([*errors(member, self.order), self._if_stiff(member)])

    def _if_stiff(self, member: Family) -> Array:
        order = self.stiff_order
        return jnp.zeros(0) if order is None else stiff_errors(member, order)

    def _ranked(self, x: Array) -> Array:
        """The squared residuals, and a little of the score that ranks the members."""
        assert self._ranking is not None
        member = self.member(x)
        residuals, terms = assess(member, self.order, self._ranking)
        score = _squares(terms) + self._own_loss(member)
        residuals = jnp.append(residuals, self._if_stiff(member))
        return _squares(residuals) + _SCORE_WEIGHT * score

    def steered(self, x: Array) -> Array:
        """Likewise, with only those terms of the score that must be asked for."""
        member = self.member(x)
        score = self._own_loss(member)
        if weight := self._ranking and self._ranking.steady_states:
            score += _squares(weight * lack_of_progress(member))
        return _squares(self.residuals(x)) + _SCORE_WEIGHT * score

    def _own_loss(self, member: Family) -> Array:
        value = jnp.asarray(self._loss(member.scheme()) if self._loss else 0.0)
        if value.ndim or jnp.iscomplexobj(value):
            raise ValueError(
                "`loss` must return one real number, but returned "
                f"{jax.typeof(value)}. Take a sum of squares, for example."
            )
        return value


def _squares(x: Array) -> Array:
    return jnp.square(x).sum()
