"""From a block of KPP's inline code to its statements, in each of KPP's languages."""

import enum
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..text.quantities import separated
from .statements import Statement


class Language(enum.Enum):
    """By the prefix of its inline blocks. The first is KPP's default."""

    F77 = "Fortran77"
    F90 = "Fortran90"
    C = "C"
    MATLAB = "Matlab"

    @property
    def is_fortran(self) -> bool:
        """Whether it is either of the two."""
        return self in (Language.F77, Language.F90)

    def key(self, name: str) -> str:
        """What is the same for all spellings of a name."""
        return name.upper() if self.is_fortran else name


class Code(NamedTuple):
    """One statement, without its comments and on one line."""

    source: Statement
    nested: bool
    """Whether it is in a branch or a loop, or in the body of a function of C."""
    is_head: bool = False
    """Whether it is the test of a branch or a loop."""


_QUOTED = r"""(?P<quoted>'[^'\n]*'|"[^"\n]*")"""
_COMMENTS = {
    Language.F77: r"(?<=\n)[Cc*].*|(?<!\n {5})!.*",
    Language.F90: "!.*",
    Language.C: r"//.*|/\*(?s:.*?)(?:\*/|\Z)",
    Language.MATLAB: r"%.*|(?<=\.\.\.).+",
}
# What stands between two lines of one statement. `none` skips blank lines in one go.
_CONTINUATIONS = {
    Language.F77: r"\n(?:[ \t]*+\n)*+(?: {5}[^\s0]|(?P<none>))",
    Language.F90: r"&[ \t]*+\n\s*+&?",
    Language.MATLAB: r"\.\.\.\n",
}
_LABEL = re.compile(r"[0-9]+\s+|\w+\s*:(?!:)\s*")
_TEST = re.compile(r"(?:else\s*)?(?:if|for|while|switch|select\s*case)\s*\(", re.I)
_WORD = r"\b(?!\s*=)"
_OPENS = re.compile(rf"(?:do|if|for|while|switch|try){_WORD}", re.I)
_GOES_ON = re.compile(rf"(?:else|elseif|case|otherwise|catch){_WORD}", re.I)
_CLOSES = re.compile(r"end\s*(?:if|do|select)\b[\w\s]*", re.I)


def statements_of(block: Statement, language: Language) -> Iterator[Code]:
    """Those of a block, whose text is its code alone."""

    def plain(found: re.Match[str]) -> str:
        if found["quoted"]:
            return "'" + re.sub(r"[^\w.]", " ", found[0][1:-1]) + "'"
        return " " + "\n" * found[0].count("\n")

    text = re.sub(f"{_QUOTED}|{_COMMENTS[language]}", plain, block.text)
    split = _by_braces(text) if language is Language.C else _by_words(text, language)
    for line, words, nested, is_head in split:
        if words := " ".join(words.split()):
            source = block._replace(text=words, line=block.line + line)
            yield Code(source, nested, is_head)


def _joined(text: str, language: Language) -> Iterator[tuple[int, str]]:
    """The statements of a language in which the end of a line ends one."""

    def join(found: re.Match[str]) -> str:
        """A line feed that ends nothing becomes a form feed, which is still counted."""
        return found[0] if found.lastgroup else "\f" * found[0].count("\n")

    text = re.sub(_CONTINUATIONS[language], join, text)
    number = 0
    for line in text.split("\n"):
        whole = line.replace("\f", "")
        for part in whole.split(";") if language.is_fortran else separated(whole):
            yield number, part.strip()
        number += 1 + line.count("\f")


def _by_words(text: str, language: Language) -> Iterator[tuple[int, str, bool, bool]]:
    depth = 0
    for line, words in _joined(text, language):
        if label := language.is_fortran and _LABEL.match(words):
            words = words[label.end() :]
        test, rest = _peeled(words) if language.is_fortran else ("", words)
        closes = _CLOSES.fullmatch(words) if language.is_fortran else words == "end"
        if closes and depth:
            depth -= 1
        elif _GOES_ON.match(words):
            yield line, words, True, True
        elif test and rest.upper() not in ("", "THEN"):
            yield from [(line, test, True, True), (line, rest, True, False)]
        elif test or _OPENS.match(words):
            depth += 1
            yield line, words, True, True
        else:
            yield line, words, depth > 0, False


def _by_braces(text: str) -> Iterator[tuple[int, str, bool, bool]]:
    line = first = depth = brackets = 0
    words: list[str] = []
    for piece in re.findall(r"#.*|[^#(){};\s]+|\s+|.", text + "\n;"):
        brackets += (piece == "(") - (piece == ")")
        if piece.startswith("#"):
            yield line, piece, False, False
        elif piece in "{}" or (piece == ";" and brackets <= 0):
            rest, nested = "".join(words), depth > 0
            if word := re.match(r"(?:else|do)\b\s*", rest):
                rest, nested = rest[word.end() :], True
            test, rest = _peeled(rest)
            yield from [
                (first, test, True, True),
                (first, rest, nested or bool(test), False),
            ]
            if piece == "}" and not depth:  # It closes what another block has opened.
                yield line, piece, False, False
            depth, words = max(depth + (piece == "{") - (piece == "}"), 0), []
        elif words or piece.strip():
            first = first if words else line
            words.append(piece)
        line += piece.count("\n")


def _peeled(words: str) -> tuple[str, str]:
    """Any `if (...)` or the like at the start, and what follows it."""
    depth = 0
    for mark in re.finditer("[()]", words) if _TEST.match(words) else ():
        if not (depth := depth + (1 if mark[0] == "(" else -1)):
            return words[: mark.end()], words[mark.end() :].strip()
    return "", words
