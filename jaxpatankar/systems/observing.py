"""The values of a mechanism's names along a solution."""

from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import Tracer
from .._types import Args, State
from ..mechanisms.spelling import did_you_mean
from ..model.mass_action import Constant
from ..model.packing import is_named
from .given import constants
from .kinetics import Kinetics


class Trajectory(Protocol):
    """What is needed of a `Solution`."""

    @property
    def ts(self) -> Array: ...

    @property
    def ys(self) -> State: ...


def observe(
    kinetics: Kinetics, sol: Trajectory, names: Sequence[str], args: Args
) -> dict[str, Array]:
    """As `Reactions.observe`."""
    own, axis = kinetics.mechanism, jnp.ndim(sol.ts) - 1
    meanings = {f"[{name}]": name for name in (*own.species, *own.settable)}
    meanings |= {name: name for name in (*own.species, *own.settable, *own.formulas)}
    meanings |= own.aliases
    for name in names:
        if name not in meanings:
            near = did_you_mean(name, meanings) or " See `.species` and `.args`."
            raise ValueError(f"The model has nothing with the name {name!r}.{near}")
    ys = sol.ys._asdict() if hasattr(sol.ys, "_asdict") else sol.ys
    if not is_named(ys):
        ys = dict(zip(own.species, jnp.unstack(ys, axis=axis + 1)))
    if ys.keys() != set(own.species):
        raise ValueError(
            "`sol` has other species than this model. Pass its own solution."
        )

    if set(own.species).issuperset(meanings[name] for name in names):
        return {name: jnp.asarray(ys[meanings[name]]) for name in names}

    # With the time first, a member's constants fit its values.
    y = [jnp.moveaxis(ys[name], axis, 0) for name in own.species]
    shape, dtype = y[0].shape, y[0].dtype
    t = jnp.expand_dims(
        jnp.moveaxis(sol.ts, axis, 0), tuple(range(axis + 1, len(shape)))
    )
    reset = {name for x in own.resets if x.at_start for name in x.values}
    starts = zip(own.species, y) if own.derived else ()
    first = {name: x[0] for name, x in starts if name not in reset}
    given = constants(own, args)
    given |= kinetics.derived(given | first, dtype)
    formulas = [meanings[name] for name in names]
    # The NaN in a row that the solve missed must not spoil derivatives of the others.
    missed = jnp.isnan(y[0])

    def if_reached(x: Array) -> Array:
        traced = isinstance(x, Tracer)
        return jnp.where(missed, lax.stop_gradient(x), x) if traced else x

    given, t, reached = jax.tree.map(if_reached, (given, t, y))
    found = kinetics.evaluation(formulas, given, own.species, dtype)

    def along_solution(formula: str, value: Constant) -> Array:
        value = jnp.broadcast_to(jnp.asarray(value, dtype), shape)
        if own.varying.get(formula):
            value = jnp.where(missed, y[0], value)
        return jnp.moveaxis(value, 0, axis)

    values = map(along_solution, formulas, found.each(dtype, t, reached))
    return dict(zip(names, values))
