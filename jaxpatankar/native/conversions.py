"""Changing the type of a value, by XLA's rules."""

import numpy as np

from .values import BOOL, Value


def _cast(instruction: str, x: Value, dtype: np.dtype) -> Value:
    code = x.code
    return code.pure(
        f"{instruction} {x} to {code.type(dtype, x.lanes)}", dtype, x.lanes, x
    )


def reinterpret(x: Value, dtype: np.dtype) -> Value:
    """The same bits, as another type of the same size."""
    return _cast("bitcast", x, dtype)


def convert(x: Value, dtype: np.dtype) -> Value:
    """The nearest number of another type. As an integer, NaN is 0."""
    code, old = x.code, x.dtype
    if old == dtype:
        return x
    if dtype == BOOL:
        return x.differs(0)
    if old == BOOL:
        return code.select(x, code.constant(1, dtype), 0)
    grows = dtype.itemsize > old.itemsize
    if old.kind == "f":
        if dtype.kind == "f":
            return _cast("fpext" if grows else "fptrunc", x, dtype)
        return code.call(f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat", dtype, x)
    sign = "s" if old.kind == "i" else "u"
    if dtype.kind == "f":
        return _cast(f"{sign}itofp", x, dtype)
    if x.known is not None and x.lanes == 1:
        return code.constant(np.array(x.known, old).astype(dtype).item(), dtype)
    if dtype.itemsize == old.itemsize:
        return reinterpret(x, dtype)
    return _cast({"s": "sext", "u": "zext"}[sign] if grows else "trunc", x, dtype)
