"""Matching the terms of different components, which gives rates and a stoichiometry."""

from typing import NamedTuple

import numpy as np

from ..passes.tracked import Sign
from .sums import Sums, starts_of_runs
from .terms import ONE, Terms, looked_up, mixed, rounded

# Each round undoes one more factor such as (1 - f).
_MOST_REROUTINGS = 4
# The most cells that a stencil changes, and the most species that a reaction does.
_WIDEST_STENCIL, _WIDEST_REACTION = 9, 40
_ROUNDING = 4 * float(np.finfo(float).eps)


class Matched(NamedTuple):
    """dy/dt as a list of rates, each times a change."""

    changes: Sums
    """For each rate, the components in the place of terms."""
    rates: Sums
    factors: np.ndarray
    """As in `TERM`, like `signs`."""
    signs: np.ndarray

    def picked(self, rows: np.ndarray, changes: Sums | None = None) -> "Matched":
        """Some of the rates, with their own changes or with others."""
        sums = changes or self.changes.picked(rows), self.rates.picked(rows)
        return Matched(*sums, self.factors[rows], self.signs[rows])

    def overdrawn(self, bits: np.ndarray) -> np.ndarray:
        """The components that may lose while empty, if no constant turns a flow."""
        changes, lacks = self.changes, _lacks(self, bits)
        turns = self.signs <= np.where(are_sources(changes), Sign.FIXED, Sign.ANY)
        return changes.terms[lacks & ((changes.coefficients < 0) | turns[changes.rows])]


def matched(
    slopes: Sums, terms: Terms, bits: np.ndarray, cells: int, stops: bool
) -> Matched:
    """The rates in a sum for each component, given the `bits_of` the components.

    If a rate `stops` at an empty species, no other may be taken for a part of it.
    """
    slopes = terms.collected(slopes, _ROUNDING)
    used, which = np.unique(slopes.terms, return_inverse=True)
    own = terms[used]
    signs = np.sign(own["scale"])
    changes = Sums.of(len(used), which, slopes.rows, slopes.coefficients * signs[which])
    found = Matched(changes, Sums.single(used, signs), own["factors"], own["sign"])
    found = _with_biases_apart(_local(found, cells))
    found = _unrelated_apart(found) if stops else found
    for _ in range(_MOST_REROUTINGS):
        found = _merged(found, _directions(found.changes), found.factors)
        if (rerouted := _rerouted(found, bits, stops)) is None:
            break
        found = rerouted
    return _netted(_peeled(found, bits), bits)


