"""A jaxpr as machine code, with one member in each lane of a vector.

`in_kernel` wraps a function in a primitive (`primitive`, `transformations`). On the CPU
its jaxpr is flattened (`blocks`), written as LLVM's text (`compiler`, `interpreter` and
the rules that it calls), compiled (`machine`) and called by XLA (`ffi`, `runtime.ll`).
"""

from . import transformations as _transformations  # noqa: F401
from .interrupts import interruptibly
from .machine import host
from .primitive import in_kernel, why_not_native

__all__ = ["host", "in_kernel", "interruptibly", "why_not_native"]
