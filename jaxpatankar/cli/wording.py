"""The library's messages, in the terms of the command line."""

import re

_TERMS = {
    r"`(rtol|atol)`": r"--\1",
    r"`(rtol|atol)=([^`]*)`": r"--\1 \2",
    r"`max_steps`": "--max-steps",
    r"`then`": "assignment",
    r"`when`": "trigger",
    r" If a rate jumps here, name the time in `jump_ts`\.": "",
    r"`(args|y0)`": "--set",
    r", or a NaN in --set": "",
    r" To read a file, use `Reactions.from_file`\.": "",
    r"`encoding='(\w+)'` \(.*? on the command line\)": r"--encoding \1",
    r"`encoding`": "--encoding",
    r" Pass `throw=False` to get this in `.status` instead\.": "",
}


def in_own_terms(message: str) -> str:
    """Name options for arguments, and leave out what only a program could do."""
    for pattern, replacement in _TERMS.items():
        message = re.sub(pattern, replacement, message)
    return message
