"""What ehijax raises and warns."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

from ehijax.printing import printable


class _OneLine(Exception):
    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_OneLine, ValueError):
    """Input that cannot be used. The message is one line with the cause and the remedy.

    >>> ehi.load_detector("cdms-2-si")
    Traceback (most recent call last):
    ehijax.errors.InputError: ...did you mean 'cdms-ii-si'?...
    """


class InputWarning(_OneLine, UserWarning):
    """An input that was read as documented, but looks like a slip.

    >>> import warnings
    >>> argon = {"format": 1, "name": "Argon", "target": "Ar", "exposure_kg_day": 1, "count": 0}
    >>> short = {"window": [5, 40], "efficiency": {"observed": [[5, 0.5], [20, 0.5]]}}
    >>> with warnings.catch_warnings(action="error", category=ehi.InputWarning):
    ...     ehi.detector_from_dict(argon | short)  # the curve stops inside the window
    Traceback (most recent call last):
    ehijax.errors.InputWarning: ...
    """


class AccuracyWarning(_OneLine, UserWarning):
    """A result that is not certified to the usual accuracy. The message names the remedy.

    To stop at any such result:

    >>> import warnings
    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> with warnings.catch_warnings(action="error", category=ehi.AccuracyWarning):
    ...     ehi.best_fit(lik).certified
    True
    """


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, pointing to the nearest one that is."""
    by_lower = {option.lower(): option for option in known}
    if near := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return InputError(f"unknown {kind} {name!r}; did you mean {by_lower[near[0]]!r}?")
    return InputError(f"unknown {kind} {name!r}; choose from {', '.join(by_lower.values())}")


@contextlib.contextmanager
def blaming(culprit: object) -> Iterator[None]:
    """Puts a file's or key's name before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{culprit}: {error}") from None
