"""People copy the code of the manual and the notebooks, so it may use only what is promised."""

import ast
import json
import re
import textwrap

import pytest
from support import ROOT

import ehijax as ehi
from ehijax import extend
from ehijax.detectors import resolution

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

#: The public modules, with their public names.
PUBLIC = {
    "ehijax": {*ehi.__all__, "__version__"},
    "ehijax.plot": set(ehi.plot.__all__),
    "ehijax.extend": set(extend.__all__),
    "ehijax.detectors.resolution": {
        name
        for name, thing in vars(resolution).items()
        if isinstance(thing, type) and issubclass(thing, resolution.Resolution)
    },
}


def blocks(markdown):
    """Its blocks of Python, also those that no test runs."""
    found = re.findall(r"^[ >]*```(?:python|py)\b[^\n]*\n(.*?)^[ >]*```", markdown, re.S | re.M)
    return [textwrap.dedent(block) for block in found]


def code_of(path):
    """All the Python of a page or a notebook, as one program."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return "\n".join(blocks(text))
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        parts += [source] if cell["cell_type"] == "code" else blocks(source)
    return re.sub(r"^( *)%+\w+ *", r"\1", "\n".join(parts), flags=re.M)  # as in `%time f()`


def paths(code):
    """The dotted path of each import in `code`, and of each attribute of an imported name."""
    nodes, bound = list(ast.walk(ast.parse(code))), {"ehi": "ehijax", "ehijax": "ehijax"}
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
            bound |= {alias.asname: alias.name for alias in node.names if alias.asname}
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                bound[alias.asname or alias.name] = path = f"{node.module}.{alias.name}"
                yield path.removesuffix(".*")
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    inner = {node.value for node in attributes}
    for node in attributes:
        first, _, rest = ast.unparse(node).partition(".")
        if node not in inner and first in bound and re.fullmatch(r"[\w.]+", rest):
            yield f"{bound[first]}.{rest}"


def is_public(path):
    """Whether it is a public module, or leads through a public name of one."""
    parts = path.split(".")
    ways = ((".".join(parts[:i]), parts[i]) for i in range(1, len(parts)))
    return path in PUBLIC or any(name in PUBLIC.get(module, ()) for module, name in ways)


def internals(code):
    return sorted({x for x in paths(code) if x.split(".")[0] == "ehijax" and not is_public(x)})


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=lambda path: path.name)
def test_pages_and_notebooks_use_only_public_names(path):
    assert internals(code_of(path)) == []


def test_no_code_is_passed_over():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert len(blocks(text)) == len(re.findall(r"(?:```|~~~) *i?py", text, re.I)), page.name
    assert NOTEBOOKS
    assert all("ehijax.load_detector" in paths(code_of(path)) for path in NOTEBOOKS)


@pytest.mark.parametrize(
    ("code", "found"),
    [
        ("from ehijax.detectors.data import Bins", "ehijax.detectors.data.Bins"),
        ("from ehijax.results.charts import *", "ehijax.results.charts"),
        ("from ehijax import Wimp, solvers", "ehijax.solvers"),
        ("def f():\n    import ehijax.core.arrays as a", "ehijax.core.arrays"),
        ("import ehijax as e\ne.physics.halos.f().x", "ehijax.physics.halos.f"),
        ("ehi.plot.style.ROLES", "ehijax.plot.style.ROLES"),
        ("from ehijax import plot as p\np.figures.save()", "ehijax.plot.figures.save"),
        ("from ehijax.detectors.resolution import np", "ehijax.detectors.resolution.np"),
        ("ehi.plot.draw(ehi.Wimp.description), ehi.__version__, np.linalg.norm", ""),
        ("from ehijax.extend import Result\nehijax.detectors.resolution.Gaussian", ""),
    ],
)
def test_an_internal_name_is_noticed(code, found):
    assert internals(code) == found.split()


def test_the_names_for_a_kind_of_result_stay_and_are_described():
    layers = {"Bars", "Contours", "Curve", "Markers", "Ranges", "Rule", "Staircase"}
    charts = {"SPEED", "Axis", "Chart", "Math", *layers}
    fields = {"Accuracy", "Scalar", "Values", "column", "derived", "errors", "option", "stored"}
    assert set(extend.__all__) >= {"Certified", "Result", "Summary", *charts, *fields}
    assert set(extend.__all__) <= set(re.findall(r"\w+", (ROOT / "docs/extending.md").read_text()))
