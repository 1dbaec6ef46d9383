"""A look at the XML before libSBML sees it, for what would crash or mislead that.

libSBML puts a default in place of an attribute that it cannot read, and reads a number
in a formula only as far as it can. Such a value is respelled here, or else refused.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from ...terms import DECIMAL, number
from ..decoding import MAX_SBML_SIZE, read_loosely

MAX_NESTING = 1000
"""The most XML elements within each other."""
MAX_OPERANDS = 5000
"""The most of one operator. libSBML nests those of a sum or a product."""

_NUMBERS = {
    "compartment": ("size", "volume", "spatialDimensions"),
    "species": ("initialAmount", "initialConcentration"),
    "parameter": ("value",),
    "localParameter": ("value",),
    "speciesReference": ("stoichiometry",),
}
_FLAGS = {
    "species": ("hasOnlySubstanceUnits", "boundaryCondition", "constant"),
    "reaction": ("fast",),
    "event": ("useValuesFromTriggerTime",),
    "trigger": ("initialValue", "persistent"),
}
_TRUTH = {"true": "true", "1": "true", "false": "false", "0": "false"}
_REAL = re.compile(rf"[+-]?{DECIMAL}(?:[eE][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?(?:inf|infinity|nan)", re.I)
# libSBML's whole numbers have 32 bits.
_SHORT = re.compile(r"[+-]?[0-9]{1,9}")
_LEAST_NORMAL = 2.0**-1022
_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*+>""")
_ATTRIBUTE = re.compile(rb"""([^\s=<]+)\s*=\s*(?:"[^"]*"|'[^']*')""")


class _Edit(NamedTuple):
    start: int
    end: int
    text: str
    line: int


def screened(text: str, path: Path) -> str:
    """The text, with each value spelled so that libSBML reads it. No line moves.

    Raises:
        ValueError: With the line, if a value is in doubt or a limit is passed.
    """
    screen = _Screen(text)
    pending, seen = [(path, x) for x in screen.sources], {path}
    while pending:  # libSBML reads these files itself, so they cannot be respelled.
        importer, source = pending.pop()
        other = (importer.parent / source.removeprefix("file:")).resolve()
        if other not in seen and other.is_file():
            seen.add(other)
            try:
                inner = _Screen(read_loosely(other, None, MAX_SBML_SIZE))
                for edit in inner.edits[:1]:
                    raise ValueError(f"line {edit.line}: write {edit.text} here.")
            except ValueError as fault:
                raise ValueError(f"{source}, {fault}") from None
            pending += [(other, x) for x in inner.sources]
    return screen.edited()


