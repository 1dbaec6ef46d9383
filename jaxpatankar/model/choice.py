"""Every choice of a layout and a solver, with every threshold behind it."""

import math
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from .._types import Backend, LinearSolver
from ..linear.network import Pair, RateKey
from ..linear.ordering import least_fill
from ..linear.unrolled import Stoichiometry
from .description import Description, FlowList, MassAction, Terms

# Unrolled code is the fastest, but it grows with the model, and so does the time to
# compile it. These keep that to some seconds for a gradient, also where XLA compiles.
MOST_UNROLLED_SPECIES = 40
_MOST_UNROLLED_REACTIONS = 32
_MOST_UNROLLED_PRODUCTS = 3000
"""In the stage solves of one step."""
_MOST_UNROLLED_PRODUCTS_TO_FACTOR = 1500
MOST_UNKNOWNS = 2000
"""Of a full matrix, which then takes 32 MB and seconds to factor."""

_WORDS = {
    "separate": "one array a species",
    "matrix": "species stacked, with a matrix of flows",
    "list": "species stacked, with a list of flows",
    "terms": "species stacked, with terms of either sign",
    "unrolled": "elimination unrolled over the pattern",
    "looped": "elimination in a loop over a full matrix",
    "banded": "elimination over a band",
    "dense": "dense LU",
    None: "none",
}


class Choice(NamedTuple):
    """How a model is laid out and solved."""

    layout: Literal["separate", "matrix", "list", "terms"]
    solver: Literal["unrolled", "looped", "banded", "dense"] | None
    """Of the Patankar stages."""
    jacobian: Literal["unrolled", "dense"] | None
    """The solver for a Rosenbrock step, if there can be one."""
    extended: bool
    """Whether this is a grid or a large sparse system, for which that step is dear."""

    def in_words(self) -> dict[str, str]:
        """The layout and the two solvers, for a user to read."""
        return {
            "layout": _WORDS[self.layout],
            "stage solver": _WORDS[self.solver],
            "Jacobian solver": _WORDS[self.jacobian],
        }


class Sparsity(NamedTuple):
    """For each rate, what it does and the species that it depends on."""

    stoichiometry: Mapping[RateKey, Stoichiometry]
    depends: Mapping[RateKey, frozenset[int]]

    @property
    def of_flows(self) -> frozenset[Pair]:
        """The pairs of species with a flow between them."""
        return frozenset(f[:2] for x in self.stoichiometry.values() for f in x.flows)

    @property
    def of_jacobian(self) -> frozenset[Pair]:
        """The entries of the Jacobian that may be other than zero."""
        return frozenset(
            (i, j)
            for key, species in self.depends.items()
            for i, _ in self.stoichiometry[key].change
            for j in species
        )


def choose(
    description: Description,
    find_sparsity: Callable[[], Sparsity],
    solves: int,
    linear_solver: LinearSolver,
) -> Choice:
    """Choose for a scheme with so many linear solves in a step.

    `find_sparsity` is called only for a system that is small enough to unroll.
    """
    size, grid = description.packing.size, description.packing.grid
    dense, extended = linear_solver == "dense", bool(grid)
    jacobian = "dense" if size * math.prod(grid) <= MOST_UNKNOWNS else None
    reactions = len(description.factors) if isinstance(description, MassAction) else 0
    if isinstance(description, Terms):
        return Choice("terms", None, jacobian, extended)
    if isinstance(description, FlowList) or (
        isinstance(description, MassAction) and size > MOST_UNKNOWNS and not grid
    ):
        return Choice("list", "dense" if dense else "banded", jacobian, extended=True)
    small = size <= MOST_UNROLLED_SPECIES and reactions <= _MOST_UNROLLED_REACTIONS
    if small and not dense:
        sparsity = find_sparsity()
        if solves * least_fill(size, sparsity.of_flows).work <= _MOST_UNROLLED_PRODUCTS:
            work = least_fill(size, sparsity.of_jacobian).work
            if not grid and work <= _MOST_UNROLLED_PRODUCTS_TO_FACTOR:
                jacobian = "unrolled"
            return Choice("separate", "unrolled", jacobian, extended)
    return Choice("matrix", "dense" if dense else "looped", jacobian, extended)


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
