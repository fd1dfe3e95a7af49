"""WIMP–nucleus cross sections, each divided by its reference cross section σ_ref.

Each file here that defines an `Interaction` with a `declaration` adds it to the command, result
files, maps and plots. No list of them is kept.
"""

import functools
import importlib
import pkgutil

from ehijax.physics.interactions.base import Interaction
from ehijax.physics.interactions.wimp import Wimp

__all__ = ["Interaction", "Wimp", "built_in"]


@functools.cache
def built_in() -> dict[str, type[Interaction]]:
    """The interactions that the files of this package declare, by their names in a result file."""
    modules = (x.name for x in pkgutil.iter_modules(__path__, f"{__name__}."))
    members = (x for name in modules for x in vars(importlib.import_module(name)).values())
    found: dict[str, type[Interaction]] = {}
    for member in filter(_is_declared, members):
        if found.setdefault(member.declaration.name, member) is not member:
            raise TypeError(f"two interactions are named {member.declaration.name!r}")
    return found


def _is_declared(member: object) -> bool:
    is_interaction = isinstance(member, type) and issubclass(member, Interaction)
    return is_interaction and "declaration" in vars(member)
