"""`Reactions`: a mechanism, joined to a user's state and constants."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._types import Args, Numbers, Species, State
from ..linear.network import OUTSIDE
from ..linear.unrolled import Stoichiometry
from ..mechanisms import pools
from ..mechanisms.decoding import read_text
from ..mechanisms.idle import never_running
from ..mechanisms.invariants import conservation_laws
from ..mechanisms.mechanism import Amounts, Mechanism, Reaction
from ..mechanisms.parser import parse
from ..mechanisms.pools import MAX_SPREAD, Pools, find_pools
from ..mechanisms.spelling import did_you_mean
from ..model.description import Constant, Factors, MassAction
from ..model.packing import Packing, float_type
from .base import System
from .inputs import as_numbers, as_state

# A whole order up to this is a product, whose derivatives at zero need no care.
_MOST_REPEATED_FACTORS = 4
_MOST_COPIES = 8


@dataclasses.dataclass(frozen=True)
class _Analysis:
    """What follows from a text. Equal texts compare equal, so they compile once."""

    text: str
    chosen: tuple[tuple[int, Fraction], ...]
    mechanism: Mechanism = dataclasses.field(compare=False)
    copies: collections.deque[tuple[str, dict[str, float]]] = dataclasses.field(
        compare=False, default_factory=lambda: collections.deque(maxlen=_MOST_COPIES)
    )
    """The last dicts that `y0` and `args` gave, in which values may be set."""
    idle: dict[frozenset[str], list[str]] = dataclasses.field(
        compare=False, default_factory=dict
    )
    """The warnings for the last set of species that had amounts."""

    @functools.cached_property
    def defaults(self) -> dict[str, dict[str, float]]:
        zeros = dict.fromkeys(self.mechanism.species, 0.0)
        return {"y0": zeros | self.mechanism.amounts, "args": self.mechanism.constants}

    def copy_of(self, name: str) -> dict[str, float]:
        self.copies.append((name, copy := dict(self.defaults[name])))
        return copy

    def lost_changes(self, given: Mapping[str, object]) -> Iterator[str]:
        """Warnings of values that were set in a copy, but left out of a call."""
        for name, copy in tuple(self.copies):
            own, defaults = given[name], self.defaults[name]
            changed = [k for k, x in copy.items() if x is not defaults.get(k)]
            if not changed:
                continue
            with contextlib.suppress(ValueError):
                del self.copies[[x is copy for _, x in self.copies].index(True)]
            if own is not None and not isinstance(own, Mapping):
                continue
            if lost := [k for k in changed if k not in (own or ())]:
                yield (
                    f"`.{name}` gives a copy, so setting {lost[0]!r} in it does "
                    f"nothing here. Pass `{name}={{{lost[0]!r}: ...}}` to the solve."
                )

    def never_running(self, present: frozenset[str]) -> list[str]:
        if (found := self.idle.get(present)) is None:
            self.idle.clear()
            found = self.idle[present] = never_running(self.mechanism, present)
        return found

    @functools.cached_property
    def changes(self) -> list[Amounts]:
        return [reaction.change for reaction in self.mechanism.reactions]

    @functools.cached_property
    def laws(self) -> list[Amounts]:
        return conservation_laws(self.changes, range(len(self.mechanism.species)))

    @functools.cached_property
    def pools(self) -> Pools:
        return find_pools(self.changes, len(self.mechanism.species), dict(self.chosen))


class Reactions(System):
    """A network of mass-action reactions, one a line.

    The state is a dict by species, and `args` a dict of the named rate constants. What
    either leaves out is taken from the text, where a species with no amount is zero.
    An array state, in the order of `species`, works too.

    Args:
        text: Lines such as `A + 2 B -> C : 0.04`, `-> A : k_in`, `A <-> B : kf, kr`,
            `k_in = 0.5`, `A(0) = 1` and `# comment`.
        conserve: A conserved sum, as `{species: weight}`, for every Patankar scheme to
            keep exactly. By default it is the one that holds the most species.

    Raises:
        ValueError: If a line is wrong or ambiguous, or a reaction changes `conserve`.

    Example:
        ```python
        enzyme = jp.Reactions("E + S <-> ES : 2, 1\\nES -> E + P : k_cat")
        sol = jp.solve(enzyme, {"E": 1, "S": 10}, [0, 60], {"k_cat": 0.5})
        ```
    """

    _analysis: _Analysis = eqx.field(static=True, repr=False)

    def __init__(self, text: str, *, conserve: Mapping[str, float] | None = None):
        if not isinstance(text, str):
            raise TypeError(
                f"`text` must be a string, but got a {type(text).__name__}. Join a "
                "list of lines with newlines, or use `Reactions.from_file`."
            )
        mechanism = parse(text)
        chosen = {} if conserve is None else _chosen_sum(conserve, mechanism)
        self._analysis = _Analysis(text, tuple(sorted(chosen.items())), mechanism)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        conserve: Mapping[str, float] | None = None,
        encoding: str | None = None,
    ) -> "Reactions":
        """Read a reaction file.

        Args:
            path: A text file of at most 10 MB.
            conserve: As for `Reactions`.
            encoding: The code page of a file that is neither UTF-8 nor UTF-16.
        """
        try:
            return cls(read_text(path, encoding), conserve=conserve)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, in the order in which they first appear."""
        return self._analysis.mechanism.species

    @property
    def y0(self) -> dict[str, float]:
        """A copy of the text's initial amounts, with zero for the other species."""
        return self._analysis.copy_of("y0")

    @property
    def args(self) -> dict[str, float]:
        """A copy of the named constants to which the text gives a value."""
        return self._analysis.copy_of("args")

    @property
    def invariants(self) -> list[dict[str, int]]:
        """A basis of the sums that no reaction changes, each as `{species: weight}`.

        They are exact. As many as possible have positive weights, and those come first.
        """
        laws = self._analysis.laws
        return [{self.species[i]: int(w) for i, w in law.items()} for law in laws]

    @property
    def conserved(self) -> list[dict[str, float]]:
        """The sums that every Patankar scheme keeps to rounding, at any step size.

        They share no species. Under an MPRK scheme, the other `invariants` may drift
        at the scheme's order.
        """
        closed = self._analysis.pools.closed
        return [{self.species[i]: float(w) for i, w in pool.items()} for pool in closed]

    def __repr__(self) -> str:
        count = len(self._analysis.mechanism.reactions)
        return f"<Reactions: {len(self.species)} species, {count} one-way reactions>"

    def review(self, y0: State, args: Args, dosed: Collection[Species] | None) -> None:
        analysis = self._analysis
        doubts = list(analysis.lost_changes({"y0": y0, "args": args}))
        given = {} if y0 is None else y0
        partial = isinstance(given, Mapping) and len(given) < len(self.species)
        if partial and dosed is not None:
            doubts += analysis.never_running(frozenset(map(str, [*given, *dosed])))
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)

    def reads_labels(self, labelled: State, whole: State, args: Args) -> bool:
        # With every species in its place it is an array state too, and gives an array.
        return tuple(labelled) != self.species

    def complete(self, y0: State) -> State:
        if y0 is not None and not isinstance(y0, Mapping):
            return y0
        _check_names(y0 or {}, self.species, "y0", "species")
        given = as_state(y0 or {}, "y0")
        shape = next((x.shape for x in given.values()), ())
        dtype = float_type(given)
        amounts = self._analysis.defaults["y0"]
        defaults = {name: np.full(shape, x, dtype) for name, x in amounts.items()}
        return defaults | given if len(given) < len(defaults) else given

    def describe(self, y: State, args: Args) -> MassAction:
        packing = Packing.of(y)
        _check_names(packing.names or (), self.species, "y0", "species")
        if packing.size != len(self.species):
            raise ValueError(
                f"`y0` has {packing.size} species, but the reactions have "
                f"{len(self.species)}: {_listed(self.species)}. Give each an amount."
            )
        index = {name: k for k, name in enumerate(packing.names or self.species)}
        position = [index[name] for name in self.species]
        reactions = [r for r in self._analysis.mechanism.reactions if r.change]
        changes = [reaction.change for reaction in reactions]
        place = {pools.OUTSIDE: OUTSIDE, **dict(enumerate(position))}
        stoichiometry = [
            Stoichiometry(
                tuple((place[src], place[dst], mass) for src, dst, mass in flows),
                tuple((place[index], float(count)) for index, count in change.items()),
            )
            for flows, change in zip(self._analysis.pools.transfers(changes), changes)
        ]
        named = self._constants(args, packing)
        return MassAction(
            packing,
            [
                named[r.constant] if isinstance(r.constant, str) else r.constant
                for r in reactions
            ],
            [_factors(reaction, position) for reaction in reactions],
            stoichiometry,
            [w for _, w in sorted(zip(position, self._analysis.pools.weights()))],
        )

    def _constants(self, args: Args, packing: Packing) -> dict[str, Constant]:
        if hasattr(args, "_asdict"):
            args = args._asdict()
        if args is not None and not isinstance(args, Mapping):
            raise ValueError(
                "`args` must be a dict of the named rate constants, as in "
                f"`{{'k': 0.5}}`, but got a {type(args).__name__}."
            )
        reactions = self._analysis.mechanism.reactions
        lines = {r.constant: r.line for r in reactions if isinstance(r.constant, str)}
        _check_names(args or {}, tuple(lines), "args", "named constants")
        values = {**self._analysis.defaults["args"], **(args or {})}
        for name, line in lines.items():
            if name not in values:
                raise ValueError(
                    f"The rate constant {name!r} on line {line} has no value. Give it "
                    f"in `args`, or add the line `{name} = ...`."
                )
        return {name: _constant(name, values[name], packing) for name in lines}


