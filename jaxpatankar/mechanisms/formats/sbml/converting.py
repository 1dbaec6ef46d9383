"""Turning Antimony, and SBML with submodels, into plain SBML.

A few lines can make either library recurse until it crashes, or expand without end. So
they work in a process of their own, which runs this file and has a time limit.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Literal

# A conversion takes a moment, unless its library hangs on the file.
MAX_SECONDS = 30

_REFUSED = 3
"""The exit status when the output is the library's complaint."""


def plain_sbml(library: Literal["Antimony", "libSBML"], text: str, path: Path) -> str:
    """The SBML for the text of a file, with any local files that it imports.

    Raises:
        ValueError: If the library refuses it, crashes or takes too long.
    """
    # Isolated, so that no file beside the model is ever taken for a module.
    places = [os.path.abspath(place) for place in sys.path]
    command = [sys.executable, "-I", __file__, library, str(path), *places]
    try:
        done = subprocess.run(
            command,
            input=text.encode(),
            capture_output=True,
            cwd=path.parent,
            timeout=MAX_SECONDS,
        )
    except subprocess.TimeoutExpired:
        fault = f"went over the limit of {MAX_SECONDS} seconds"
    else:
        output = done.stdout.decode(errors="replace")
        if done.returncode == 0:
            return output
        if done.returncode == _REFUSED:
            raise ValueError(output)
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        fault = f"crashed ({last or f'status {done.returncode}'})"
    raise ValueError(
        f"{library} {fault} on this model. Look for submodels, imports or formulas "
        "that are nested very deeply."
    )


def _from_antimony(text: str) -> tuple[bool, str]:
    import antimony

    # Text from a web page has spaces that do not break. A NUL would end it unnoticed.
    plain = text.translate({0xA0: " ", 0: "\x01"})
    loaded = antimony.loadAntimonyString(plain) >= 0
    if loaded and (sbml := antimony.getSBMLString(antimony.getMainModuleName())):
        return True, sbml
    try:
        return False, antimony.getLastError() or "the file holds no model."
    except UnicodeDecodeError as error:  # It quotes the first byte of a character.
        return False, error.object.decode(errors="replace")


def _flattened(text: str, path: str) -> tuple[bool, str]:
    import libsbml

    document = libsbml.readSBMLFromString(text)
    document.setLocationURI(f"file:{path}")
    document.getErrorLog().clearLog()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", True)
    if document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS:
        return True, libsbml.writeSBMLToString(document)
    errors = map(document.getError, range(document.getNumErrors()))
    causes = [x.getMessage().strip().splitlines()[-1] for x in errors if x.isError()]
    return False, (
        "libSBML cannot flatten the submodels of the package 'comp'. Any file that "
        f"they name must be on this computer. It says: {' '.join(causes[:3])[:600]}"
    )


if __name__ == "__main__":
    _, _library, _path, *sys.path = sys.argv
    _text = sys.stdin.buffer.read().decode()
    _good, _output = (
        _from_antimony(_text) if _library == "Antimony" else _flattened(_text, _path)
    )
    sys.stdout.buffer.write(_output.encode(errors="replace"))
    sys.exit(0 if _good else _REFUSED)
