"""Mass-action networks, read from text."""

from .system import Reactions

__all__ = ["Reactions"]
