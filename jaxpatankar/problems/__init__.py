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

__all__ = [
    "Problem",
    "bertolazzi",
    "brusselator",
    "linear",
    "minmapk",
    "nonlinmod",
    "npzd",
    "robertson",
    "sir",
    "stratreac",
]