def _factors(reaction: Reaction, position: Sequence[int]) -> Factors:
    def powers(order: Fraction) -> list[float]:
        repeats = order.denominator == 1 and order <= _MOST_REPEATED_FACTORS
        return [1.0] * int(order) if repeats else [float(order)]

    orders = reaction.reactants.items()
    return [(position[i], power) for i, order in orders for power in powers(order)]


def _constant(name: str, given: Numbers, packing: Packing) -> Constant:
    value = as_numbers(given, f"args[{name!r}]")
    try:
        fits = jnp.broadcast_shapes(value.shape, packing.grid) == packing.grid
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"`args[{name!r}]` has the shape {value.shape}, but each species in `y0` "
            f"has the shape {packing.grid}. For many parameter sets, use "
            "`solve_batch` with `in_axes=(None, 0)`."
        )
    on_host = not isinstance(value, jax.Array) and not value.ndim
    return float(value) if on_host else value


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:30]) + (", ..." if len(names) > 30 else "") or "none"


def _check_names(
    given: Iterable[Species], known: tuple[str, ...], argument: str, kind: str
) -> None:
    for name in sorted(set(given).difference(known), key=str):
        raise ValueError(
            f"`{argument}` names {name!r}, which is not among the {kind} of the "
            f"reactions ({_listed(known)}).{did_you_mean(name, known) or ' Remove it.'}"
        )


