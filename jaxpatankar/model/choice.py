"""Every choice of a layout and a solver, with every threshold behind it."""

import functools
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from .._types import Backend, LinearSolver
from ..linear.banded import BandElimination
from ..linear.bandwidth import narrowest_numbering
from ..linear.dense import solve_by_lu
from ..linear.fill import Limits, TooLarge
from ..linear.network import Pair, RateKey
from ..linear.ordering import least_fill
from ..linear.pairs import StageSolver
from ..linear.sparse_elimination import SparseElimination
from ..linear.stoichiometry import Effect
from ..native import MOST_IN_REGISTERS
from .description import Description

# Unrolled code is the fastest, but it grows with the model, and so does the time to
# compile it. These keep that to some seconds for a gradient, also where XLA compiles.
MOST_UNROLLED_SPECIES = 40
_MOST_UNROLLED_REACTIONS = 40
_MOST_UNROLLED_PRODUCTS = 3000
"""In the stage solves of one step."""
_MOST_UNROLLED_PRODUCTS_TO_FACTOR = 1500
"""In the LU of a Jacobian, which a Rosenbrock step needs beside its Patankar solve."""
# Loops over tables are less than half as fast. So that one more reaction never costs
# much, the compiler still writes out loops of up to so many operations, and ever fewer
# until a model has this many times the most species or reactions.
_MOST_UNROLL, _LAST_EXCESS_UNROLLED = 400, 3
# A band this narrow is eliminated faster than through index tables.
_WIDEST_BAND = 10
_STAGE_LIMITS = Limits(entries=2**26, products=2**35)
"""Wider than a Jacobian's, since a Patankar scheme is what is left beyond those."""

_WORDS = {
    "separate": "one array a species",
    "written": "species stacked, with each flow written out",
    "list": "species stacked, with a list of flows",
    "terms": "species stacked, with terms of either sign",
    "unrolled": "elimination unrolled over the pattern",
    "sparse": "sparse elimination from index tables",
    "banded": "elimination over a narrow band",
    "dense": "dense LU",
    None: "none",
}


class Choice(NamedTuple):
    """How a model is laid out and solved."""

    layout: Literal["separate", "written", "list", "terms"]
    solver: Literal["unrolled", "sparse", "banded", "dense"] | None
    """Of the Patankar stages."""
    jacobian: Literal["unrolled", "sparse"] | None
    """The solver for a Rosenbrock step, if the scheme takes one."""
    cells: tuple[int, ...] | None
    """Then also the shape of a grid whose cells are independent, or else `()`."""
    spatial: bool
    """Whether this is a field in space, whose faint tails need not be resolved."""
    unroll: int
    """The most operations in a loop over a table that is written out whole."""

    def in_words(self) -> dict[str, str]:
        """The layout and the two solvers, for a user to read."""
        in_each = ", in each cell" if self.cells else ""
        return {
            "layout": _WORDS[self.layout],
            "stage solver": _WORDS[self.solver],
            "Jacobian solver": _WORDS[self.jacobian] + in_each,
        }


class Sparsity(NamedTuple):
    """For each rate, what it does and the species that it depends on."""

    effects: Mapping[RateKey, Effect]
    depends: Mapping[RateKey, frozenset[int]]

    @property
    def of_flows(self) -> frozenset[Pair]:
        """The pairs of species with a flow between them."""
        return frozenset(f[:2] for x in self.effects.values() for f in x.flows)

    @property
    def of_jacobian(self) -> frozenset[Pair]:
        """The entries of the Jacobian that may be other than zero."""
        return frozenset(
            (i, j)
            for key, species in self.depends.items()
            for i, _ in self.effects[key].change
            for j in species
        )


def choose(
    description: Description,
    find_sparsity: Callable[[], Sparsity],
    solves: int,
    linear_solver: LinearSolver,
    cells: tuple[int, ...] | None,
) -> Choice:
    """Choose for a scheme with so many linear solves in a step.

    `find_sparsity` is called only for a system that is small enough to unroll. `cells`
    is as in `Choice`.
    """
    size, grid = description.packing.size, description.packing.grid
    solver = "dense" if linear_solver == "dense" else "sparse"
    listed = Choice(
        "list", solver, None if cells is None else "sparse", cells, bool(grid), 0
    )
    if description.signed:
        return listed._replace(layout="terms", solver=None)
    if description.spatial:
        _, src, dst, _ = description.stoichiometry.transfers
        inner, count = (src >= 0) & (dst >= 0), len(description.weights)
        width = narrowest_numbering(src[inner], dst[inner], count)[1]
        if solver == "sparse" and width <= _WIDEST_BAND:
            listed = listed._replace(solver="banded")
        return listed._replace(spatial=True)
    reacts = description.reacts
    reactions = len(description.stoichiometry) if reacts else 0
    excess = max(size / MOST_UNROLLED_SPECIES, reactions / _MOST_UNROLLED_REACTIONS)
    if excess <= 1 and solver == "sparse":
        sparsity = find_sparsity()
        if solves * least_fill(size, sparsity.of_flows).work <= _MOST_UNROLLED_PRODUCTS:
            unrolled = listed._replace(layout="separate", solver="unrolled")
            work = least_fill(size, sparsity.of_jacobian).work
            if cells == grid and work <= _MOST_UNROLLED_PRODUCTS_TO_FACTOR:
                layout = "written" if _gains_by_stacking(description) else "separate"
                return unrolled._replace(layout=layout, jacobian="unrolled")
            if cells is None or not reacts:
                return unrolled
    share = np.interp(excess, [1, _LAST_EXCESS_UNROLLED], [1, 0])
    return listed._replace(unroll=int(share * _MOST_UNROLL))


def _gains_by_stacking(description: Description) -> bool:
    """Our compiler loops over the sums of a Rosenbrock step, where XLA would copy."""
    packing = description.packing
    return packing.native and not packing.grid and packing.size > MOST_IN_REGISTERS


def stage_solver(
    choice: Choice, src: np.ndarray, dst: np.ndarray, size: int
) -> StageSolver:
    """The solver for a list of flows. It refuses one that is too large."""
    if choice.solver == "banded":
        return BandElimination(src, dst, size)
    if choice.solver == "dense":
        if size**2 > _STAGE_LIMITS.entries:
            raise ValueError(
                f"`linear_solver='dense'` would need {32e-9 * size**2:,.1f} GB of "
                f"memory for {size:,} components. Leave it out, for a sparse solve."
            )
        return functools.partial(solve_by_lu, src, dst)
    try:
        return SparseElimination(src, dst, size, _STAGE_LIMITS, choice.unroll)
    except TooLarge as error:
        raise ValueError(
            f"The pattern of flows is too wide to solve: with its {size:,} "
            f"components reordered, the factors would still {error}. Use a coarser "
            "grid, or fewer flows between distant components."
        ) from None


def reason_for_plain_jax(linear_solver: LinearSolver, backend: Backend) -> str | None:
    """Check these two options, and say why they rule out machine code, if they do."""
    if linear_solver not in ("auto", "dense"):
        raise ValueError(
            f"`linear_solver` must be 'auto' or 'dense', but got {linear_solver!r}. "
            "Leave it out for the fast, positive one."
        )
    if backend not in ("auto", "jax"):
        raise ValueError(
            f"`backend` must be 'auto' or 'jax', but got {backend!r}. Leave it out "
            "for machine code wherever that is possible."
        )
    if backend == "jax":
        return "`backend='jax'` was given"
    return "`linear_solver='dense'` was given" if linear_solver == "dense" else None
