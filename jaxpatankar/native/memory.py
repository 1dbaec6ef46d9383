"""Buffers, and loading from and storing to them."""

import dataclasses
import hashlib
from collections.abc import Sequence

import numpy as np

from .code import BOOL, INT64, POINTER, Code, Value
from .conversions import convert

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
            code.do(f"store {part}, {address}, align {self._stored.itemsize}")


def size_in_bytes(entries: int, dtype: np.dtype, lanes: int) -> int:
    """The room that a buffer takes: whole cache lines."""
    return 64 * -(-entries * dtype.itemsize * lanes // 64)


def constant_buffer(code: Code, array: np.ndarray) -> Buffer:
    """A buffer that is part of the machine code."""
    data = array.tobytes()
    name = "@table" + hashlib.sha256(data).hexdigest()[:32]
    escaped = "\\" * bool(data) + data.hex("\\")
    code.declarations[name] = (
        f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 64'
    )
    return Buffer(code.named(name, POINTER), array.dtype, 1, constant=True)


class Tables:
    """Copies on the stack of values that something looks up by a computed position."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self._slots: dict[str, str] = {}

    def text(self) -> str:
        """The instructions that reserve the room. They must open the function."""
        return "\n".join(f"{name} = {room}" for name, room in self._slots.items())

    def of(self, values: Sequence[Value]) -> Buffer:
        """A buffer that holds `values`."""
        code, dtype = self._code, values[0].dtype
        if all(x.known is not None for x in values):
            return constant_buffer(code, np.array([x.known for x in values], dtype))
        lanes = max(x.lanes for x in values)

        def write() -> Value:
            name = f"%table{len(self._slots)}"
            size = size_in_bytes(len(values), dtype, lanes)
            self._slots[name] = f"alloca [{size} x i8], align 64"
            pointer = code.here(f"getelementptr i8, ptr {name}, i64 0", POINTER, 1)
            for k, value in enumerate(values):
                Buffer(pointer, dtype, lanes).store(k, value)
            return pointer

        pointer = code.once(f"table {', '.join(map(str, values))}", values, write)
        return Buffer(pointer, dtype, lanes, constant=True)
