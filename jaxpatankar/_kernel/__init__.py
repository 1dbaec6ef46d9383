"""Compiling a step or a time loop well, above all for the CPU."""

from .primitive import LANES, in_kernel

__all__ = ["LANES", "in_kernel"]
