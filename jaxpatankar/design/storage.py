"""Schemes as JSON files. Every version that was ever written must stay readable."""

import itertools
import json
import math
import os
import re
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from ..schemes.base import Scheme
from ..schemes.denominators import Coefficient, Denominator, Powers, Term
from ..schemes.discovered import MPRK4, GuardedMPRK
from ..schemes.mprk import MPRK
from ..schemes.patankar import PatankarScheme, Stage
from ..schemes.ssp import SSPMPRK
from ..schemes.stiff import StiffMPRK3, StiffMPRK4

_FORMAT = "jaxpatankar-scheme"
# Version 2 adds bounded ratios and Shu–Osher starts, and is written only for those.
_VERSIONS = (1, 2)

# Far beyond any useful scheme. They bound what a damaged file can cost to open.
_MAX_BYTES = 5_000_000
_MAX_DEPTH = 20
_MAX_SOLVES = 300
_MAX_TERMS = 1_000
# A whole exponent is multiplied out, one factor at a time.
_MAX_EXPONENT = 10_000
_NOT_A_BRACKET = re.compile(r'(?:"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++)++')
_GIVE_A_SCHEME = "Give a file from `jp.design.save`."


class _Term(TypedDict):
    coefficient: float
    exponents: list[float]
    bounded: NotRequired[list[float]]


class _Solve(TypedDict):
    weights: list[float]
    denominator: list[_Term]
    start: NotRequired[list[float]]


class _Record(TypedDict):
    order: int | None
    embedded: int | None
    solves: list[_Solve]


def save(scheme: Scheme, path: str | os.PathLike[str]) -> None:
    """Write a scheme to a JSON file, with every digit of its coefficients.

    Args:
        scheme: An `MPRK` or `SSPMPRK`, such as a search finds, or a scheme that could
            be written as one. No denominator may be a function.
        path: The file to write.

    Raises:
        ValueError: If the scheme is of another kind, a denominator is a function, or
            the file would be past the limits of `load`.
    """
    record = _record(scheme)
    solves = record["solves"]
    parts = [*solves, *(term for solve in solves for term in solve["denominator"])]
    version = 2 if any("start" in x or "bounded" in x for x in parts) else 1
    text = json.dumps({"format": _FORMAT, "version": version, **record}, indent=1)
    try:
        _check(record)
        # Windows writes two bytes at the end of each line.
        if len(text) + text.count("\n") + 2 > _MAX_BYTES:
            raise ValueError(f"It is over the limit of {_MAX_BYTES // 10**6} MB.")
    except ValueError as error:
        raise ValueError(
            f"A file cannot hold `scheme`, so keep the code that builds it. {error}"
        ) from None
    Path(path).write_text(text + "\n", encoding="utf-8")


def load(path: str | os.PathLike[str]) -> MPRK:
    """Read a scheme that `save` wrote, in this release or an earlier one.

    The order that the file claims is taken on trust; `check_order` tests it.

    Args:
        path: The file to read.

    Returns:
        The scheme.

    Raises:
        ValueError: If the file is not a saved scheme, comes from a later release, or
            has more than 5 MB, 20 levels of nesting or 300 solves.
    """
    record = _read_json(path)
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a saved scheme. {_GIVE_A_SCHEME}")
    if (version := record.get("version")) not in _VERSIONS:
        remedy = "Upgrade jaxpatankar." if isinstance(version, int) else _GIVE_A_SCHEME
        raise ValueError(
            f"{path} has format version {reprlib.repr(version)}, but this release "
            f"reads versions up to {_VERSIONS[-1]}. {remedy}"
        )
    try:
        _check(cast(_Record, record))
        scheme = _scheme(cast(_Record, record))
    except (LookupError, TypeError, ValueError) as error:
        cause = f"It lacks {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, so save it again. {cause}") from None
    # MPRK4 adds a guard to its error estimate, which its coefficients do not show. In
    # a file of version 1 it has the ratios that it had then, which are not bounded.
    guarded = MPRK4(), GuardedMPRK({0: -1, 1: 2}, {0: -1, 2: 2})
    # Nor do those of the stiff schemes show that they have an estimate.
    known = *guarded, StiffMPRK3(), StiffMPRK4()
    return next((x for x in known if _record(x) == _record(scheme)), scheme)


def _read_json(path: str | os.PathLike[str]) -> object:
    with open(path, "rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(
            f"{path} is over the size limit of {_MAX_BYTES // 10**6} MB. "
            f"{_GIVE_A_SCHEME}"
        )
    text = data.decode(json.detect_encoding(data), "replace")
    steps = (1 if bracket in "[{" else -1 for bracket in _NOT_A_BRACKET.sub("", text))
    if any(depth > _MAX_DEPTH for depth in itertools.accumulate(steps)):
        raise ValueError(
            f"{path} is nested deeper than the limit of {_MAX_DEPTH} levels. "
            f"{_GIVE_A_SCHEME}"
        )
    try:
        # Reading an integer takes quadratic time, and no long one is of any use.
        return json.loads(text, parse_int=lambda x: int(x) if len(x) < 20 else float(x))
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error}). {_GIVE_A_SCHEME}") from None


