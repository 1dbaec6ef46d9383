"""Opening an SBML document safely, and refusing by name what is not supported."""

import re
from collections import Counter
from pathlib import Path
from typing import NoReturn

import libsbml

from ..decoding import MAX_SBML_SIZE, check_size
from ..text.doubts import warn_of
from .converting import plain_sbml
from .screening import screened

# libSBML's numbers for MathML that it could not read.
_BAD_MATH = range(10201, 10209)
# How it says that it has left out an element or an attribute.
_LEFT_OUT = "is not part of the definition"


def read_document(text: str, path: Path) -> tuple[str, libsbml.SBMLDocument]:
    """The text and the document, both with any submodels flattened."""
    text = re.sub(
        r"^\s*(?:<\?xml[^>]*>)?", '<?xml version="1.0" encoding="UTF-8"?>', text
    )
    check_size(len(text), MAX_SBML_SIZE)
    text = screened(text, path)
    document = libsbml.readSBMLFromString(text)
    for k in range(document.getNumUnknownPackages()):
        uri = document.getUnknownPackageURI(k)
        if document.getPackageRequired(uri):
            _refuse(document, f"the package {document.getUnknownPackagePrefix(k)!r}")
    if document.getModel() is None:
        causes = map(_told, _errors(document)[:1])
        raise ValueError(" ".join(["the file holds no SBML model.", *causes]))
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        counts = document.getLevel() > 2 and name not in ("comp", "l3v2extendedmath")
        if name == "fbc" or (counts and document.getPackageRequired(name)):
            _refuse(document, f"the package {name!r}")
    comp = document.getModel().getPlugin("comp")
    if comp is not None and comp.getNumSubmodels():
        return read_document(plain_sbml("libSBML", text, path), path)
    return text, document


def _errors(document: libsbml.SBMLDocument) -> list[libsbml.SBMLError]:
    errors = map(document.getError, range(document.getNumErrors()))
    return [x for x in errors if x.isError() or x.isFatal()]


def _told(error: libsbml.SBMLError) -> str:
    detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
    return f"line {error.getLine()}: {error.getShortMessage()}. {detail[:300]}"


def _refuse(element: libsbml.SBase, what: str) -> NoReturn:
    raise ValueError(
        f"line {element.getLine()}: {what} is not supported. Rewrite the model without "
        "it, or use a simulator for all of SBML, such as libroadrunner."
    )


def checked_model(document: libsbml.SBMLDocument) -> libsbml.Model:
    """The model, unless it has a feature that is not supported, or is ambiguous."""
    model = document.getModel()
    assert model is not None
    for rule in model.getListOfRules():
        if rule.isAlgebraic() and rule.isSetMath():
            _refuse(rule, "an algebraic rule")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            _refuse(reaction, f"the fast reaction {reaction.getId()!r}")
    for event in model.getListOfEvents():
        delay, priority = (
            x and x.getMath() for x in (event.getDelay(), event.getPriority())
        )
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            _refuse(event, "an event with a delay")
        if priority is not None:
            _refuse(event, "an event with a priority")
    for error in _errors(document):
        if error.getErrorId() in _BAD_MATH or "The <piece>" in error.getMessage():
            raise ValueError(_told(error))
    _require_known_names(model)
    doubts = [
        f"{_told(x)} It is left out."
        for x in _errors(document)
        if _LEFT_OUT in x.getMessage()
    ]
    doubts += [
        f"line {x.getLine()}: the constraint is not checked, so a solve goes on where "
        "it fails. Check it on the solution."
        for x in model.getListOfConstraints()
        if x.isSetMath()
    ]
    warn_of(doubts)
    return model


def _require_known_names(model: libsbml.Model) -> None:
    """Many published models are invalid in ways that do no harm, but not in these."""
    compartments = [x.getId() for x in model.getListOfCompartments()]
    species = [x.getId() for x in model.getListOfSpecies()]
    others = [*model.getListOfParameters(), *model.getListOfReactions()]
    rules = [x.getVariable() for x in model.getListOfRules() if not x.isAlgebraic()]
    names = [*compartments, *species, *(x.getId() for x in others)]
    for what, listed in (("definitions", names), ("rules", rules)):
        for name, count in Counter(filter(None, listed)).most_common(1):
            if count > 1:
                raise ValueError(f"{name!r} has {count} {what}. Keep one of them.")
    places, known = set(compartments), set(species)
    uses = [(x, x.getCompartment(), places) for x in model.getListOfSpecies()]
    for reaction in model.getListOfReactions():
        references = *reaction.getListOfReactants(), *reaction.getListOfProducts()
        uses += [(x, x.getSpecies(), known) for x in references]
    for element, name, defined in uses:
        if name not in defined:
            raise ValueError(
                f"line {element.getLine()}: {name!r} is not defined. Add it."
            )
