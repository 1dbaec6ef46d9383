"""What every kind of system does: it describes itself."""

import abc
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._types import Args, Number, Numbers, Species, State, WhenEmpty
from ..linear.network import OUTSIDE
from ..linear.stoichiometry import Stoichiometry
from ..model.build import build_model
from ..model.description import Description
from ..model.packing import Packing
from ..model.traced import Traced

T = TypeVar("T")
RateFunction = Callable[[Array, State, Args], Numbers]

_TRACED = (
    "A model's function is traced: use `jax.numpy` in place of `numpy` or `math`, "
    "`jnp.where` in place of `if`, `jnp.maximum` for `max`, and `x = x.at[i].set(v)` "
    "for `x[i] = v`."
)


class OwnEvent(NamedTuple):
    """Like an `Event`, but its functions also get the length of an instant."""

    when: Callable[[Array, State, Args, Array], Number]
    then: Callable[[Array, State, Args, Array], State]
    at_start: bool
    """Whether it also fires at the start, if `when` is not negative there."""


class System(eqx.Module):
    """A model as the user states it."""

    def amounts(self, y: State) -> State:
        """A state as it was typed, with no sign on components that may have either."""
        return y

    def inspect(self, y0: State) -> None:
        """Look at the initial state as it was typed, before JAX sorts its keys."""

    def review(self, y0: State, args: Args, dosed: Collection[Species] | None) -> None:
        """Warn of what is suspect in a solve.

        `dosed` names the species that get amounts later, or is `None` if any may.
        """

    def reads_labels(self, labelled: State, whole: State, args: Args) -> bool:
        """Whether to read a pandas object as a dict, and not as the `whole` array."""
        return tried(lambda: self.describe(whole, args)) is None

    def complete(self, y0: State, args: Args = None) -> State:
        """The full initial state, for a system that has defaults for some of it."""
        return y0

    def gathered(self, y0: State, args: Args, native: bool) -> tuple[State, Args]:
        """The inputs of a direct solve, in a form that fewer compilations can serve."""
        return y0, args

    def filled_in(self, y0: State, args: Args) -> tuple[State, Args]:
        """The full initial state, and `args` with any constants that follow from it."""
        return self.complete(y0, args), args

    def own_events(self) -> Sequence[OwnEvent]:
        """The events that are part of the model."""
        return ()

    def derivative(self, t: Array, y: State, args: Args) -> State:
        """dy/dt."""
        model = build_model(self.describe(y, args))
        return model.packing.unpack(model.derivative(t, model.packing.pack(y)))

    @abc.abstractmethod
    def describe(self, y: State, args: Args) -> Description:
        """The rates and what they do, at states like `y`."""


def of_flows(
    packing: Packing,
    rates: Traced,
    src: ArrayLike,
    dst: ArrayLike,
    spatial: bool = False,
) -> Description:
    """Plain flows between the species or, if `spatial`, between all components."""
    size = packing.size * (math.prod(packing.grid) if spatial else 1)
    stoichiometry = Stoichiometry.of_flows(src, dst, size)
    return Description(packing, rates, stoichiometry, np.ones(size), spatial)


def with_outside(
    inner: Description,
    source: RateFunction | None,
    sink: RateFunction | None,
    evaluate: Callable[[str, Array, State], Array],
) -> Description:
    """Add any source and sink of every component, which `evaluate` gives by name."""
    every = np.arange(len(inner.weights))
    ends = {"source": (source, OUTSIDE, every), "sink": (sink, every, OUTSIDE)}
    for name, (fn, src, dst) in ends.items():
        if fn is not None:
            rates = Traced.of(
                lambda t, y, name=name: [evaluate(name, t, y)], inner.packing
            )
            inner += of_flows(inner.packing, rates, src, dst, inner.spatial)
    return inner


def checked_policy(when_empty: WhenEmpty) -> WhenEmpty:
    """The argument `when_empty`, if it is one of the two."""
    if not isinstance(when_empty, str) or when_empty not in ("stop", "follow"):
        raise ValueError(
            f"`when_empty` is {when_empty!r}. Give 'stop' to end a flow whose source "
            "is empty, or 'follow' to follow the equations below zero."
        )
    return when_empty


def tried(trace: Callable[[], T]) -> T | None:
    """The result of tracing a user's function on trial, or `None` if that fails.

    A mistake in the function is raised later, when it is traced in earnest.
    """
    try:
        return trace()
    except Exception:
        return None


class _Lacking(Exception):
    """A look-up in `y` or `args` has failed."""


class _Watched(dict):
    def __missing__(self, key: object) -> NoReturn:
        raise _Lacking


def _lacks_a_key(
    fn: Callable[[Array, State, Args], object], t: Array, y: State, args: Args
) -> bool:
    """Whether a function's `KeyError` comes from its arguments."""

    def watched(part: object) -> object:
        if isinstance(part, Mapping):
            return _Watched({key: watched(x) for key, x in part.items()})
        if isinstance(part, list | tuple) and type(part) in (list, tuple):
            return type(part)(map(watched, part))
        return part

    try:
        fn(t, watched(y), watched(args))
    except Exception as error:
        return isinstance(error, _Lacking)
    return False


def call_explaining(
    fn: Callable[[Array, State, Args], T], t: Array, y: State, args: Args
) -> T:
    """Call a user's function, and explain the usual mistakes in one."""
    try:
        return fn(t, y, args)
    except KeyError as error:
        if not _lacks_a_key(fn, t, y, args):
            raise
        given = list(args) if isinstance(args, Mapping) else None
        raise ValueError(
            f"The model asks for {error}, which `y0` or `args` lacks. `y0` has "
            f"{list(Packing.of(y).names or ()) or 'no names'}, and `args` has "
            f"{given or 'no names'}. Add it, or correct its spelling."
        ) from error
    except (jax.errors.JAXTypeError, ValueError) as error:
        # NumPy makes a `ValueError` of JAX's, when it is to store a traced value.
        causes = error, error.__cause__
        if any(isinstance(x, jax.errors.JAXTypeError) for x in causes):
            error.args = (f"{error}\n\n{_TRACED}",)
        raise
    except TypeError as error:
        if args is None and "NoneType" in str(error):
            error.add_note("The model uses `args`, but none were given. Pass them.")
        elif "positional argument" in str(error):
            error.add_note("A model's functions are called with `(t, y, args)`.")
        raise
