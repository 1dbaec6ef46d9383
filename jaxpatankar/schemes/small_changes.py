"""What the factors of a Rosenbrock step say of small changes of the state.

They are those of W = I - γhJ. A mode of J with the rate λ has 1 / (1 - γhλ) in W⁻¹.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from .._backend import in_any_member
from ..linear.lu import Solver
from ..linear.safe import at_most
from ..linear.vectors import Vector, anywhere, everywhere
from ..model.model import Model

# In units of γh. Over a longer time, `carried` would let an oscillation grow.
_LONGEST_CARRY = 5.5


def carried(solve: Solver, change: Vector, time: Array) -> Vector:
    """exp(time γhJ) times a change, to second order, and with its stiff part damped.

    With V = W⁻¹ - I, that is W⁻¹ times a series in V, of which this has three terms.
    Two would take one solve less, but are not stable for oscillations.
    """

    def by_v(x: Vector) -> Vector:
        return tuple(map(jnp.subtract, solve(x), x))

    first, time = solve(change), at_most(time, _LONGEST_CARRY)
    second = by_v(first)
    linear, square = time - 1, (0.5 * time - 2) * time + 1
    terms = zip(first, second, by_v(second))
    return tuple(a + linear * b + square * c for a, b, c in terms)


def faults_of_pivots(
    model: Model, pivots: Vector, y: Vector, increment: Vector, new: Vector
) -> tuple[Array, Array]:
    """Whether a pivot is zero, and whether the step from `y` to `new` outran a growth.

    It did if γhλ > 1 for a mode that is there to grow. The step damps such a mode, and
    if that is faint no error estimate shows it. It makes a pivot negative, but so can a
    stable loop of an activator and its inhibitor. Either of two signs tells them apart.
    The determinant is negative, leaving out the species that stay empty. Or the first
    `increment` takes the species below zero, which also shows two modes at once.
    """

    def faults() -> tuple[Array, Array]:
        negative = tuple(x < 0 for x in pivots)
        falls = model.by_sign(tuple(x + k < 0 for x, k in zip(y, increment)), False)
        found = (flag & (x != 0) for flag, x in zip(negative, new))
        odd = functools.reduce(jnp.logical_xor, found)
        if joined := tuple(range(odd.ndim - len(model.choice.cells or ()))):
            odd = odd.sum(joined, jnp.int32) & 1 == 1
        rows = zip(negative, falls, y, new)
        grows = (flag & (low | odd & (a != b)) for flag, low, a, b in rows)
        return ~everywhere(x != 0 for x in pivots), anywhere(grows)

    no, positive = jnp.asarray(False), everywhere(x > 0 for x in pivots)
    return lax.cond(in_any_member(~positive), faults, lambda: (no, no))
