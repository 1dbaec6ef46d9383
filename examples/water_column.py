"""A plankton bloom (NPZD) in a water column, with mixing, sinking and fading light.

Reactions and transport are all flows of nitrogen, so one `SparsePDS` holds them, with
no operator splitting. The rates follow Burchard, Deleersnijder and Meister (2005).
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpatankar as jp

LAYERS, DZ = 50, 2.0  # metres
DEPTH = (np.arange(LAYERS) + 0.5) * DZ
NAMES = ("nutrient", "phytoplankton", "zooplankton", "detritus")
ARGS = {"mixing": 10.0, "sinking": 2.0, "light_depth": 15.0}  # metres and days

# The state has a row for each species, and this is the index of each of its entries.
index = np.arange(4 * LAYERS).reshape(4, LAYERS)
N, P, Z, D = index


def flows(y, args):
    """Each process as (from, to, rate), in arrays of one shape."""
    n, p, z, d = y
    light = jnp.exp(-DEPTH / args["light_depth"])
    exchange = args["mixing"] / DZ**2
    return [
        (N, P, light * n / (0.01 + n) * p),
        (P, Z, -0.5 * jnp.expm1(-1.21 * p**2) * z),
        (P, N, 0.01 * p),
        (Z, N, 0.01 * z),
        (D, N, 0.003 * d),
        (P, D, 0.05 * p),
        (Z, D, 0.02 * z),
        (D[:-1], D[1:], args["sinking"] / DZ * d[:-1]),
        # Diffusion is two flows, one each way, so that neither is ever negative.
        (index[:, :-1], index[:, 1:], exchange * y[:, :-1]),
        (index[:, 1:], index[:, :-1], exchange * y[:, 1:]),
    ]


def rates(t, y, args):
    return jnp.concatenate([rate.ravel() for _, _, rate in flows(y, args)])


y0 = np.outer([8.0, 0.1, 0.05, 0.0], np.ones(LAYERS))
src, dst = (np.concatenate([f[end].ravel() for f in flows(y0, ARGS)]) for end in (0, 1))
column = jp.SparsePDS(src, dst, rates)


def simulate():
    """The column on each of thirty days."""
    return jp.solve(column, y0, np.arange(31), ARGS)


def main():
    ys = np.asarray(simulate().ys)
    print("day", *(f"{name:>14}" for name in (*NAMES, "total")), "  (mmol N per m2)")
    for day in range(0, len(ys), 5):
        stocks = ys[day].sum(axis=1) * DZ
        print(f"{day:3}", *(f"{x:14.6f}" for x in (*stocks, stocks.sum())))
    print(f"least concentration after the start: {ys[1:].min():.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
