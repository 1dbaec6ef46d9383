"""`Reactions`: a mechanism, joined to a user's state and constants."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, Numbers, Species, State
from ..mechanisms.files import read_file
from ..mechanisms.formula import Formula
from ..mechanisms.idle import never_running
from ..mechanisms.invariants import conservation_laws
from ..mechanisms.mechanism import Amounts, Mechanism, Reset
from ..mechanisms.parser import parse
from ..mechanisms.pools import MAX_SPREAD
from ..mechanisms.resets import distance
from ..mechanisms.spelling import did_you_mean
from ..model.description import Constant, MassAction, RateLaws
from ..model.packing import Packing, float_type, is_named
from ..native import unstack
from .base import OwnEvent, System
from .inputs import as_numbers, as_state, without_signs
from .kinetics import Kinetics
from .observing import Trajectory, observe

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
    def kinetics(self) -> Kinetics:
        return Kinetics(self.mechanism, dict(self.chosen))

    @functools.cached_property
    def defaults(self) -> dict[str, dict[str, float]]:
        values, species = self.kinetics.defaults, self.mechanism.species
        y0 = {name: values[name] for name in species if name in values}
        return {"y0": y0, "args": {k: x for k, x in values.items() if k not in y0}}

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
    def laws(self) -> list[Amounts]:
        changes = [reaction.change for reaction in self.mechanism.reactions]
        return conservation_laws(changes, range(len(self.mechanism.species)))


class _Gathered(NamedTuple):
    """Every amount and constant, so that one compilation serves whichever are set."""

    values: np.ndarray
    """In the order of the defaults."""
    others: dict[str, Constant]
    """Those that have no default."""
    native: bool


class Reactions(System):
    """A network of reactions, one a line, or the model in a file (`from_file`).

    The state is a dict by species, and `args` a dict of the named rate constants. What
    either leaves out is taken from the text, where a species with no amount is zero.
    An array state, in the order of `species`, works too.

    Args:
        text: Lines such as `A + 2 B -> C : 0.04`, `-> A : k_in`, `A <-> B : kf, kr`,
            `S -> P ; V*S/(K + S)`, `k_in = 0.5`, `A(0) = 1` and `# comment`.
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
        if isinstance(text, _Analysis):
            self._analysis = text
            return
        if not isinstance(text, str):
            raise TypeError(
                f"`text` must be a string, but got a {type(text).__name__}. Join a "
                "list of lines with newlines, or use `Reactions.from_file`."
            )
        self._analysis = _analysed(text, parse(text), conserve)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        conserve: Mapping[str, float] | None = None,
        encoding: str | None = None,
    ) -> "Reactions":
        """Read a model file: SBML, Antimony, KPP, or our own text.

        Args:
            path: SBML is known by its content, Antimony by `.ant`, and KPP by `.kpp`,
                `.def`, `.eqn` or `.spc`.
            conserve: As for `Reactions`.
            encoding: The code page of a file that is neither UTF-8 nor UTF-16.

        Raises:
            ValueError: If the file is wrong, or has a feature that is not supported.
        """
        try:
            analysis = _analysed(*read_file(Path(path), encoding), conserve)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        return cls(analysis)  # pyright: ignore[reportArgumentType]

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
        closed = self._analysis.kinetics.pools.closed
        return [{self.species[i]: float(w) for i, w in pool.items()} for pool in closed]

    @property
    def unguarded(self) -> tuple[str, ...]:
        """The species with no guarantee of sign, which follow the equations below zero.

        These are all for which the formulas do not show that every outflow vanishes
        when they are empty. They are in no `conserved` sum.
        """
        return self._analysis.kinetics.guarding.unguarded

    def observe(
        self, sol: Trajectory, names: str | Iterable[str], args: Args = None
    ) -> dict[str, Array]:
        """The values of some names at the times of a solution.

        Args:
            sol: The result of `solve` or `solve_batch` for this model.
            names: A species' name is its amount, and `[name]` its concentration. Any
                other is a constant, a compartment, a formula or a reaction's rate.
            args: Those of the solve. In a batch, each is a number or has the members
                along its first axis.

        Returns:
            For each name, an array that is shaped like a species in `sol.ys`.
        """
        names = [names] if isinstance(names, str) else list(names)
        return observe(self._analysis.kinetics, sol, names, self._given(args))

    def __repr__(self) -> str:
        count = len(self._analysis.mechanism.reactions)
        return f"<Reactions: {len(self.species)} species, {count} one-way reactions>"

    def review(self, y0: State, args: Args, dosed: Collection[Species] | None) -> None:
        analysis = self._analysis
        doubts = list(analysis.lost_changes({"y0": y0, "args": args}))
        given = {} if y0 is None else y0
        partial = isinstance(given, Mapping) and len(given) < len(self.species)
        plain = analysis.kinetics.is_mass_action and not analysis.mechanism.initial
        if partial and plain and dosed is not None:
            doubts += analysis.never_running(frozenset(map(str, [*given, *dosed])))
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)

    def reads_labels(self, labelled: State, whole: State, args: Args) -> bool:
        # With every species in its place it is an array state too, and gives an array.
        return tuple(labelled) != self.species

    def amounts(self, y: State) -> State:
        if y is None or not (signed := self.unguarded):
            return y
        return without_signs(
            y, signed if is_named(y) else map(self.species.index, signed)
        )

    def complete(self, y0: State, args: Args = None) -> State:
        if y0 is not None and not isinstance(y0, Mapping):
            return y0
        self._check_species(y0 or {})
        given = as_state(y0 or {}, "y0")
        shape = next((x.shape for x in given.values()), ())
        dtype, constants = float_type(given), self._given(args, shape)
        lacking = [name for name in self.species if name not in given]
        found = self._analysis.kinetics.at_start(lacking, constants | given, dtype)
        return given | {
            name: (np if isinstance(x, float) else jnp).full(shape, x, dtype)
            for name, x in found.items()
        }

    def gathered(self, y0: State, args: Args, native: bool) -> tuple[State, Args]:
        kinetics, given = self._analysis.kinetics, self._given(args)
        if isinstance(y0, np.ndarray) and y0.shape == (len(self.species),):
            amounts = dict(zip(self.species, y0.tolist()))
        elif y0 is None or (type(y0) is dict and all(map(_is_plain, y0.values()))):
            self._check_species(y0 or ())
            amounts = {name: float(x) for name, x in (y0 or {}).items()}
        else:
            return y0, args
        if not all(isinstance(x, float) for x in given.values()):
            return y0, args
        given |= amounts
        others = {k: x for k, x in given.items() if k not in kinetics.defaults}
        whole = _Gathered(kinetics.first_values(given), others, native)
        return y0 if isinstance(y0, np.ndarray) else None, whole

    def completed(self, y0: State, args: Args) -> tuple[State, Args]:
        kinetics = self._analysis.kinetics
        if isinstance(args, _Gathered):
            values = dict(zip(kinetics.defaults, unstack(args.values, 0, args.native)))
            values |= args.others
            amounts = {k: values.pop(k) for k in self.species if k in values}
            y0, args = amounts if y0 is None else y0, values
        y0 = self.complete(y0, args)
        if not kinetics.mechanism.derived:
            return y0, args
        packing = self._packing(y0)
        given = self._given(args, packing.grid)
        amounts = dict(zip(self._order(packing), packing.pack(y0)))
        return y0, given | kinetics.derived(given | amounts, packing.dtype)

    def own_events(self) -> list[OwnEvent]:
        def at(
            formulas: list[Formula], t: Array, y: State, args: Args
        ) -> list[Constant]:
            packing = Packing.of(y)
            given, order = self._given(args, packing.grid), self._order(packing)
            found = kinetics.evaluation(formulas, given, order, packing.dtype)
            return found.each(packing.dtype, t, packing.pack(y))

        def event(reset: Reset) -> OwnEvent:
            def then(t: Array, y: State, args: Args) -> State:
                keys = (
                    reset.values
                    if is_named(y)
                    else map(self.species.index, reset.values)
                )
                return dict(zip(keys, at(list(reset.values.values()), t, y, args)))

            when = [distance(kinetics.mechanism, reset.condition)]
            return OwnEvent(lambda *point: at(when, *point)[0], then, reset.at_start)

        kinetics = self._analysis.kinetics
        return list(map(event, kinetics.mechanism.resets))

    def describe(self, y: State, args: Args) -> MassAction | RateLaws:
        packing = self._packing(y)
        return self._analysis.kinetics.describe(
            packing, self._given(args, packing.grid)
        )

    def _order(self, packing: Packing) -> list[str]:
        return list(map(str, packing.names or self.species))

    def _packing(self, y: State) -> Packing:
        packing = Packing.of(y)
        self._check_species(packing.names or ())
        if packing.size != len(self.species):
            raise ValueError(
                f"`y0` has {packing.size} species, but the reactions have "
                f"{len(self.species)}: {_listed(self.species)}. Give each an amount."
            )
        flags = np.isin(self._order(packing), self.unguarded)
        return dataclasses.replace(
            packing, signed=tuple(np.flatnonzero(flags).tolist())
        )

    def _check_species(self, names: Collection[Species]) -> None:
        for name in set(names).intersection(self._analysis.mechanism.settable):
            raise ValueError(
                f"`y0` names {name!r}, which no reaction changes in this model. Set it "
                "in `args`."
            )
        _check_names(names, self.species, "y0", "species")

    def _given(
        self, args: Args, grid: tuple[int, ...] | None = None
    ) -> dict[str, Constant]:
        """The constants in `args`, each of which must fit any `grid`."""
        if hasattr(args, "_asdict"):
            args = args._asdict()
        if args is not None and not isinstance(args, Mapping):
            raise ValueError(
                "`args` must be a dict of the named rate constants, as in "
                f"`{{'k': 0.5}}`, but got a {type(args).__name__}."
            )
        known = self._analysis.mechanism.settable
        _check_names(args or {}, known, "args", "named constants")
        return {name: _constant(name, x, grid) for name, x in (args or {}).items()}


