"""Test problems from the literature, each a function that returns a `Problem`."""

from .base import Problem
from .conservative import (
    bertolazzi,
    brusselator,
    linear,
    nonlinmod,
    npzd,
    robertson,
    sir,
)
from .networks import minmapk, stratreac
from .stiff import e5, hires, orego, pollu

__all__ = [
    "Problem",
    "bertolazzi",
    "brusselator",
    "e5",
    "hires",
    "linear",
    "minmapk",
    "nonlinmod",
    "npzd",
    "orego",
    "pollu",
    "robertson",
    "sir",
    "stratreac",
]
