"""Between a user's state and the tuple of arrays that the steppers work on."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTreeDef

from .._types import Species, State
from ..linear.vectors import Vector
from ..native import stack, unstack


def is_named(state: object) -> bool:
    """Whether `state` is a dict or a named tuple, and not something like an array."""
    return isinstance(state, Mapping) or hasattr(state, "_fields")


def name_of(path: jax.tree_util.KeyPath) -> Species:
    """The species at a leaf of a dict or named tuple."""
    return getattr(path[0], "key", getattr(path[0], "name", ""))


def float_type(state: State) -> np.dtype:
    """The precision of a solve: that of the state's floats, or else JAX's default."""
    found = {x.dtype for x in jax.tree.leaves(state)}
    found = {dtype for dtype in found if dtype.kind not in "iub"}
    narrow = found and all(dtype.itemsize <= 4 for dtype in found)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else float))


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure of a state, and the layout that it is packed into."""

    tree: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    names: tuple[Species, ...] | None
    """The species in packed order, or `None` for an array state."""
    size: int
    """The number of species."""
    grid: tuple[int, ...]
    """The shape of each species' values."""
    dtype: np.dtype
    stacked: bool = False
    """Whether the species share one leaf, along its first axis."""
    native: bool = False
    """Whether the solve is meant to be machine code, which then stacks them too."""
    signed: tuple[int, ...] = ()
    """The components that may be negative."""
    followed: tuple[int, ...] = ()
    """The amounts whose equations are followed below zero: always if they are signed,
    and otherwise once they are released."""

    @classmethod
    def of(cls, state: State) -> "Packing":
        """Describe `state`, with one leaf for each species."""
        paths, tree = jax.tree.flatten_with_path(state)
        shapes = [jnp.shape(leaf) for _, leaf in paths]
        if state is None:
            raise ValueError("`y0` is missing. Give an amount for each species.")
        if not shapes or 0 in shapes[0]:
            raise ValueError("`y0` is empty. Give an amount for each species.")
        if not is_named(state):
            if not shapes[0]:
                raise ValueError(
                    "`y0` is a single number, but must have an entry for each "
                    "species. For one species, write `y0=[value]`."
                )
            return cls(tree, None, shapes[0][0], shapes[0][1:], float_type(state))
        names = tuple(name_of(path) for path, _ in paths)
        if len(set(shapes)) > 1:
            raise ValueError(
                "The species in `y0` must have one shape, but got "
                f"{dict(zip(names, shapes))}. Broadcast them to the grid."
            )
        return cls(tree, names, len(names), shapes[0], float_type(state))

    def stack(self) -> "Packing":
        """The same state, packed into a single leaf."""
        return dataclasses.replace(self, stacked=True)

    def unnamed(self) -> "Packing":
        """The same components, in the same order, as one array."""
        return dataclasses.replace(self, tree=jax.tree.structure(0), names=None)

    def abstract(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The shapes of a packed state."""
        shapes = [(self.size, *self.grid)] if self.stacked else [self.grid] * self.size
        return tuple(jax.ShapeDtypeStruct(shape, self.dtype) for shape in shapes)

    def abstract_state(self) -> State:
        """The shapes of the state as the user sees it."""
        shapes = dataclasses.replace(self, stacked=self.names is None).abstract()
        return jax.tree.unflatten(self.tree, shapes)

    def pack(self, state: State) -> Vector:
        """Pack a state. Leading axes, such as time, stay in front."""
        leaves = [jnp.asarray(x).astype(self.dtype) for x in jax.tree.leaves(state)]
        return tuple(self._regroup(leaves, self.names is None, self.stacked))

    def unpack(self, vector: Vector) -> State:
        """Undo `pack`."""
        leaves = self._regroup(list(vector), self.stacked, self.names is None)
        return jax.tree.unflatten(self.tree, leaves)

    def _regroup(self, leaves: list[Array], was: bool, stacked: bool) -> list[Array]:
        axis = -1 - len(self.grid)
        if was == stacked:
            return leaves
        if stacked:
            return [stack(leaves, axis, self.native)]
        return list(unstack(leaves[0], axis, self.native))

    @property
    def for_output(self) -> "Packing":
        """The layout of a table of outputs, in which an array state is whole again."""
        return self.stack() if self.names is None else self

    def to_output(self, y: Vector) -> Vector:
        """A packed state in that layout."""
        return y if self.for_output == self else (jnp.stack(y),)

    def from_output(self, row: Vector) -> Vector:
        """Undo `to_output`."""
        return row if self.for_output == self else jnp.unstack(row[0])

    def by_sign(self, amounts: Vector, others: Vector | float) -> Vector:
        """Take the signed components of a packed state from `others`."""
        if not self.signed:
            return amounts
        if not isinstance(others, tuple):
            others = tuple(jnp.full_like(x, others) for x in amounts)
        return self.where(np.isin(np.arange(self.size), self.signed), others, amounts)

    def where(self, flags: np.ndarray, own: Vector, others: Vector) -> Vector:
        """Take from `own` what is flagged: some species, or some components of them."""
        if not self.stacked:
            return tuple(a if flag else b for flag, a, b in zip(flags, own, others))
        cells = [1] * len(self.grid) if len(flags) == self.size else self.grid
        return (jnp.where(flags.reshape(-1, *cells), *own, *others),)

    def index(self, species: Species, where: str) -> int:
        """The position of a species, given by name or, in an array, by number."""
        if self.names is not None:
            if species in self.names:
                return self.names.index(species)
            known = f"Its species are {list(self.names)}"
        elif isinstance(species, int | np.integer) and abs(species + 0.5) < self.size:
            return int(species) % self.size
        else:
            known = f"It is an array, so use the indices 0 to {self.size - 1}"
        raise ValueError(
            f"{where} names the species {species!r}, which `y0` lacks. {known}."
        )

    def spread(self, value: State, name: str, others: Vector | None = None) -> Vector:
        """Pack one number for all species, or one for each.

        Args:
            value: A number, something shaped like the state, or a dict by species.
            name: The argument, for messages.
            others: The values of species that are left out, if they may be.
        """
        partial = others is not None
        if is_named(value):
            items = value if isinstance(value, Mapping) else value._asdict()
            given = {self.index(k, f"`{name}`"): v for k, v in items.items()}
            if len(given) < self.size and not partial:
                raise ValueError(
                    f"`{name}` gives {len(given)} of the {self.size} species. "
                    "Give all of them, or a single number."
                )
            rows = {k: self._fit(x, self.grid, name) for k, x in sorted(given.items())}
            if others is None:
                return tuple(self._regroup(list(rows.values()), False, self.stacked))
            if self.stacked and rows:
                new = stack(list(rows.values()), 0, self.native)
                return (others[0].at[np.array(list(rows))].set(new),)
            return tuple(rows.get(k, x) for k, x in enumerate(others))
        if self.names is not None and (partial or jnp.ndim(value)):
            raise ValueError(
                f"`y0` has named species, so give `{name}` by name too, as a dict."
            )
        if jnp.shape(value) == (self.size,):
            value = jnp.reshape(value, (self.size, *[1] * len(self.grid)))
        elif partial and self.size > 1 and jnp.ndim(value) <= len(self.grid):
            raise ValueError(
                f"`{name}` must say which species get an amount: shape it like `y0`, "
                "or use a dict by index."
            )
        whole = self._fit(value, (self.size, *self.grid), name)
        return tuple(self._regroup([whole], True, self.stacked))

    def _fit(self, value: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
        try:
            return jnp.broadcast_to(jnp.asarray(value).astype(self.dtype), shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` has the shape {jnp.shape(value)}, where {shape} is needed. "
                "Shape it like `y0`."
            ) from None
