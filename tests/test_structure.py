"""What a release promises, and which way imports run."""

import dataclasses
import inspect
import re
from pathlib import Path

import ehijax as ehi
from ehijax.cli.arguments import parser_of, verb_names

PACKAGE = Path(ehi.__file__).parent
LAYERS = ["errors", "core", "statistics", "solvers", "physics", "detectors", "response"]
LAYERS += ["likelihood", "inference", "io", "plot", "cli"]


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
    if new == old or not old.endswith(")") or not new.startswith(old[:-1]):
        return new == old
    added = new[len(old) - 1 : -1].removeprefix(", ").split(", ")
    return all("=" in option[1:] or option == "*" for option in added)


def test_the_public_interface_is_as_promised():
    """Users' programs rest on each line: a call or a verb may only gain options at its end."""
    promised = (Path(__file__).parent / "fixtures/public-interface.txt").read_text().splitlines()
    offered = list(public_interface())
    assert [old for old in promised if not any(extends(new, old) for new in offered)] == []


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS[1:], 1):
        files = list((PACKAGE / layer).rglob("*.py"))
        assert files
        for path in files:
            used = set(re.findall(r"(?:from|import) ehijax\.(\w+)", path.read_text()))
            assert used <= set(LAYERS[: rank + 1]), path
            if layer == "solvers":
                assert used <= {"core", "solvers"}, path
