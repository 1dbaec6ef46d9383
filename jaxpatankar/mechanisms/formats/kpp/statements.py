"""From KPP's files to their statements, with each include in its place."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..decoding import check_size, read_loosely
from ..text.lines import Line

MAX_INCLUDES = 100
"""The most files that one mechanism may include, counting repeats."""

_PIECE = re.compile(
    r"(?P<comment>\{[^}]*\}|//[^\n]*)"
    r"|\#\s*+INLINE\s+(?P<inline>(?s:.*?))\#ENDINLINE"
    r"|\#\s*+(?P<include>INCLUDE|MODEL|INTEGRATOR)\s+(?P<file>[^\s{#;]+)"
    r"|\#\s*+LANGUAGE\s+(?P<language>\w+)"
    r"|\#\s*+(?!INLINE)(?P<command>\w+)"
    r"|(?P<end>;)|(?P<text>[^{#;/]+|/)|(?P<stray>(?s:.))",
    re.IGNORECASE,
)
DECLARATIONS = ("DEFVAR", "DEFRAD", "DEFFIX", "SETVAR", "SETRAD", "SETFIX")
_SECTIONS = (*DECLARATIONS, "EQUATIONS", "FAMILIES", "INITVALUES")
# These are about the code that KPP writes.
_WITHOUT_EFFECT = re.compile(
    "ATOMS|AUTOREDUCE|CHECK(ALL)?|DECLARE|DOUBLE|DRIVER|DUMMYINDEX|EQNTAGS|FLUX|FUNCTION"
    "|GRAPH|HESSIAN|INTEGRATOR|INTFILE|JACOBIAN|LANGUAGE|LOOKAT(ALL)?|MEX|MINVERSION"
    "|MONITOR|REORDER|STOCHASTIC|STOICMAT|TRANSPORT(ALL)?|UPPERCASEF90|USES?|[XYZ]GRID"
    "|WRITE_(ATM|MAT|OPT|SPC)"
)


class Statement(NamedTuple):
    """What stands before a semicolon, or a block of inline code, or the language."""

    section: str
    text: str
    file: str
    line: int

    def about(self, remark: object) -> str:
        """A message that starts by saying which statement it is about."""
        line = Line(self.line, " ".join(self.text.split()))
        return f"{self.file}, {line.about(remark)}"


def read_statements(path: Path, encoding: str | None) -> list[Statement]:
    """Those of a file. Equations alone come with the species' file of the same name."""
    scanner = _Scanner(path.parent, encoding)
    found = list(scanner.scan(path, ()))
    if path.suffix.lower() in (".eqn", ".spc"):
        other = path.with_suffix(".spc" if path.suffix.lower() == ".eqn" else ".eqn")
        whole = {"EQUATIONS", "DEFVAR"} <= {x.section for x in found}
        found += scanner.scan(other, ()) if other.is_file() and not whole else ()
    return found


class _Scanner:
    def __init__(self, folder: Path, encoding: str | None) -> None:
        self._folder, self._encoding, self._section = folder, encoding, ""
        self._size = self._files = 0

    def scan(self, path: Path, within: tuple[Path, ...]) -> Iterator[Statement]:
        source = read_loosely(path, self._encoding)
        self._size, self._files = self._size + len(source), self._files + 1
        check_size(self._size)
        line, first, words = 1, 1, []
        for piece in _PIECE.finditer(source):
            kind, text = piece.lastgroup, piece[0]
            if kind == "text" and not words and text.strip():
                first = line + text.count("\n", 0, len(text) - len(text.lstrip()))
                words = [text]
            elif kind in ("text", "comment"):
                words += [text if kind == "text" else " "] if words else []
            else:
                yield from self._ended(words, path, first, kind == "end")
                yield from self._command(piece, path, line, within)
                words = []
            line += text.count("\n")
        yield from self._ended(words, path, first, False)

    def _ended(
        self, words: list[str], path: Path, line: int, closed: bool
    ) -> Iterator[Statement]:
        statement = Statement(self._section, "".join(words).strip(), path.name, line)
        if words and not self._section:
            raise ValueError(
                statement.about("it is in no section, such as #EQUATIONS.")
            )
        if words and self._section in _SECTIONS:
            if not closed:
                raise ValueError(statement.about("it has no `;` at its end."))
            yield statement

    def _command(
        self, piece: re.Match[str], path: Path, line: int, within: tuple[Path, ...]
    ) -> Iterator[Statement]:
        def fault(remark: str) -> ValueError:
            return ValueError(f"{path.name}, line {line}: {remark}")

        match piece.lastgroup:
            case "stray":
                raise fault(
                    "a `{` has no `}`, an #INLINE no #ENDINLINE, or a `#` no command. "
                    "Add it."
                )
            case "inline" | "language" as kind:
                yield Statement(kind.upper(), piece[kind], path.name, line)
            case "command":
                self._section = name = piece["command"].upper()
                if name not in _SECTIONS and not _WITHOUT_EFFECT.fullmatch(name):
                    raise fault(f"the command {piece[0]} is not supported. Remove it.")
            case "file":
                command, name = piece["include"].upper(), piece["file"]
                name += ".def" * (command != "INCLUDE" and not Path(name).suffix)
                chain = (*within, path.resolve())
                if not (other := self._found(name, path, command)):
                    # KPP's table of the elements and its integrators change no rate.
                    if Path(name).stem == "atoms" or command == "INTEGRATOR":
                        return
                    raise fault(
                        f"there is no file {name} beside this one. Copy it here, or "
                        "set KPP_HOME if it is one of KPP's own models."
                    )
                if other.resolve() in chain or self._files > MAX_INCLUDES:
                    raise fault(
                        f"{name} includes itself, or is over the limit of "
                        f"{MAX_INCLUDES} included files. Remove this line."
                    )
                yield from self.scan(other, chain)

    def _found(self, name: str, including: Path, command: str) -> Path | None:
        """KPP looks in the folder of the first file, and then among its own."""
        folders = [self._folder, including.parent]
        if command != "INTEGRATOR":
            listed = os.environ.get("KPP_MODEL", "").split(os.pathsep)
            folders += [Path(x.strip()) for x in listed if x.strip()]
            folders += [Path(x, "models") for x in [os.environ.get("KPP_HOME")] if x]
        return next((x / name for x in folders if (x / name).is_file()), None)
