"""Telling the calls of certain jitted functions, in a jaxpr, by what they compute.

Any function may have any name, and `vmap`, `jvp` and pruning keep the name of one that
they change. So a name only says which functions to trace, and their jaxprs decide.
"""

import collections
import enum
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from ... import _backend
from ..._backend import ClosedJaxpr, JaxprEqn, ShapedArray

Function = Callable[..., Array | Sequence[Array]]
Axes = tuple[int | None, ...]
Operands = ParamSpec("Operands")
Results = TypeVar("Results")


class Kind(enum.Enum):
    """What a known function does."""

    SMOOTH = enum.auto()
    """It compares, but the solution shows no sign of that."""
    CORNERED = enum.auto()
    """It compares, but is continuous."""
    QUOTIENT = enum.auto()
    REMAINDER = enum.auto()
    QUOTIENT_AND_REMAINDER = enum.auto()
    SEARCH = enum.auto()
    """It gives the place of its second operand in the sorted first."""
    ALWAYS_WATCHED = enum.auto()
    """Its comparisons are located, however many entries they have."""


class _Known(NamedTuple):
    kind: Kind
    function: Function


_KNOWN: dict[str, list[_Known]] = collections.defaultdict(list)
_found = weakref.WeakKeyDictionary[ClosedJaxpr, Kind | None]()


def known_as(
    kind: Kind,
) -> Callable[[Callable[Operands, Results]], Callable[Operands, Results]]:
    """A decorator in place of `jax.jit`, for a function that is to be recognised."""

    def register(function: Callable[Operands, Results]) -> Callable[Operands, Results]:
        jitted = jax.jit(function)
        _KNOWN[function.__name__].append(_Known(kind, jitted))
        return jitted

    return register


def _register_those_of_jax() -> None:
    for name in ("hard_tanh", "leaky_relu"):
        _KNOWN[name].append(_Known(Kind.CORNERED, getattr(jax.nn, name)))
    for name in ("celu", "elu", "selu", "sparse_plus"):
        _KNOWN[name].append(_Known(Kind.SMOOTH, getattr(jax.nn, name)))
    for name, smooth in (("hypot", jnp.hypot), ("ndtr", ndtr), ("sinc", jnp.sinc)):
        _KNOWN[name].append(_Known(Kind.SMOOTH, smooth))
    _KNOWN["floor_divide"].append(_Known(Kind.QUOTIENT, jnp.floor_divide))
    _KNOWN["remainder"].append(_Known(Kind.REMAINDER, jnp.remainder))
    _KNOWN["divmod"] += [
        _Known(Kind.QUOTIENT_AND_REMAINDER, jnp.divmod),
        _Known(Kind.QUOTIENT, lambda x, period: jnp.divmod(x, period)[0]),
        _Known(Kind.REMAINDER, lambda x, period: jnp.divmod(x, period)[1]),
    ]
    # With a number for `left` or `right`, a table may jump at its ends.
    for left, right in itertools.product((None, "extrapolate"), repeat=2):
        table = functools.partial(jnp.interp, left=left, right=right)
        _KNOWN["_interp"].append(_Known(Kind.CORNERED, table))
    methods = "scan", "scan_unrolled", "compare_all", "sort"
    for method, side in itertools.product(methods, ("left", "right")):
        search = functools.partial(jnp.searchsorted, side=side, method=method)
        _KNOWN["searchsorted"].append(_Known(Kind.SEARCH, search))


_register_those_of_jax()


def kind_of(call: JaxprEqn) -> Kind | None:
    """That of a `jit` equation which runs a known function, perhaps under `vmap`.

    Any axes of a `vmap` then lead the operands that have them.
    """
    inner, named = call.params["jaxpr"], _KNOWN.get(call.params["name"])
    if named and inner not in _found:
        text, avals = _text(inner), list(map(_backend.shaped, call.invars))
        matches = (
            kind
            for axes in _mappings(avals)
            for kind, function in named
            if text in _traced(function, axes, avals, kind is Kind.SMOOTH)
        )
        _found[inner] = next(matches, None)
    return _found[inner] if named else None


def _mappings(avals: Sequence[ShapedArray]) -> Iterator[Sequence[Axes]]:
    """The `in_axes` of no `vmap`, of one, and of the same one twice."""
    yield ()
    for depth in (1, 2):
        choices = ((0, None) if x.ndim >= depth else (None,) for x in avals)
        yield from ([x] * depth for x in itertools.product(*choices) if 0 in x)


def _traced(
    function: Function,
    axes: Sequence[Axes],
    avals: Sequence[ShapedArray],
    in_part: bool,
) -> Iterator[str]:
    """The text of a jitted function's own jaxpr, if it takes such operands.

    If it may be used `in_part`, also the texts for only some of its results.
    """
    try:
        closed = jax.make_jaxpr(functools.reduce(jax.vmap, axes, function))(*avals)
    except (TypeError, ValueError):
        return
    flags = (True, False) if in_part else (True,)
    for wanted in itertools.product(flags, repeat=len(closed.out_avals)):
        match _backend.pruned(closed, wanted).eqns:
            case [call] if _backend.name_of(call) == "jit":
                yield _text(call.params["jaxpr"])


def _text(closed: ClosedJaxpr) -> str:
    return _backend.printed(_backend.pruned(closed, [True] * len(closed.out_avals)))
