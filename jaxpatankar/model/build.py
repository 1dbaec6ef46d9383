"""Building a model: analyse the description once, and lay it out."""

import dataclasses

from .._types import LinearSolver, Steps
from .analysis.analysis import analyse
from .description import Description
from .layout import laid_out
from .model import Model, Supply, Switches


def build_model(
    description: Description,
    solves: int = 4,
    linear_solver: LinearSolver = "auto",
    linearised: bool = False,
    steps: Steps | None = None,
) -> Model:
    """The model for so many solves a step, with a Jacobian if `linearised`.

    Given `steps`, it is for the time loop, which locates switches and fixes modes.

    Raises:
        NoJacobian: The rates have none, or its factors would pass the limits.
    """
    found = analyse(description, linearised, steps)
    model = laid_out(found.description, solves, linear_solver, linearised)
    return dataclasses.replace(
        model,
        facts=found.facts,
        switches=found.switching and Switches.of(found.switching, model.packing),
        demands=found.demands and Supply.of(found.demands, model.packing),
    )
