"""A user's function in a scheme, with the traced values that it closes over as leaves.

The derivative rules of a step see only what is passed to them. So a parameter that a
function merely closes over must become a leaf of the scheme first.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._backend import ClosedJaxpr, eval_jaxpr, pruned, without_tracers


class Closure(eqx.Module):
    """A function of pytrees of arrays that returns one array, traced once."""

    code: ClosedJaxpr = eqx.field(static=True)
    captured: list[Array]

    @classmethod
    def trace(cls, fn: Callable[..., Array], *like: PyTree) -> "Closure":
        """Trace `fn` for arguments with the shapes of `like`."""
        return cls(*without_tracers(pruned(jax.make_jaxpr(fn)(*like), [True])))

    def __call__(self, *args: PyTree[Array]) -> Array:
        code, inputs = self.code, [*self.captured, *jax.tree.leaves(args)]
        return jnp.asarray(*eval_jaxpr(code.jaxpr, code.consts, *inputs))

    @property
    def reads(self) -> list[bool]:
        """Whether the result may depend on each leaf of the arguments."""
        jaxpr = self.code.jaxpr
        used = {id(x) for eqn in jaxpr.eqns for x in eqn.invars}
        used |= set(map(id, jaxpr.outvars))
        return [id(x) in used for x in jaxpr.invars[len(self.captured) :]]
