"""Calling machine code from XLA, through its foreign function interface.

All kernels share one target. A call names its kernel by a digest of the code and the
CPU, so an executable from JAX's persistent cache cannot get another. When XLA loads an
executable, the kernel is bound to it, and stays in memory until XLA destroys it.
"""

import ctypes
import functools
import hashlib
import os
import re
import sys
import threading
import weakref
from collections.abc import Sequence
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path

import jax
import numpy as np
from jax import Array

from .arithmetic import C_FUNCTIONS
from .blocks import Unsupported
from .compiler import Source
from .machine import Library, host

RUNTIME = Path(__file__).with_name("runtime.ll")
_TARGET = "jaxpatankar_kernel"
# The versions of xla/ffi/api/c_api.h whose layout this file and runtime.ll follow.
KNOWN_VERSIONS = ((0, 3), (0, 4), (0, 5))
_ERROR_CREATE, _STATE_SET, _NOT_FOUND = 0, 7, 5
# A thread takes its members in about this many turns, so that all end together.
_TURNS = 64


def _structure(*fields: tuple[str, type]) -> type[ctypes.Structure]:
    """One of XLA's, which all begin alike."""
    start = [("struct_size", c_size_t), ("extension_start", c_void_p)]
    return type("Structure", (ctypes.Structure,), {"_fields_": [*start, *fields]})


_Function = ctypes.CFUNCTYPE(c_void_p, c_void_p)
_Version = _structure(("major", c_int), ("minor", c_int))
_Api = _structure(("version", _Version), ("_", c_void_p), ("functions", _Function * 16))
_List = _structure(("size", c_int64), ("types", c_void_p), ("items", c_void_p))
_Attributes = _structure(
    ("size", c_int64),
    ("types", c_void_p),
    ("names", c_void_p),
    ("strings", POINTER(POINTER(c_size_t * 2))),
)
_Frame = _structure(
    ("api", POINTER(_Api)),
    ("context", c_void_p),
    ("stage", c_int),
    ("inputs", _List),
    ("outputs", _List),
    ("attributes", _Attributes),
)
_ErrorCreate = _structure(("message", c_char_p), ("code", c_int))
_StateSet = _structure(
    ("context", c_void_p), ("stage", c_int), ("type", c_void_p), ("state", c_void_p)
)
_TypeInfo = _structure(("deleter", c_void_p))


class _Binding(ctypes.Structure):
    _fields_ = tuple(
        (name, c_int64)
        for name in ("code", "count", "lanes", "share", "bytes", "threads", "released")
    )


