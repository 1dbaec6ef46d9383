"""Recognise the lines of other tools, and show them as they are written here."""

import re
from collections.abc import Callable, Sequence

from ...terms import DECIMAL, LOCANTS
from .equations import ARROW, RARE_ARROW
from .lines import Line

# The characters of a line, and the lines, that are searched for a hint. They keep the
# refusal of a huge file quick.
_LONGEST = 300
_LOOK_AHEAD = 1_000
_NUMBER = f"[+-]?{DECIMAL}(?:[eEdD][+-]?[0-9]++)?"
_WORD = rf"(?:{_NUMBER}|[^\W\d]\w*+)"
_RATE = rf"(?:{_NUMBER}|k\w*+)"
_FORMULA = " In place of `k`, write its formula."
_HEADINGS = {
    "Catalyst": r".*@reaction_network\b.*|@(?:parameters|species) .*|using Catalyst",
    "CHEMKIN": r"(?:ELEM(?:ENTS)?|SPEC(?:IES)?|REAC(?:TIONS)?|THERMO)(?: [^=:]*)?"
    r"|DUP(?:LICATE)?|(?:LOW|TROE|REV|PLOG) ?/.*/",
    "Antimony": r"model \*?\w+ ?(?:\(.*\))?",
    "BioNetGen": "begin (?:model|parameters|molecule types|reaction rules|species)",
    "Cantera": r"(?:units|phases|reactions): ?(?:\{.*)?|(?:description|generator): .*",
    "SBML": r"<\?xml .*|<sbml\b.*",
}
_OPENED = {
    "Antimony": "`Reactions.from_file`, under a name that ends in `.ant`",
    "SBML": "`Reactions.from_file`",
}


def advice(lines: Sequence[Line], at: int) -> str | None:
    """Say whose format the unreadable `lines[at]` is in, and how to rewrite it."""
    content = lines[at].content
    if len(content) > _LONGEST:
        return None
    for tool, rewrite in _FORMATS.items():
        if ours := rewrite(content.rstrip("; ")):
            return f"it is in the format of {tool}. Write it as {ours}"
    for tool, heading in _HEADINGS.items():
        if not re.fullmatch(heading, content):
            continue
        if tool in _OPENED:
            return f"it is in the format of {tool}. Open the file with {_OPENED[tool]}."
        fault = f"it is in the format of {tool}. Keep only the reactions, and write"
        for line in lines[at + 1 : at + _LOOK_AHEAD] if tool in _FORMATS else ():
            if ours := _FORMATS[tool](line.content[:_LONGEST].rstrip("; ")):
                return f"{fault} line {line.number} as {ours}"
        if tool != "Cantera":
            return f"{fault} each as in `A + B -> C : 0.04`."
    if re.match(
        r"d ?\[?[\w+-]+\]? ?/ ?dt ?=|d/dt ?\(|DADT\(|dxdt_|\w+' ?=.*\*", content
    ):
        return (
            "it is a differential equation. Write each of its terms as a reaction, as "
            "in `A -> B : k`, or use `Flows`."
        )
    return None


def _catalyst(line: str) -> str | None:
    match = re.fullmatch(r"((?:[^,():]|\([^:()]*\))++), ?([^:;]+)", line)
    if not match or _arrow(match[1]) or not (arrow := _arrow(match[2])):
        return None
    if LOCANTS.match(line):
        return None
    rates = match[1].strip()
    rates = rates[1:-1] if rates[0] + rates[-1] == "()" else rates
    return _shown(match[2], arrow, [rate.strip() for rate in rates.split(",")])


def _chemkin(line: str) -> str | None:
    match = re.fullmatch(rf"([^:;]+?) ({_NUMBER}) ({_NUMBER}) ({_NUMBER})", line)
    arrow = match and re.search("(?P<both><=>|=(?!>))|(?P<right>=>)", match[1])
    if not match or not arrow or not re.search(r"[^\W\d]", match[1][arrow.end() :]):
        return None
    factor, power, energy = match[2], match[3], match[4]
    fixed = not any(re.search("^[^eEdD]*[1-9]", x) for x in (power, energy))
    forward = factor if fixed else "kf" if arrow["both"] else "k"
    notes = ""
    if not fixed:
        notes += f" Work out {forward} = {factor}·T^{power}·exp(−{energy}/RT)."
    if arrow["both"]:
        notes += f" The constant kr is {forward} over the equilibrium constant."
    if "(+" in match[1]:
        notes += " Correct for the fall-off at your pressure."
    return _shown(match[1], arrow, [forward]) + notes.replace("−-", "")


def _cantera(line: str) -> str | None:
    match = re.match(r"- equation: ([^:]+)$|\w*reaction\( ?['\"]([^'\"]+)", line)
    text = (match[1] or match[2]).strip("'\"") if match else ""
    arrow = _arrow(text)
    return arrow and _shown(text, arrow, [])


def _kpp(line: str) -> str | None:
    match = re.fullmatch(r"(?:<\w+>|\{[^}]*\})? ?([^:=<>]+=[^:=<>]*):([^:]+)", line)
    arrow = match and re.search("(?P<right>=)", match[1])
    if (
        not match
        or not arrow
        or re.fullmatch(f" ?{_NUMBER} ?", match[1][arrow.end() :])
    ):
        return None
    if re.fullmatch(f" ?{_WORD}, ?{_WORD}", match[2]):
        return None
    return _shown(re.sub(r"\+ ?hv\b", "", match[1]), "=", [match[2].strip()])


def _facsimile(line: str) -> str | None:
    match = re.fullmatch(r"% ?([^:]+):([^:=]*=[^:=]*)", line)
    return match and _shown(match[2], "=", [match[1].strip()])


def _bionetgen(line: str) -> str | None:
    match = re.fullmatch(rf"([^:;]*[^ :;+,>]) ({_RATE})(?:, ?({_RATE}))?", line)
    if not match or not (arrow := _arrow(match[1])) or arrow.end() == len(match[1]):
        return None
    if re.search(r"[ +>][0-9./]+$", match[1]) and not match[1].endswith(" 0"):
        return None
    return _shown(match[1], arrow, [rate for rate in match.group(2, 3) if rate])


def _arrow(text: str) -> re.Match[str] | None:
    return ARROW.search(text) or RARE_ARROW.search(text)


def _shown(reaction: str, arrow: re.Match[str] | str, rates: list[str]) -> str:
    sign, kind = (
        (arrow, "right") if isinstance(arrow, str) else (arrow[0], arrow.lastgroup)
    )
    left, _, right = (
        re.sub(r"(?<=[^ (])\+(?=\w)", " + ", side).strip()
        for side in re.sub(r" ?\( ?\+ ?[^\W\d]\w*\)", "", reaction).partition(sign)
    )
    names = ["kf", "kr"] if kind == "both" else ["k"]
    plain = all(re.fullmatch(_WORD, rate) for rate in rates)
    constants = [*rates, *names[len(rates) :]][: len(names)] if plain else names
    ours = {"both": "<->", "right": "->", None: "<-"}[kind]
    line = " ".join(f"{left} {ours} {right} : {', '.join(constants)}".split())
    return f"`{line}`." + ("" if plain else _FORMULA)


_FORMATS: dict[str, Callable[[str], str | None]] = {
    "CHEMKIN": _chemkin,
    "Cantera": _cantera,
    "FACSIMILE": _facsimile,
    "Catalyst": _catalyst,
    "KPP": _kpp,
    "BioNetGen": _bionetgen,
}
