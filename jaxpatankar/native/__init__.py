"""A jaxpr as machine code, with one member in each lane of a vector.

`in_kernel` wraps a function in a primitive (`primitive`, `transformations`). On the CPU
its jaxpr is flattened (`blocks`), written as LLVM's text (`compiler`, `interpreter` and
the rules that it calls), compiled (`machine`) and called by XLA (`ffi`, `runtime.ll`).
A loop over index tables can give the compiler a form of its own (`routines`).
"""

from . import transformations as _transformations  # noqa: F401
from .interrupts import interruptibly
from .machine import host
from .primitive import aims_at_machine_code, around_kernel, in_kernel, why_not_native
from .routines import Routine, Smooth, routine_p
from .stacking import stack, unstack
from .tensors import MOST_IN_REGISTERS

__all__ = [
    "MOST_IN_REGISTERS",
    "Routine",
    "Smooth",
    "aims_at_machine_code",
    "around_kernel",
    "host",
    "in_kernel",
    "interruptibly",
    "routine_p",
    "stack",
    "unstack",
    "why_not_native",
]
