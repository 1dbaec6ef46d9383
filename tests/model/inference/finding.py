"""Looking at what is found in a dy/dt."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpatankar.model.inference.description import conserved_in
from jaxpatankar.systems.base import System


def found_in(system, y, args):
    """The description, with `args` traced, and dy/dt as its rates give it."""
    found = []
    jax.eval_shape(lambda y, args: found.append(system.describe(y, args)), y, args)

    @jax.jit
    def slope(t, y, args):
        return System.derivative(system, jnp.asarray(t, float), y, args)

    return found[0], slope


def conserved_sums(description):
    """A row for each."""
    conserved = conserved_in(description)
    labels, weights = conserved.sets
    rows = [[float(law.get(k, 0)) for k in labels] for law in conserved.laws]
    rows = np.reshape(rows, (-1, len(labels))) * weights
    return rows / abs(rows).max(1, keepdims=True)
