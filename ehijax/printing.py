"""Users' text, made harmless for a terminal, a plot or a spreadsheet."""

import re

#: Control characters, those that reorder a line, and those that XML does not allow.
CONTROL = r"\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff"


def printable(text: str) -> str:
    r"""`text` on one line, with each control character spelled out.

    >>> from ehijax.printing import printable
    >>> print(printable("red\x1b[31m\nname"))
    red\x1b[31m name
    """
    return re.sub(f"[{CONTROL}]", lambda x: " " if x[0] in "\t\n" else ascii(x[0])[1:-1], text)
