"""Opening a model file with the reader that it needs."""

import importlib.util
import re
from pathlib import Path

from .sbml.converting import plain_sbml
from .decoding import MAX_SBML_SIZE, read_loosely, read_text
from .kpp.reader import read_kpp
from .kpp.statements import read_statements
from ..mechanism import Mechanism
from .text.parser import parse

_KPP = (".kpp", ".def", ".eqn", ".spc")
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b")
_KPP_COMMAND = r"^[ \t]*#[ \t]*(?:INCLUDE|MODEL|EQUATIONS|DEFVAR|DEFFIX|INITVALUES)\b"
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


def read_file(path: Path, encoding: str | None) -> tuple[str, Mechanism]:
    """A text that stands for the whole model, and its mechanism.

    Raises:
        ValueError: With the cause, if the file is wrong or not supported.
        ImportError: If its reader needs a package that is not installed.
    """
    head, suffix = b"", path.suffix.lower()
    if path.is_file():  # A pipe can be read only once.
        with path.open("rb") as file:
            head = file.read(400)
    if head.startswith(_ARCHIVES) and suffix not in _NOT_READ:
        raise ValueError("this is an archive. Unpack it, and open the model inside.")
    if re.match(
        rb"[\xef\xbb\xbf\xfe\xff\s]*<(?:\?xml|sbml|!--|!DOC)", head.replace(b"\0", b"")
    ):
        declared = re.search(rb"^[^>]*encoding=.([\w-]+)", head)
        stated = declared and declared[1].decode()
        legacy = stated if stated and not stated.upper().startswith("UTF") else None
        text = read_loosely(path, encoding or legacy, MAX_SBML_SIZE)
        return _of_sbml(text, path)
    fault = None
    # A reaction file may have any name, so it is what remains.
    if suffix in (*_KPP, ".ant"):
        text = read_loosely(path, encoding)
        if suffix in _KPP and re.search(_KPP_COMMAND, text, re.I | re.M):
            try:
                statements = read_statements(path, encoding)
                return repr([x[:2] for x in statements]), read_kpp(statements)
            except ValueError as error:
                # With a space after its `#`, a command is also a comment of ours.
                fault = None if _is_our_own(text) else error
        elif suffix == ".ant" and not _is_our_own(text):
            _require_package("antimony", "antimony", "Antimony")
            return _of_sbml(plain_sbml("Antimony", text, path.resolve()), path)
    try:
        return (text := read_text(path, encoding)), parse(text)
    except ValueError as error:
        raise fault or _of_format(suffix, head) or error from None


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


def _require_package(module: str, package: str, what: str) -> None:
    if importlib.util.find_spec(module) is None:
        extra = what.lower()
        raise ImportError(
            f"{what} files need {package}, which comes with the `{extra}` extra: "
            f"pip install '.[{extra}]' in the checkout, or pip install {package}"
        )


def _of_sbml(text: str, path: Path) -> tuple[str, Mechanism]:
    _require_package("libsbml", "python-libsbml", "SBML")
    from .sbml.reader import read_sbml

    return read_sbml(text, path.resolve())
