"""How often the reverse sweep replays a segment, and that it gets the right states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpatankar.integrate.adjoint.checkpoints import Checkpoints


@jax.jit
def replays(count):
    """Go through so many segments backwards, with a state that counts them."""

    def visit(carry):
        segment, target, state, kept, visits, right = carry
        kept = kept.keep(segment, state)
        turns, (back, old) = segment == target, kept.last_up_to(segment - 1)
        right &= state == 3 * segment
        segment, state = jnp.where(
            turns, jnp.r_[back, old], jnp.r_[segment + 1, state + 3]
        )
        return segment, target - turns, state, kept, visits + 1, right

    zero = jnp.int32(0)
    start = zero, count - 1, zero, Checkpoints.empty(zero), 0, True
    return lax.while_loop(lambda carry: carry[1] >= 0, visit, start)[-2:]


@pytest.mark.parametrize("count", [1, 2, 40, 41, 1000, 100_000])
def test_the_replays_grow_like_a_logarithm(count):
    visits, right = replays(count)
    assert right
    assert visits / count <= max(2, 1 + np.log(count) / 2.5)
