"""Solving for many members at once."""

import functools
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import PyTree

from .._pytrees import is_value
from .._types import (
    Args,
    Autodiff,
    Backend,
    Dose,
    LinearSolver,
    Number,
    Numbers,
    State,
    Times,
    Tolerance,
)
from ..model.packing import float_type
from ..schemes.base import Scheme
from ..systems.base import System
from ..systems.inputs import as_args, checked_state, require_start
from .adjoint.reverse import explain_forward_mode
from .devices import Members, solve_members
from .events.event import Event
from .options import checked_settings, options_among
from .results.reporting import reported
from .solution import Solution

InAxes = PyTree[int | None]


def solve_batch(
    system: System,
    y0: State,
    ts: Times,
    args: Args = None,
    *,
    in_axes: InAxes = (0, None),
    scheme: Scheme | None = None,
    dt: Number | None = None,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    first_step: Numbers | None = None,
    max_steps: int | None = None,
    jump_ts: Times | None = None,
    doses: Iterable[Dose] | None = None,
    events: Event | Iterable[Event] | None = None,
    interpolate: bool = True,
    linear_solver: LinearSolver = "auto",
    autodiff: Autodiff = "reverse",
    backend: Backend = "auto",
    widen: bool = True,
    throw: bool = False,
) -> Solution:
    """`solve` for many initial states or parameters: the tuned form of `jax.vmap`.

    Each member takes the steps that it would take alone. One that fails, or whose own
    `y0` is invalid, says so in `.ok` and `.status` and leaves the others as they are.
    A batch that is sharded over devices is solved where it lies.

    Args:
        system: As in `solve`, like every argument that is not listed here.
        y0: The initial states.
        ts: The output times, which all members share.
        args: The parameters.
        in_axes: The axes of `(y0, args)` that hold the members, as in `jax.vmap`. Use
            `(None, 0)` for one initial state and many parameters.
        first_step: One for all members, or one for each.
        throw: Whether to raise an error if any member fails.

    Returns:
        A solution in which every array has the members along its first axis.
    """
    options = options_among(locals())
    args = as_args(args)
    y0 = checked_state(system, y0, "y0", args)
    members = _members((y0, args), in_axes)
    require_start(system, members.shared[0], "y0")
    settings = checked_settings(float_type(y0), ts, options, members.size)
    if (first := settings.first_step) is not None and first.ndim:
        members = members._replace(first_steps=first)
        settings = settings._replace(first_step=None)
    type(system).review(system, y0, args, settings.dosed)
    try:
        solution = solve_members(system, settings, members)
    except TypeError as error:
        explain_forward_mode(error)
        raise
    return reported(solution, settings, throw)


def _members(inputs: tuple[State, Args], in_axes: InAxes) -> Members:
    """Split `(y0, args)` into what the members share and what each has."""
    leaves, tree = jax.tree.flatten(inputs)
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            tuple(in_axes) if isinstance(in_axes, list) else in_axes,
            inputs,
            is_leaf=lambda x: x is None,
        )
    except ValueError as error:
        raise ValueError(
            f"`in_axes={in_axes!r}` does not match `(y0, args)`: {error} Give a pair "
            "such as `(0, None)` or `(None, {'k': 0, 'm': None})`."
        ) from None
    axes = [axis if is_value(x) else None for axis, x in zip(axes, leaves)]
    name = functools.partial(_name, inputs)
    sizes = {}
    for k, (axis, x) in enumerate(zip(axes, leaves)):
        if axis is None:
            continue
        if not isinstance(axis, int) or not -np.ndim(x) <= axis < np.ndim(x):
            raise ValueError(
                f"`in_axes` gives `{name(k)}` the axis {axis!r}, but its shape is "
                f"{np.shape(x)}. Give it a value for each member, or the axis `None`."
            )
        sizes[k] = x.shape[axis]
        if axis:
            leaves[k] = x.transpose(
                np.argsort(np.arange(x.ndim) != axis % x.ndim, stable=True)
            )
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        found = {name(k): size for k, size in sizes.items()}
        raise ValueError(
            f"`in_axes={in_axes!r}` must pick out one number of members, but gives "
            f"{found or 'none'}. Use `(0, None)` for many initial states, `(None, 0)` "
            "for many parameters, and `(0, 0)` for both."
        )
    if tree.children()[0].num_nodes == 1 and 0 in sizes and np.ndim(inputs[0]) == 1:
        raise ValueError(
            f"`y0` has the shape {np.shape(inputs[0])}, a single state, but `in_axes` "
            "gives each member its own. Stack them, or use `in_axes=(None, 0)`."
        )
    return Members(
        jax.tree.unflatten(
            tree, [None if k in sizes else x for k, x in enumerate(leaves)]
        ),
        jax.tree.unflatten(
            tree, [x if k in sizes else None for k, x in enumerate(leaves)]
        ),
    )


def _name(inputs: tuple[State, Args], leaf: int) -> str:
    first, *rest = jax.tree.leaves_with_path(inputs)[leaf][0]
    return ("y0", "args")[first.idx] + jax.tree_util.keystr(tuple(rest))
