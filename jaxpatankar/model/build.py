"""Building a model: trace the description once, choose, and lay it out."""

import functools
import math

from scipy import sparse

from .._types import LinearSolver
from ..linear.fill import TooLarge
from ..linear.unrolled import UnrolledNetwork
from .choice import Sparsity, choose
from .description import Description, MassAction
from .forms import ReactionForm, TracedForm
from .model import Model
from .program import Program


class NoJacobian(ValueError):
    """A system cannot take a Rosenbrock step."""


def build_model(
    description: Description,
    solves: int = 4,
    linear_solver: LinearSolver = "auto",
    linearised: bool = False,
) -> Model:
    """The model for so many solves a step, with a Jacobian if `linearised`.

    Raises:
        NoJacobian: The rates have none, or its factors would pass the limits.
    """
    packing = description.packing
    if isinstance(description, MassAction):
        form, weights = ReactionForm(description), description.weights
    else:
        form, weights = TracedForm(description), [1.0] * packing.size

    @functools.cache
    def separate() -> tuple[Program, Sparsity]:
        program = Program.trace(form.separate, packing.abstract())
        return program, Sparsity(form.stoichiometry(program), program.depends)

    cells = form.independent_cells() if linearised else None
    choice = choose(description, lambda: separate()[1], solves, linear_solver, cells)
    if choice.layout == "separate":
        program, sparsity = separate()
        network = UnrolledNetwork(sparsity.stoichiometry, tuple(weights))
    else:
        (program, network), packing = form.stacked(choice), packing.stack()
    model = Model(program, network, packing, choice)
    if linearised and (name := program.without_forward_derivative):
        raise NoJacobian(
            f"RosenbrockPatankar needs the Jacobian of the rates, which `{name}` does "
            "not have in forward mode. Give that part a `jax.custom_jvp`."
        )
    if choice.jacobian != "sparse":
        return model
    try:
        jacobian = form.jacobian(model, _effect(model))
    except TooLarge as error:
        size = packing.size * math.prod(packing.grid)
        raise NoJacobian(
            f"The Jacobian of these {size:,} components is too large for "
            f"RosenbrockPatankar: its factors would {error}. Use fewer components, or "
            "make each rate depend on fewer of them. An index array in `args` makes a "
            "rate count as depending on all, so close over a NumPy array instead."
        ) from None
    return Model(program, network, packing, choice, jacobian)


def _effect(model: Model) -> sparse.csr_array:
    """The change of each component by one unit of each rate, in an independent cell."""
    packing, cells = model.packing, model.choice.cells or ()
    joined = math.prod(packing.grid) // math.prod(cells)
    size = packing.size * joined
    blocks = [model.network.effect(key, size) for key in sorted(model.rates.depends)]
    # A network that acts in each cell does so also where the rates join the cells.
    blocks = [
        x if x.shape[0] == size else sparse.kron(x, sparse.eye_array(joined), "csr")
        for x in blocks
    ]
    return sparse.hstack([sparse.csr_array((size, 0)), *blocks], "csr")
