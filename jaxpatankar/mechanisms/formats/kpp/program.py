"""What KPP's inline code consists of: assignments, functions, and all the rest."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..text.quantities import separated
from .arithmetic import Procedure, syntax
from .code import Code, Language, statements_of
from .statements import Statement

BUILT_IN = ("TEMP", "CFACTOR", "TIME", "SUN")
"""The variables that KPP declares, and its own functions read."""

# In the order in which their code takes effect. The last two run before each rate.
_PLACES = ("GLOBAL", "DATA", "UTIL", "RATES", "INIT", "RCONST_USE", "RCONST")
_OUTSIDE_FUNCTIONS, _UPDATES = _PLACES[:4], _PLACES[-2:]
_KEY = re.compile(rf"({'|'.join(Language.__members__)})_({'|'.join(_PLACES)})", re.I)

_BRACKETED = r"\((?:[^()]|\([^()]*\))*+\)"
_TARGET = rf"(?P<name>[A-Za-z_]\w*+) ?(?P<index>{_BRACKETED}|\[[^=\]]*\])?"
_ASSIGNMENT = re.compile(rf"{_TARGET} ?(?P<operator>[-+*/])?=(?![=>]) ?(?P<text>.+)")
_FURTHER_CHANGE = re.compile(r"(?<![<>=!/~])=(?!=)|\+\+|--")
_FORTRAN_TYPE = (
    r"(?:REAL|DOUBLE ?PRECISION|INTEGER|LOGICAL|CHARACTER|KPP_REAL)\b"
    rf"(?: ?\* ?[0-9]+| ?{_BRACKETED})?"
)
_DECLARATION = re.compile(
    rf"(?P<type>{_FORTRAN_TYPE}(?:[^=]*::)?|PARAMETER(?= ?\()"
    r"|(?:(?:static|const|extern|unsigned|long|short|double|float|int) )++)"
    r"(?! ?=) ?(?P<names>.+)",
    re.I,
)
_WHOLE = re.compile(r"\b(?:integer|int|unsigned|short|long(?! double))\b", re.I)
_FORTRAN_HEAD = re.compile(
    rf"(?P<type>(?:(?:PURE|ELEMENTAL|RECURSIVE|{_FORTRAN_TYPE}) ?)*+)"
    r"(?P<kind>FUNCTION|SUBROUTINE) (?P<name>\w+) ?(?:\((?P<names>[^()]*)\))?"
    r"(?: ?RESULT ?\( ?(?P<result>\w+) ?\))?",
    re.I,
)
_FORTRAN_END = re.compile(r"END ?(?:(?:FUNCTION|SUBROUTINE)(?: \w+)?)?", re.I)
_OTHER_HEAD = re.compile(
    r"(?:(?:\w++[ *]++)++|function\b[^=]*= ?)(?P<name>\w+) ?\([^=]*\)"
)
_MACRO = re.compile(r"(?:# ?define|INTERFACE) (?P<name>\w+)", re.I)
_HARMLESS = re.compile(
    r"(?:IMPLICIT|COMMON|SAVE|INTRINSIC|EXTERNAL|DIMENSION|PUBLIC|PRIVATE|GLOBAL|PRINT"
    r"|CONTINUE|CYCLE|EXIT|BREAK)\b(?! ?=).*|(?:WRITE|FORMAT|F?PRINTF|DISP) ?\(.*"
    r"|(?:USE |INCLUDE ')\w+_(?:GLOBAL|PARAMETERS|PRECISION)\b[^>]*|# ?include ?<.*",
    re.I,
)


class Assignment(NamedTuple):
    """A statement that changes a variable, or the part of an array at a `subscript`."""

    name: str
    subscript: str
    text: str | None
    """The new value, unless it is set in a branch or a loop."""
    source: Statement


def key_of(block: Statement) -> tuple[Language, str] | None:
    """The language and the place that `F90_INIT` or the like names, if it is valid."""
    found = _KEY.fullmatch(_parted(block)[0])
    return found and (Language[found[1].upper()], found[2].upper())


def _parted(block: Statement) -> tuple[str, Statement]:
    key = re.split(r"\s", block.text, maxsplit=1)[0]
    return key, block._replace(text=block.text[len(key) :])


class Program:
    """The inline code of one language. KPP leaves out the blocks of the others."""

    def __init__(self, blocks: Iterable[Statement], language: Language) -> None:
        self.language = language
        self.setup: list[Assignment] = []
        """These run once, at the start."""
        self.update: list[Assignment] = []
        """These run whenever the rates are worked out."""
        self.whole: dict[str, bool] = {}
        """The declared variables, and whether each is a whole number."""
        self.procedures: dict[str, Procedure | None] = {}
        """With `None` for one that is more than a list of assignments to its own."""
        self.unread: list[Statement] = []
        """What might change anything."""
        self.shadowing: list[Statement] = []
        """These declare, for one block, a name that means another variable outside."""
        keyed = [(key_of(x), _parted(x)[1]) for x in blocks]
        for place in _PLACES:
            own = (x for key, x in keyed if key == (language, place))
            code = itertools.chain(*(statements_of(x, language) for x in own))
            self._read(code, place)

    def _read(self, code: Iterator[Code], place: str) -> None:
        outside, key = place in _OUTSIDE_FUNCTIONS, self.language.key
        for statement in code:
            text = statement.source.text
            if self.language.is_fortran and (head := _FORTRAN_HEAD.fullmatch(text)):
                body = itertools.takewhile(
                    lambda x: not _FORTRAN_END.fullmatch(x.source.text), code
                )
                self.procedures[key(head["name"])] = _procedure(head, list(body))
            elif self.language.is_fortran or not outside:
                self._take(statement, place)
            elif head := not statement.nested and _OTHER_HEAD.fullmatch(text):
                self.procedures[key(head["name"])] = None
            elif not statement.nested and self.language is Language.C:
                self._take(statement, place)

    def _take(self, statement: Code, place: str) -> None:
        source, key = statement.source, self.language.key
        run = self.update if place in _UPDATES else self.setup
        if macro := _MACRO.match(source.text):
            self.procedures[key(macro["name"])] = None
        words = map(key, re.findall(r"\w+", source.text))
        if any(self.procedures.get(x, True) is None for x in words):
            self.unread.append(source)
        if statement.is_head:
            counters = re.findall(r"\b(\w++) ?=(?!=)", source.text)
            run += [Assignment(name, "", None, source) for name in counters]
        elif declared := _declared(statement):
            kind, names, first_values = declared
            shadows = {*self.whole, *BUILT_IN}.intersection(map(key, names))
            if shadows and place not in _OUTSIDE_FUNCTIONS and "extern" not in kind:
                self.shadowing.append(source)
            self.whole |= dict.fromkeys(map(key, names), bool(_WHOLE.search(kind)))
            once = self.language.is_fortran or "static" in kind
            (self.setup if once else run).extend(first_values)
        elif assignment := _assignment(source.text, statement):
            run.append(assignment)
        elif not _HARMLESS.fullmatch(source.text):
            self.unread.append(source)


def _assignment(text: str, statement: Code) -> Assignment | None:
    found = _ASSIGNMENT.fullmatch(text)
    if not found or _FURTHER_CHANGE.search(found["text"]):
        return None
    name, index, operator, value = found.groups("")
    value = f"{name}{index}{operator}({value})" if operator else value
    index = index[1:-1].strip()
    return Assignment(
        name, index, None if statement.nested else value, statement.source
    )


def _declared(statement: Code) -> tuple[str, list[str], list[Assignment]] | None:
    """The type in a declaration, the names that get it, and their first values."""
    if not (found := _DECLARATION.fullmatch(statement.source.text)):
        return None
    typed = found["type"].upper() != "PARAMETER"
    names, first_values = [], []
    for text in separated(found["names"] if typed else found["names"][1:-1]):
        if assignment := _assignment(text.strip(), statement):
            first_values.append(assignment)
            names.append(assignment.name)
        elif plain := re.fullmatch(_TARGET, text.strip()):
            names.append(plain["name"])
        else:
            return None
    return found["type"], names if typed else [], first_values


def _procedure(head: re.Match[str], body: list[Code]) -> Procedure | None:
    """A function of Fortran, if it only assigns to variables that it declares."""
    result = (head["result"] or head["name"]).upper()
    parameters = re.findall(r"\w+", (head["names"] or "").upper())
    typed = re.search(_FORTRAN_TYPE, head["type"], re.I)
    whole = {result: bool(_WHOLE.search(typed[0]))} if typed else {}
    steps: list[Assignment] = []
    if body and body[-1].source.text.upper() == "RETURN" and not body[-1].nested:
        body = body[:-1]
    for statement in body:
        if declared := _declared(statement):
            kind, names, first_values = declared
            whole |= dict.fromkeys(map(str.upper, names), bool(_WHOLE.search(kind)))
            steps += first_values
            if first_values and "PARAMETER" not in kind.upper():
                return None  # Such a variable keeps its value from call to call.
        elif assignment := _assignment(statement.source.text, statement):
            steps.append(assignment)
        elif not _HARMLESS.fullmatch(statement.source.text):
            return None
    own = whole.keys() - parameters
    plain = all(x.text and not x.subscript and x.name.upper() in own for x in steps)
    if not plain or not whole.keys() >= {result, *parameters}:
        return None
    try:
        formulas = [(x.name.upper(), syntax(x.text or "")) for x in steps]
    except ValueError:
        return None
    return Procedure(parameters, formulas, [result], whole)
