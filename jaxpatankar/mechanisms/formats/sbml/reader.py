"""From SBML, of levels 2 and 3, to a `Mechanism`.

A species' name stands for its amount, and `[name]` for its concentration. The state has
the species that may change, and whatever else has a rate rule or is set by an event.
A local parameter `k` of a reaction `J` is `J.k`, and also `k` if nothing else is.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import TypeVar

import libsbml

from ...._warnings import warn
from ...formulas.formula import Formula, negated, product, quotient, total
from ...mechanism import Mechanism, Reaction, Reset
from .document import checked_model, read_document
from .mathml import MathReader, WithMath
from .resets import Manners, with_manners

Element = TypeVar("Element", bound=WithMath)

_ONE = Fraction(1)
# A state needs a component, even if the model has only formulas of the time.
_NOTHING = "(none)"


def read_sbml(text: str, path: Path) -> tuple[str, Mechanism]:
    """The text with any files that it imports from beside `path`, and its mechanism.

    Raises:
        ValueError: With the cause, if it is invalid or needs what is not supported.
    """
    text, document = read_document(text, path)
    return text, _Reader(checked_model(document)).read()


def _with_math(items: Iterable[Element]) -> Iterator[Element]:
    """An element with no formula does nothing."""
    return (x for x in items if x.isSetMath())


def _manners(event: libsbml.Event) -> Manners:
    persists = event.getLevel() < 3 or event.getTrigger().getPersistent()
    return Manners(event.getUseValuesFromTriggerTime(), persists)


def _local_parameters(reaction: libsbml.Reaction) -> list[libsbml.Parameter]:
    if (law := reaction.getKineticLaw()) is None:
        return []
    late = law.getLevel() > 2
    return list(law.getListOfLocalParameters() if late else law.getListOfParameters())


def _identifiers(model: libsbml.Model) -> Iterator[str]:
    """Those of everything that has a value, once for each meaning."""
    reactions = list(model.getListOfReactions())
    groups = [model.getListOfCompartments(), model.getListOfSpecies(), reactions]
    groups += [model.getListOfParameters(), *map(_local_parameters, reactions)]
    for reaction in reactions:
        groups += reaction.getListOfReactants(), reaction.getListOfProducts()
    return (x.getId() for group in groups for x in group)


class _Reader:
    def __init__(self, model: libsbml.Model) -> None:
        self._model = model
        self._species = {x.getId(): x for x in model.getListOfSpecies()}
        self._math = MathReader(model, self._symbol, self._slope)
        rules = list(_with_math(model.getListOfRules()))
        self._assigned = {x.getVariable(): x for x in rules if x.isAssignment()}
        self._driven = {x.getVariable(): x for x in rules if x.isRate()}
        self._meanings = Counter(_identifiers(model))
        self._aliases: dict[str, str] = {}
        self._values: dict[str, float] = {}
        self._formulas: dict[str, Formula] = {}
        self._initial: dict[str, Formula] = {}
        self._terms: dict[str, list[Formula]] = defaultdict(list)
        """What adds up to the rate of change of each component."""
        self._slopes: list[str] = []
        self._reactions: list[Reaction] = []
        self._state = {name: k for k, name in enumerate(self._components())}

    def _components(self) -> dict[str, None]:
        free = [name for name in self._species if self._reacts(name)]
        events = self._model.getListOfEvents()
        reset = [
            x.getVariable()
            for event in events
            for x in _with_math(event.getListOfEventAssignments())
        ]
        found = dict.fromkeys(map(self._stored, [*free, *self._driven, *reset]))
        return found or {_NOTHING: None}

    def _reacts(self, name: str) -> bool:
        """Whether reactions change a species."""
        species = self._species[name]
        ruled = name in self._assigned or name in self._driven
        return not (species.getBoundaryCondition() or species.getConstant() or ruled)

    def _volume(self, name: str) -> str | None:
        """The compartment, if a formula means a species' concentration by its name."""
        species = self._species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self._model.getCompartment(species.getCompartment())
        # From level 3 on, a compartment with no dimensions may have a size.
        is_point = compartment.getLevel() < 3 and not compartment.getSpatialDimensions()
        return None if is_point else compartment.getId()

    def _symbol(self, name: str) -> str:
        return f"[{name}]" if self._volume(name) else name

    def _stored(self, name: str) -> str:
        """A rule for a concentration needs the slope of the volume, or else this."""
        awkward = name in self._driven and self._volume(name) in self._assigned
        return f"[{name}]" if awkward else name

    def _slope(self, symbol: str) -> str:
        """The name of a formula for `rateOf`, which is written once all else is."""
        self._slopes.append(symbol)
        return f"rateOf({symbol})"

    def read(self) -> Mechanism:
        model = self._model
        if not self._meanings:
            raise ValueError("the model is empty. Check that this is the right file.")
        self._read_values()
        for rule in _with_math(model.getListOfInitialAssignments()):
            self._define(self._initial, rule.getSymbol(), self._math(rule))
        for name, rule in self._assigned.items():
            for symbol in (name, f"[{name}]"):
                self._initial.pop(symbol, None)
            self._define(self._formulas, name, self._math(rule))
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        for name, rule in self._driven.items():
            self._read_rate_rule(name, rule)
        events = [
            (x, reset) for x in model.getListOfEvents() if (reset := self._reset(x))
        ]
        while self._slopes:
            self._write_slope(self._slopes.pop())
        defined = {*self._formulas, *self._initial}
        values = {k: x for k, x in self._values.items() if k not in defined}
        results = [*self._species, *self._state, *self._assigned]
        mechanism = Mechanism(
            tuple(self._state),
            tuple(self._reactions),
            {k: x for k, x in values.items() if k in self._state},
            {k: x for k, x in values.items() if k not in self._state},
            self._formulas,
            self._initial,
            tuple(reset for _, reset in events),
            tuple(x for x in dict.fromkeys(results) if x != _NOTHING),
            self._aliases,
            parameters=frozenset(
                x for x in self._state if x.strip("[]") not in self._species
            ),
        )
        return with_manners(mechanism, [_manners(event) for event, _ in events])

    def _read_values(self) -> None:
        model, values = self._model, self._values
        for x in model.getListOfCompartments():
            values[x.getId()] = x.getSize() if x.isSetSize() else 1.0
        values |= {
            x.getId(): x.getValue()
            for x in model.getListOfParameters()
            if x.isSetValue()
        }
        for name, x in self._species.items():
            volume, density = x.getCompartment(), f"[{name}]"
            if self._stored(name) == name:
                self._formulas[density] = quotient(name, volume)
            else:
                self._formulas[name] = product(density, volume)
            if x.isSetInitialConcentration():
                self._initial[density] = x.getInitialConcentration()
                self._initial[name] = product(density, volume)
                continue
            values[name] = x.getInitialAmount() if x.isSetInitialAmount() else 0.0
            if self._stored(name) != name:
                self._initial |= {name: values[name], density: quotient(name, volume)}

    def _define(self, table: dict[str, Formula], name: str, formula: Formula) -> None:
        """Give a value to what a name means in a formula."""
        if volume := self._volume(name):
            table |= {f"[{name}]": formula, name: product(f"[{name}]", volume)}
        else:
            table[name] = formula
            self._initial.pop(f"[{name}]", None)

    def _read_reaction(self, reaction: libsbml.Reaction) -> None:
        name, law, line = reaction.getId(), reaction.getKineticLaw(), reaction.getLine()
        if law is None or not law.isSetMath():
            warn(
                f"line {line}: the reaction {name!r} has no kinetic law, and so "
                "does not run."
            )
            self._formulas[name] = 0.0
        else:
            local = {}
            for x in _local_parameters(reaction):
                short, full = x.getId(), f"{name}.{x.getId()}"
                local[short] = short if self._meanings[short] == 1 else full
                self._aliases[full] = local[short]
                self._values |= {local[short]: x.getValue()} if x.isSetValue() else {}
            self._formulas[name] = self._math(law, local)
        sides = defaultdict(Fraction), defaultdict(Fraction)
        listed = reaction.getListOfReactants(), reaction.getListOfProducts()
        for sign, side, references in zip((-1.0, 1.0), sides, listed):
            for reference in references:
                count, species = self._stoichiometry(reference), reference.getSpecies()
                if not self._reacts(species):
                    continue
                factor = self._species[species].getConversionFactor()
                count = product(
                    count, factor or self._model.getConversionFactor() or 1.0
                )
                if isinstance(count, float) and math.isfinite(count):
                    self._terms[species].append(product(sign * count, name))
                    side[self._state[species]] += Fraction(repr(count))
                else:
                    self._drive(species, product(sign, count, name), line)
        reactants, products = map(dict, sides)
        self._reactions.append(Reaction(reactants, products, name, line, False))

    def _stoichiometry(self, reference: libsbml.SpeciesReference) -> Formula:
        if reference.isSetStoichiometryMath():
            return self._math(reference.getStoichiometryMath())
        count = reference.getStoichiometry() / reference.getDenominator()
        count, name = 1.0 if math.isnan(count) else count, reference.getId()
        if not name or reference.getLevel() < 3:
            return count
        self._values[name] = count
        return name

    def _drive(self, name: str, rate: Formula, line: int) -> None:
        self._terms[name].append(rate)
        self._reactions.append(
            Reaction({}, {self._state[name]: _ONE}, rate, line, False)
        )

    def _read_rate_rule(self, name: str, rule: libsbml.Rule) -> None:
        rate, volume = self._math(rule), self._volume(name)
        self._formulas[f"rateOf({self._symbol(name)})"] = rate
        if volume and self._stored(name) == name:
            rate = product(rate, volume)
            if volume in self._driven:
                rate = total([rate, product(f"[{name}]", self._slope(volume))])
        self._drive(self._stored(name), rate, rule.getLine())

    def _write_slope(self, symbol: str) -> None:
        name = symbol.strip("[]")
        if f"rateOf({symbol})" in self._formulas:
            return
        if name in self._assigned:
            raise ValueError(
                f"`rateOf` needs the slope of {name!r}, which has an assignment rule. "
                "That is not supported; give it a rate rule instead."
            )
        slope = total(self._terms[name])
        if symbol != name and (volume := self._volume(name)):
            diluted = negated(product(symbol, self._slope(volume)))
            slope = quotient(total([slope, diluted]), volume)
        self._formulas[f"rateOf({symbol})"] = slope

    def _reset(self, event: libsbml.Event) -> Reset | None:
        trigger, values = event.getTrigger(), {}
        if trigger is None or not trigger.isSetMath():
            return None
        for rule in _with_math(event.getListOfEventAssignments()):
            name = self._stored(rule.getVariable())
            values[name] = product(self._math(rule), self._volume(name) or 1.0)
        at_start = trigger.getLevel() > 2 and not trigger.getInitialValue()
        return Reset(self._math(trigger), values, at_start) if values else None
