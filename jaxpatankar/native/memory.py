"""Buffers, and loading from and storing to them."""

import dataclasses
import hashlib
from collections.abc import Sequence

import numpy as np

from .code import Code
from .conversions import convert
from .values import BOOL, INT64, POINTER, Value

Index = int | Value
"""A position. One that is not known yet is a 64-bit integer, and never out of range."""

_BYTE = np.dtype("uint8")


@dataclasses.dataclass(eq=False)
class Buffer:
    """Consecutive entries in memory, each one number or one for each lane."""

    pointer: Value
    dtype: np.dtype
    lanes: int
    constant: bool = False
    """Whether nothing writes to it, so that a load may be reused or moved."""

    @property
    def _stored(self) -> np.dtype:
        return _BYTE if self.dtype == BOOL else self.dtype

    def _address(self, offset: Index) -> Value:
        code = self.pointer.code
        if not isinstance(offset, Value):
            offset = code.constant(offset, INT64)
        entry = code.type(self._stored, 1)
        step = f"getelementptr {entry}, {self.pointer}, {offset}"
        return code.pure(step, POINTER, 1, self.pointer, offset)

    def _addresses(self, entry: Index) -> tuple[list[Value], int]:
        """Where the lanes of an entry are, and how many lie together at each place."""
        code = self.pointer.code
        if not isinstance(entry, Value) or entry.lanes == 1:
            return [self._address(entry * self.lanes)], self.lanes
        if entry.first and self.lanes == 1:
            return [self._address(entry.first)], entry.lanes
        offsets = (
            code.lane(entry, k) * self.lanes + k % self.lanes
            for k in range(entry.lanes)
        )
        return list(map(self._address, offsets)), 1

    def load(self, entry: Index) -> Value:
        """Read an entry, which may be another in each lane."""
        code, dtype = self.pointer.code, self._stored
        addresses, lanes = self._addresses(entry)
        parts = []
        for address in addresses:
            load = f"load {code.type(dtype, lanes)}, {address}, align {dtype.itemsize}"
            parts.append(
                code.pure(load, dtype, lanes, address)
                if self.constant
                else code.here(load, dtype, lanes)
            )
        value = parts[0] if len(parts) == 1 else code.gathered(parts, len(parts))
        return convert(value, self.dtype)

    def store(self, entry: Index, value: Value) -> None:
        """Write an entry, which may be another in each lane."""
        code, value = self.pointer.code, convert(value, self._stored)
        addresses, lanes = self._addresses(entry)
        for k, address in enumerate(addresses):
            part = code.lane(value, k) if addresses[1:] else code.spread(value, lanes)
            # In a loop LLVM would make it a masked store, which is slow on AMD's CPUs.
            store = (
                "store volatile"
                if part.is_choice and isinstance(entry, Value)
                else "store"
            )
            code.do(f"{store} {part}, {address}, align {self._stored.itemsize}")


@dataclasses.dataclass(eq=False, kw_only=True)
class MemberRows(Buffer):
    """A result of the kernel, in which the entries of each member lie together."""

    starts: Value
    """Where those of each lane begin."""

    def _addresses(self, entry: Index) -> tuple[list[Value], int]:
        # Neighbouring entries share the work of taking their index apart.
        base, shift = (
            entry.sum or (entry, 0) if isinstance(entry, Value) else (0, entry)
        )
        code, starts = self.pointer.code, self.starts + base
        return [
            self._address(code.lane(starts, k) + shift) for k in range(self.lanes)
        ], 1


def size_in_bytes(entries: int, dtype: np.dtype, lanes: int) -> int:
    """The room that a buffer takes: whole cache lines."""
    return 64 * -(-entries * dtype.itemsize * lanes // 64)


class Tables:
    """Values that something looks up by a computed position.

    Attributes:
        constants: The arrays that the module needs, by the name of the global pointer
            that whoever loads it must set. As text, LLVM would be slow to read them.
    """

    def __init__(self, code: Code) -> None:
        self._code = code
        self._slots: dict[str, str] = {}
        self.constants: dict[str, np.ndarray] = {}

    def text(self) -> str:
        """The instructions that reserve the room. They must open the function."""
        return "\n".join(f"{name} = {room}" for name, room in self._slots.items())

    def constant(self, array: np.ndarray) -> Buffer:
        """A buffer that holds these numbers."""
        array = np.array(array, order="C")  # A copy, since its owner may change it.
        name = "table" + hashlib.sha256(array.data).hexdigest()[:32]
        self.constants[name] = array
        self._code.declarations[name] = f"@{name} = global ptr null"
        self._slots[f"%{name}"] = f"load ptr, ptr @{name}"
        pointer = self._code.named(f"%{name}", POINTER)
        return Buffer(pointer, array.dtype, 1, constant=True)

    def of(self, values: Sequence[Value]) -> Buffer:
        """A buffer that holds `values`."""
        dtype = values[0].dtype
        if all(x.known is not None for x in values):
            return self.constant(np.array([x.known for x in values], dtype))
        return self.written(values, dtype, max(x.lanes for x in values))

    def written(self, values: Sequence[Value], dtype: np.dtype, lanes: int) -> Buffer:
        """Likewise, with so many lanes in each entry."""
        code = self._code

        def write() -> Value:
            name = f"%table{len(self._slots)}"
            size = size_in_bytes(len(values), dtype, lanes)
            self._slots[name] = f"alloca [{size} x i8], align 64"
            pointer = code.here(f"getelementptr i8, ptr {name}, i64 0", POINTER, 1)
            for k, value in enumerate(values):
                Buffer(pointer, dtype, lanes).store(k, value)
            return pointer

        key = f"table {lanes} {', '.join(map(str, values))}"
        pointer = code.once(key, values, write)
        return Buffer(pointer, dtype, lanes, constant=True)
