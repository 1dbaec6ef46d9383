"""The words of a reaction file: numbers, and the names of species and constants."""

import math
import re
import unicodedata

DASHES = r"\-‐‑‒–—−"
"""For a character class in a pattern."""
DOTS = "•·∙⋅●"
"""The dots of a radical."""
VULGAR = "¼½¾⅐⅑⅒⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
PHASE = r"\((?:aq|s|l|g)\)"
LOCANTS = re.compile(r"[0-9]+['′]?(?:,[0-9]+['′]?)*-[^\W\d_]")  # as in 1,3-butadiene
QUOTE_IT = "If it is one name, put it in double quotes."

_PLAIN_DASHES = str.maketrans(dict.fromkeys(DASHES[1:], "-"))
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
DECIMAL = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)"
_SCIENTIFIC = re.compile(f"([+-]?{DECIMAL})(?: ?[eEdD]([+-]?[0-9]+))?")
# Pasting flattens a power of ten to `3×10-7`, which only its minus sign still shows.
_POWER_OF_TEN = re.compile(
    rf"(?:([+-]?{DECIMAL}) ?[×xX*·⋅∙] ?|(?!10-))10"
    rf"(?: ?(?:\^|\*\*) ?|(?=-[0-9]))(?:[({{](?=.*[)}}]$)|(?!.*[)}}]$))"
    rf"([+-]?{DECIMAL})[)}}]?"
)
_START = re.compile(rf"[(\[=@_{_RAISED}]|[{DOTS}*.][^\W\d_]|{LOCANTS.pattern}")
_STRAY = re.compile(r'[";<>“”\ufffd]|(?<![0-9\'′]),|,(?![0-9])')


class Unreadable(ValueError):
    """A fault in one line. The parser adds which line it is."""


class NotANumber(Unreadable):
    """A text that may be something else."""


def number(text: str) -> float:
    """Read a non-negative number, such as `4e-2`, `4D-2`, `4×10^-2` or `1/25`."""
    plain = re.sub(f"[⁺⁻]?[{_RAISED}]+", lambda up: "^" + appearance(up[0]), text)
    plain = fraction(plain).translate(_PLAIN_DASHES)
    above, slash, below = (part.strip() for part in plain.partition("/"))
    if re.search("[×xX*·⋅∙] ?10", below) and _POWER_OF_TEN.fullmatch(below):
        raise Unreadable(f"{text!r} could be grouped in two ways. Write one number.")
    value = _magnitude(above, text)
    divisor = _magnitude(below, text) if slash else 1
    if not divisor:
        raise Unreadable(f"{text} divides by zero. Write a finite number.")
    return _in_range(value / divisor, bool(value), text)


def fraction(text: str) -> str:
    """Spell a fraction such as `½` with a plain slash."""
    return (appearance(text) if text in VULGAR else text).replace("⁄", "/")


def _magnitude(part: str, text: str) -> float:
    match = _SCIENTIFIC.fullmatch(part) or _POWER_OF_TEN.fullmatch(part)
    if not match:
        if re.search("[0-9],[0-9]", text):
            hint = "Write decimals with a point, and no thousands separator."
        elif "%" in text:
            hint = "Write 5% as 0.05, and a comment after `#`."
        else:
            hint = "Write one such as 0.04 or 1.2e-3, with no unit."
        raise NotANumber(f"{text!r} is not a number. {hint}")
    digits, (power, _, decimals) = match[1] or "1", (match[2] or "0").partition(".")
    sign = power.rstrip("0123456789")
    value = float(f"{digits}e{sign}0{power.removeprefix(sign)}")
    value *= 10 ** float(f"{sign}0.{decimals}")
    if value < 0:
        raise Unreadable(
            f"{text} is negative, which no amount or rate constant can be. To run a "
            "reaction backwards, swap its sides."
        )
    return _in_range(abs(value), bool(digits.strip("+-.0")), text)


def _in_range(value: float, nonzero: bool, text: str) -> float:
    if math.isinf(value) or (nonzero and not value):
        raise Unreadable(f"{text} is outside the range of float64. Change the units.")
    return value


def name(text: str) -> str:
    """Read the name of a species, bare or in double quotes."""
    if text.count('"') == 2 and text[0] == text[-1] == '"' and text[1:-1].strip():
        return text[1:-1].strip()
    if " " in text:
        text = re.sub(f" (?={PHASE}$)", "", text)
    if " " in text:
        raise Unreadable(f"{text!r} has a space in it. Is a `+` missing? {QUOTE_IT}")
    starts_well = text[:1].isalpha() or _START.match(text)
    if not starts_well or not any(map(str.isalnum, text)):
        raise Unreadable(
            f"{text!r} is not a name, which starts with a letter. {QUOTE_IT}"
        )
    if stray := _STRAY.search(text):
        raise Unreadable(f"{text!r} has a stray {stray[0]!r} in it. {QUOTE_IT}")
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        raise Unreadable(f"{text!r} has an unmatched bracket. {QUOTE_IT}")
    return text


def written(species: str) -> str:
    """A name as a text must spell it."""
    plain = re.fullmatch(r"[^\W\d][\w-]*\+?", species)
    return species if plain else f'"{species}"'


def appearance(text: str) -> str:
    """A key that is the same for names which a reader would take to be the same."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_DASHES)


def masked(text: str) -> str:
    """Blank out quoted names, so that punctuation can be found by position."""
    return re.sub(r'"[^"]*"', lambda quoted: "x" * len(quoted[0]), text)
