"""Trees as SVG pictures, for notebooks."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .tree import Tree

# The Okabe–Ito palette, which readers with colour blindness can tell apart.
_FILLS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_SPACING, _RADIUS = 22, 8  # in pixels


def svg(tree: "Tree", label: Callable[[int], str] = str) -> str:
    """Draw a tree with its root at the bottom, and each colour named by `label`."""
    nodes: list[tuple[float, int, int]] = []
    edges: list[tuple[float, float, int]] = []
    leaves = 0

    def place(node: "Tree", level: int) -> float:
        nonlocal leaves
        above = [place(child, level + 1) for child in node.children]
        x = (above[0] + above[-1]) / 2 if above else leaves + 0.5
        leaves += not above
        edges.extend((x, child_x, level) for child_x in above)
        nodes.append((x, level, node.colour))
        return x

    place(tree, 0)
    levels = 1 + max(level for _, level, _ in nodes)

    def point(x: float, level: int) -> tuple[str, str]:
        return f"{x * _SPACING:g}", f"{(levels - level - 0.5) * _SPACING:g}"

    shapes = []
    for x, child_x, level in edges:
        ends = " ".join((*point(x, level), *point(child_x, level + 1)))
        shapes.append(f'<path d="M {ends}" stroke="#888" stroke-width="2"/>')
    for x, level, colour in nodes:
        across, down = point(x, level)
        fill = _FILLS[(colour - 1) % len(_FILLS)]
        shapes.append(
            f'<circle cx="{across}" cy="{down}" r="{_RADIUS}" fill="{fill}"/>'
            f'<text x="{across}" y="{down}" dy="3.5" fill="#fff">{label(colour)}</text>'
        )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{leaves * _SPACING}" '
        f'height="{levels * _SPACING}" font-size="11" font-family="sans-serif" '
        f'text-anchor="middle">{"".join(shapes)}</svg>'
    )
