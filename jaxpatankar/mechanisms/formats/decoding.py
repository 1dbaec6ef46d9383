"""From the bytes of a model file to its text."""

import codecs
import os
import re
from collections.abc import Callable

from ..._warnings import warn
from .text.lines import LINE_END, statements

MAX_SIZE = 10_000_000
"""The most bytes in a file, and the most characters in a text."""
MAX_SBML_SIZE = 50_000_000
"""The same for SBML, much of which is annotation."""

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NAME_THE_ENCODING = (
    "Save the file as UTF-8, or name its encoding, as in `encoding='cp1253'` "
    "(`--encoding cp1253` on the command line)."
)


def check_size(size: int, most: int = MAX_SIZE) -> None:
    """Refuse input that is far larger than any real mechanism."""
    if size > most:
        raise ValueError(
            f"The text is over the size limit of {most // 10**6} MB. "
            "Check that this is the right file."
        )


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Read a text file in the encoding that it marks, or else in `encoding`."""
    return _read(path, encoding, MAX_SIZE, _from_code_page)


def read_loosely(
    path: str | os.PathLike[str], encoding: str | None, most: int = MAX_SIZE
) -> str:
    """The same for a format whose names are ASCII, so that no code page is in doubt."""
    text = _read(path, encoding, most, lambda data: data.decode("cp1252", "replace"))
    return re.sub("\r\r\n|\r\n?", "\n", text).strip("\ufeff\x1a")


def _read(
    path: str | os.PathLike[str],
    encoding: str | None,
    most: int,
    legacy: Callable[[bytes], str],
) -> str:
    with open(path, "rb") as file:
        data = file.read(most + 1)
    check_size(len(data), most)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"`encoding` is {encoding!r}, which is no text encoding that Python "
            "knows. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return legacy(data)
        line = len(LINE_END.split(data[: error.start].decode(encoding, "replace")))
        raise ValueError(
            f"line {line}: the bytes are not valid {encoding}. {_NAME_THE_ENCODING}"
        ) from None


def _wide_encoding(data: bytes) -> str | None:
    """Recognise unmarked UTF-16 by the zero byte in each ASCII character."""
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) <= max(len(data) // 8, 2 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _from_code_page(data: bytes) -> str:
    """Read a legacy code page: they agree on ASCII, so only names are in doubt."""
    # A UTF-8 file may hold a few lines that were pasted in from an older one.
    lines, guessed = [], set()
    for number, line in enumerate(re.split(rb"\r\r\n|\r\n|[\r\n]", data), start=1):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", "replace"))
            guessed.add(number)
    text = "\n".join(lines)
    doubtful = [
        (number, content)
        for number, content, *_ in statements(text)
        if number in guessed and not content.isascii()
    ]
    for number, content in doubtful:
        if not all(c.isascii() or c.isalnum() or c in "–—×°·’" for c in content):
            raise ValueError(
                f"line {number}: the bytes are neither UTF-8 nor Windows-1252. "
                f"{_NAME_THE_ENCODING}"
            )
    if doubtful:
        number, content = doubtful[0]
        warn(
            f"line {number} is not UTF-8, and was read as Windows-1252: "
            f"{content[:80]!r}. Is that wrong? {_NAME_THE_ENCODING}",
            UnicodeWarning,
        )
    return text