class _Screen:
    def __init__(self, text: str) -> None:
        self._data, self._parser = text.encode(), expat.ParserCreate("UTF-8")
        self._open: list[tuple[bool, int]] = []
        """For each open element, whether it is an operator, and the operands so far."""
        self._in_remarks = 0
        self._number: tuple[int, dict[str, str], list[list[str]]] | None = None
        """The start, the attributes and the parts of an open `cn`."""
        self.edits: list[_Edit] = []
        self.sources: list[str] = []
        """The files that its submodels are in."""
        parser = self._parser
        parser.StartElementHandler, parser.EndElementHandler = self._enter, self._leave
        parser.CharacterDataHandler = self._characters
        parser.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "a DOCTYPE may declare entities, which SBML has no use for. Remove it."
        )
        try:
            parser.Parse(self._data, True)
        except expat.ExpatError as error:
            raise ValueError(
                f"line {error.lineno}: the XML is not well formed "
                f"({expat.ErrorString(error.code)}). Export or download the file again."
            ) from None

    def edited(self) -> str:
        pieces, at = [], 0
        for start, end, text, _ in self.edits:
            lines = b"\n" * self._data.count(b"\n", start, end)
            pieces += self._data[at:start], text.encode(), lines
            at = end
        return b"".join([*pieces, self._data[at:]]).decode()

    def _refuse(self, fault: str) -> NoReturn:
        raise ValueError(f"line {self._parser.CurrentLineNumber}: {fault}")

    def _edit(self, start: int, end: int, text: str) -> None:
        self.edits.append(_Edit(start, end, text, self._parser.CurrentLineNumber))

    def _tag_end(self) -> int:
        tag = _TAG.match(self._data, self._parser.CurrentByteIndex)
        assert tag is not None
        return tag.end()

    def _enter(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        in_operator, count = self._open.pop() if self._open else (False, 0)
        count += in_operator
        self._open += (in_operator, count), (name == "apply", count)
        if len(self._open) > MAX_NESTING:
            self._refuse(f"the XML is nested over the limit of {MAX_NESTING} elements.")
        if count > MAX_OPERANDS:
            self._refuse(
                f"a formula is over the limit of {MAX_OPERANDS} terms. Split it."
            )
        if self._in_remarks or name in ("annotation", "annotation-xml", "notes"):
            self._in_remarks += 1
        elif self._number:
            self._number[2].append([])
        elif name == "cn":
            self._number = self._parser.CurrentByteIndex, attributes, [[]]
        elif name == "externalModelDefinition":
            self.sources += [x for k, x in attributes.items() if k.endswith("source")]
        else:
            self._respell(name, attributes)

    def _respell(self, name: str, attributes: dict[str, str]) -> None:
        spellings = {}
        for key, text in ((k, x.strip()) for k, x in attributes.items() if x.strip()):
            if key in _NUMBERS.get(name, ()) and not _NOT_FINITE.fullmatch(text):
                value = self._value(text, f"`{key}`")
                if not _REAL.fullmatch(text) or 0 < abs(value) < _LEAST_NORMAL:
                    spellings[key] = repr(value * (abs(value) >= _LEAST_NORMAL))
            elif key in _FLAGS.get(name, ()) or key.endswith(":required"):
                if text.lower() not in _TRUTH:
                    self._refuse(f"`{key}` is {text[:40]!r}. Write true or false.")
                spellings |= {key: _TRUTH[text.lower()]} if text not in _TRUTH else {}
            elif key == "denominator" and not _SHORT.fullmatch(text):
                self._refuse(f"`{key}` is {text[:40]!r}. Write a whole number.")
        if spellings:
            start = self._parser.CurrentByteIndex
            for found in _ATTRIBUTE.finditer(self._data, start, self._tag_end()):
                if (key := found[1].decode()) in spellings:
                    self._edit(*found.span(), f'{key}="{spellings[key]}"')

    def _value(self, text: str, place: str) -> float:
        if _REAL.fullmatch(text) and math.isfinite(value := float(text)):
            return value
        try:
            return -number(text[1:]) if text.startswith(("-", "−")) else number(text)
        except ValueError as fault:
            self._refuse(f"in {place}, {fault}")

    def _characters(self, text: str) -> None:
        if self._number:
            self._number[2][-1].append(text)

    def _leave(self, tag: str) -> None:
        self._open.pop()
        if self._in_remarks:
            self._in_remarks -= 1
        elif self._number and tag.rpartition(":")[2] == "cn":
            (start, attributes, pieces), self._number = self._number, None
            parts = ["".join(x).strip() for x in pieces]
            if text := self._plain_number(attributes, parts, tag.removesuffix("cn")):
                self._edit(start, self._tag_end(), text)

    def _plain_number(
        self, attributes: dict[str, str], parts: list[str], prefix: str
    ) -> str | None:
        """The element for a `cn` that libSBML would not read as it is written."""
        if attributes.get("base", "10").strip() != "10":
            self._refuse("a number has a `base`. Write it in decimals.")
        match attributes.get("type", "real").strip(), parts:
            case ("integer", [_]) | ("rational", [_, _]) if all(
                map(_SHORT.fullmatch, parts)
            ):
                return None
            case "rational", [above, below] if self._value(below, "a formula"):
                value = self._value(above, "a formula") / self._value(
                    below, "a formula"
                )
            case "e-notation", [digits, power] if _REAL.fullmatch(
                digits
            ) and _SHORT.fullmatch(power):
                return None
            case "real" | "integer" | "double", [text] if _NOT_FINITE.fullmatch(text):
                name = "notanumber" if "nan" in text.lower() else "infinity"
                element = f"<{prefix}{name}/>"
                negative = f"<{prefix}apply><{prefix}minus/>{element}</{prefix}apply>"
                return negative if text.startswith("-") else element
            case "real" | "integer" | "double" | "rational" as kind, [text]:
                value = self._value(text, "a formula")
                if kind == "real" and _REAL.fullmatch(text):
                    return None
            case kind, _:
                shown = " <sep/> ".join(parts)[:40]
                self._refuse(
                    f"{shown!r} is no number of the type {kind!r}. Correct it."
                )
        return f"<{prefix}cn>{value!r}</{prefix}cn>"
