"""The values that a user's functions can read without being given them.

Globals, closures and attributes are constants in compiled code. So each call looks at
them again, and compiles anew if one has changed. The user's code is taken to read the
attributes that it names. A library's code is not looked into, so an object that has
some counts with its whole state.
"""

import argparse
import collections
import contextlib
import functools
import itertools
import os
import sys
import types
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._backend import Tracer, names

Place = tuple[Hashable, ...]
"""The way from a function or an object to a value."""
Snapshot = dict[Place, object]

_STANDARD_FOLDER = os.path.dirname(os.__file__)
_LIBRARIES = {
    *("jax", "jaxlib", "numpy", "scipy", "pandas", "equinox", "diffrax", "optax"),
    *("flax", "interpax", "matplotlib", "jaxpatankar"),
}
# Its objects never change, hold no function, and may have thousands of parts.
_PLAIN_DATA = "jaxpatankar.mechanisms."
# Code that uses one of these may read attributes that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"}
# Attributes that are read without being named. `jax.tree_util.Partial` has a `fun`.
_IMPLIED = {"__wrapped__", "fun", "_value_", "_member_map_"}
# The methods that Python calls to compute with an object.
_OPERATORS = {
    *(f"__{x}__" for x in names("call getattr getitem get iter len contains missing")),
    *(f"__{x}__" for x in names("float int index complex bool array jax_array")),
    *(f"__{x}__" for x in names("neg pos abs round lt le gt ge")),
    *(
        f"__{side}{x}__"
        for x in names("add sub mul truediv floordiv mod pow matmul")
        for side in ("", "r")
    ),
}
# Classes that only hold attributes, although they have some of those methods.
_HOLDERS = (object, types.SimpleNamespace, argparse.Namespace, dict, list, tuple)
_INEXACT = (float, complex, np.inexact)
_PLAIN = (int, str, bytes, type(None), np.generic, range, frozenset)
_JITTED = type(jax.jit(abs))
# The search ends after so many values, which take a few milliseconds.
_MOST_VALUES = 10_000
# A walk recurses, and must stay well within Python's limit on that.
_DEEPEST = 100


class Captured:
    """Watches what some functions and objects lead to, without keeping them alive."""

    def __init__(self, roots: Sequence[object]) -> None:
        self._names: frozenset[str] = frozenset()
        while (search := self._search(roots)).names - self._names:
            self._names |= search.names
        self._values, self._ignored = search.values, set[Place]()
        self._traced_with: dict[int, _Array] = {}
        self.has_tracers = search.has_tracers

    def _search(self, roots: Sequence[object]) -> "_Search":
        search = _Search(self._names)
        for k, root in enumerate(roots):
            search.visit((k,), root)
        search.finish()
        return search

    def _changes(self, values: Snapshot) -> list[Place]:
        old, ignored = self._values, self._ignored

        def counts(place: Place) -> bool:
            if place in old and place in values:
                return old[place] != values[place] and place not in ignored
            return not any(place[:k] in ignored for k in range(1, len(place) + 1))

        return list(filter(counts, old.keys() | values.keys()))

    def ignore_changes(self, roots: Sequence[object]) -> None:
        """Leave out what tracing has changed, such as a count: it is no input.

        A container that tracing has grown may go on growing, but its entries count.
        """
        search = self._search(roots)
        changes = self._changes(search.values)
        self._ignored.update(x for x in changes if x in self._values)
        self._values = search.values
        self._traced_with |= search.arrays

    def is_current(self, roots: Sequence[object]) -> bool:
        """Whether every value is as it was. A jitted helper forgets one that is not."""
        if not roots:
            return True
        search = self._search(roots)
        # A trace goes on reading an array, even if an equal one has taken its place.
        changes = [
            old.place
            for key, old in self._traced_with.items()
            if key not in search.arrays
            and old.place not in self._ignored
            and old.array.tobytes() != old.content
        ]
        if search.values != self._values:
            changes += self._changes(search.values)
        if not changes:
            return True
        for place, value in search.seen.values():
            is_jitted = isinstance(value, _JITTED)
            if is_jitted and any(x[: len(place)] == place for x in changes):
                value.clear_cache()  # pyright: ignore[reportAttributeAccessIssue]
        return False