class Kernel:
    """A compiled module. Whoever lowers a call must keep it until XLA has bound it."""

    def __init__(self, source: Source, digest: str) -> None:
        self.library, self.digest = Library(source.text), digest
        self.lanes, self.scratch_bytes = source.members, source.scratch_bytes
        self._constants = source.constants
        for name, array in source.constants.items():
            c_void_p.from_address(self.library.address(name)).value = array.ctypes.data

    def __call__(
        self,
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
        count: int,
    ) -> list[Array]:
        """Run `count` members, on all cores."""
        threads = min(os.cpu_count() or 1, -(-count // self.lanes))
        scratch = jax.ShapeDtypeStruct((threads * self.scratch_bytes + 64,), np.uint8)
        call = jax.ffi.ffi_call(_TARGET, [*results, scratch])
        return list(call(*operands, kernel=f"{self.digest} {count} {threads}"))[:-1]


class Runtime:
    """The handlers, and the kernels that they may be asked for. It is never freed."""

    def __init__(self, version: tuple[int, int]) -> None:
        self.library = Library(RUNTIME.read_text("utf-8"))
        self.kernels = weakref.WeakValueDictionary[str, Kernel]()
        self._bound: list[tuple[_Binding, Kernel]] = []
        self._lock = threading.RLock()
        self._instantiate = ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))(self._bind)
        address = self.library.address
        self._type = _TypeInfo(ctypes.sizeof(_TypeInfo), None, address("release"))
        # XLA may destroy an executable after Python has cleared its modules.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        c_int.from_address(address("version")).value = version[1]
        c_void_p.from_address(address("bind")).value = ctypes.cast(
            self._instantiate, c_void_p
        ).value

        def capsule(pointer: int) -> object:
            return jax.ffi.pycapsule(ctypes.cast(pointer, c_void_p))

        state = {
            "type_id": address("state_type"),
            "type_info": ctypes.addressof(self._type),
        }
        handlers = dict.fromkeys(("instantiate", "execute"), capsule(address("handle")))
        jax.ffi.register_ffi_type(_TARGET, {k: capsule(v) for k, v in state.items()})  # pyright: ignore[reportArgumentType]
        jax.ffi.register_ffi_target(_TARGET, handlers)

    def load(self, source: Source) -> Kernel:
        """Compile a module, unless it is in memory already."""
        identity = f"{host()}{source.members} {source.scratch_bytes}{source.text}"
        digest = hashlib.sha256(identity.encode()).hexdigest()
        kernel = self.kernels.get(digest) or Kernel(source, digest)
        self.forget_released()
        return self.kernels.setdefault(digest, kernel)

    def forget_released(self) -> None:
        """Free the kernels that no executable uses any more."""
        with self._lock:
            self._bound = [pair for pair in self._bound if not pair[0].released]

    def _bind(self, pointer: "ctypes._Pointer[ctypes.Structure]") -> int | None:
        frame = pointer.contents

        def xla(
            function: int, kind: type[ctypes.Structure], *fields: object
        ) -> int | None:
            arguments = kind(ctypes.sizeof(kind), None, *fields)
            return frame.api.contents.functions[function](ctypes.addressof(arguments))

        digest, *sizes = ctypes.string_at(*frame.attributes.strings[0].contents).split()
        if (kernel := self.kernels.get(digest.decode())) is None:
            return xla(_ERROR_CREATE, _ErrorCreate, _UNKNOWN_KERNEL, _NOT_FOUND)
        (count, threads), lanes = map(int, sizes), kernel.lanes
        share = lanes * max(count // (lanes * threads * _TURNS), 1)
        code = kernel.library.address("kernel")
        binding = _Binding(code, count, lanes, share, kernel.scratch_bytes, threads, 0)
        with self._lock:
            self._bound.append((binding, kernel))
        state = (self.library.address("state_type"), ctypes.addressof(binding))
        return xla(_STATE_SET, _StateSet, frame.context, frame.stage, *state)


_UNKNOWN_KERNEL = (
    b"This executable calls machine code of jaxpatankar's that another process made. "
    b"Compile it again here, or store it with `jax.export` or with `backend='jax'`."
)


def header() -> str:
    """The text of the `c_api.h` that jaxlib was built with, or nothing."""
    try:
        return Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return ""


_starting = threading.Lock()


def runtime() -> Runtime:
    """The runtime, which the first call starts.

    Raises:
        Unsupported: It cannot run on this platform or with this jaxlib.
    """
    with _starting:
        started = _start()
    if isinstance(started, str):
        raise Unsupported(started)
    return started


@functools.cache
def _start() -> Runtime | str:
    if os.name != "posix" or sys.maxsize < 2**32 or sys.byteorder != "little":
        return "it needs a 64-bit, little-endian Linux, macOS or the like"
    # LLVM would abort the process over a function that it cannot find.
    process = ctypes.CDLL(None)
    for name in (f + suffix for f in C_FUNCTIONS for suffix in ("", "f")):
        if not hasattr(process, name):
            return f"this platform's C library has no `{name}`"
    found = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header())
    version = tuple(map(int, found))
    if version not in KNOWN_VERSIONS:
        name = ".".join(found) or "unknown"
        return (
            f"it does not know this jaxlib's foreign function interface, version {name}"
        )
    try:
        jax.devices("cpu")  # Until the back end starts, JAX only queues a registration.
        return Runtime(version)  # pyright: ignore[reportArgumentType]
    except (OSError, RuntimeError) as error:
        return f"it could not start: {error}"
