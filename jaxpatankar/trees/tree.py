"""A coloured rooted tree, and the numbers that belong to it."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from .drawing import svg


class Entry(Protocol):
    """A coefficient: a number, a symbol, a power series or an array."""

    def __add__(self, other, /) -> "Entry": ...
    def __radd__(self, other, /) -> "Entry": ...
    def __sub__(self, other, /) -> "Entry": ...
    def __mul__(self, other, /) -> "Entry": ...


Row = Sequence[Entry]
Matrix = Sequence[Row]


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int, or say why it cannot be the argument `name`."""
    number = int(value) if isinstance(value, numbers.Integral) else None
    if number is None or number < least:
        raise ValueError(
            f"`{name}` must be a whole number of at least {least}, but got {value!r}."
        )
    return number


@dataclass(frozen=True, order=True, init=False, repr=False, slots=True)
class Tree:
    """The tree [τ₁, …, τₖ]^[ν]: a root of colour ν that carries the trees τ₁ to τₖ.

    Trees are immutable and hashable, and the order of the children does not matter.
    In a notebook a tree draws itself, with its root at the bottom.

    Args:
        children: The subtrees on the root. `Tree()` is a single node.
        colour: The colour of the root, counted from 1.

    Attributes:
        order: The number of nodes, |τ|.
    """

    order: int
    colour: int
    children: tuple["Tree", ...]

    def __init__(self, children: Iterable["Tree"] = (), colour: int = 1) -> None:
        subtrees = list(children) if isinstance(children, Iterable) else None
        if subtrees is None or not all(isinstance(t, Tree) for t in subtrees):
            raise ValueError(
                f"`children` must be a list of trees, but got {children!r}. For "
                "example, `Tree([Tree(), Tree(colour=2)])` is a root with two leaves."
            )
        object.__setattr__(self, "order", 1 + sum(t.order for t in subtrees))
        object.__setattr__(self, "colour", whole_number(colour, "colour"))
        object.__setattr__(self, "children", tuple(sorted(subtrees)))

    @property
    def symmetry(self) -> int:
        """σ(τ): the product of m! σ(child)^m over distinct children, each m times."""
        result = 1
        for child, copies in itertools.groupby(self.children):
            m = len(list(copies))
            result *= math.factorial(m) * child.symmetry**m
        return result

    @property
    def density(self) -> int:
        """γ(τ): the order, times the densities of the children."""
        return self.order * math.prod(child.density for child in self.children)

    def weight(self, A: Sequence[Matrix], b: Sequence[Row]) -> Entry:
        """The elementary weight u(τ) of an additive Runge–Kutta method.

        Only `+` and `*` touch the coefficients, so fractions give a fraction, symbols
        a polynomial, and JAX arrays something to differentiate.

        Args:
            A: One s × s matrix for each colour: `A[ν - 1][i][j]` is a_ij^[ν].
            b: One row of s weights for each colour. Passing row i of each matrix
                instead gives d_i(τ), the weight of this tree in stage i.

        Returns:
            The sum, over all ways to label the nodes with stages, of b for the root
            times a for each edge, in the colour of the edge's upper node.

        Raises:
            ValueError: If the shapes do not fit, or a colour has no coefficients.
        """
        _check_tableaux(A, b, max(node.colour for node in self._nodes()))
        return _dot(b[self.colour - 1], self._derivative_weights(A))

    def _derivative_weights(self, A: Sequence[Matrix]) -> list[Entry]:
        """g_i(τ) for each stage i, in the colour of the root."""
        product: list[Entry] = [1] * len(A[0])
        for child in self.children:
            above = child._derivative_weights(A)
            rows = A[child.colour - 1]
            product = [g * _dot(row, above) for g, row in zip(product, rows)]
        return product

    def _nodes(self) -> Iterator["Tree"]:
        yield self
        for child in self.children:
            yield from child._nodes()

    def __str__(self) -> str:
        return brackets(self)

    def __repr__(self) -> str:
        parts = [repr(list(self.children))] if self.children else []
        if self.colour != 1:
            parts.append(f"colour={self.colour}")
        return f"Tree({', '.join(parts)})"

    def _repr_svg_(self) -> str:
        return svg(self)


def colour_name(colour: int, names: str) -> str:
    """The letter for a colour, or its number once the letters run out."""
    return names[colour - 1] if colour <= len(names) else str(colour)


def brackets(tree: Tree, names: str = "") -> str:
    """The paper's notation, such as [•2,•1]1."""
    inside = ",".join(brackets(child, names) for child in tree.children)
    return (f"[{inside}]" if inside else "•") + colour_name(tree.colour, names)


def with_distinct_colours(tree: Tree) -> Tree:
    """The same shape, with the colours 1 to |τ| from the root upwards."""
    colours = itertools.count(1)

    def paint(node: Tree) -> Tree:
        colour = next(colours)
        return Tree([paint(child) for child in node.children], colour)

    return paint(tree)


def _dot(row: Row, column: list[Entry]) -> Entry:
    return sum(a * g for a, g in zip(row, column))


def _check_tableaux(A: Sequence[Matrix], b: Sequence[Row], colours: int) -> None:
    try:
        sizes = {len(row) for matrix in A for row in (matrix, *matrix)}
        sizes |= {len(row) for row in b}
        fits = len(sizes) == 1 and min(len(A), len(b)) >= colours
    except TypeError:
        fits = False
    if not fits:
        raise ValueError(
            f"`A` and `b` must hold an s × s matrix and a row of s weights for each of "
            f"the tree's {colours} colour(s). For a plain Runge–Kutta tableau, pass "
            f"`[A] * {colours}` and `[b] * {colours}`."
        )
