"""The conditions u(τ) = 1/γ(τ) + O(h^(p+1−|τ|)), as text and as LaTeX."""

import itertools
from dataclasses import dataclass
from fractions import Fraction

from .drawing import svg
from .enumeration import up_to_order
from .tree import Tree, brackets, colour_name, with_distinct_colours

_INDICES = "ijklmnpqrtuvwxyzef"
_GREEK = {
    "μ": r"\mu", "ν": r"\nu", "ξ": r"\xi", "η": r"\eta", "ζ": r"\zeta",
    "κ": r"\kappa", "λ": r"\lambda", "θ": r"\theta", "χ": r"\chi", "ψ": r"\psi",
    "ω": r"\omega", "α": r"\alpha", "β": r"\beta", "δ": r"\delta", "ε": r"\epsilon",
    "ι": r"\iota",
}  # fmt: skip


def big_o(exponent: int) -> str:
    """O(h^exponent) as text."""
    return "O(h)" if exponent == 1 else f"O(h^{exponent})"


@dataclass(frozen=True)
class OrderCondition:
    """The condition that one tree sets. `str` gives it as text.

    Attributes:
        tree: The tree τ.
        exponent: The power of h that the remainder must reach, p + 1 − |τ|.
        generic: Whether the colours are letters, each of which stands for any colour.
    """

    tree: Tree
    exponent: int
    generic: bool = False

    @property
    def value(self) -> Fraction:
        """1/γ(τ), which the elementary weight must approach."""
        return Fraction(1, self.tree.density)

    def latex(self) -> str:
        """The condition as LaTeX, without dollar signs."""
        factors = self._factors()
        indices = ",".join(subscript[-1] for _, subscript, _ in factors)
        product = " ".join(
            f"{letter}_{{{subscript}}}^{{[{_GREEK.get(colour, colour)}]}}"
            for letter, subscript, colour in factors
        )
        value = "1" if self.value == 1 else rf"\frac{{1}}{{{self.tree.density}}}"
        power = "h" if self.exponent == 1 else f"h^{{{self.exponent}}}"
        return rf"\sum_{{{indices}}} {product} = {value} + \mathcal{{O}}({power})"

    def __str__(self) -> str:
        return f"{equation(self)} + {big_o(self.exponent)}"

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"

    @property
    def _names(self) -> str:
        return "".join(_GREEK) if self.generic else ""

    def _factors(self) -> list[tuple[str, str, str]]:
        """The letter, the subscript and the colour of each coefficient in u(τ)."""
        indices = iter(_INDICES)

        def above(node: Tree, parent: str) -> list[tuple[str, str, str]]:
            index = next(indices)
            colour = colour_name(node.colour, self._names)
            rest = [above(child, index) for child in node.children]
            own = ("a" if parent else "b", parent + index, colour)
            return [own, *itertools.chain(*rest)]

        return above(self.tree, "")


def equation(condition: OrderCondition) -> str:
    """A condition as text, without its remainder."""
    factors = (f"{x}_{index}^[{colour}]" for x, index, colour in condition._factors())
    return f"Σ {' '.join(factors)} = {condition.value}"


class Table(tuple[OrderCondition, ...]):
    """A tuple of conditions that prints as the paper's table."""

    def __str__(self) -> str:
        rows = [("tree", "σ", "γ", "condition")]
        rows += [
            (brackets(c.tree, c._names), str(c.tree.symmetry), str(c.tree.density), c)
            for c in self
        ]
        return columns([tuple(map(str, row)) for row in rows])

    def _repr_html_(self) -> str:
        def row(c: OrderCondition) -> str:
            picture = svg(c.tree, lambda colour: colour_name(colour, c._names))
            cells = (picture, c.tree.density, f"${c.latex()}$")
            return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"

        header = "<tr><th>τ</th><th>γ(τ)</th><th>condition</th></tr>"
        return f"<table>{header}{''.join(map(row, self))}</table>"


def columns(rows: list[tuple[str, ...]]) -> str:
    """Rows of cells as text, in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


def conditions(order: int, colours: int | None = None) -> tuple[OrderCondition, ...]:
    """The conditions for a method with solution-dependent coefficients to have `order`.

    The result prints as a table, and draws its trees in a notebook.

    Args:
        order: The order p.
        colours: The number of parts in the splitting. By default there is one
            condition for each shape of tree, with a letter for each node's colour.

    Raises:
        ValueError: If that takes more than a million trees.
    """
    generic = colours is None
    trees = up_to_order(order, 1 if generic else colours)
    if generic:
        trees = map(with_distinct_colours, trees)
    return Table(OrderCondition(t, order + 1 - t.order, generic) for t in trees)
