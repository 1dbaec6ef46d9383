"""Models and states close to those of a solve, in no special direction."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linear.safe import at_least
from ...linear.vectors import Vector
from ...model.model import Model

Tree = TypeVar("Tree")


def small_share(like: Vector) -> float:
    """A relative change that leaves three quarters of the digits in a difference."""
    return float(jnp.finfo(like[0].dtype).eps) ** 0.25


def with_other_constants(
    model: Model, wanted: Sequence[bool], share: Array | float
) -> Model:
    """A model in which the `wanted` constants of the rates are off by about a share."""
    constants = model.rates.constants
    varied = eqx.filter(constants, list(wanted))
    sizes = jax.tree.map(
        lambda x: jnp.asarray(share, x.dtype) * jnp.where(x == 0, 1, x), varied
    )
    constants = eqx.apply_updates(constants, _generic(sizes, varied))
    return dataclasses.replace(model, rates=model.rates.with_constants(constants))


def small_change(y: Vector, floors: Vector) -> Vector:
    """A change of a state that keeps it non-negative."""
    sizes = tuple(small_share(y) * (abs(x) + floor) for x, floor in zip(y, floors))
    return _generic(
        sizes, tuple(jnp.where(abs(x) > f, x, 0) for x, f in zip(y, floors))
    )


def moved(model: Model, y: Vector, change: Vector) -> Vector:
    """A state near `y` at which the rates may be evaluated."""
    found = tuple(map(jnp.add, y, change))
    return model.at(y).by_sign(tuple(at_least(x, 0) for x in found), found)


def _generic(sizes: Tree, point: Tree) -> Tree:
    """About these sizes, with factors that no symmetry cancels. A zero only rises."""
    random = np.random.default_rng(0)

    def varied(size: Array, x: Array) -> Array:
        factor = random.uniform(0.5, 1, x.shape).astype(x.dtype)
        falls = random.random(x.shape) < 0.5
        return size * jnp.where(falls & (x != 0), -factor, factor)

    return jax.tree.map(varied, sizes, point)
