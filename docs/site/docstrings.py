"""Docstrings as Markdown, for mkdocstrings.

Its parser of Google's style would misread two things that ours have: one entry for several
arguments, and examples without a heading.
"""

import inspect
import re

import griffe

import ehijax as ehi
from ehijax.results.result import Result

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.M)
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)", re.M)
_ENTRY = re.compile(r"^    ([\w*]+(?:, [\w*]+)*): ", re.M)


class Docstrings(griffe.Extension):
    """Rewrites each docstring as it is read."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Fence the examples, and make lists of the arguments and attributes."""
        if obj.docstring:
            text = _SECTION.sub(_as_list, obj.docstring.value)
            obj.docstring.value = _EXAMPLE.sub("```pycon\n\\g<0>\n```", text)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Give an input its constructor, which `Pytree` writes and the source does not show."""
        real = getattr(ehi, cls.name) if cls.name in ehi.__all__ else None
        if real is None or "__init__" in cls.members or issubclass(real, Result | Exception):
            return
        parameters = (
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for name, each in inspect.signature(real.__init__).parameters.items()
        )
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)


def _as_list(section: re.Match[str]) -> str:
    entries = _ENTRY.sub(lambda entry: f"- `{entry[1].replace(', ', '`, `')}`: ", section[2])
    title = "Arguments" if section[1] == "Args" else section[1]
    return f"**{title}**\n\n" + re.sub(r"^ +", "", entries, flags=re.M)
