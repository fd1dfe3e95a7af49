"""The site's pages from outside docs/: those at the root, the notebooks, and the reference."""

import inspect
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import ehijax as ehi

ROOT = Path(__file__).parents[2]

#: Files at the root, and their names on the site.
_AT_ROOT = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "CITATION.cff": "CITATION.cff",
    "LICENSE": "LICENSE",
}

#: The reference's heading for each package. Any other package comes under the last.
_SECTIONS = {
    "likelihood": "The likelihood",
    "response": "The likelihood",
    "inference": "Analyses and their results",
    "physics": "WIMPs and halos",
    "detectors": "Detectors",
    "io": "Files",
    "plot": "Plots",
    "": "Settings and errors",
}

_PREFACE = """# Reference

Every public name, from its docstring. The examples follow `import ehijax as ehi`,
`import numpy as np`, `import jax` and `import jax.numpy as jnp`. The [library](library.md) page
shows how the names fit together.
"""


def on_config(config: MkDocsConfig) -> None:
    """List the notebooks under "Tutorials"."""
    (section,) = (entry for entry in config.nav if "Tutorials" in entry)
    section["Tutorials"] = [f"notebooks/{path.stem}.md" for path in _notebooks()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages, and the notebooks with their saved pictures."""
    made: dict[str, str | bytes] = {"reference.md": _reference()}
    for name, page in _AT_ROOT.items():
        made[page] = (ROOT / name).read_text(encoding="utf-8")
    for path in _notebooks():
        text, saved = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        made[f"notebooks/{path.stem}.md"] = f"{text}\n\n[Download this notebook]({path.name}?raw)\n"
        made[f"notebooks/{path.name}"] = path.read_bytes()
        made |= {f"notebooks/{name}": picture for name, picture in saved["outputs"].items()}
    for page, content in made.items():
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the repository. On the site, docs/ and the root are one folder."""

    def moved(link: re.Match[str]) -> str:
        target = re.sub(r"\.ipynb$", ".md", link[1]).removesuffix("?raw")
        if target.startswith("../docs/"):  # from a notebook
            return "](" + target.replace("docs/", "", 1)
        target = target.removeprefix("docs/").removeprefix("../")
        return "](" + _AT_ROOT.get(target, target)

    return re.sub(r"\]\((?!http)([^)#]+)", moved, markdown)


def _notebooks() -> list[Path]:
    return sorted((ROOT / "notebooks").glob("*.ipynb"))


def _reference() -> str:
    entries: dict[str, list[str]] = {heading: [] for heading in _SECTIONS.values()}
    for prefix, module in (("", ehi), ("plot.", ehi.plot)):
        things = {name: getattr(module, name) for name in module.__all__}
        for name in sorted(things, key=lambda name: inspect.isclass(things[name])):
            home, label = things[name].__module__, prefix + name
            options = f"heading: {label}, toc_label: {label}"
            if ehi.Interaction in getattr(things[name], "__mro__", ())[1:]:
                options += ", members: false"  # they are described once, under Interaction
            entry = f"::: {home}.{name}\n    options: {{{options}}}"
            entries[_SECTIONS.get(home.split(".")[1], _SECTIONS[""])].append(entry)
    sections = ("\n\n".join([f"## {heading}", *found]) for heading, found in entries.items())
    return "\n\n".join([_PREFACE, *sections])
