"""The trees that index the Taylor expansion of a Patankar step, as look-up tables.

A node stands for the flows out of one species. It has two kinds of children: those
that differentiate the flows, as in a Runge-Kutta tree, and those that come from
expanding that species' Patankar weight in its own relative increment. There are 1, 2,
7, 26 and 107 such trees of orders 1 to 5. Under a negative Runge-Kutta weight a flow
takes the Patankar weight of its receiver, which makes a second kind of node.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

EITHER, DONOR, RECEIVER = range(3)

Forest = tuple[int, ...]  # sorted positions in the list of trees


class _Tree(NamedTuple):
    order: int
    side: int
    derivatives: Forest
    weights: Forest


class Tables(NamedTuple):
    """The trees up to one order, and the forests below it, both sorted by order.

    Forest 0 is the empty one. Where a table points at a tree, it holds the tree's
    position plus 1, so that 0 can stand for the constant term.
    """

    order: np.ndarray  # of each tree
    side: np.ndarray  # whose Patankar weight its root takes
    derivatives: np.ndarray  # the forest that differentiates its root
    weights: np.ndarray  # the forest that expands the weight of its root
    symmetry: np.ndarray
    exact: np.ndarray  # its coefficient in the exact solution
    forest_order: np.ndarray
    members: np.ndarray  # the trees of each forest, padded with 0
    without: np.ndarray  # the forest that is left without each of those members
    blocks: np.ndarray  # each way to split a forest into forests, padded with 0
    splits: np.ndarray  # (way, forest): how often that way splits that forest


def _forests(trees: Sequence[_Tree], order: int, first: int = 0) -> Iterator[Forest]:
    if order == 0:
        yield ()
    for i in range(first, len(trees)):
        if trees[i].order <= order:
            for rest in _forests(trees, order - trees[i].order, i):
                yield (i, *rest)


def _partitions(forest: Forest) -> Iterator[list[Forest]]:
    if not forest:
        yield []
        return
    for blocks in _partitions(forest[1:]):
        yield [forest[:1], *blocks]
        for i, block in enumerate(blocks):
            yield [*blocks[:i], forest[:1] + block, *blocks[i + 1 :]]


def _padded(rows: Sequence[Sequence[int]], width: int) -> np.ndarray:
    return np.array([[*row, *[0] * (width - len(row))] for row in rows])


@functools.cache
def tables(order: int, signed: bool = False) -> Tables:
    """Tabulate the trees up to `order`; `signed` allows for negative weights."""
    trees: list[_Tree] = []
    by_order: list[list[Forest]] = []
    for n in range(order):
        by_order.append(list(_forests(trees, n)))
        trees += [_Tree(n + 1, EITHER, forest, ()) for forest in by_order[n]]
        for k in range(n):
            sides = (DONOR, RECEIVER) if signed else (EITHER,)
            parts = itertools.product(sides, by_order[k], by_order[n - k])
            trees += [_Tree(n + 1, *part) for part in parts]

    symmetry: list[int] = []
    exact: list[float] = []
    for tree in trees:
        repeats = [*Counter(tree.derivatives).items(), *Counter(tree.weights).items()]
        symmetry.append(
            math.prod(math.factorial(m) * symmetry[t] ** m for t, m in repeats)
        )
        classical = math.prod(exact[t] for t in tree.derivatives) / tree.order
        exact.append(0.0 if tree.weights else classical)

    forests = list(itertools.chain(*by_order))
    index = {forest: i for i, forest in enumerate(forests)}
    ways = Counter(
        (index[forest], tuple(sorted(index[block] for block in blocks)))
        for forest in forests
        for blocks in _partitions(forest)
    )
    splits = np.zeros((len(ways), len(forests)))
    splits[range(len(ways)), [forest for forest, _ in ways]] = list(ways.values())
    width = max(order - 1, 1)
    return Tables(
        order=np.array([tree.order for tree in trees]),
        side=np.array([tree.side for tree in trees]),
        derivatives=np.array([index[tree.derivatives] for tree in trees]),
        weights=np.array([index[tree.weights] for tree in trees]),
        symmetry=np.array(symmetry),
        exact=np.array(exact),
        forest_order=np.repeat(range(order), [len(level) for level in by_order]),
        members=_padded([[t + 1 for t in forest] for forest in forests], width),
        without=_padded(
            [[index[f[:i] + f[i + 1 :]] for i in range(len(f))] for f in forests], width
        ),
        blocks=_padded([blocks for _, blocks in ways], width),
        splits=splits,
    )
