"""The work before the loop, as a function of every array that it uses."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend import (
    Jaxpr,
    JaxprEqn,
    ShapedArray,
    assembled,
    eval_jaxpr,
    is_float,
    jaxpr_as_fun,
    name_of,
    opened,
    pruned,
    shaped,
)
from ..._pytrees import Skeleton, split
from ...model.passes.driver import Pass
from ..loop.state import IVP


class _HasDerivative(Pass[bool]):
    def constant(self, array: ArrayLike, aval: ShapedArray) -> bool:
        return False

    def within(self, eqn: JaxprEqn) -> None:
        return None

    def apply(self, eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
        passes = any(operands) and name_of(eqn) != "stop_gradient"
        return [passes and is_float(x) for x in eqn.outvars]


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """It holds no function of the user's, so its digest tells all that a solve does.

    It is within the rule for the derivative so that a NaN in a member that failed,
    times a cotangent of zero, does not spoil the derivative by what the members share.
    """

    jaxpr: Jaxpr
    skeleton: Skeleton

    @classmethod
    def trace(
        cls, build: Callable[..., IVP], *given: Array
    ) -> tuple["Setup", Sequence[Array]]:
        """The setup, and the arrays that come before the `given` among its inputs."""
        skeletons: list[Skeleton] = []

        def arrays(*given: Array) -> list[Array]:
            found, skeleton = split(build(*given))
            skeletons.append(skeleton)
            return found

        jaxpr, inputs = opened(jax.make_jaxpr(arrays)(*given))
        return cls(jaxpr, skeletons[0]), inputs

    def __call__(self, inputs: Sequence[Array]) -> IVP:
        found = eval_jaxpr(self.jaxpr, [], *inputs)
        return self.skeleton.fill(map(jnp.asarray, found))

    @functools.cached_property
    def shapes(self) -> IVP:
        """The problem, with the types of its arrays in their places."""
        return self.skeleton.fill(map(shaped, self.jaxpr.outvars))

    def outline(self, inputs: Sequence[Array]) -> IVP:
        """The same, with the values of `y0` and `rows`, which a solution needs."""
        own, whole = self.skeleton.fill(range(len(self.jaxpr.outvars))), self.jaxpr
        results = [whole.outvars[k] for k in jax.tree.leaves((own.y0, own.rows))]
        part = assembled({}, whole.invars, whole.eqns, results)
        part = pruned(part, [True] * len(results))
        found = jaxpr_as_fun(part)(*inputs)
        y0, rows = jax.tree.structure((own.y0, own.rows)).unflatten(found)
        return dataclasses.replace(self.shapes, y0=lax.stop_gradient(y0), rows=rows)

    def reached(self, flags: Sequence[bool]) -> IVP:
        """For each leaf, whether it has a derivative by the flagged inputs."""
        flagged = self.skeleton.fill(_HasDerivative().run(self.jaxpr, flags))
        return jax.tree.map(lambda x: x is True, flagged)
