"""What every kind of system does: it describes itself."""

import abc
from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
from jax import Array

from .._types import Args, Numbers, State
from ..model.description import Description
from ..model.packing import Packing

T = TypeVar("T")
RateFunction = Callable[[Array, State, Args], Numbers]


class System(eqx.Module):
    """A model as the user states it."""

    def amounts(self, y: State) -> State:
        """A state as it was typed, with no sign on components that may have either."""
        return y

    def inspect(self, y0: State) -> None:
        """Look at the initial state as it was typed, before JAX sorts its keys."""

    def complete(self, y0: State) -> State:
        """The full initial state, for a system that has defaults for some of it."""
        return y0

    @abc.abstractmethod
    def describe(self, y: State, args: Args) -> Description:
        """The pattern of flows and the function for their rates, at states like `y`."""


def call_explaining(
    fn: Callable[[Array, State, Args], T], t: Array, y: State, args: Args
) -> T:
    """Call a user's function, and explain the usual mistakes in one."""
    try:
        return fn(t, y, args)
    except KeyError as error:
        given = list(args) if isinstance(args, Mapping) else None
        raise ValueError(
            f"The model asks for {error}, which `y0` or `args` lacks. `y0` has "
            f"{list(Packing.of(y).names or ()) or 'no names'}, and `args` has "
            f"{given or 'no names'}. Add it, or correct its spelling."
        ) from error
    except jax.errors.JAXTypeError as error:
        error.add_note(
            "A model's rates are traced: use `jax.numpy` in place of `numpy` or "
            "`math`, and `jnp.where` in place of `if`."
        )
        raise
    except TypeError as error:
        if args is None and "NoneType" in str(error):
            error.add_note("The model uses `args`, but none were given. Pass them.")
        elif "positional argument" in str(error):
            error.add_note("A model's functions are called with `(t, y, args)`.")
        raise
