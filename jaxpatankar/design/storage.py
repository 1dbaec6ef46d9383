"""Schemes as JSON files. Every version that was ever written must stay readable."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict, cast

from ..schemes.base import Scheme
from ..schemes.denominators import Denominator
from ..schemes.discovered import MPRK4
from ..schemes.mprk import MPRK
from ..schemes.patankar import PatankarScheme

_FORMAT = "jaxpatankar-scheme"
_VERSION = 1


class _Term(TypedDict):
    coefficient: float
    exponents: list[float]


class _Solve(TypedDict):
    weights: list[float]
    denominator: list[_Term]


class _Record(TypedDict):
    order: int | None
    embedded: int | None
    solves: list[_Solve]


def save(scheme: Scheme, path: str | os.PathLike[str]) -> None:
    """Write a scheme to a JSON file, with every digit of its coefficients.

    Args:
        scheme: An `MPRK`, such as a search finds, or a scheme that could be written
            as one. Its denominators must be stages, powers or sums of powers.
        path: The file to write.

    Raises:
        ValueError: If the scheme is of another kind, or a denominator is a function.
    """
    record = {"format": _FORMAT, "version": _VERSION, **_record(scheme)}
    Path(path).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def load(path: str | os.PathLike[str]) -> MPRK:
    """Read a scheme that `save` wrote, in this release or an earlier one.

    The order that the file claims is taken on trust; `check_order` tests it.

    Args:
        path: The file to read.

    Returns:
        The scheme.

    Raises:
        ValueError: If the file is not a saved scheme, or comes from a later release.
    """
    try:
        record = json.loads(Path(path).read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(
            f"{path} is not JSON ({error}). Give a file from `jp.design.save`."
        ) from None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(
            f"{path} is not a saved scheme. Give a file from `jp.design.save`."
        )
    if record.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {record.get('version')!r}, but this release "
            f"reads version {_VERSION}. Upgrade jaxpatankar."
        )
    try:
        scheme = _scheme(cast(_Record, record))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"It lacks {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, so save it again. {cause}") from None
    # MPRK4 adds a guard to its error estimate, which its coefficients do not show.
    return MPRK4() if _record(scheme) == _record(MPRK4()) else scheme


def _record(scheme: object) -> _Record:
    if not isinstance(scheme, PatankarScheme) or any(
        stage.start is not None or stage.node is not None for stage in scheme.stages
    ):
        raise ValueError(
            f"`scheme` must be an `MPRK`, or have the form of one, but got a "
            f"{type(scheme).__name__}. Save the `.scheme` of a search; for a built-in "
            "scheme, keep its name."
        )
    solves: list[_Solve] = [
        {
            "weights": [float(stage.weights.get(j, 0)) for j in range(k + 1)],
            "denominator": _terms(stage.denominator, k),
        }
        for k, stage in enumerate(scheme.stages)
    ]
    embedded = scheme.estimate
    if isinstance(embedded, Mapping):
        embedded = _denominator(_terms(embedded, len(solves) - 1))
    if not isinstance(embedded, int | None):
        raise ValueError(
            "The error estimate of `scheme` is not one of its stages, so a file would "
            "lose it. For a built-in scheme, keep its name."
        )
    return {"order": scheme.order, "embedded": embedded, "solves": solves}


def _terms(denominator: Denominator, k: int) -> list[_Term]:
    """A denominator of solve `k` as a sum of products of powers."""
    if callable(denominator):
        raise ValueError(
            f"`denominators[{k}]` is a function, which JSON cannot hold. Write it as "
            "a product of powers, or a sum of those."
        )
    if isinstance(denominator, int):
        denominator = {denominator: 1}
    terms = [(1, denominator)] if isinstance(denominator, Mapping) else denominator
    return [
        {
            "coefficient": float(coefficient),
            "exponents": [float(powers.get(j, 0)) for j in range(k + 1)],
        }
        for coefficient, powers in terms
    ]


def _denominator(terms: list[_Term]) -> Denominator:
    found = [
        (term["coefficient"], {j: e for j, e in enumerate(term["exponents"]) if e != 0})
        for term in terms
    ]
    if len(found) != 1 or found[0][0] != 1:
        return found
    powers = found[0][1]
    return next(iter(powers)) if list(powers.values()) == [1] else powers


def _scheme(record: _Record) -> MPRK:
    for name in ("order", "embedded"):
        if not isinstance(record[name], int | None):
            raise ValueError(f"`{name}` is {record[name]!r}, and not a whole number.")
    rows = [solve["weights"] for solve in record["solves"]]
    return MPRK(
        [[], *rows[:-1]],
        rows[-1],
        [_denominator(solve["denominator"]) for solve in record["solves"]],
        embedded=record["embedded"],
        order=record["order"],
    )
