"""Systems stated as a plain dy/dt."""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._types import Args, Species, State, WhenEmpty
from ..model.description import Description
from ..model.inference.description import inferred
from ..model.packing import Packing, is_named
from ..model.traced import Traced
from .base import System, call_explaining, checked_policy
from .signed import amounts_of, checked_signed, packing_with


class ODE(System):
    """A system given by its dy/dt, in which the flows are found.

    A term that leaves one component and enters another is a flow between them. Any
    other is a source where it is positive, and a sink where it is negative. `explain`
    lists what was found.

    Args:
        slope: `slope(t, y, args)` returns dy/dt, shaped like `y`.
        signed: The components that are no amounts and may be negative, such as a
            voltage. They are in no conserved sum.
        when_empty: What a loss that does not vanish with its component does once that
            is empty: `"follow"` the equations below zero, or `"stop"`.

    Example:
        ```python
        def slope(t, y, beta):
            s, i, r = y
            return [-beta * s * i, beta * s * i - i, i]

        sir = jp.ODE(slope)
        ```
    """

    slope: Callable[[Array, State, Args], State]
    signed: tuple[Species, ...] = eqx.field(static=True)
    when_empty: WhenEmpty = eqx.field(static=True)

    def __init__(
        self,
        slope: Callable[[Array, State, Args], State],
        *,
        signed: Species | Iterable[Species] = (),
        when_empty: WhenEmpty = "follow",
    ) -> None:
        if not callable(slope):
            raise TypeError(
                f"`ODE` takes a function `slope(t, y, args)`, but got {slope!r}. "
                "Return dy/dt from one."
            )
        self.slope, self.signed = slope, checked_signed(signed)
        self.when_empty = checked_policy(when_empty)

    def amounts(self, y: State) -> State:
        return amounts_of(y, self.signed, self.when_empty)

    def derivative(self, t: Array, y: State, args: Args) -> State:
        packing = Packing.of(y)
        found = _checked(call_explaining(self.slope, t, y, args), packing)
        return jax.tree.unflatten(packing.tree, found)

    def describe(self, y: State, args: Args) -> Description:
        def slopes(t: Array, state: State) -> list[Array]:
            return jax.tree.leaves(self.derivative(t, state, args))

        traced = Traced.of(slopes, packing_with(y, self.signed))
        return inferred(traced, self.when_empty == "stop")


def _checked(given: object, packing: Packing) -> list[Array]:
    """What the user's function returned, as the leaves of a state."""
    names, grid, dtype = packing.names, packing.grid, packing.dtype
    if given is None:
        raise ValueError("The function of an `ODE` returned nothing. Return dy/dt.")
    if is_named(given):
        given = given if isinstance(given, Mapping) else given._asdict()  # pyright: ignore[reportAttributeAccessIssue]
        if set(given) != set(names or ()):
            advice = " For a dict of flows, use `Flows`." * any(
                isinstance(key, tuple) for key in given
            )
            raise ValueError(
                f"dy/dt has the names {list(given)}, but `y0` has "
                f"{list(names or ()) or 'none'}. Return one entry for each species, "
                f"with 0 for one that is constant.{advice}"
            )
        given = [given[name] for name in names or ()]
    elif isinstance(packing.abstract_state(), Mapping):
        raise ValueError(
            f"`y0` is a dict, but dy/dt is a {type(given).__name__}. Return a dict "
            "with the same names."
        )
    whole = (packing.size, *grid)
    if isinstance(given, list | tuple):
        rows = [jnp.asarray(x).astype(dtype) for x in given]
        if len(rows) == packing.size and all(x.shape in ((), grid) for x in rows):
            rows = [jnp.broadcast_to(x, grid) for x in rows]
            return rows if names else [jnp.stack(rows)]
        found = f"{len(rows)} entries of the shapes {sorted({x.shape for x in rows})}"
    else:
        array = jnp.asarray(given).astype(dtype)
        if array.shape == whole or (whole == (1,) and not array.shape):
            array = array.reshape(whole)
            return list(jnp.unstack(array)) if names else [array]
        found = f"the shape {array.shape}"
    raise ValueError(
        f"dy/dt has {found}, but `y0` has {packing.size} species of the shape {grid}. "
        "Shape it like `y0`; for many parameter sets, use `solve_batch`."
    )
