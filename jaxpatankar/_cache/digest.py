"""A digest of what a value holds, which is the same in every process.

It knows plain data, jaxprs, and this package's own objects and functions. Anything else
could behave in any way, so a value that holds it has no digest.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import re
import sys
import types
from collections.abc import Iterable, Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTreeDef

from .. import _backend
from .._backend import Atom, ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Tracer, Var

# A rule for a derivative may use further rules. So many are followed: for the Jacobian,
# and then for a Hessian of the solve.
_ORDERS = 3
_WITH_RULE = ("custom_jvp_call", "call_hi_primitive")
_PLAIN = {type(None), bool, int, float, complex, str, bytes, slice, range, Fraction}
_PACKAGE = __name__.partition(".")[0]

NO_CONTENT = {"content": False}
"""The metadata of a field that only remembers what follows from the others."""


class _Opaque(Exception):
    """Something whose content cannot be known, such as a callback."""


def digest_of(value: object) -> bytes | None:
    """Equal digests mean values that behave alike. It is `None` if that is unknown."""
    with contextlib.suppress(_Opaque, RecursionError):
        return hashlib.sha256(_Writer(_ORDERS).text(value).encode()).digest()
    return None


def _package(x: type | types.FunctionType) -> str:
    return str(x.__module__).partition(".")[0]


class _Writer:
    def __init__(self, orders: int) -> None:
        self._orders = orders
        self._numbers: dict[Var, int] = {}
        self._seen: dict[int, tuple[str, object]] = {}

    def text(self, x: object) -> str:
        """A short text that stands for a value."""
        if type(x) in _PLAIN:
            return repr(x)
        if id(x) not in self._seen:
            text = f"{type(x).__qualname__}({self._content(x)})"
            if len(text) > 64:
                text = hashlib.sha256(text.encode()).hexdigest()
            self._seen[id(x)] = text, x
        return self._seen[id(x)][0]

    def _each(self, parts: Iterable[object]) -> str:
        return ",".join(map(self.text, parts))

    def _content(self, x: object) -> str:
        kind, package = type(x), _package(type(x))
        if kind in (tuple, list):
            return self._each(x)  # pyright: ignore[reportArgumentType]
        if isinstance(x, dict) and package in ("builtins", "collections"):
            return self._each(x.items())
        if isinstance(x, set | frozenset):
            return ",".join(sorted(map(self.text, x)))
        if isinstance(x, tuple) and hasattr(x, "_fields"):
            return self._each([kind.__module__, x._fields, *x])  # pyright: ignore[reportAttributeAccessIssue]
        if isinstance(x, np.dtype | enum.Enum):
            return repr(x)
        if isinstance(x, Array | np.ndarray | np.generic):
            return _of_array(x)
        if isinstance(x, Jaxpr | ClosedJaxpr):
            return self._jaxpr(x)
        if isinstance(x, JaxprEqn):
            return self._each(x.outvars)
        if isinstance(x, Var) and x in self._numbers:
            return str(self._numbers[x])
        if isinstance(x, jax.tree_util.PyTreeDef):
            return self.text(_filled(x))
        if isinstance(x, functools.partial):
            return self._each([x.func, x.args, x.keywords])
        if isinstance(x, types.FunctionType) and _is_ours_by_name(x):
            return f"{x.__module__}.{x.__qualname__}"
        if package == "scipy" and getattr(x, "format", None) in ("csr", "csc"):
            return self._each(
                getattr(x, k) for k in ("shape", "indptr", "indices", "data")
            )
        if package == _PACKAGE:
            return self._each([kind.__module__, _fields(x)])
        if package in ("jax", "jaxlib") and _is_printed_whole(x):
            return repr(x)
        raise _Opaque

    def _jaxpr(self, source: Jaxpr | ClosedJaxpr) -> str:
        (jaxpr, consts), numbers = _backend.parts(source), dict[Var, int]()

        def atoms(some: Sequence[Atom]) -> str:
            return " ".join(
                _of_array(np.asarray(x.val)) + self.text(x.aval)
                if isinstance(x, Literal)
                else f"{numbers.setdefault(x, len(numbers))}{self.text(x.aval)}"
                for x in some
            )

        if jaxpr.effects:
            raise _Opaque
        lines = [self._each(consts), atoms([*jaxpr.constvars, *jaxpr.invars])]
        for eqn in jaxpr.eqns:
            lines += [self._equation(eqn), atoms(eqn.invars), atoms(eqn.outvars)]
        self._numbers |= numbers
        return "\n".join([*lines, atoms(jaxpr.outvars)])

    def _equation(self, eqn: JaxprEqn) -> str:
        name = _backend.name_of(eqn)
        if not _is_known(eqn.primitive):
            raise _Opaque
        if name not in _WITH_RULE or not (call := _backend.called(eqn)):
            params = sorted(eqn.params.items())
            return " ".join([name, *(f"{k}={self.text(x)}" for k, x in params)])
        rule = _backend.rule_within(eqn, __file__.rpartition("_cache")[0])
        if rule is None and self._orders:
            rule = _Writer(self._orders - 1).text(_derivative(eqn))
        return self._each([name, call.jaxpr, rule])


@functools.lru_cache(1024)
def _is_known(primitive: _backend.Primitive) -> bool:
    return _backend.is_of_jax(primitive) or primitive.name.startswith(_PACKAGE)


def _of_array(x: Array | np.ndarray | np.generic) -> str:
    is_opaque = jnp.issubdtype(x.dtype, jax.dtypes.extended) or x.dtype == object
    if is_opaque or isinstance(x, Tracer):
        raise _Opaque
    content = hashlib.sha256(np.asarray(x).tobytes()).hexdigest()
    return f"{x.dtype.str}{x.dtype.type}{x.shape}{getattr(x, 'weak_type', '')}{content}"


def _is_ours_by_name(fn: types.FunctionType) -> bool:
    module = sys.modules.get(fn.__module__)
    return _package(fn) == _PACKAGE and getattr(module, fn.__qualname__, None) is fn


def _is_printed_whole(x: object) -> bool:
    """For an object of JAX's. A mesh can be called, but only as a decorator."""
    is_cut_short = re.search(r"0x|\.\.\.|\b[Aa]rray\(|NdArray", repr(x))
    return isinstance(x, jax.sharding.Mesh) or not (callable(x) or is_cut_short)


