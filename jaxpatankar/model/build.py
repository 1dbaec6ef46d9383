"""Building a model: trace the description once, choose, and lay it out."""

import dataclasses
import functools
import math

from jax import Array
from scipy import sparse

from .._types import LinearSolver, Steps
from ..linear.fill import TooLarge
from ..linear.unrolled import UnrolledNetwork
from .choice import Sparsity, choose
from .analysis.demands import find_demands
from .description import Description, MassAction, RateLaws, Terms
from .layout import Form, RateLawForm, ReactionForm, TracedForm
from .model import Model, Watched
from .program import Program
from .analysis.regrowth import find_regrowth
from .signs import with_reverse_rows
from .analysis.switches import find_switches
from .traced import Traced
from .passes.tracked import Input


class NoJacobian(ValueError):
    """A system cannot take a Rosenbrock step."""


def build_model(
    description: Description,
    solves: int = 4,
    linear_solver: LinearSolver = "auto",
    linearised: bool = False,
    steps: Steps | None = None,
) -> Model:
    """The model for so many solves a step, with a Jacobian if `linearised`.

    Given `steps`, it is for the time loop, which locates switches and holds modes.

    Raises:
        NoJacobian: The rates have none, or its factors would pass the limits.
    """
    adaptive = steps == "adaptive"
    if isinstance(description, MassAction):
        form = ReactionForm(description)
        model = _laid_out(description, form, solves, linear_solver, linearised)
        regrowth = find_regrowth(description, None) if steps else None
        return dataclasses.replace(model, regrowth=regrowth, adaptive=adaptive)
    given, has_laws = description.packing, isinstance(description, RateLaws)
    if has_laws and given.names:
        plain = description._replace(packing=given.unnamed())
        model = build_model(plain, solves, linear_solver, linearised, steps)
        packing = given.stack() if model.packing.stacked else given
        return dataclasses.replace(model, packing=packing)
    # Error control shows where a Rosenbrock step runs a reaction backwards too far.
    either_way = has_laws and linearised and adaptive
    if isinstance(description, RateLaws) and not either_way:
        description = with_reverse_rows(description)
    rates = Traced.of(description.rates, given)
    regrowth = find_regrowth(description, rates) if steps else None
    demands, hidden = find_demands(description, rates) if steps else (None, False)
    # A Patankar solve limits a flow, but not all that a reaction does.
    if demands and (linearised or has_laws):
        rates = Traced.of(demands.limited, given, ())
    signed = isinstance(description, Terms)
    switching, unwatched = None, None
    if steps:
        kinks = Input.TIME if adaptive else Input.NONE
        switching, unwatched = find_switches(rates, given, signed, kinks)
    kind = RateLawForm if has_laws else TracedForm
    form = kind(description, switching.rates if switching else rates)
    model = _laid_out(description, form, solves, linear_solver, linearised)
    packing, supply = model.packing, demands and Traced.of(demands.supply, given)
    return dataclasses.replace(
        model,
        switches=switching and Watched.of(switching.watch, packing, switching.timed),
        demands=demands and supply and Watched.of(supply, packing, demands.components),
        regrowth=regrowth,
        unwatched=unwatched,
        may_hide_demands=linearised and hidden,
        either_way=either_way,
        adaptive=adaptive,
    )


def with_demands_limited(description: Description, lag: Array) -> Description:
    """For steps outside the time loop, where only error control finds a dry species."""
    if isinstance(description, MassAction):
        return description
    rates = Traced.of(description.rates, description.packing)
    demands, _ = find_demands(description, rates)
    limited = demands and functools.partial(demands.limited, lag=lag)
    return description._replace(rates=limited or rates)


def _laid_out(
    description: Description,
    form: Form,
    solves: int,
    linear_solver: LinearSolver,
    linearised: bool,
) -> Model:
    packing = description.packing
    reacts = isinstance(description, MassAction | RateLaws)
    weights = description.weights if reacts else [1.0] * packing.size

    @functools.cache
    def separate() -> tuple[Program, Sparsity]:
        program = Program.trace(form.separate, packing.abstract(), form.held)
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
