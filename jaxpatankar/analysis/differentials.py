"""Elementary differentials and truncated NB-series of a split vector field."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._types import Args, Number, State
from ..model.build import build_model
from ..systems.inputs import checked_state
from ..systems.split import Split
from ..trees import Tree, up_to_order

Field = Callable[[Array], Array]


class _Differentials:
    """The elementary differentials at one state, each found once."""

    def __init__(self, system: Split, y: State, args: Args, t: Number) -> None:
        if not isinstance(system, Split):
            raise TypeError(
                f"`system` must be a `Split`, but got a {type(system).__name__}. For "
                "the paper's splitting of flows, use `nsark_form(...).system`."
            )
        y = checked_state(system, y, "y")
        self.model = build_model(system.describe(y, args))
        (self.y,) = self.model.packing.pack(y)
        self.colours = len(self.model.rates.depends)
        self._t = jnp.asarray(t, self.y.dtype)
        self._found: dict[tuple[Tree, ...], Array] = {}

    def __getitem__(self, tree: Tree) -> Array:
        if tree.colour > self.colours:
            raise ValueError(
                f"`tree` has the colour {tree.colour}, but `system` has only "
                f"{self.colours} terms. Colours count from 1."
            )
        if tree.children not in self._found:
            field = self._terms
            for child in tree.children:
                field = _along(field, self[child])
            self._found[tree.children] = field(self.y)
        return self._found[tree.children][tree.colour - 1]

    def _terms(self, y: Array) -> Array:
        return jnp.stack(list(self.model.rates(self._t, (y,)).values()))


def _along(field: Field, direction: Array) -> Field:
    return lambda y: jax.jvp(field, (y,), (direction,))[1]


def elementary_differential(
    tree: Tree, system: Split, y: State, args: Args = None, *, t: Number = 0.0
) -> State:
    """𝓕(τ)(y): the root's term, differentiated along each child's differential.

    Args:
        tree: The tree τ, in which colour ν stands for the ν-th term.
        system: The split vector field.
        y: The state.
        args: Passed on to the system.
        t: The time at which the field is frozen: the theory is for autonomous ones.

    Returns:
        A vector with the structure of `y`.
    """
    differentials = _Differentials(system, y, args, t)
    return differentials.model.packing.unpack((differentials[tree],))


def nb_series(
    system: Split,
    y: State,
    h: Number,
    order: int,
    args: Args = None,
    *,
    weight: Callable[[Tree], Number] | None = None,
    t: Number = 0.0,
) -> State:
    """NB_k(u, y) = y + Σ h^|τ| u(τ) 𝓕(τ)(y) / σ(τ), over the trees up to order k.

    Args:
        system: The split vector field.
        y: The state.
        h: The step size.
        order: The order k after which the series stops.
        args: Passed on to the system.
        weight: u, as a function of the tree. The default, 1/γ, is the exact flow. For
            a method's update use `lambda tree: tree.weight(A, b)`, and for its stage i
            `lambda tree: tree.weight(A, A[:, i])`.
        t: The time at which the field is frozen: the theory is for autonomous ones.

    Returns:
        A state with the structure of `y`.
    """
    differentials = _Differentials(system, y, args, t)
    total = differentials.y
    for tree in up_to_order(order, differentials.colours) if order != 0 else ():
        u = 1 / tree.density if weight is None else weight(tree)
        factor = jnp.asarray(u, total.dtype) * h**tree.order / tree.symmetry
        total += factor * differentials[tree]
    return differentials.model.packing.unpack((total,))
