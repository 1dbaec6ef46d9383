"""Opening a model file with the reader that it needs."""

import contextlib
import importlib.util
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..mechanism import Mechanism
from .decoding import MAX_SBML_SIZE, read_loosely, read_text
from .kpp.reader import read_kpp
from .kpp.statements import read_statements
from .sbml.converting import plain_sbml
from .text.parser import parse

_KPP = (".kpp", ".def", ".eqn", ".spc")
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b")
_XML = rb"[\xef\xbb\xbf\xfe\xff\s]*<(?:\?xml|sbml|!--|!DOC)"
_KPP_COMMAND = (
    r"(?im)^[ \t]*#[ \t]*(INCLUDE|MODEL|EQUATIONS|DEFVAR|DEFFIX|INITVALUES)\b"
)
_NOT_READ = {
    ".json": "JSON",
    ".toml": "TOML",
    **dict.fromkeys((".yaml", ".yml"), "YAML, such as Cantera's or PEtab's,"),
    **dict.fromkeys((".csv", ".tsv"), "a table, such as CSV,"),
    **dict.fromkeys((".xls", ".xlsx", ".ods"), "a spreadsheet"),
    ".cellml": "CellML",
    ".mat": "a file of MATLAB's",
}
_LACKING = {
    **dict.fromkeys((".xml", ".sbml"), "no SBML, which starts with `<?xml` or `<sbml`"),
    **dict.fromkeys(_KPP, "no section of KPP's, such as #EQUATIONS or #MODEL"),
}


Model = tuple[str, Mechanism]
"""A text that stands for the whole model, and its mechanism."""
Remember = Callable[..., Model]
"""Gives the result of a function, perhaps from before, given all that it reads."""


class _File(NamedTuple):
    path: Path
    encoding: str | None
    head: bytes
    """Its first bytes, unless it is a pipe, which can be read only once."""
    remember: Remember

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()


class _Reader(NamedTuple):
    """Whether a file is in some format, and how to read it then."""

    takes: Callable[[_File], bool]
    read: Callable[[_File], Model]


def read_file(
    path: Path, encoding: str | None, remember: Remember = lambda read, *_: read()
) -> Model:
    """The model in a file.

    Raises:
        ValueError: With the cause, if the file is wrong or not supported.
        ImportError: If its reader needs a package that is not installed.
    """
    file = _File(path, encoding, b"", remember)
    if path.is_file():
        with path.open("rb") as opened:
            file = file._replace(head=opened.read(400))
    if file.head.startswith(_ARCHIVES) and file.suffix not in _NOT_READ:
        raise ValueError("this is an archive. Unpack it, and open the model inside.")
    return next(reader for reader in _READERS if reader.takes(file)).read(file)


def _is_sbml(file: _File) -> bool:
    return bool(re.match(_XML, file.head.replace(b"\0", b"")))


def _read_sbml(file: _File) -> Model:
    declared = re.search(rb"^[^>]*encoding=.([\w-]+)", file.head)
    stated = declared and declared[1].decode()
    legacy = stated if stated and not stated.upper().startswith("UTF") else None
    text = read_loosely(file.path, file.encoding or legacy, MAX_SBML_SIZE)
    return _of_sbml(text, file)


def _is_kpp(file: _File) -> bool:
    return file.suffix in _KPP and bool(re.search(_KPP_COMMAND, _text(file)))


def _read_kpp(file: _File) -> Model:
    try:
        statements = read_statements(file.path, file.encoding)
        return repr([x[:2] for x in statements]), read_kpp(statements)
    except ValueError as error:
        # With a space after its `#`, a command is also a comment of ours.
        if _is_our_own(_text(file)):
            return _read_reactions(file)
        with contextlib.suppress(ValueError):
            return _read_reactions(file)
        raise error from None


def _is_antimony(file: _File) -> bool:
    return file.suffix == ".ant" and not _is_our_own(_text(file))


def _read_antimony(file: _File) -> Model:
    _require_package("antimony", "antimony", "Antimony")
    return _of_sbml(plain_sbml("Antimony", _text(file), file.path.resolve()), file)


def _read_reactions(file: _File) -> Model:
    try:
        return (text := read_text(file.path, file.encoding)), parse(text)
    except ValueError as error:
        raise _of_format(file.suffix, file.head) or error from None


# The first that takes a file reads it. A reaction file may have any name.
_READERS = (
    _Reader(_is_sbml, _read_sbml),
    _Reader(_is_kpp, _read_kpp),
    _Reader(_is_antimony, _read_antimony),
    _Reader(lambda file: True, _read_reactions),
)


def _text(file: _File) -> str:
    return read_loosely(file.path, file.encoding)


def _of_format(suffix: str, head: bytes) -> ValueError | None:
    """What is wrong with a file that is not our text, by the format that it names."""
    if suffix in _NOT_READ:
        return ValueError(
            f"{_NOT_READ[suffix]} is not a format that can be opened. Export the model "
            "as SBML, or write its reactions into a `.txt` file, one a line."
        )
    if suffix in _LACKING and b"->" not in head:
        what = "holds" if head.strip() else "is empty, and so holds"
        return ValueError(
            f"the file {what} {_LACKING[suffix]}. Check that this is the right file."
        )
    return None


def _is_our_own(text: str) -> bool:
    return bool(re.search(r"^[^#;\n]*>[^#;\n]*:", text, re.M)) and ";" not in text


def _require_package(module: str, package: str, what: str) -> str | None:
    """The file of a module, which is not imported for this."""
    if (spec := importlib.util.find_spec(module)) is None:
        extra = what.lower()
        raise ImportError(
            f"{what} files need {package}, which comes with the `{extra}` extra: "
            f"pip install '.[{extra}]' in the checkout, or pip install {package}"
        )
    return spec.origin


def _of_sbml(text: str, file: _File) -> Model:
    origin = _require_package("libsbml", "python-libsbml", "SBML")

    def read() -> Model:
        from .sbml.reader import read_sbml

        return read_sbml(text, file.path.resolve())

    if origin is None or re.search("externalModelDefinition|<!ENTITY", text):
        return read()
    # To import libSBML takes longer than most solves, so its file tells its version.
    return file.remember(read, "SBML", text, origin, Path(origin).stat().st_mtime_ns)
