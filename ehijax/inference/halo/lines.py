"""Lower edges that rest on a line: a step so near a threshold that it gives one recoil energy."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Int

from ehijax.core.arrays import Values
from ehijax.profile.quantities import LINES

_PLACES = {"threshold": "an endothermic threshold", "cut": "the lowest recoil that is counted"}

#: A place in `LINES` for each lower edge, if that is known.
Lines = Int[Values, "levels entries"] | None


def line_names(lines: Lines) -> np.ndarray | None:
    """Each of the `lines` by its name."""
    return None if lines is None else np.array(LINES)[np.asarray(lines)]


def require_known(lines: Lines) -> None:
    """Refuse a file's `lines` if any has no name."""
    if lines is not None and not np.isin(lines, range(len(LINES))).all():
        raise ValueError("lower_line has an unknown entry")


def line_notes(lines: Lines, where: Callable[[Bool[np.ndarray, " entries"]], str]) -> Iterator[str]:
    """A note for each kind among the `lines`. `where` puts some entries into words."""
    if (names := line_names(lines)) is None:
        return
    for name, place in _PLACES.items():
        if (chosen := (names == name).any(axis=0)).any():
            yield (
                f"The lower edge rests{where(chosen)} on a line of recoils, from a step at {place};"
                " a smooth halo may not reach it."
            )
