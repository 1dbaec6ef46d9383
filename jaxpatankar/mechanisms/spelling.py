"""Which names are near one another. The work is bounded, however many there are."""

import difflib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from .terms import appearance

# Comparing two names takes quadratic time. These keep a hint quick in any mechanism.
_LONGEST, _MOST_COMPARED = 40, 5_000
_MOST_LISTED = 30  # about three lines of a message
# difflib's own cut-off, for a name that is surely wrong; and a stricter one, for a
# warning about a name that may be right.
_SIMILAR, _VERY_SIMILAR = 0.6, 0.75
_CONFUSED = str.maketrans("0аевкмнорстхуαβεζηικμνορτχ", "oaebkmhopctxyabezhikmnoptx")


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_letters = {letters(other): other for other in known}
    wanted = letters(str(name))
    near = [wanted] if wanted in by_letters else _closest(wanted, by_letters, _SIMILAR)
    return f" Did you mean {by_letters[near[0]]!r}?" if near else ""


def letters(name: str) -> str:
    """A name without its case and its separators, and with look-alikes made one."""
    folded = appearance(name).casefold().translate(_CONFUSED)
    return re.sub(r"[ _()\[\]{}^]|[-.:](?=\w)", "", folded)


def misspellings(
    inert: Iterable[str], reacting: list[str], unset: list[str], empty: list[str]
) -> Iterator[tuple[str, str]]:
    """Pair species that are in no reaction with the ones that were probably meant.

    Chemical formulas are all alike, so the less of a likeness there is, the more the
    other must need an amount: it is `unset`, or also `empty` as nothing makes it.
    """
    same = {letters(name): name for name in reacting}
    cores = {core: name for name in [*unset, *empty] for core in _cores(name)}
    anagrams = {_anagram(name): name for name in empty}
    words = [name for name in unset if re.search("[a-z]{3}", name)]
    loose = {letters(name): name for name in [*empty, *words]}
    searches = max(1, _MOST_COMPARED // max(1, len(loose)))
    for k, name in enumerate(inert):
        key = letters(name)
        near = same.get(key) or next(filter(None, map(cores.get, _cores(name))), None)
        if not near and len(key) > 2:
            near = anagrams.get(_anagram(name))
            if not near and k < searches:
                # Names that differ only in a number are members of a series.
                alike = (x for x in loose if _unnumbered(x) != _unnumbered(key))
                closest = _closest(key, alike, _VERY_SIMILAR)
                near = loose[closest[0]] if closest else None
        if near:
            yield name, near


def _closest(name: str, known: Iterable[str], cutoff: float) -> list[str]:
    if len(name) > _LONGEST:
        return []
    few = [x for x in itertools.islice(known, _MOST_COMPARED) if len(x) <= _LONGEST]
    return difflib.get_close_matches(name, few, n=1, cutoff=cutoff)


def _cores(name: str) -> list[str]:
    """A name without its compartment, charge or star: `Ca` and `Ca2` for `Ca2+(in)`."""
    bare = re.sub(r"(?<=.)(?:\(\w+\)|\[\w+\])$", "", appearance(name))
    ion = re.fullmatch(r"([A-Z][a-z])(?:[2-4][+-]|\+[2-4])", bare)
    return [letters(bare.strip("+-*•·.'′")), *([letters(ion[1])] if ion else [])]


def _anagram(name: str) -> str:
    return "".join(sorted(letters(name)))


def _unnumbered(key: str) -> str:
    return re.sub("[0-9][0-9o]*", "#", key)


def listed(names: Sequence[str]) -> str:
    """Some names for a message, of which a long list shows only the first."""
    shown = [*names[:_MOST_LISTED]] + ["..."] * (len(names) > _MOST_LISTED)
    return ", ".join(shown) or "none"


def require_among(
    given: Iterable[object], known: Sequence[str], argument: str, kind: str
) -> None:
    """Refuse a name in an argument that is not one of the mechanism's."""
    for name in sorted(set(given).difference(known), key=str):
        raise ValueError(
            f"`{argument}` names {name!r}, which is not among the {kind} of the "
            f"reactions ({listed(known)}).{did_you_mean(name, known) or ' Remove it.'}"
        )