def mechanism_of(system: Reactions) -> Mechanism:
    """The plain data of a model."""
    return system._analysis.mechanism


def _analysed(
    text: str, mechanism: Mechanism, conserve: Mapping[str, float] | None
) -> _Analysis:
    chosen = {} if conserve is None else _chosen_sum(conserve, mechanism)
    analysis = _Analysis(text, tuple(sorted(chosen.items())), mechanism)
    for reset in mechanism.resets:
        distance(mechanism, reset.condition)
    for name in (mechanism.species[index] for index in chosen):
        if name in analysis.kinetics.guarding.unguarded:
            raise ValueError(
                f"`conserve` names {name!r}, which may turn negative. Leave it out."
            )
    return analysis


def _constant(name: str, given: Numbers, grid: tuple[int, ...] | None) -> Constant:
    value = as_numbers(given, f"args[{name!r}]")
    try:
        fits = grid is None or jnp.broadcast_shapes(value.shape, grid) == grid
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"`args[{name!r}]` has the shape {value.shape}, but each species in `y0` "
            f"has the shape {grid}. For many parameter sets, use "
            "`solve_batch` with `in_axes=(None, 0)`."
        )
    on_host = not isinstance(value, jax.Array) and not value.ndim
    return float(value) if on_host else value


def _is_plain(amount: Array | np.ndarray) -> bool:
    """Whether it is one number on the host, with no lower precision of its own."""
    on_host = isinstance(amount, np.ndarray | np.generic) and not amount.ndim
    return on_host and (amount.dtype == float or amount.dtype.kind != "f")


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
