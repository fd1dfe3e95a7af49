"""Finding the wanted columns of a table file."""

from pathlib import Path
from typing import NamedTuple


class Reader(NamedTuple):
    """Reads the tables of one detector."""

    folder: Path
    unit: str
