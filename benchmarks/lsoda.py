"""LSODA in compiled code, through numbalsoda."""

import numba
import numbalsoda
import numpy as np


@numba.njit
def batch(address, y0, parameters, ts, rtol, atol):
    ys = np.full((len(parameters), len(ts), len(y0)), np.nan)
    for m in range(len(parameters)):
        found, ok = numbalsoda.lsoda(address, y0, ts, parameters[m], rtol, atol, 10_000)
        if ok:
            ys[m] = found
    return ys


def derivative_of(field):
    """dy/dt as a C function, whose address `batch` takes."""
    inlined = numba.njit(field, fastmath=True, error_model="numpy", inline="always")

    @numba.cfunc(numbalsoda.lsoda_sig, fastmath=True, error_model="numpy")
    def derivative(t, y, out, k):
        for i, value in enumerate(inlined(y, k)):
            out[i] = value

    return derivative
