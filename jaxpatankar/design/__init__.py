"""Families of schemes, and the optax search over them."""

from .conditions import residuals
from .families import Family, FixedTableau, FreeWeights
from .ranking import Ranking
from .searching import SearchResult, search
from .storage import load, save

__all__ = [
    "Family",
    "FixedTableau",
    "FreeWeights",
    "Ranking",
    "SearchResult",
    "load",
    "residuals",
    "save",
    "search",
]
