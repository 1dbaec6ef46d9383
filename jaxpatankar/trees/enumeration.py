"""Counting and listing coloured rooted trees."""

from collections.abc import Iterator
from decimal import Decimal

from .drawing import svg
from .tree import Tree, whole_number

# All are held in memory, and each further order has several times as many.
_MOST_TREES = 1_000_000
# A refusal counts no further than this order, so that it is always quick.
_HIGHEST_COUNTED = 200


class Forest(tuple[Tree, ...]):
    """A tuple of trees that draws itself in a notebook."""

    def _repr_html_(self) -> str:
        shown = self[:250]
        items = [f'<span title="{tree}">{svg(tree)}</span>' for tree in shown]
        if len(self) > len(shown):
            items.append(f"<span>and {len(self) - len(shown):,} more</span>")
        style = "display:flex;flex-wrap:wrap;align-items:flex-end;gap:14px"
        return f'<div style="{style}">{"".join(items)}</div>'


def count(order: int, colours: int = 1) -> int:
    """The number of trees with `order` nodes, found without listing them.

    Args:
        order: The number of nodes.
        colours: The number of colours that a node can take.
    """
    order = whole_number(order, "order")
    return _counts(order, whole_number(colours, "colours"))[-1]


def of_order(order: int, colours: int = 1) -> tuple[Tree, ...]:
    """All trees with exactly `order` nodes.

    Args:
        order: The number of nodes.
        colours: The number of colours that a node can take.

    Raises:
        ValueError: If that takes more than a million trees.
    """
    return Forest(t for t in up_to_order(order, colours) if t.order == order)


def up_to_order(order: int, colours: int = 1) -> tuple[Tree, ...]:
    """All trees with at most `order` nodes, smallest first: the paper's NT_p.

    Args:
        order: The largest number of nodes.
        colours: The number of colours that a node can take.

    Raises:
        ValueError: If that takes more than a million trees.
    """
    refuse_too_many(order, colours)
    trees: list[Tree] = []
    for nodes in range(1, order + 1):
        crowns = list(_multisets(trees, nodes - 1, len(trees)))
        trees += [Tree(crown, c + 1) for crown in crowns for c in range(colours)]
    return Forest(trees)


def refuse_too_many(order: int, colours: int) -> None:
    """Raise, with the count, if the trees up to this order are too many to list."""
    order = whole_number(order, "order")
    colours = whole_number(colours, "colours")
    counts = _counts(min(order, _HIGHEST_COUNTED), colours)
    if sum(counts) > _MOST_TREES:
        exact, total = (
            f"{n:,}" if n < 10**18 else f"{Decimal(n):.2e}"
            for n in (counts[-1], sum(counts))
        )
        bound = "more than " if order > _HIGHEST_COUNTED else ""
        raise ValueError(
            f"`order={order}` with `colours={colours}` has {bound}{exact} trees "
            f"({bound}{total} with the lower orders), and at most {_MOST_TREES:,} can "
            "be listed. Lower the order or the number of colours."
        )


def _counts(order: int, colours: int) -> list[int]:
    """Counts for 1 to `order` nodes, from T(x) = colours · x · exp(Σ T(xᵏ)/k)."""
    counts = [0, colours]
    divisor_sums = [0]
    for n in range(1, order):
        divisor_sums.append(sum(d * counts[d] for d in range(1, n + 1) if n % d == 0))
        total = sum(divisor_sums[k] * counts[n + 1 - k] for k in range(1, n + 1))
        counts.append(total // n)
    return counts[1:]


def _multisets(trees: list[Tree], nodes: int, end: int) -> Iterator[tuple[Tree, ...]]:
    """Each multiset of `trees[:end]`, sorted by order, with `nodes` nodes in all."""
    if nodes == 0:
        yield ()
        return
    for index in range(end):
        largest = trees[index]
        if largest.order > nodes:
            return
        for rest in _multisets(trees, nodes - largest.order, index + 1):
            yield (*rest, largest)