def pattern_keys(changes: Sums, places: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """A key for each change, given an integer and a number for each of its entries."""
    return changes.reduced(np.add, mixed(places, rounded(amounts)), 0)


def are_sources(changes: Sums) -> np.ndarray:
    """Whether each change has only gains."""
    return changes.reduced(np.logical_and, changes.coefficients > 0, True)


def _leads(changes: Sums) -> np.ndarray:
    return changes.coefficients[changes.starts]


def _lines(changes: Sums) -> np.ndarray:
    """Keys that are equal for changes which are multiples of each other."""
    ratios = changes.coefficients / _leads(changes)[changes.rows]
    return pattern_keys(changes, changes.terms, ratios)


def _directions(changes: Sums) -> np.ndarray:
    """Likewise, for positive multiples."""
    return mixed(_lines(changes), _leads(changes) > 0)


def _split(found: Matched, flags: np.ndarray, labels: np.ndarray) -> Matched:
    """Split the change of each flagged rate by the labels of its entries."""
    if not flags.any():
        return found
    rows, (_, components, amounts) = found.changes.rows, found.changes
    keys = mixed(rows, labels * flags[rows])
    _, first, parts = np.unique(keys, return_index=True, return_inverse=True)
    changes = Sums.of(len(first), parts, components, amounts)
    return found.picked(rows[first], changes)


def _local(found: Matched, cells: int) -> Matched:
    """Split a term that reaches far and is no flow, such as a source in each cell."""
    changes = found.changes
    places = changes.terms % cells if cells > 1 else changes.terms
    reach = Sums.of(
        len(changes.counts), changes.rows, places, np.ones(len(places))
    ).counts
    widest = np.clip(cells - 1, 2, _WIDEST_STENCIL) if cells > 1 else _WIDEST_REACTION
    losses = changes.reduced(np.add, (changes.coefficients < 0).astype(int), 0)
    is_vast = losses * (changes.counts - losses) > _WIDEST_REACTION**2
    return _split(found, is_vast | (reach > widest) & (found.factors == 0), places)


def _with_biases_apart(found: Matched) -> Matched:
    """A number that is added to an unmatched term of either sign is a part of that."""
    changes = found.changes
    is_output = (changes.counts == 1) & (found.signs == Sign.ANY) & (found.factors == 0)
    outputs = changes.terms[is_output[changes.rows]]
    labels = np.where(np.isin(changes.terms, outputs), changes.terms, -1)
    return _split(found, found.rates.terms == ONE, labels)


def _unrelated_apart(found: Matched) -> Matched:
    """Take apart what need not stop together.

    Plain numbers match only if they balance or are equal, and sinks match nothing.
    """
    changes = found.changes
    net, gross = (
        changes.reduced(np.add, f(changes.coefficients), 0) for f in (np.array, abs)
    )
    is_number = found.rates.terms == ONE
    sizes = rounded(abs(changes.coefficients))
    found = _split(found, is_number & (abs(net) > _ROUNDING * gross), sizes)
    changes = found.changes
    gains = changes.reduced(np.add, (changes.coefficients > 0).astype(int), 0)
    return _split(found, gains % changes.counts == 0, changes.terms)


def _merged(found: Matched, *labels: np.ndarray) -> Matched:
    """Add up the rates with equal labels, whose changes must be multiples of one.

    In each change, the largest loss becomes -1, or else the largest gain 1.
    """
    _, first, group = np.unique(mixed(*labels), return_index=True, return_inverse=True)
    changes = found.changes.picked(first)
    loss = changes.reduced(np.maximum, -changes.coefficients, 0)
    unit = np.where(
        loss > 0, loss, changes.reduced(np.maximum, changes.coefficients, 0)
    )
    changes = changes._replace(coefficients=changes.coefficients / unit[changes.rows])
    every = np.arange(len(group))
    multiples = _leads(found.changes) / _leads(changes)[group]
    rates = found.rates.mapped(len(first), group, every, multiples, _ROUNDING)
    members = Sums.of(len(first), group, every, multiples)
    signs = found.signs[members.terms] * (members.coefficients > 0)
    return Matched(
        changes,
        rates,
        members.reduced(np.bitwise_and, found.factors[members.terms], 0),
        members.reduced(np.minimum, signs, 0),
    ).picked(np.flatnonzero(rates.counts))


def _lacks(found: Matched, bits: np.ndarray) -> np.ndarray:
    """For each entry of the changes, whether the rate may not vanish with it."""
    return found.factors[found.changes.rows] & bits[found.changes.terms] == 0


def _demands(found: Matched, bits: np.ndarray) -> np.ndarray:
    return (found.changes.coefficients < 0) & _lacks(found, bits)


def _rerouted(found: Matched, bits: np.ndarray, stops: bool) -> Matched | None:
    """Take a loss that lacks its species from a gain that has the same factors.

    Multiplying out makes A → B at k A and B → C at f k A of the two branches
    (1 - f) k A and f k A, and a flow each way of (1 - exp(-p)) z. This undoes both.
    """
    changes, count = found.changes, len(found.signs)
    rows, amounts, demands = changes.rows, changes.coefficients, _demands(found, bits)
    takes, is_demand = (
        changes.reduced(np.logical_or, x, 0) for x in (amounts < 0, demands)
    )
    gains = np.flatnonzero((amounts > 0) & (takes & ~is_demand)[rows])
    losses = np.flatnonzero(demands)
    if not len(gains) or not len(losses):
        return None
    keys = mixed(changes.terms, found.factors[rows])
    places, fits = looked_up(keys[losses], keys[gains])
    gains = gains[places]
    if stops:  # The gain's rate must change nothing that the loss's does not.
        others = changes.picked(rows[gains])
        pairs = mixed(rows[losses][others.rows], others.terms)
        fits &= others.reduced(
            np.logical_and, np.isin(pairs, mixed(rows, changes.terms)), 1
        )
    if not fits.any():
        return None
    once = np.flatnonzero(fits)[starts_of_runs(rows[losses[fits]])]
    losses, gains, every = losses[once], gains[once], np.arange(count)
    shares, ones = -amounts[losses] / amounts[gains], np.ones(count)
    taking, giving = np.r_[every, rows[losses]], np.r_[every, rows[gains]]
    changes = changes.mapped(count, taking, giving, np.r_[ones, shares], _ROUNDING)
    rates = found.rates.mapped(count, giving, taking, np.r_[ones, -shares], _ROUNDING)
    signs = np.where(np.isin(every, rows[gains]), Sign.ANY, found.signs)
    kept = np.flatnonzero(changes.counts * rates.counts)
    return Matched(changes, rates, found.factors, signs).picked(kept)


def _partial_flows(found: Matched, bits: np.ndarray) -> np.ndarray:
    """Flags for the flows that only correct others, as those of a limiter do.

    They may not vanish with what they take, and run both ways.
    """
    changes, lines = found.changes, _lines(found.changes)
    flags = changes.reduced(np.logical_or, changes.coefficients > 0, False)
    flags &= changes.reduced(np.logical_or, _demands(found, bits), False)
    rises = _leads(changes) > 0
    opposed = np.intersect1d(lines[flags & rises], lines[flags & ~rises])
    return flags & ((found.signs == Sign.ANY) | np.isin(lines, opposed))


def _peeled(found: Matched, bits: np.ndarray) -> Matched:
    """Give a rate of its own to each branch that runs beside a partial flow.

    With constants that are plain numbers, all that is linear in a cell is one term.
    """
    changes, count = found.changes, len(found.signs)
    rows, amounts, partial = (
        changes.rows,
        changes.coefficients,
        _partial_flows(found, bits),
    )
    ends = np.flatnonzero((partial & (changes.counts == 2))[rows])
    is_branch = (amounts > 0) & (~partial & (changes.counts > 2))[rows]
    if not len(ends) or not len(branches := np.flatnonzero(is_branch)):
        return found
    donors = changes.reduced(np.maximum, np.where(amounts < 0, changes.terms, -1), -1)
    keys = mixed(
        changes.terms[ends.reshape(-1, 2)[:, ::-1].ravel()], changes.terms[ends]
    )
    places, fits = looked_up(
        mixed(donors[rows[branches]], changes.terms[branches]), keys
    )
    branches, ends = branches[fits], ends[places[fits]]
    shares, every, new = (
        amounts[branches] / amounts[ends],
        np.arange(count),
        count + np.arange(len(ends)),
    )
    into, of = np.r_[every, rows[branches], new], np.r_[every, rows[ends], rows[ends]]
    factors = np.r_[np.ones(count), -shares, shares]
    changes = changes.mapped(count + len(new), into, of, factors, _ROUNDING)
    found = found.picked(np.r_[every, rows[branches]], changes)
    return found.picked(np.flatnonzero(changes.counts))


def _netted(found: Matched, bits: np.ndarray) -> Matched:
    """One rate for each direction, but one for both where a part is no flow by itself.

    So diffusion stays a flow each way, and a limited flux becomes whole again.
    """
    changes, lines = found.changes, _lines(found.changes)
    doubtful = changes.reduced(np.logical_or, _demands(found, bits), 0)
    doubtful |= found.signs == Sign.ANY
    kinds = mixed(lines, found.factors)
    nets = np.isin(kinds, kinds[doubtful])
    nets |= np.isin(lines, lines[_partial_flows(found, bits)])
    # A gain that vanishes with its own species is a proper loss if it turns negative.
    own = found.factors & changes.reduced(np.bitwise_or, bits[changes.terms], 0)
    labels = np.where(nets, lines, mixed(_directions(changes), own))
    # The first rate of a sum sets its direction, which a flow knows best.
    order = np.argsort(doubtful, kind="stable")
    return _merged(found.picked(order), labels[order])