def is_users(kind: type, static: object) -> bool:
    """Whether a node of a pytree is the user's, or has a function of theirs in it."""
    if not _is_library(kind.__module__):
        return True
    search = _Search(frozenset(_REFLECTION))
    search.visit((), static)
    search.finish()
    codes = (x for _, x in search.seen.values() if isinstance(x, types.FunctionType))
    return any(not _is_library(x.__globals__.get("__name__")) for x in codes)


class _Same:
    """Equal only for the same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class _Array(NamedTuple):
    place: Place
    array: np.ndarray
    content: bytes


def _is_library(module: object) -> bool:
    name = str(module).partition(".")[0]
    if name == "__main__" or name not in sys.stdlib_module_names:
        return name in _LIBRARIES
    # A file of the user's, such as `profile.py`, may hide a standard module.
    file = getattr(sys.modules.get(name), "__file__", None) or _STANDARD_FOLDER
    return file.startswith(_STANDARD_FOLDER) or not file.endswith(".py")


def _is_exported(value: object) -> bool:
    """Whether it is a library's own callable object, such as `jax.nn.relu`."""
    own = getattr(value, "__dict__", {})
    module = own.get("__module__", type(value).__module__)
    name = str(own.get("__name__"))
    return _is_library(module) and getattr(sys.modules.get(module), name, None) is value


@functools.lru_cache(maxsize=1024)
def _words(code: types.CodeType) -> frozenset[str]:
    """The globals, attributes and strings that some code names."""
    inner = (_words(x) for x in code.co_consts if isinstance(x, types.CodeType))
    strings = (x for x in code.co_consts if isinstance(x, str) and x.isidentifier())
    return frozenset(code.co_names).union(strings, *inner)


def _slots(kind: type) -> list[str]:
    """Their names as code has them, in which a private one begins with its class."""
    return [
        name
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    ]


def _closed_over(fn: types.FunctionType) -> Iterator[tuple[int, object]]:
    for k, cell in enumerate(fn.__closure__ or ()):
        with contextlib.suppress(ValueError):  # A cell may be empty.
            yield k, cell.cell_contents


def _state(value: object) -> object:
    """What `copy.copy` would make an object from, or `None` to go by its identity."""
    if isinstance(value, types.FunctionType):
        return dict(_closed_over(value))
    # Our own models never change, and may be very large.
    is_ours = type(value).__module__.startswith("jaxpatankar.")
    if isinstance(value, Iterator) or (is_ours and isinstance(value, eqx.Module)):
        return None
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # Each class refuses in its own way.
        return None
    if isinstance(recipe, str):
        return recipe
    return [list(x) if isinstance(x, Iterator) else x for x in recipe[1:]]


