"""What ehijax raises and warns."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message is one line with the cause and the remedy."""


class InputWarning(UserWarning):
    """An input that was read as documented, but looks like a slip."""


class AccuracyWarning(UserWarning):
    """A result that is not certified to the usual accuracy. The message names the remedy."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, pointing to the nearest one that is."""
    by_lower = {option.lower(): option for option in known}
    if near := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return InputError(f"unknown {kind} {name!r}; did you mean {by_lower[near[0]]!r}?")
    return InputError(f"unknown {kind} {name!r}; choose from {', '.join(by_lower.values())}")
