"""The inputs in a file of an earlier release, completed with what it left unsaid.

A file lists only the tables of electrons that were named. So it also says which edition of the
defaults it has, and one that does not say so has the first.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from ehijax.errors import InputError
from ehijax.physics.electrons.sources import load_table

EDITION = {"tables_edition": 2}

#: The defaults of the first edition by their present names, for each kind of interaction.
_FIRST = {
    "electron": {"Xe": "coulomb-partial", "Ar": "coulomb-partial", "Si": "lindhard"},
    "migdal": dict.fromkeys(("Xe", "Ar", "Ge"), "ibe-partial"),
}


def upgrade_inputs(document: Any) -> None:
    """Complete a parsed file in place."""
    records = list(_records(document))
    for options in (x for x in records if {"nodes", "slots", "v_max"} <= x.keys()):
        options.setdefault("cuts_halos", True)
        options.setdefault("asked", [])
    _name_tables(records)


def _name_tables(records: list[dict[str, Any]]) -> None:
    """Give each interaction of the first edition the tables of its targets."""
    targets = (x["target"] for x in records if isinstance(x.get("target"), dict))
    elements = {name.partition("-")[0] for target in targets for name in target}
    for record in records:
        tables, kind = record.get("tables"), str(record.get("kind"))
        if not isinstance(tables, dict) or EDITION.keys() <= record.keys():
            continue
        for element, name in _FIRST.get(kind, {}).items():
            own = tables.get(element)
            is_coulomb = isinstance(own, dict) and own.get("source") == "coulomb"
            if is_coulomb or (own is None and element in elements):
                with contextlib.suppress(InputError):  # the file opens without the extra too
                    tables[element] = load_table(element, name, kind == "migdal", False)


def _records(node: Any) -> Iterator[dict[str, Any]]:
    waiting = [node]
    while waiting:
        if isinstance(node := waiting.pop(), dict):
            yield node
            waiting += node.values()
        elif isinstance(node, list):
            waiting += node
