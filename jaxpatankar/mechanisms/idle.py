"""Reactions that can never run, because a reactant is empty and stays so."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np
from scipy import sparse

from .mechanism import Mechanism, Reaction
from .spelling import letters
from .terms import appearance, written

# Further causes are only counted, so that they bury nothing.
_MOST_MESSAGES = 3
_NOTHING = {"ø", "φ", "null", "none", "nil", "nothing", "empty", "emptyset", "void"}
_LIGHT = {"hv", "hν", "hυ", "hnu", "h_nu", "h*v", "h*nu", "h·ν", "photon", "light"}
_WORDS = _NOTHING | _LIGHT


def placeholders(mechanism: Mechanism) -> dict[int, tuple[int, str]]:
    """The line and the fault of each reactant that stands for no real species."""
    words = {
        index: word
        for index, name in enumerate(mechanism.species)
        if name not in mechanism.amounts
        and ((word := appearance(name).casefold()) in _WORDS or name == "M")
    }
    uses = defaultdict(list)
    for reaction in mechanism.reactions if words else ():
        for index in [*reaction.reactants, *reaction.products]:
            if index in words:
                uses[index].append(reaction)
    found = {}
    for index, reactions in uses.items():
        name, word = mechanism.species[index], words[index]
        needs = [r for r in reactions if index in r.reactants and _matters(r)]
        made = any(r.change.get(index, 0) > 0 for r in reactions)
        if not needs or (made and word not in _NOTHING):
            continue
        if word in _NOTHING:
            remedy = "For a source, leave the side empty, as in `-> A : 1`"
        elif word in _LIGHT:
            remedy = "Leave it out, and put the light into the rate constant"
        elif all(_has_third_body(r, index, mechanism.species) for r in needs):
            remedy = "Leave it out, and put its density into the rate constant"
        else:
            continue
        outcome = "does not run as meant" if made else "can never run"
        found[index] = (
            needs[0].line,
            f"the reaction {outcome}, because {name!r} is read as a species, and has "
            f"no amount. {remedy}, or add the line `{written(name)}(0) = ...`.",
        )
    return found


def never_running(mechanism: Mechanism, present: Collection[str]) -> list[str]:
    """A few messages on the reactants that nothing sets and nothing can make.

    Args:
        mechanism: The reactions. Its own amounts count as set, and so do the
            placeholders of which `parse` has warned.
        present: The species that the user has set in any way, even to zero.
    """
    names, given = mechanism.species, {*present, *mechanism.amounts}
    filled = {index for index, name in enumerate(names) if name in given}
    if len(filled) == len(names):
        return []
    filled = reachable(mechanism, filled | placeholders(mechanism).keys())
    idle = [r for r in mechanism.reactions if not r.reactants.keys() <= filled]
    causes = _root_causes(idle, filled, len(names))
    spellings = {letters(names[index]): names[index] for index in filled if causes}
    messages = []
    for reaction, empty in causes[:_MOST_MESSAGES]:
        name, others = names[empty[0]], [repr(names[index]) for index in empty[1:3]]
        near = spellings.get(letters(name))
        messages.append(
            f"line {reaction.line}: the reaction can never run, because {name!r} has "
            "no amount and nothing that runs makes it."
            + (f" The same holds for {' and '.join(others)}." if others else "")
            + (f" Did you mean {near!r}?" if near else "")
            + f" Set it in `y0` or as `{written(name)}(0) = ...`, to 0 if it is absent."
        )
    if more := causes[_MOST_MESSAGES:]:
        messages[-1] += (
            f" There are {len(more)} more such causes, from line {more[0][0].line}."
        )
    return messages


def reachable(mechanism: Mechanism, filled: Iterable[int]) -> set[int]:
    """The species in `filled`, and all that reactions can make from those."""
    reactions, waiting = mechanism.reactions, defaultdict(list)
    lacking = [len(reaction.reactants) for reaction in reactions]
    for k, reaction in enumerate(reactions):
        for index in reaction.reactants:
            waiting[index].append(k)
    found: set[int] = set()
    queue = [*filled, *(i for r in reactions if not r.reactants for i in r.products)]
    while queue:
        found.add(index := queue.pop())
        for k in waiting.pop(index, ()):
            lacking[k] -= 1
            if not lacking[k]:
                queue.extend(reactions[k].products)
    return found


def _matters(reaction: Reaction) -> bool:
    return reaction.constant != 0 and reaction.reactants != reaction.products


def _has_third_body(reaction: Reaction, body: int, names: tuple[str, ...]) -> bool:
    """Whether `M` only lends a collision, and is no metal, monomer or mRNA."""
    if len(reaction.reactants) == 1 or reaction.reactants[body] != 1:
        return False
    products = reaction.products
    return body in products or not any("M" in names[index] for index in products)


def _root_causes(
    idle: list[Reaction], filled: set[int], size: int
) -> list[tuple[Reaction, list[int]]]:
    """The first reaction to need each group of species that wait only on each other."""
    edges = []
    for node, reaction in enumerate(idle, start=size):
        edges += [(index, node) for index in reaction.reactants.keys() - filled]
        made = reaction.products.keys() - reaction.reactants.keys() - filled
        edges += [(node, index) for index in made]
    if not edges:
        return []
    tails, heads = np.array(edges).T
    nodes = size + len(idle)
    graph = sparse.csr_array(
        (np.ones(len(edges)), (tails, heads)), shape=(nodes, nodes)
    )
    _, group = sparse.csgraph.connected_components(graph, connection="strong")
    explained = set(group[heads][group[heads] != group[tails]])
    causes = []
    for reaction in filter(_matters, idle):
        empty = [
            index
            for index in reaction.reactants
            if index not in filled and group[index] not in explained
        ]
        if empty:
            causes.append((reaction, empty))
            explained.update(group[empty])
    return causes
