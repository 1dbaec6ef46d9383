"""The flows and the conserved sums that were found in a dy/dt, in the user's names."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ...model.description import Description
from ...model.inference.description import conserved_in
from .messages import MOST_SHOWN

_MOST_LINES = 60

Change = Mapping[str, float]


def findings(description: Description) -> dict[str, str]:
    """Rows for an `Explanation`."""
    packing = description.packing
    names = [str(x) for x in packing.names or ()]
    if not names:
        is_one_field = description.spatial and packing.size > MOST_SHOWN
        names = ["y" if is_one_field else f"y[{k}]" for k in range(packing.size)]
    columns = np.array(names)[description.species]
    return {
        "flows": _lines(_flows(description, columns)),
        "conserved sums": _lines(_sums(description, columns)),
    }


def _lines(found: Iterable[str]) -> str:
    lines = list(dict.fromkeys(found))
    more = [f"and {len(lines) - _MOST_LINES} more"] * (len(lines) > _MOST_LINES)
    return "\n".join([*lines[:_MOST_LINES], *more]) or "none"


def _sum(terms: Change) -> str:
    parts = (
        f"{'-' if x < 0 else '+'} {f'{abs(x):.6g} {name}'.removeprefix('1 ')}"
        for name, x in terms.items()
    )
    return " ".join(parts).removeprefix("+ ")


def _flows(description: Description, columns: np.ndarray) -> Iterator[str]:
    change = description.stoichiometry.change
    names, amounts = columns[change.indices].tolist(), change.data.tolist()
    spans = itertools.pairwise(change.indptr.tolist())
    rows = {tuple(zip(names[a:b], amounts[a:b])) for a, b in spans}
    for left, right in sorted({ends for row in rows for ends in _sides(row)}):
        yield f"{left} between cells" if left == right else f"{left} -> {right}"


def _sides(row: Iterable[tuple[str, float]]) -> Iterator[tuple[str, str]]:
    """A reaction, or the branches by which one species leaves."""
    losses, gains = defaultdict[str, float](float), defaultdict[str, float](float)
    for name, amount in row:
        (losses if amount < 0 else gains)[name] += abs(amount)
    for name in sorted(losses.keys() & gains.keys()):
        yield name, name
    if losses.keys() == gains.keys():
        return
    rest = sum(losses.values()) - sum(gains.values())
    if len(losses) == 1 < len(gains) and rest > -1e-9:
        ends = [*gains, "outside"] if rest > 1e-9 else gains
        yield from ((min(losses), name) for name in ends)
        return
    least = min((*losses.values(), *gains.values()))
    left, right = ({k: x / least for k, x in own.items()} for own in (losses, gains))
    yield _sum(left) or "outside", _sum(right) or "outside"


def _sums(description: Description, columns: np.ndarray) -> Iterator[str]:
    conserved = conserved_in(description)
    labels, within = conserved.sets
    for law in conserved.laws:
        factors = np.zeros(len(labels))
        largest = max(map(abs, law.values()))
        factors[list(law)] = [x / largest for x in law.values()]
        weights = factors[labels] * within
        own = np.flatnonzero(weights)
        weights = weights[own] / abs(weights[own]).min()
        first = dict(zip(columns[own].tolist()[::-1], weights.tolist()[::-1]))
        text = _sum(dict(reversed(first.items())))
        if description.spatial:
            is_all = len(own) == np.isin(columns, list(first)).sum()
            is_even = np.allclose(weights, [first[x] for x in columns[own].tolist()])
            text += ", over all cells" if is_all else f", over {len(own)} components"
            text += "" if is_even else ", each with a weight"
        yield text + ", in each cell" * bool(description.cells)
