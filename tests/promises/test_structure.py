"""What a release promises, and what a module keeps to itself. `lint-imports` checks the layers."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from support import ROOT

import ehijax as ehi
from ehijax.cli.arguments import parser_of, verb_names

PACKAGE = Path(ehi.__file__).parent


def signature(name, function):
    own = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in own])}"


def public_interface():
    """A line for each function, constructor, method, attribute and flag."""
    for name in ehi.plot.__all__:
        yield signature(f"plot.{name}", getattr(ehi.plot, name))
    for name in ehi.__all__:
        thing = getattr(ehi, name)
        if not dataclasses.is_dataclass(thing):
            yield name if inspect.isclass(thing) else signature(name, thing)
            continue
        if not hasattr(thing, "summary"):  # results are returned, never constructed
            yield signature(name, thing)
        members = {field.name for field in dataclasses.fields(thing)} | set(dir(thing))
        for member in sorted(members):
            if not member.startswith("_") or member == "__call__":
                found, label = getattr(thing, member, None), f"{name}.{member}"
                yield signature(label, found) if inspect.isfunction(found) else label
    for name in verb_names():
        yield " ".join(["ehijax", name, *sorted(parser_of(name).flags())])


def extends(new, old):
    """Whether all that was written against the line `old` works with the line `new`."""
    if old.startswith("ehijax "):
        return new.split()[1:2] == old.split()[1:2] and set(new.split()) >= set(old.split())
    for name in re.findall(r"(?<=[( ])\w+(?=[,)])", old):  # it may have become optional
        new = re.sub(rf"(?<=[( ]){name}=None(?=[,)])", name, new)
    if new == old or not old.endswith(")") or not new.startswith(old[:-1]):
        return new == old
    rest = new[len(old) - 1 : -1]
    if not (old.endswith("()") or rest.startswith(", ")):  # its last name or default has changed
        return False
    added = rest.removeprefix(", ").split(", ")
    return all("=" in option[1:] or option == "*" or option[:2] == "**" for option in added)


def test_the_public_interface_is_as_promised():
    """Users' programs rest on each line: a call or a verb may only gain options at its end."""
    promised = (ROOT / "tests/fixtures/public-interface.txt").read_text().splitlines()
    offered = list(public_interface())
    assert [old for old in promised if not any(extends(new, old) for new in offered)] == []


@pytest.mark.parametrize(
    ("new", "old"),
    [
        ("f(a, b)", "f(a)"),
        ("f(ab=1)", "f(a)"),
        ("f(a=12)", "f(a=1)"),
        ("f(a, *, b)", "f(a)"),
        ("ehijax fit --mass", "ehijax fit --mass --out"),
    ],
)
def test_a_break_of_the_interface_is_noticed(new, old):
    assert extends(old, old)
    assert not extends(new, old)


@pytest.mark.parametrize(
    "name", ["problem", "lanes", "newton", "certificate", "exchange", "active_set"]
)
def test_the_core_of_the_solvers_names_no_feature(name):
    text = (PACKAGE / "solvers" / f"{name}.py").read_text(encoding="utf-8")
    features = r"famil|shell|\bmember|slid|spline|stencil|toy|modulat|multistart"
    assert re.findall(features, text, re.I) == []
    assert not re.search(r"solvers\.(columns|search|cuts|limited|ensemble|line)", text)


def test_no_verb_touches_a_leaf():
    for package in ("inference", "results", "cli"):
        for path in (PACKAGE / package).rglob("*.py"):
            text = path.read_text(encoding="utf-8")
            assert not re.search(r"\.(leaf|toy_table)\b|profile\.layout", text), path


def is_private(name):
    of_named_tuples = "_replace", "_fields", "_asdict", "_make", "_field_defaults"
    return name.startswith("_") and not name.endswith("__") and name not in of_named_tuples


def intrusions(source):
    """The private names that a module imports, or takes from an object that is not its own.

    A string or a keyword counts too, as `getattr`, `vars` and `altered` take those.

    Ruff's rules do not serve: SLF001 also forbids a module's functions the insides of its own
    classes, and PLC2701 allows any import within one package.
    """
    # os._exit is documented. Dask has no public way from its executor to its client.
    nodes, own = list(ast.walk(ast.parse(source))), {"_exit", "_client"}
    for node in nodes:
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                own.add(name)
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                own.add(name)
            case ast.JoinedStr(parts):  # the end of a name, as in f"{side}_error"
                own.update(x.value for x in parts[1:] if isinstance(x, ast.Constant))
    for node in nodes:
        match node:
            case ast.ImportFrom(module, names) if (module or "ehijax").startswith("ehijax"):
                parts = [*(module or "").split("."), *(alias.name for alias in names)]
                yield from filter(is_private, parts)
            case ast.Import(names):
                yield from filter(is_private, (x for alias in names for x in alias.name.split(".")))
            case ast.Attribute(ast.Name("self" | "cls") | ast.Call(ast.Name("super"))):
                pass
            case ast.Attribute(_, name) | ast.Constant(str(name)) | ast.keyword(str(name)):
                if re.fullmatch(r"_[a-zA-Z]\w*", name) and is_private(name) and name not in own:
                    yield name


def test_no_module_reaches_into_anothers_private_names():
    sample = "from ehijax._a import _b, c\nimport ehijax._d\nc._ee(self._ff, c._gg)\ndef _gg(): ..."
    assert sorted(intrusions(sample)) == ["_a", "_b", "_d", "_ee"]
    assert sorted(intrusions("getattr(c, '_hh'), altered(c, _ii=1)")) == ["_hh", "_ii"]
    found = {
        str(path.relative_to(PACKAGE)): names
        for path in PACKAGE.rglob("*.py")
        if (names := set(intrusions(path.read_text(encoding="utf-8"))))
    }
    found.pop("__init__.py")  # the private modules beside it are its own
    assert found == {}
