"""The detector files that come with ehijax. Listing and reading them does not import JAX."""

import tomllib
from pathlib import Path

from ehijax.errors import unknown

_FOLDER = Path(__file__).parent


def catalogue_names(whole: bool = False) -> list[str]:
    """The names that `load_detector` knows, in order; or those `whole` without a download."""
    paths = _FOLDER.glob("*.toml")
    return sorted(
        x.stem for x in paths if not (whole and "download" in tomllib.loads(x.read_text("utf-8")))
    )


def catalogue_text(name: str) -> str:
    """An entry's detector file, which also serves as a template."""
    if name.lower() not in (names := catalogue_names()):
        raise unknown("detector", name, names)
    return (_FOLDER / f"{name.lower()}.toml").read_text(encoding="utf-8")
