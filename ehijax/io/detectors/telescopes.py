"""The detector file of a neutrino telescope, whose target is the Sun."""

from collections.abc import Mapping
from typing import Annotated, Any

import pydantic
from pydantic import Field

from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError, unknown
from ehijax.io.detectors import schema


class _TelescopeDocument(pydantic.BaseModel, strict=True, allow_inf_nan=False, defer_build=True):
    format: int
    name: Annotated[str, Field(min_length=1)]
    target: str
    annihilation_limit: schema.NumberOrPoints
    citation: str = ""
    caveats: list[str] = []
    notes: list[str] = []


def is_telescope(document: Any) -> bool:
    """Whether a `document` is meant as a telescope's. SUN may also be a chemical formula."""
    keys = _lowered(document) if isinstance(document, Mapping) else {}
    target = keys.get("target")
    return "annihilation_limit" in keys or (_is_sun(target) and target != "SUN")


def read_telescope(document: Mapping[str, Any]) -> Telescope:
    """The telescope that `document` describes."""
    keys = _lowered(document)
    if not _is_sun(keys.get("target")):
        raise InputError('annihilation_limit is for a neutrino telescope; write target = "Sun"')
    schema.require_format(keys)
    for key in (x for x in keys if x not in _TelescopeDocument.model_fields):
        if key in schema.Document.model_fields:
            raise InputError(
                f"a telescope has only a name and its annihilation_limit; remove {key}"
            )
        raise unknown("key", key, _TelescopeDocument.model_fields)
    own = schema.checked_as(_TelescopeDocument, keys)
    return Telescope(**own.model_dump(exclude={"format", "target"}))


def telescope_document(telescope: Telescope) -> dict[str, Any]:
    """The inverse of `read_telescope`."""
    fixed = {"format": schema.FORMAT, "target": "Sun"}
    keys = _TelescopeDocument.model_fields
    return schema.plain({x: fixed[x] if x in fixed else getattr(telescope, x) for x in keys})


def _lowered(document: Mapping[str, Any]) -> dict[str, Any]:
    return schema.respelt(dict(document), str.lower)


def _is_sun(target: Any) -> bool:
    return isinstance(target, str) and target.strip().lower().removeprefix("the ") == "sun"
