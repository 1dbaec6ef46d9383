"""The values that a user's functions can read without being given them.

Globals, closures and attributes are constants in compiled code. So each call looks at
them again, and compiles anew if one has changed.
"""

import contextlib
import functools
import itertools
import os
import sys
import types
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

import jax
import numpy as np

Place = tuple[Hashable, ...]
"""The way from a function or an object to a value."""
Snapshot = dict[Place, object]

_STANDARD_FOLDER = os.path.dirname(os.__file__)
_LIBRARIES = {
    *("jax", "jaxlib", "numpy", "scipy", "pandas", "equinox", "diffrax", "optax"),
    *("flax", "interpax", "matplotlib", "jaxpatankar"),
}
# Code that uses one of these may read attributes that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"}
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic, range, frozenset)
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

    def _search(self, roots: Sequence[object]) -> "_Search":
        search = _Search(self._names)
        for k, root in enumerate(roots):
            search.visit((k,), root)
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
        values = self._search(roots).values
        self._ignored.update(x for x in self._changes(values) if x in self._values)
        self._values = values

    def is_current(self, roots: Sequence[object]) -> bool:
        """Whether every value is as it was. A jitted helper forgets one that is not."""
        search = self._search(roots)
        if search.values == self._values:
            return True
        changes = self._changes(search.values)
        for place, value in search.seen.values():
            is_jitted = isinstance(value, _JITTED)
            if is_jitted and any(x[: len(place)] == place for x in changes):
                value.clear_cache()  # pyright: ignore[reportAttributeAccessIssue]
        return not changes


def is_users(kind: type, static: object) -> bool:
    """Whether a node of a pytree is the user's, or has a function of theirs in it."""
    if not _is_library(kind.__module__):
        return True
    search = _Search(frozenset(_REFLECTION))
    search.visit((), static)
    codes = (x for _, x in search.seen.values() if isinstance(x, types.FunctionType))
    return any(not _is_library(x.__globals__.get("__name__")) for x in codes)


class _Same:
    """Equal only for the same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _is_library(module: object) -> bool:
    name = str(module).partition(".")[0]
    if name == "__main__" or name not in sys.stdlib_module_names:
        return name in _LIBRARIES
    # A file of the user's, such as `profile.py`, may hide a standard module.
    file = getattr(sys.modules.get(name), "__file__", None) or _STANDARD_FOLDER
    return file.startswith(_STANDARD_FOLDER) or not file.endswith(".py")


@functools.lru_cache(maxsize=1024)
def _words(code: types.CodeType) -> frozenset[str]:
    """The globals, attributes and strings that some code names."""
    inner = (_words(x) for x in code.co_consts if isinstance(x, types.CodeType))
    strings = (x for x in code.co_consts if isinstance(x, str) and x.isidentifier())
    return frozenset(code.co_names).union(strings, *inner)


class _Search:
    """One walk, which follows only the attributes that the code in reach names."""

    def __init__(self, wanted: frozenset[str]) -> None:
        self.values: Snapshot = {}
        self.names = {"__call__", "__wrapped__", "__getitem__", "__getattr__"}
        self.names.add("fun")  # Where `jax.tree_util.Partial` keeps its function.
        self._wanted, self._all = wanted, not _REFLECTION.isdisjoint(wanted)
        self.seen: dict[int, tuple[Place, object]] = {}

    def visit(self, place: Place, value: object) -> None:
        if len(self.values) >= _MOST_VALUES or len(place) > _DEEPEST:
            return
        if isinstance(value, _PLAIN):
            self.values[place] = type(value), value if value == value else "NaN"
        elif isinstance(value, jax.Array):
            self.values[place] = _Same(value)
        elif id(value) in self.seen:
            self.values[place] = self.seen[id(value)][0]
        else:
            self.seen[id(value)] = place, value
            self.values[place], parts = self._opened(value)
            for key, part in parts:
                self.visit((*place, key), part)

    def _opened(
        self, value: object
    ) -> tuple[object, Iterable[tuple[Hashable, object]]]:
        """What stands for a value itself, and its parts."""
        if isinstance(value, types.FunctionType):
            return value.__code__, self._of_function(value)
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
        if isinstance(value, set):
            return frozenset(value), ()
        if hasattr(type(value), "__array__") and not callable(value):
            array = np.asarray(value)
            if array.dtype == object:
                return array.shape, enumerate(array.flat)
            return (array.shape, array.dtype, array.tobytes()), ()
        if isinstance(value, dict | list | tuple):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            own = () if _is_library(type(value).__module__) else self._of_object(value)
            return len(value), itertools.chain(items, own)
        if isinstance(value, types.BuiltinFunctionType | np.ufunc):
            return value.__name__, ()
        return type(value).__qualname__, self._of_object(value)

    def _of_function(self, fn: types.FunctionType) -> Iterator[tuple[Hashable, object]]:
        if _is_library(fn.__globals__.get("__name__")):
            yield "__wrapped__", getattr(fn, "__wrapped__", None)
            return
        words = _words(fn.__code__)
        self.names |= words
        yield from ((x, fn.__globals__[x]) for x in words if x in fn.__globals__)
        for k, cell in enumerate(fn.__closure__ or ()):
            with contextlib.suppress(ValueError):  # A cell may be empty.
                yield k, cell.cell_contents
        yield from (((k,), x) for k, x in enumerate(fn.__defaults__ or ()))
        yield from (((k,), x) for k, x in (fn.__kwdefaults__ or {}).items())
        yield from (((k, 0), x) for k, x in self._named(vars(fn)))

    def _of_object(self, value: object) -> Iterator[tuple[Hashable, object]]:
        kind = type(value)
        own = dict(getattr(value, "__dict__", {}))
        slots = (x for base in kind.__mro__ for x in vars(base).get("__slots__", ()))
        own |= {x: getattr(value, x, None) for x in slots if not x.startswith("__")}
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
