"""From a reaction text to the lines that say something, without their comments."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from ...terms import masked
from .equations import ARROW, RARE_ARROW

MAX_LINE = 2_000
"""The most characters in a line, not counting its comment."""

LINE_END = re.compile("\r\r\n|\r\n|[\r\n\x85\u2028\u2029]")
_BEFORE_HASH = re.compile(r'(?:[^#"]+|"[^"]*"|")*+')
# Soft hyphens, zero-width spaces, direction marks, byte-order marks and Ctrl-Z go.
# Word's arrows, in the fonts Wingdings and Symbol, are pasted as private characters.
_TIDY = str.maketrans(
    "\uf0e0\uf0ae", "→→", "\xad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff\x1a"
)
_MARK = re.compile("//|[%!]")
# A name may hold a mark, so a comment starts a word or follows the line's last value.
_COMMENT = re.compile(
    r"(?<![^ ;])(?://|[%!])"
    r"|(?<=[^ :=])(?://(?![0-9])|!|(?<![0-9.])%)(?P<attached>)"
)
_NO_COMMENT = re.compile(r"(?<=[0-9.] )%;?$|^% ?[^: ]+ :[^:=>]*=(?! ?[0-9.])[^:>]*;$")
_PER_CENT = re.compile(r"(?<=[0-9.] )% ?(?:per\b|of\b|/|[vw]/[vw])")


class Line(NamedTuple):
    """A line that says something."""

    number: int
    content: str
    per_cent: bool = False
    """Whether its comment could be a unit, as in `k = 5 % per day`."""
    comment: str = ""
    """One after `//`, `%` or `!`, which could be meant as part of a formula."""

    def about(self, remark: object) -> str:
        """A message that starts by saying which line it is about."""
        shown = self.content if len(self.content) <= 80 else self.content[:77] + "..."
        return f"line {self.number}, {shown!r}: {remark}"


def statements(text: str) -> Iterator[Line]:
    """Yield each line that says something, with its spaces tidied."""
    quoted, per_cent_comments = None, 0
    for number, whole in _visible(text):
        at = _comment_start(whole)
        if at < len(whole) <= MAX_LINE and "=" in whole[at:]:
            # A name that is quoted in a reaction may be bare where it is set.
            quoted = _quoted_names(text) if quoted is None else quoted
            target = normalised(whole).rpartition("=")[0].strip()
            if target in quoted or target[1:-1] in quoted:
                at = len(whole)
        per_cent_comments += whole.startswith("%", at)
        if at:
            per_cent = per_cent_comments == 1 and _PER_CENT.match(whole, at)
            yield Line(number, whole[:at].rstrip(), bool(per_cent), whole[at:])


def normalised(text: str) -> str:
    """Spell each accented letter in one way, the way that keyboards do."""
    return unicodedata.normalize("NFC", text)


def _visible(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(LINE_END.split(text), start=1):
        if line and (content := _BEFORE_HASH.match(line)):
            visible = " ".join(content[0].translate(_TIDY).split())
            if visible:
                yield number, visible


def _comment_start(line: str) -> int:
    """Where a comment after `//`, `%` or `!` starts, or else the line's length."""
    if _MARK.match(line) and not line.endswith(";"):
        return 0
    if not _MARK.search(line):
        return len(line)
    mask = masked(line)
    value = _value_start(mask)
    for mark in _COMMENT.finditer(mask, 0, MAX_LINE + 3):
        at = mark.start()
        if mark["attached"] is None:
            # `5 %` is a percentage, and `% k : A = B ;` is a reaction of FACSIMILE.
            return len(line) if _NO_COMMENT.match(mask, at) else at
        if at > value:
            return at
    return len(line)


def _value_start(mask: str) -> int:
    """Where the names of a line end, and its constants or its value start."""
    arrow = ARROW.search(mask) or (":" in mask and RARE_ARROW.search(mask))
    at = mask.find(":", arrow.end()) if arrow else mask.rfind("=")
    return len(mask) if at < 0 else at


def _quoted_names(text: str) -> set[str]:
    return {
        name.strip()
        for _, line in _visible(text)
        if '"' in line and len(line) <= MAX_LINE
        for name in re.findall('"([^"]*)"', normalised(line))
        if _MARK.search(name)
    }
