"""Small systems that several test files use. Sharing them saves compilations."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxpatankar as jp

NPZD = jp.problems.npzd()
ROBERTSON = jp.problems.robertson()
DECAY = jp.Flows(lambda t, y, k: {(0, 1): k * y[0]})


def nonlinear(t, y, lib=jnp):
    return {
        (0, 1): y[0] * y[1] / (1 + y[0]),
        (1, 2): (1 - lib.exp(-y[1])) * y[2],
        (2, 0): y[2] ** 2 / 4,
    }


def forced(t, y, lib=jnp):
    """Time-dependent, with a source and a sink."""
    return {
        (0, 1): (2 + lib.sin(t)) * y[0] ** 2,
        (1, 0): y[1] / (1 + y[0]),
        (None, 0): 1 + y[1] * lib.cos(t) ** 2,
        (1, None): (1 + t) * y[1] ** 2,
    }


NONLINEAR = jp.Flows(lambda t, y, args: nonlinear(t, y))
FORCED = jp.Flows(lambda t, y, args: forced(t, y))


def net(flows, size):
    """dy/dt from a dict of flows."""
    change = [0] * size
    for (src, dst), rate in flows.items():
        if src is not None:
            change[src] -= rate
        if dst is not None:
            change[dst] += rate
    return change


def by_scipy(system, y0, ts, args=None, method="DOP853", rtol=1e-13, atol=1e-15):
    """Solve a `Flows` over an array state with SciPy."""
    field = jax.jit(lambda t, y: jnp.array(net(system.fn(t, y, args), len(y0))))
    result = solve_ivp(
        lambda t, y: np.asarray(field(float(t), y)),
        (ts[0], ts[-1]),
        np.asarray(y0, float),
        method,
        np.asarray(ts, float),
        rtol=rtol,
        atol=atol,
        max_step=np.diff(ts).max(),
    )
    assert result.success
    return result.y.T


def central_differences(fn, x, step=1e-6):
    """The Jacobian of `fn` at the vector `x`."""
    x = np.asarray(x, float)
    shifts = np.diag(step * np.where(x == 0, 1, x))
    columns = [(fn(x + d) - fn(x - d)) / (2 * d.sum()) for d in shifts]
    return np.stack(columns, axis=-1)
