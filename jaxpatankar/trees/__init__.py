"""Coloured rooted trees and the order conditions that they stand for.

Everything here is exact and needs no JAX. Colours count from 1, as in the paper.
"""

from .enumeration import count, of_order, up_to_order
from .order_conditions import OrderCondition, conditions
from .tree import Tree

__all__ = ["OrderCondition", "Tree", "conditions", "count", "of_order", "up_to_order"]
