"""A user's `y0` and `args` for a mechanism: checked, and filled in from the file."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, Numbers, Species, State
from ..mechanisms.mechanism import Mechanism
from ..mechanisms.spelling import listed, require_among
from ..model.mass_action import Constant
from ..model.packing import Packing, float_type
from ..native import unstack
from .inputs import as_numbers, as_state
from .kinetics import Kinetics


def constants(
    mechanism: Mechanism, args: Args, grid: tuple[int, ...] | None = None
) -> dict[str, Constant]:
    """Those in `args`, each of which must fit any `grid`."""
    if args is None:
        return {}
    if hasattr(args, "_asdict"):
        args = args._asdict()
    if not isinstance(args, Mapping):
        raise ValueError(
            "`args` must be a dict of the named rate constants, as in "
            f"`{{'k': 0.5}}`, but got a {type(args).__name__}."
        )
    names = [mechanism.aliases.get(name) or name for name in args]
    require_among(names, mechanism.settable, "args", "named constants")
    if len(set(names)) < len(names):
        twice = next(x for x, own in zip(args, names) if x != own and own in args)
        raise ValueError(
            f"`args` has both {twice!r} and {mechanism.aliases[twice]!r}, which are "
            "one constant. Keep one of them."
        )
    return {
        own: x if type(x) is float else _constant(name, x, grid)
        for own, (name, x) in zip(names, args.items())
    }


def _constant(name: str, given: Numbers, grid: tuple[int, ...] | None) -> Constant:
    value = as_numbers(given, f"args[{name!r}]")
    try:
        fits = grid is None or jnp.broadcast_shapes(value.shape, grid) == grid
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"`args[{name!r}]` has the shape {value.shape}, but each species in `y0` "
            f"has the shape {grid}. For many parameter sets, use "
            "`solve_batch` with `in_axes=(None, 0)`."
        )
    on_host = not isinstance(value, jax.Array) and not value.ndim
    return float(value) if on_host else value


def _require_species(mechanism: Mechanism, names: Collection[Species]) -> None:
    for name in set(names).intersection(mechanism.settable):
        raise ValueError(
            f"`y0` names {name!r}, which no reaction changes in this model. Set it "
            "in `args`."
        )
    require_among(names, mechanism.species, "y0", "species")


def packing_of(kinetics: Kinetics, y: State) -> Packing:
    """That of a whole state, in which the unguarded species are the signed ones."""
    packing, species = Packing.of(y), kinetics.mechanism.species
    _require_species(kinetics.mechanism, packing.names or ())
    if packing.size != len(species):
        raise ValueError(
            f"`y0` has {packing.size} species, but the reactions have "
            f"{len(species)}: {listed(species)}. Give each an amount."
        )
    order = kinetics.order(packing)
    signed = tuple(np.flatnonzero(np.isin(order, kinetics.guarding.unguarded)).tolist())
    followed = tuple(k for k in signed if order[k] not in kinetics.mechanism.parameters)
    return dataclasses.replace(packing, signed=signed, followed=followed)


def whole_state(kinetics: Kinetics, y0: State, args: Args) -> State:
    """`y0`, with the mechanism's own amount for each species that it leaves out."""
    if y0 is not None and not isinstance(y0, Mapping):
        return y0
    mechanism = kinetics.mechanism
    _require_species(mechanism, y0 or {})
    given = as_state(y0 or {}, "y0")
    shape, dtype = next((x.shape for x in given.values()), ()), float_type(given)
    lacking = [name for name in mechanism.species if name not in given]
    found = kinetics.at_start(lacking, constants(mechanism, args, shape) | given, dtype)
    return given | {
        name: (np if isinstance(x, float) else jnp).full(shape, x, dtype)
        for name, x in found.items()
    }


class _Gathered(NamedTuple):
    """Every amount and constant, so that one compilation serves whichever are set."""

    values: np.ndarray | Array
    """In the order of the defaults."""
    others: dict[str, Constant]
    """Those that have no default."""
    native: bool


def gathered(
    kinetics: Kinetics, y0: State, args: Args, native: bool
) -> tuple[State, Args]:
    """As `System.gathered`. Inputs that are not single numbers stay as they are."""
    species, given = kinetics.mechanism.species, constants(kinetics.mechanism, args)
    if not all(isinstance(x, float) for x in given.values()):
        return y0, args
    if isinstance(y0, np.ndarray) and y0.shape == (len(species),):
        given |= zip(species, y0.tolist()) if kinetics.follows_amounts else ()
    elif type(y0) is dict and all(map(_is_plain, y0.values())):
        _require_species(kinetics.mechanism, y0)
        given, y0 = given | {name: float(x) for name, x in y0.items()}, None
    elif y0 is not None:
        return y0, args
    others = {name: x for name, x in given.items() if name not in kinetics.defaults}
    return y0, _Gathered(kinetics.first_values(given), others, native)


def _is_plain(amount: Array | np.ndarray) -> bool:
    """Whether it is one number on the host, with no lower precision of its own."""
    if type(amount) is np.float64:
        return True
    on_host = isinstance(amount, np.ndarray | np.generic) and not amount.ndim
    return on_host and (amount.dtype == float or amount.dtype.kind != "f")


def filled_in(kinetics: Kinetics, y0: State, args: Args) -> tuple[State, Args]:
    """As `System.filled_in`."""
    mechanism = kinetics.mechanism
    if isinstance(args, _Gathered):
        rows = unstack(jnp.asarray(args.values), 0, args.native)
        values = dict(zip(kinetics.defaults, rows)) | args.others
        amounts = {k: values.pop(k) for k in mechanism.species if k in values}
        y0, args = amounts if y0 is None else y0, values
    y0 = whole_state(kinetics, y0, args)
    if not mechanism.derived:
        return y0, args
    packing = packing_of(kinetics, y0)
    given = constants(mechanism, args, packing.grid)
    amounts = dict(zip(kinetics.order(packing), packing.pack(y0)))
    return y0, given | kinetics.derived(given | amounts, packing.dtype)
