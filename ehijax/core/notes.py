"""The two kinds of note on a result."""


class General(str):
    """A caveat that holds for every result of its kind. It is saved, and printed only on request.

    Any other note bears on this very result, and is always printed.
    """
