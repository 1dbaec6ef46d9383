"""How the numbers of a call get into `jit`: in few arrays, with all their digits."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._pytrees import is_concrete
from ..native import unstack

Kind = Literal["python", "numpy", "bits", "array"]
"""A single float of Python's or NumPy's; a float64 array as integers; or any other."""

_LARGEST_INTEGER = 2**31 - 1


class Layout(NamedTuple):
    """Where each datum is among the operands. The last has all single floats."""

    kinds: tuple[Kind, ...]
    as_bits: bool
    """Whether float64 is turned off, so that JAX would round what it is given."""

    def unpacked(self, operands: Sequence[Array], native: bool) -> Iterator[Array]:
        """The data. With `as_bits`, this needs float64 to be turned on."""
        *arrays, floats = operands
        floats = _from_bits(floats) if self.as_bits else floats
        whole, single = iter(arrays), iter(unstack(floats, 0, native))
        for kind in self.kinds:
            if kind in ("python", "numpy"):
                # Converting to Python's type keeps a Python number weakly typed.
                dtype = float if kind == "python" else floats.dtype
                yield lax.convert_element_type(next(single), dtype)
            else:
                yield _from_bits(next(whole)) if kind == "bits" else next(whole)


def packed(data: Sequence[object], widens: bool) -> tuple[list[object], Layout]:
    """The operands for some data. Each costs microseconds, so floats go as one."""
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
    as_bits = widens and not x64
    kinds: list[Kind] = []
    operands, floats = [], []
    for x in data:
        # A kernel would misread an array that is left from when float64 was on.
        if not x64 and is_concrete(x) and x.dtype == np.float64:
            x = np.asarray(x)
        if not isinstance(x, float) and _is_too_large(x, x64):
            x = float(x) if isinstance(x, int) else np.asarray(x, float)[()]
        if isinstance(x, float):
            kinds.append("python" if type(x) is float else "numpy")
            floats.append(x)
        elif as_bits and isinstance(x, np.ndarray) and x.dtype == np.float64:
            kinds.append("bits")
            operands.append(_to_bits(x))
        else:
            kinds.append("array")
            operands.append(x)
    last = np.array(floats, float)
    return [*operands, _to_bits(last) if as_bits else last], Layout(
        tuple(kinds), as_bits
    )


def _is_too_large(x: object, x64: bool) -> bool:
    """Whether JAX would refuse an integer, or wrap it round."""
    if isinstance(x, int):
        return abs(x) >= 2**63 if x64 else abs(x) > _LARGEST_INTEGER
    if x64 or not isinstance(x, np.ndarray | np.integer) or x.dtype != np.int64:
        return False
    return bool(np.abs(x).max(initial=0) > _LARGEST_INTEGER)


def _to_bits(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x).view(np.uint32).reshape(*x.shape, 2)


def _from_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.float64)
