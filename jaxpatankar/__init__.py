"""Time integrators for JAX that never go negative and never lose mass."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import problems, trees
from .integrate.batch import solve_batch
from .integrate.events.event import Event
from .integrate.explanation import explain
from .integrate.solution import Solution, SolveError
from .integrate.solve import solve
from .schemes.classic import MPE, MPRK22, MPRK43I, MPRK43II, MPRKord4
from .schemes.discovered import MPRK4, SteadyMPRK4
from .schemes.geco import GeCo, GeCo1, GeCo2, GeCo3, GeCo4
from .schemes.mpdec import MPDeC
from .schemes.mprk import MPRK
from .schemes.nsark import NSARK
from .schemes.rosenbrock import RosenbrockPatankar
from .schemes.ssp import SSPMPRK, SSPMPRK22, SSPMPRK43
from .schemes.step import step
from .schemes.stiff import StiffMPRK3, StiffMPRK4
from .systems.flows import Flows
from .systems.ode import ODE
from .systems.pds import PDS
from .systems.reactions import Reactions
from .systems.sparse import SparsePDS
from .systems.split import Split

if TYPE_CHECKING:
    from . import analysis as analysis
    from . import design as design
    from . import diffrax as diffrax
    from . import plot as plot

__version__ = "0.1.0"

__all__ = [
    "MPE",
    "MPRK",
    "MPRK4",
    "MPRK22",
    "MPRK43I",
    "MPRK43II",
    "NSARK",
    "ODE",
    "PDS",
    "SSPMPRK",
    "SSPMPRK22",
    "SSPMPRK43",
    "Event",
    "Flows",
    "GeCo",
    "GeCo1",
    "GeCo2",
    "GeCo3",
    "GeCo4",
    "MPDeC",
    "MPRKord4",
    "Reactions",
    "RosenbrockPatankar",
    "Solution",
    "SolveError",
    "SparsePDS",
    "Split",
    "SteadyMPRK4",
    "StiffMPRK3",
    "StiffMPRK4",
    "explain",
    "problems",
    "solve",
    "solve_batch",
    "step",
    "trees",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use: they need optax or an extra, which a solve does not.
    if name in ("analysis", "design", "diffrax", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
