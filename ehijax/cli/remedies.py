"""The library words a remedy as a keyword argument. Here it is an option."""

import re
from collections.abc import Collection

from ehijax.cli.parsing import flag_of

_VALUE = r'\.\.\.|"[^"]*"|True|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?'
_KEYWORD = rf"(\w+)=({_VALUE})"
#: Such as `Likelihood(slots=...)`. The WIMP's description is written like a call too, but stays.
_CALL = re.compile(rf"\b(?:Likelihood|[a-z_]+)\((?:\.\.\., )?({_KEYWORD}(?:, {_KEYWORD})*)\)")


def keywords_as_flags(text: str, options: Collection[str]) -> str:
    """`text` with `calibrate=1000` as `--calibrate 1000`, for each keyword among the `options`."""
    if "basis" in options:
        text = text.replace("Likelihood(basis=GalacticShells())", "--basis shells")

    def flag(keyword: re.Match[str]) -> str:
        if keyword[1] not in options:
            return keyword[0]
        value = "" if keyword[2] in ("...", "True") else keyword[2].strip('"')
        return f"{flag_of(keyword[1])} {value}".rstrip()

    def flags(call: re.Match[str]) -> str:
        keywords = list(re.finditer(_KEYWORD, call[1]))
        known = all(keyword[1] in options for keyword in keywords)
        return " ".join(map(flag, keywords)) if known else call[0]

    def outside_calls(piece: re.Match[str]) -> str:
        return flag(piece) if piece[1] else piece[0]

    return re.sub(rf"(?<!\S){_KEYWORD}|\w\([^)]*\)", outside_calls, _CALL.sub(flags, text))


def as_flags(message: str, options: Collection[str]) -> str:
    """The same for a warning or an error, in which a bare name such as v_max is an option too."""

    def flag(name: re.Match[str]) -> str:
        return flag_of(name[0]) if name[0] in options else name[0]

    message = keywords_as_flags(message, options).replace(" .gap ", ' "gap" in --json ')
    message = message.replace("checkpoint=...", "--out")
    return re.sub(r"(?<!\S)[a-z]+(?:_[a-z]+)+(?=[,;]?(?:\s|$))", flag, message)
