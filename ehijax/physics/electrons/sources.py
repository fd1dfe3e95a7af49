"""Which table a word or a path names, and which an element has by default."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path

from ehijax.errors import InputError, unknown
from ehijax.physics.electrons import built_in, files
from ehijax.physics.electrons.materials import CRYSTALS, MIGDAL_SHELLS, require_own_name
from ehijax.physics.electrons.table import ElectronTable

#: For each element, the tables that have a name. The first is its default, except for a crystal's
#: electrons: no table that could come with ehijax is good enough for that.
ELECTRON_TABLES = {
    "Xe": ("coulomb", "essig", "coulomb-partial"),
    "Ar": ("coulomb", "coulomb-partial"),
    "Si": ("lindhard",),
    "Ge": (),
}
MIGDAL_TABLES = dict.fromkeys(MIGDAL_SHELLS, ("ibe", "ibe-partial"))

_MAKERS: dict[str, Callable[[str], ElectronTable]] = {
    "coulomb": built_in.coulomb_table,
    "coulomb-partial": functools.partial(built_in.coulomb_table, partial=True),
    "essig": built_in.essig_table,
    "lindhard": built_in.lindhard_table,
    "ibe": built_in.ibe_table,
    "ibe-partial": functools.partial(built_in.ibe_table, partial=True),
}


def default_table(element: str, is_migdal: bool) -> ElectronTable:
    """The table of an `element` for which none is named."""
    known = MIGDAL_TABLES if is_migdal else ELECTRON_TABLES
    if element not in known:
        raise InputError(
            f"{'Migdal' if is_migdal else 'ElectronScattering'} has tables for {', '.join(known)},"
            f" and none for {element}; choose another detector"
        )
    if element in CRYSTALS and not is_migdal:
        rough = "".join(f"; {x!r} needs no file, but is up to 6 times off" for x in known[element])
        raise InputError(
            f"{element} has no default table of electrons; download {element}_comp.h5 from"
            f" github.com/meganhott/QCDark2, {element}_final.hdf5 from github.com/asingal14/QCDark"
            f" or {element}_f2.txt from github.com/tientienyu/QEdark, and give it as"
            f' tables={{"{element}": path}} or --table {element}=FILE{rough}'
        )
    return _named(element, known[element][0])


def load_table(
    element: str, source: str | os.PathLike[str], is_migdal: bool, screened: bool
) -> ElectronTable:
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
    if not path.is_dir():
        require_own_name(path, element)
    if is_migdal:
        found = files.read_migdal(path, element, MIGDAL_SHELLS[element])
    else:
        found = files.read_table(path, element, screened)
    return dataclasses.replace(found, source=os.fspath(source))


@functools.cache
def _named(element: str, name: str) -> ElectronTable:
    return dataclasses.replace(_MAKERS[name](element), source=name)
