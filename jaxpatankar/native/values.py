"""A value in generated code: one number, or a vector with a number in each lane."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from .code import Code

BOOL, INT32, INT64 = np.dtype(bool), np.dtype("int32"), np.dtype("int64")
FLOAT32, FLOAT64 = np.dtype("float32"), np.dtype("float64")
POINTER = np.dtype(object)

SCALAR_TYPES = {BOOL: "i1", FLOAT32: "float", FLOAT64: "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}

Operand: TypeAlias = "Value | float"


class Value:
    """The result of an instruction, or a constant. It has arithmetic operators."""

    __slots__ = (
        "code",
        "depth",
        "dtype",
        "first",
        "is_choice",
        "known",
        "lanes",
        "name",
        "sum",
        "type",
    )

    def __init__(
        self, code: "Code", name: str, dtype: np.dtype, lanes: int, depth: int
    ) -> None:
        self.code, self.name, self.dtype, self.lanes = code, name, dtype, lanes
        self.type = code.type(dtype, lanes)
        self.depth = depth
        """How many loops and branches lie around its instruction."""
        self.known: float | None = None
        """The number, if this is a constant."""
        self.first: Value | None = None
        """The first lane, if the others are the integers that follow it."""
        self.sum: tuple[Value, int] | None = None
        """The terms, if this is an integer plus a constant."""
        self.is_choice = False
        """Whether each lane was chosen from one of two vectors."""

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __add__(self, other: Operand) -> "Value":
        return self.code.binary("add", self, other)

    def __sub__(self, other: Operand) -> "Value":
        return self.code.binary("sub", self, other)

    def __rsub__(self, other: float) -> "Value":
        return self.code.binary("sub", other, self)

    def __mul__(self, other: Operand) -> "Value":
        return self.code.binary("mul", self, other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.code.binary("div", self, other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.code.binary("div", other, self)

    def __floordiv__(self, other: int) -> "Value":
        """For indices, which are not negative."""
        return self.code.binary("udiv", self, other)

    def __mod__(self, other: int) -> "Value":
        """For indices, which are not negative."""
        return self.code.binary("urem", self, other)

    def __and__(self, other: Operand) -> "Value":
        return self.code.binary("and", self, other)

    def __or__(self, other: Operand) -> "Value":
        return self.code.binary("or", self, other)

    def __xor__(self, other: Operand) -> "Value":
        return self.code.binary("xor", self, other)

    def __invert__(self) -> "Value":
        return self ^ (True if self.dtype == BOOL else -1)

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        return self.code.pure(f"fneg {self}", self.dtype, self.lanes, self)

    def __lt__(self, other: Operand) -> "Value":
        return self.code.compare("lt", self, other)

    def __le__(self, other: Operand) -> "Value":
        return self.code.compare("le", self, other)

    def __gt__(self, other: Operand) -> "Value":
        return self.code.compare("gt", self, other)

    def __ge__(self, other: Operand) -> "Value":
        return self.code.compare("ge", self, other)

    def equals(self, other: Operand) -> "Value":
        """`==`, in the generated code."""
        return self.code.compare("eq", self, other)

    def differs(self, other: Operand) -> "Value":
        """`!=`, in the generated code."""
        return self.code.compare("ne", self, other)

    __radd__, __rmul__ = __add__, __mul__
