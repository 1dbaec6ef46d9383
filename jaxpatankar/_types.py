"""The types of what users pass in."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from jaxtyping import ArrayLike, PyTree, Real

Number: TypeAlias = Real[ArrayLike, ""]
Numbers: TypeAlias = Real[ArrayLike, "..."] | Sequence["Numbers"]
"""An array, a number, or lists of numbers."""
Times: TypeAlias = Real[ArrayLike, " times"] | Sequence[Number]

Species: TypeAlias = int | str
"""An index into an array state, or a name in a dict or named tuple."""
State: TypeAlias = PyTree[Numbers]
"""An array with the species along its first axis, or a dict or named tuple of them."""
Args: TypeAlias = PyTree
"""Whatever a model's functions take as their third argument."""
Tolerance: TypeAlias = Numbers | Mapping[Species, Numbers]
Dose: TypeAlias = tuple[Number | Times, State]

LinearSolver: TypeAlias = Literal["auto", "dense"]
WhenEmpty: TypeAlias = Literal["stop", "follow"]
Steps: TypeAlias = Literal["fixed", "adaptive"]
Autodiff: TypeAlias = Literal["reverse", "forward"]
Backend: TypeAlias = Literal["auto", "jax"]
