"""The detector files that come with ehijax. Listing and reading them does not import JAX."""

from pathlib import Path

from ehijax.errors import unknown

_FOLDER = Path(__file__).parent


def catalogue_names() -> list[str]:
    """The names that `load_detector` knows, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def catalogue_text(name: str) -> str:
    """An entry's detector file, which also serves as a template."""
    if name.lower() not in (names := catalogue_names()):
        raise unknown("detector", name, names)
    return (_FOLDER / f"{name.lower()}.toml").read_text(encoding="utf-8")