def _filled(tree: PyTreeDef) -> object:  # pyright: ignore[reportInvalidTypeForm]
    try:
        return tree.unflatten([0] * tree.num_leaves)
    except Exception:  # A user's class may refuse such leaves in any way.
        raise _Opaque from None


def _fields(x: object) -> dict[str, object]:
    """Those of one of our own objects, without what it has worked out from them."""
    if dataclasses.is_dataclass(x):
        every = x.__dataclass_fields__.items()  # With those of its class.
        names = (name for name, field in every if field.metadata.get("content", True))
        return {name: getattr(x, name, None) for name in names}
    if not hasattr(x, "__dict__"):
        raise _Opaque
    return {
        name: value
        for name, value in vars(x).items()
        if not isinstance(getattr(type(x), name, None), functools.cached_property)
    }


def _derivative(eqn: JaxprEqn) -> ClosedJaxpr:
    """What the rule of an equation does."""
    if eqn.params.get("symbolic_zeros"):  # It may then be another for each operand.
        raise _Opaque
    fixed = eqn.params.get("num_consts", 0)
    moving = [
        k for k, x in enumerate(eqn.invars) if k >= fixed and _backend.is_float(x)
    ]
    own = eqn.replace(invars=[Var(x.aval) for x in eqn.invars])

    def derivative(point: list[Array], direction: list[Array]) -> list[Array]:
        def moved(*varied: Array) -> list[Array]:
            changes = dict(zip(moving, varied))
            return _backend.bind(own, [changes.get(*x) for x in enumerate(point)])

        return jax.jvp(moved, [point[k] for k in moving], direction)[1]

    shapes = list(map(_backend.shaped, eqn.invars))
    found = jax.make_jaxpr(derivative)(shapes, [shapes[k] for k in moving])
    if any(isinstance(x, Tracer) for x in found.consts):
        raise _Opaque
    return found
