"""A digest of what a description holds, which is the same in every process.

Traced values count by their types alone, so one digest serves all values of `args`.
"""

import dataclasses
import enum
import functools
import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ... import _backend
from ..._backend import Atom, ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Tracer, Var
from ..description import Description

# A rule for a derivative may use further rules. So many are followed: for the Jacobian,
# and then for a Hessian of the solve.
_ORDERS = 3
_WITH_RULE = ("custom_jvp_call", "call_hi_primitive")
_PLAIN = (type(None), bool, int, float, complex, str, np.dtype, enum.Enum, slice, range)
_PACKAGE = __name__.partition(".")[0]


class _Opaque(Exception):
    """Something whose content cannot be known, such as a callback."""


def digest_of(description: Description) -> bytes | None:
    """Equal digests mean equal models. It is `None` if the rates can run Python."""
    writer = _Writer()
    try:
        writer.write(description)
    except _Opaque:
        return None
    return writer.hash.digest()


class _Writer:
    def __init__(self) -> None:
        self.hash, self._orders = hashlib.sha256(), _ORDERS
        self._tracers: dict[int, int] = {}

    def _text(self, *parts: object) -> None:
        self.hash.update(f"{parts!r}".encode())

    def write(self, x: object) -> None:
        package = type(x).__module__.partition(".")[0]
        self._text("array" if isinstance(x, Array) else type(x).__qualname__)
        if isinstance(x, _PLAIN):
            self._text(x)
        elif isinstance(x, Tracer):
            self._text(
                jax.typeof(x), self._tracers.setdefault(id(x), len(self._tracers))
            )
        elif isinstance(x, Array | np.ndarray | np.generic):
            self._array(x)
        elif isinstance(x, sparse.csr_array):
            self.write((x.shape, x.indptr, x.indices, x.data))
        elif isinstance(x, Jaxpr | ClosedJaxpr):
            self._jaxpr(x)
        elif isinstance(x, tuple | list | dict):
            self._text(len(x))
            for item in x.items() if isinstance(x, dict) else x:
                self.write(item)
        elif package == _PACKAGE:
            self.write(_fields(x))
        elif package in ("jax", "jaxlib") and _is_printed_whole(x):
            self._text(x)
        else:
            raise _Opaque

    def _array(self, x: Array | np.ndarray | np.generic) -> None:
        self._text(x.dtype, x.shape, getattr(x, "weak_type", False))
        if jnp.issubdtype(x.dtype, jax.dtypes.extended) or x.dtype == object:
            raise _Opaque
        self.hash.update(np.asarray(x).tobytes())

    def _jaxpr(self, source: Jaxpr | ClosedJaxpr) -> None:
        (jaxpr, consts), numbers = _backend.parts(source), dict[Var, int]()

        def atoms(some: list[Atom] | list[Var]) -> None:
            self._text(len(some))
            for x in some:
                self._text(x.aval)
                if isinstance(x, Literal):
                    self._array(np.asarray(x.val))
                else:
                    self._text(numbers.setdefault(x, len(numbers)))

        if jaxpr.effects:
            raise _Opaque
        self.write(list(consts))
        atoms([*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            self._equation(eqn)
            atoms([*eqn.invars, *eqn.outvars])
        atoms(list(jaxpr.outvars))

    def _equation(self, eqn: JaxprEqn) -> None:
        self._text(name := _backend.name_of(eqn))
        if not (_backend.is_of_jax(eqn.primitive) or name.startswith(_PACKAGE)):
            raise _Opaque
        if name not in _WITH_RULE or not (call := _backend.called(eqn)):
            self.write(sorted(eqn.params.items(), key=lambda item: item[0]))
            return
        self.write(call.jaxpr)
        if self._orders:
            self._orders -= 1
            self.write(_derivative(eqn))
            self._orders += 1


def _is_printed_whole(x: object) -> bool:
    """For an object of JAX's. A mesh can be called, but only as a decorator."""
    return isinstance(x, jax.sharding.Mesh) or not (callable(x) or "0x" in repr(x))


def _fields(x: object) -> dict[str, object]:
    """Those of one of our own objects, without what it has worked out from them."""
    if dataclasses.is_dataclass(x):
        return {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}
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
