"""`Reactions`: a mechanism, joined to a user's state and constants."""

import dataclasses
import functools
import os
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from pathlib import Path

import equinox as eqx
from jax import Array

from .._cache.digest import NO_CONTENT
from .._cache.remembering import remembered
from .._types import Args, Species, State, WhenEmpty
from .._warnings import warn
from ..mechanisms.formats.readers import read_file
from ..mechanisms.formats.text.parser import parse
from ..mechanisms.formulas.conditions import Condition
from ..mechanisms.idle import never_running
from ..mechanisms.invariants import conservation_laws
from ..mechanisms.mechanism import Amounts, Mechanism
from ..mechanisms.pools import chosen_sum
from ..model.description import Description
from ..model.packing import is_named
from . import given
from .base import OwnEvent, System, checked_policy
from .inputs import without_signs
from .kinetics import Kinetics
from .observing import Trajectory, observe
from .own_events import as_event


@dataclasses.dataclass(frozen=True)
class _Analysis:
    """What follows from a text. Equal texts compare equal, so they compile once."""

    text: str
    chosen: tuple[tuple[int, Fraction], ...]
    when_empty: WhenEmpty
    mechanism: Mechanism = dataclasses.field(compare=False)
    idle: dict[frozenset[str], list[str]] = dataclasses.field(
        compare=False, default_factory=dict, metadata=NO_CONTENT
    )
    """The warnings for the last set of species that had amounts."""

    @functools.cached_property
    def kinetics(self) -> Kinetics:
        return Kinetics(self.mechanism, dict(self.chosen), self.when_empty)

    @functools.cached_property
    def defaults(self) -> dict[str, dict[str, float]]:
        values, species = self.kinetics.defaults, self.mechanism.species
        y0 = {name: values[name] for name in species if name in values}
        return {"y0": y0, "args": {k: x for k, x in values.items() if k not in y0}}

    def never_running(self, present: frozenset[str]) -> list[str]:
        if (found := self.idle.get(present)) is None:
            self.idle.clear()
            found = self.idle[present] = never_running(self.mechanism, present)
        return found

    @functools.cached_property
    def laws(self) -> list[Amounts]:
        changes = [reaction.change for reaction in self.mechanism.reactions]
        return conservation_laws(changes, range(len(self.mechanism.species)))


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
        when_empty: What a reaction whose rate does not vanish with a reactant does once
            that is empty: `"follow"` the equations below zero, or `"stop"`.

    Raises:
        ValueError: If a line is wrong or ambiguous, or a reaction changes `conserve`.

    Example:
        ```python
        enzyme = jp.Reactions("E + S <-> ES : 2, 1\\nES -> E + P : k_cat")
        sol = jp.solve(enzyme, {"E": 1, "S": 10}, [0, 60], {"k_cat": 0.5})
        ```
    """

    _analysis: _Analysis = eqx.field(static=True, repr=False)

    def __init__(
        self,
        text: str,
        *,
        conserve: Mapping[str, float] | None = None,
        when_empty: WhenEmpty = "follow",
    ) -> None:
        if not isinstance(text, str):
            raise TypeError(
                f"`text` must be a string, but got a {type(text).__name__}. Join a "
                "list of lines with newlines, or use `Reactions.from_file`."
            )
        self._analysis = _analysed(text, parse(text), conserve, when_empty)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        conserve: Mapping[str, float] | None = None,
        encoding: str | None = None,
        when_empty: WhenEmpty = "follow",
    ) -> "Reactions":
        """Read a model file: SBML, Antimony, KPP, or our own text.

        Args:
            path: SBML is known by its content, Antimony by `.ant`, and KPP by `.kpp`,
                `.def`, `.eqn` or `.spc`.
            conserve: As for `Reactions`.
            encoding: The code page of a file that is neither UTF-8 nor UTF-16.
            when_empty: As for `Reactions`.

        Raises:
            ValueError: If the file is wrong, or has a feature that is not supported.
        """
        try:
            found = read_file(Path(path), encoding, remembered)
            analysis = _analysed(*found, conserve, when_empty)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        model = object.__new__(cls)  # `__init__` would read the text as our own format.
        object.__setattr__(model, "_analysis", analysis)
        return model

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, in the order in which they first appear."""
        return self._analysis.mechanism.species

    @property
    def y0(self) -> dict[str, float]:
        """A copy of the text's initial amounts, with zero for the other species."""
        return dict(self._analysis.defaults["y0"])

    @property
    def args(self) -> dict[str, float]:
        """A copy of the named constants to which the text gives a value."""
        return dict(self._analysis.defaults["args"])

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
        when they are empty. They are in no `conserved` sum. With `when_empty="stop"`,
        only those are left that are no amounts, or that start below zero.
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
        return observe(self._analysis.kinetics, sol, names, args)

    def __repr__(self) -> str:
        count = len(self._analysis.mechanism.reactions)
        return f"<Reactions: {len(self.species)} species, {count} one-way reactions>"

    def review(self, y0: State, args: Args, dosed: Collection[Species] | None) -> None:
        analysis = self._analysis
        amounts, mechanism = {} if y0 is None else y0, analysis.mechanism
        if dosed is None or not mechanism.is_mass_action or mechanism.initial:
            return
        if isinstance(amounts, Mapping) and len(amounts) < len(mechanism.species):
            for doubt in analysis.never_running(
                frozenset(map(str, [*amounts, *dosed]))
            ):
                warn(doubt)

    def reads_labels(self, labelled: State, whole: State, args: Args) -> bool:
        # With every species in its place it is an array state too, and gives an array.
        return tuple(labelled) != self.species

    def amounts(self, y: State) -> State:
        if y is None or not (signed := self.unguarded):
            return y
        keys = signed if is_named(y) else map(self.species.index, signed)
        return without_signs(y, keys)

    def complete(self, y0: State, args: Args = None) -> State:
        return given.whole_state(self._analysis.kinetics, y0, args)

    def gathered(self, y0: State, args: Args, native: bool) -> tuple[State, Args]:
        return given.gathered(self._analysis.kinetics, y0, args, native)

    def filled_in(self, y0: State, args: Args) -> tuple[State, Args]:
        return given.filled_in(self._analysis.kinetics, y0, args)

    def own_events(self) -> list[OwnEvent]:
        kinetics = self._analysis.kinetics
        return [as_event(kinetics, reset) for reset in kinetics.mechanism.resets]

    def describe(self, y: State, args: Args) -> Description:
        kinetics = self._analysis.kinetics
        packing = given.packing_of(kinetics, y)
        constants = given.constants(kinetics.mechanism, args, packing.grid)
        return kinetics.describe(packing, constants)


def mechanism_of(system: Reactions) -> Mechanism:
    """The plain data of a model."""
    return system._analysis.mechanism


def _analysed(
    text: str,
    mechanism: Mechanism,
    conserve: Mapping[str, float] | None,
    when_empty: WhenEmpty,
) -> _Analysis:
    chosen = {} if conserve is None else chosen_sum(conserve, mechanism)
    pairs = tuple(sorted(chosen.items()))
    analysis = _Analysis(text, pairs, checked_policy(when_empty), mechanism)
    for reset in mechanism.resets:  # Refuse now what a solve could not locate.
        Condition(mechanism, reset.condition)
    for name in (mechanism.species[index] for index in chosen):
        if name in analysis.kinetics.guarding.unguarded:
            raise ValueError(
                f"`conserve` names {name!r}, which may turn negative. Leave it out, or "
                "pass `when_empty='stop'`."
            )
    return analysis