class _Search:
    """One walk, which follows only the attributes that the code in reach names."""

    def __init__(self, wanted: frozenset[str]) -> None:
        self.values: Snapshot = {}
        self.names = _IMPLIED | _OPERATORS
        self.arrays: dict[int, _Array] = {}
        self.has_tracers = False
        self._of_libraries = collections.deque[tuple[Place, object]]()
        self._wanted, self._all = wanted, not _REFLECTION.isdisjoint(wanted)
        self.seen: dict[int, tuple[Place, object]] = {}

    def visit(self, place: Place, value: object) -> None:
        if len(self.values) >= _MOST_VALUES or len(place) > _DEEPEST:
            return
        if isinstance(
            value, _INEXACT
        ):  # NaN differs from itself, and -0.0 not from 0.0.
            self.values[place] = type(value), value if abs(value) > 0 else str(value)
        elif isinstance(value, _PLAIN):
            self.values[place] = type(value), value
        elif isinstance(value, jax.Array):
            self.values[place] = _Same(value)
            self.has_tracers |= isinstance(value, Tracer)
        elif id(value) in self.seen:
            self.values[place] = self.seen[id(value)][0]
        else:
            self.seen[id(value)] = place, value
            self.values[place], parts = self._opened(place, value)
            for key, part in parts:
                self.visit((*place, key), part)

    def finish(self) -> None:
        """Look into the libraries' objects: last, since they may hold a great deal."""
        while self._of_libraries:
            place, value = self._of_libraries.popleft()
            if (state := _state(value)) is not None:
                self.visit((*place, None), state)
            if state is None or len(self.values) >= _MOST_VALUES:
                self.values[place] = _Same(value)

    def _opened(
        self, place: Place, value: object
    ) -> tuple[object, Iterable[tuple[Hashable, object]]]:
        """What stands for a value itself, and its parts."""
        is_data = type(value).__module__.startswith(_PLAIN_DATA)
        if is_data or (callable(value) and _is_exported(value)):
            return _Same(value), ()
        if isinstance(value, types.FunctionType):
            return value.__code__, self._of_function(place, value)
        if isinstance(value, types.ModuleType):
            own = () if _is_library(value.__name__) else self._named(vars(value))
            return value.__name__, own
        if isinstance(value, type):
            bases = [x for x in value.__mro__ if not _is_library(x.__module__)]
            parts = (
                ((k, name), x)
                for k, base in enumerate(bases)
                for name, x in self._named(vars(base))
            )
            return value.__qualname__, parts
        if isinstance(value, types.MethodType):
            return None, enumerate((value.__func__, value.__self__))
        if isinstance(value, functools.partial):
            return None, enumerate((value.func, value.args, value.keywords))
        if isinstance(value, property):
            return None, [(0, value.fget)]
        if isinstance(value, functools.cached_property):
            return None, [(0, value.func)]
        if isinstance(value, set):
            return frozenset(value), ()
        if hasattr(type(value), "__array__") and not callable(value):
            array = np.asarray(value)
            if array.dtype == object:
                return array.shape, enumerate(array.flat)
            content = array.tobytes()
            if isinstance(value, np.ndarray):
                self.arrays[id(value)] = _Array(place, array, content)
            if type(value) is not np.ndarray:  # It may have labels, units or a mask.
                self._of_libraries.append((place, value))
            return (array.shape, array.dtype, content), ()
        if isinstance(value, dict | types.MappingProxyType | list | tuple):
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
            own = () if _is_library(type(value).__module__) else self._of_object(value)
            return len(value), itertools.chain(items, own)
        if isinstance(value, types.BuiltinFunctionType | types.MethodWrapperType):
            return value.__name__, [(0, value.__self__)]
        if isinstance(value, np.ufunc):
            return _Same(value), ()
        if not isinstance(value, _JITTED) and self._is_read_by_a_library(type(value)):
            self._of_libraries.append((place, value))
        return type(value).__qualname__, self._of_object(value)

    def _is_read_by_a_library(self, kind: type) -> bool:
        """Whether the user's code may hand such an object to code that we skip."""
        return jax.tree_util.is_tree_node(kind) or any(
            base not in _HOLDERS
            and _is_library(base.__module__)
            and not self._wanted.isdisjoint(vars(base))
            for base in kind.__mro__
        )

    def _of_function(
        self, place: Place, fn: types.FunctionType
    ) -> Iterator[tuple[Hashable, object]]:
        if _is_library(fn.__globals__.get("__name__")):
            yield "__wrapped__", getattr(fn, "__wrapped__", None)
            if fn.__closure__:
                self._of_libraries.append((place, fn))
            return
        words = _words(fn.__code__)
        self.names |= words
        yield from ((x, fn.__globals__[x]) for x in words if x in fn.__globals__)
        yield from _closed_over(fn)
        yield from (((k,), x) for k, x in enumerate(fn.__defaults__ or ()))
        yield from (((k,), x) for k, x in (fn.__kwdefaults__ or {}).items())
        yield from (((k, 0), x) for k, x in self._named(vars(fn)))

    def _of_object(self, value: object) -> Iterator[tuple[Hashable, object]]:
        kind = type(value)
        own = dict(getattr(value, "__dict__", {}))
        own |= {x: getattr(value, x, None) for x in _slots(kind)}
        if isinstance(value, staticmethod | classmethod):
            own["__wrapped__"] = value.__func__
        yield from self._named(own)
        yield "__class__", kind

    def _named(self, table: Mapping[str, object]) -> list[tuple[Hashable, object]]:
        if self._all:
            return [
                (k, x) for k, x in table.items() if k in self._wanted or k[:2] != "__"
            ]
        return [(k, table[k]) for k in self._wanted.intersection(table)]