def _check(record: _Record) -> None:
    """Refuse what is no number, and sizes that nothing could compile."""
    for name in ("order", "embedded"):
        if not isinstance(record[name], int | None):
            raise ValueError(
                f"`{name}` is {reprlib.repr(record[name])}, and not a whole number."
            )
    _check_length(record["solves"], "solves", _MAX_SOLVES)
    for solve in record["solves"]:
        _check_numbers(solve["weights"], "weights")
        _check_numbers(solve.get("start", []), "start")
        _check_length(solve["denominator"], "denominator", _MAX_TERMS)
        for term in solve["denominator"]:
            _check_numbers([term["coefficient"]], "coefficient")
            _check_numbers(term["exponents"], "exponents", _MAX_EXPONENT)
            _check_numbers(term.get("bounded", []), "bounded", _MAX_EXPONENT)


def _check_length(entries: object, name: str, limit: int) -> None:
    if not isinstance(entries, list):
        raise ValueError(f"`{name}` is {reprlib.repr(entries)}, and not a list.")
    if len(entries) > limit:
        raise ValueError(
            f"`{name}` has {len(entries):,} entries, over the limit of {limit:,}."
        )


def _check_numbers(numbers: list[float], name: str, limit: float = math.inf) -> None:
    _check_length(numbers, name, _MAX_SOLVES)
    for x in numbers:
        if not isinstance(x, int | float) or not math.isfinite(x):
            raise ValueError(f"`{name}` holds {reprlib.repr(x)}, not a finite number.")
        if abs(x) > limit:
            raise ValueError(f"`{name}` holds {x:g}, over the limit of {limit:,}.")


def _record(scheme: object) -> _Record:
    if not isinstance(scheme, PatankarScheme) or any(
        stage.node is not None for stage in scheme.stages
    ):
        raise ValueError(
            f"`scheme` must be an `MPRK`, or have the form of one, but got a "
            f"{type(scheme).__name__}. Save the `.scheme` of a search; for a built-in "
            "scheme, keep its name."
        )
    shifted = any(stage.start for stage in scheme.stages)
    solves = [_solve(stage, k, shifted) for k, stage in enumerate(scheme.stages)]
    embedded = None if isinstance(scheme, StiffMPRK3 | StiffMPRK4) else scheme.estimate
    if isinstance(embedded, Mapping):
        embedded = _denominator(_terms(embedded, len(solves) - 1))
    if not isinstance(embedded, int | None):
        raise ValueError(
            "The error estimate of `scheme` is not one of its stages, so a file would "
            "lose it. For a built-in scheme, keep its name."
        )
    return {"order": scheme.order, "embedded": embedded, "solves": solves}


def _solve(stage: Stage, k: int, shifted: bool) -> _Solve:
    found: _Solve = {
        "weights": _dense(stage.weights, k),
        "denominator": _terms(stage.denominator, k),
    }
    return {**found, "start": _dense(stage.start or {0: 1}, k)} if shifted else found


def _dense(entries: Mapping[int, Coefficient], k: int) -> list[float]:
    return [float(entries.get(j, 0)) for j in range(k + 1)]


def _sparse(entries: list[float]) -> dict[int, float]:
    return {j: x for j, x in enumerate(entries) if x != 0}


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

    def written(
        size: Coefficient, powers: Powers, ratio: Powers | None = None
    ) -> _Term:
        term: _Term = {"coefficient": float(size), "exponents": _dense(powers, k)}
        return term if ratio is None else {**term, "bounded": _dense(ratio, k)}

    return [written(term[0], *term[1:]) for term in terms]


def _denominator(terms: list[_Term]) -> Denominator:
    def read(term: _Term) -> Term:
        plain = term["coefficient"], _sparse(term["exponents"])
        return (*plain, _sparse(term["bounded"])) if "bounded" in term else plain

    match found := [read(term) for term in terms]:
        case [(1, powers)]:
            return next(iter(powers)) if list(powers.values()) == [1] else powers
    return found


def _scheme(record: _Record) -> MPRK:
    solves, embedded, order = record["solves"], record["embedded"], record["order"]
    rows = [solve["weights"] for solve in solves]
    pwds = [_denominator(solve["denominator"]) for solve in solves]
    if starts := [solve["start"] for solve in solves if "start" in solve]:
        return SSPMPRK(starts, rows, pwds, embedded=embedded, order=order)
    return MPRK([[], *rows[:-1]], rows[-1], pwds, embedded=embedded, order=order)
