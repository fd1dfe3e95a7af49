"""Which table a word or a path names, and which an element has by default."""

import dataclasses
import functools
import os
from pathlib import Path

from ehijax.errors import InputError, unknown
from ehijax.physics.electrons import built_in, files
from ehijax.physics.electrons.materials import MIGDAL_SHELLS
from ehijax.physics.electrons.table import Table

#: For each element, the tables that have a name. The first is its default.
ELECTRON_TABLES = {"Xe": ("coulomb", "essig"), "Ar": ("coulomb",), "Si": ("lindhard",), "Ge": ()}
MIGDAL_TABLES = dict.fromkeys(MIGDAL_SHELLS, ("ibe",))

_MAKERS = {
    "coulomb": built_in.coulomb_table,
    "essig": built_in.essig_table,
    "lindhard": built_in.lindhard_table,
}


def load_table(
    element: str, source: str | os.PathLike[str], is_migdal: bool, screened: bool
) -> Table:
    """The table of `element` that `source` names."""
    known = MIGDAL_TABLES if is_migdal else ELECTRON_TABLES
    if element not in known:
        raise unknown("element with a table", element, known)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a name or a path, not {source!r:.40}")
    if isinstance(source, str) and source.lower() in known[element]:
        return _named(element, source.lower())
    if not os.path.exists(path := Path(source).expanduser()):  # noqa: PTH110 (long names)
        names = "".join(f"{x!r} or " for x in known[element])
        raise InputError(f"{element} has no table {str(source)!r}; give {names}the path of a file")
    found = (
        files.read_migdal(path, element) if is_migdal else files.read_table(path, element, screened)
    )
    return dataclasses.replace(found, source=os.fspath(source))


@functools.cache
def _named(element: str, name: str) -> Table:
    if name in _MAKERS:
        return dataclasses.replace(_MAKERS[name](element), source=name)
    path = built_in.wimprates_file(f"migdal/migdal_transition_{element}.csv")
    return dataclasses.replace(files.read_migdal(path, element), source=name)
