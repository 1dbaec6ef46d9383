"""What the package assumes about the insides of JAX, XLA and Equinox."""

import jax
import jax.numpy as jnp

from jaxpatankar import _backend

CHANGED = "A dependency changed something private. Update jaxpatankar/_backend.py."


def test_eager_calls_are_told_from_traced_ones():
    seen = [_backend.is_eager()]
    for transform in (jax.jit, jax.grad, jax.jacfwd):
        transform(lambda x: (seen.append(_backend.is_eager()), x)[1])(1.0)
    assert seen == [True, False, False, False], CHANGED


def test_reductions_over_members_leave_vmap():
    def reduced(x):
        return _backend.in_any_member(x > 1), _backend.most_in_any_member(x)

    assert jax.vmap(reduced, out_axes=None)(jnp.arange(3)) == (True, 2), CHANGED


def last_equation(fn, *operands):
    return jax.make_jaxpr(fn)(*operands).eqns[-1]


def test_the_operands_of_a_scan_are_counted():
    def fn(k, a, b, xs):
        return jax.lax.scan(lambda c, x: ((c[1] * k, c[0] + x), x), (a, b), xs)

    scan = last_equation(fn, 1.0, 2.0, 3.0, jnp.ones(4))
    assert _backend.scan_counts(scan) == (1, 2), CHANGED


def test_calls_give_their_jaxprs():
    forwards, backwards = jax.custom_jvp(jnp.sin), jax.custom_vjp(jnp.sin)
    forwards.defjvp(lambda x, dx: (jnp.sin(*x), *dx))
    backwards.defvjp(lambda x: (jnp.sin(x), None), lambda _, bar: (bar,))

    def solved(x):
        return jax.lax.custom_linear_solve(lambda z: x * z, x, lambda _, b: jnp.sin(b))

    for fn in (jax.jit(jnp.sin), jax.checkpoint(jnp.sin), forwards, backwards, solved):
        call = _backend.called(last_equation(fn, 1.0))
        jaxpr, consts = _backend.parts(call.jaxpr)
        results = jax.core.eval_jaxpr(jaxpr, consts, *[1.0] * len(call.operands))
        assert results == [jnp.sin(1.0)], CHANGED
    assert _backend.called(last_equation(jnp.sin, 1.0)) is None