def _chosen_sum(conserve: Mapping[str, float], mechanism: Mechanism) -> Amounts:
    """Check that `conserve` is a sum, with positive weights, that nothing changes."""
    if not isinstance(conserve, Mapping):
        raise TypeError(
            "`conserve` must be a dict such as `{'NO': 1, 'N2O5': 2}`, but got a "
            f"{type(conserve).__name__}."
        )
    _check_names(conserve, mechanism.species, "conserve", "species")
    weights = [float(conserve.get(name, 0)) for name in mechanism.species]
    used = [weight for weight in weights if weight]
    if not used or not all(
        0 < w < math.inf and max(used) <= MAX_SPREAD * w for w in used
    ):
        raise ValueError(
            "`conserve` needs non-negative weights, not all zero and within a factor "
            f"of {MAX_SPREAD:.0e} of each other, but got {dict(conserve)}. Only "
            "RosenbrockPatankar and the GeCo schemes keep a difference."
        )
    chosen = {i: Fraction(repr(w)) for i, w in enumerate(weights) if w}
    for reaction in mechanism.reactions:
        terms = [chosen.get(i, 0) * count for i, count in reaction.change.items()]
        if abs(sum(terms)) > 1e-15 * sum(map(abs, terms)):
            raise ValueError(
                f"`conserve` is not conserved: the reaction on line {reaction.line} "
                f"changes it by {float(sum(terms)):g}. Correct the weights or the "
                "reaction; `.invariants` lists the sums that hold."
            )
    return chosen
